//! Ranks, inequality and poverty, from one group's weights in the order of its values.

use std::array::from_fn;

use arrow_buffer::ScalarBuffer;

use crate::simd::vectorise_within_rows;

/// One group's distinct values in order, with the weight at each in `N` sets of weights.
pub struct Curve<'a, const N: usize> {
    pub values: &'a [f64],
    pub weights: &'a [[f64; N]],
    /// Shares this close to each other count as equal.
    pub rounding: f64,
}

/// What to estimate from a curve. Shares must increase. What is undefined is NaN.
pub enum Summary {
    Gini,
    /// The smallest value that reaches each share.
    Quantiles(ScalarBuffer<f64>),
    /// The ordinate at each share.
    Lorenz(ScalarBuffer<f64>),
    /// Foster, Greer and Thorbecke's index, with a line for each set of weights.
    Poverty {
        lines: ScalarBuffer<f64>,
        alpha: f64,
    },
}

impl Summary {
    pub(super) fn width(&self) -> usize {
        match self {
            Summary::Quantiles(shares) | Summary::Lorenz(shares) => shares.len(),
            Summary::Gini | Summary::Poverty { .. } => 1,
        }
    }

    /// The curve has the sets of weights from `first`.
    #[inline(always)]
    pub(super) fn write<const N: usize>(
        &self,
        curve: &Curve<N>,
        first: usize,
        out: &mut [[f64; N]],
    ) {
        out.fill([f64::NAN; N]);
        match self {
            Summary::Gini => out[0] = curve.gini(),
            Summary::Quantiles(shares) => {
                curve.reach(shares, |k, lane, quantile, _| out[k][lane] = quantile)
            }
            Summary::Lorenz(shares) => {
                curve.reach(shares, |k, lane, _, ordinate| out[k][lane] = ordinate)
            }
            Summary::Poverty { lines, alpha } => {
                let lines = from_fn(|lane| lines.get(first + lane).copied().unwrap_or(f64::NAN));
                out[0] = match *alpha {
                    0.0 => curve.poverty(lines, |_| 1.0),
                    1.0 => curve.poverty(lines, |gap| gap),
                    2.0 => curve.poverty(lines, |gap| gap * gap),
                    _ => curve.poverty(lines, |gap| gap.powf(*alpha)),
                }
            }
        }
    }
}

#[inline(always)]
fn where_positive(test: f64, value: f64) -> f64 {
    if test > 0.0 { value } else { f64::NAN }
}

impl<const N: usize> Curve<'_, N> {
    #[inline(always)]
    fn steps(&self) -> impl Iterator<Item = (f64, &[f64; N])> {
        self.values.iter().copied().zip(self.weights).inspect(|_| vectorise_within_rows())
    }

    /// Σw and Σwy.
    #[inline(always)]
    fn totals(&self) -> ([f64; N], [f64; N]) {
        let [mut size, mut total] = [[0.0; N]; 2];
        for (y, w) in self.steps() {
            (size, total) = (from_fn(|k| size[k] + w[k]), from_fn(|k| total[k] + w[k] * y));
        }
        (size, total)
    }

    #[inline(always)]
    fn gini(&self) -> [f64; N] {
        // `distance` is Σ wⱼ(y - yⱼ) over the steps below. It grows by gaps, so nothing cancels.
        let ([mut size, mut total, mut distance, mut pairs], mut last) = ([[0.0; N]; 4], 0.0);
        for (y, w) in self.steps() {
            distance = from_fn(|k| distance[k] + size[k] * (y - last));
            pairs = from_fn(|k| pairs[k] + w[k] * distance[k]);
            (size, total) = (from_fn(|k| size[k] + w[k]), from_fn(|k| total[k] + w[k] * y));
            last = y;
        }
        from_fn(|k| where_positive(total[k], pairs[k] / (size[k] * total[k])))
    }

    /// Visits each share's position and lane, with its quantile and its Lorenz ordinate, which
    /// splits the weight at that quantile.
    #[inline(always)]
    fn reach(&self, shares: &[f64], mut visit: impl FnMut(usize, usize, f64, f64)) {
        let (size, total) = self.totals();
        // The weight that a lane must pass for a share. No weight passes NaN.
        let target = |position: usize, lane: usize| {
            let share = shares.get(position).unwrap_or(&f64::NAN);
            where_positive(size[lane], (share - self.rounding) * size[lane])
        };
        let (mut next, mut wanted) = ([0; N], from_fn::<_, N, _>(|lane| target(0, lane)));
        let [mut below, mut total_below] = [[0.0; N]; 2];
        for (y, w) in self.steps() {
            let through: [f64; N] = from_fn(|k| below[k] + w[k]);
            if (0..N).fold(false, |any, k| any | (through[k] >= wanted[k])) {
                for k in 0..N {
                    while through[k] >= wanted[k] {
                        let share = shares[next[k]];
                        let held = total_below[k] + (share * size[k] - below[k]) * y;
                        let ordinate = if share == 1.0 { 1.0 } else { held / total[k] };
                        visit(next[k], k, y, where_positive(total[k], ordinate));
                        next[k] += 1;
                        wanted[k] = target(next[k], k);
                    }
                }
            }
            (below, total_below) = (through, from_fn(|k| total_below[k] + w[k] * y));
        }
    }

    /// The mean `power` of the share by which a value falls short of the line.
    #[inline(always)]
    fn poverty(&self, lines: [f64; N], power: impl Fn(f64) -> f64) -> [f64; N] {
        let (highest, mut sums) = (lines.into_iter().fold(0.0, f64::max), [0.0; N]);
        for (y, w) in self.steps().take_while(|&(y, _)| y < highest) {
            let gap = |k: usize| if y < lines[k] { power((lines[k] - y) / lines[k]) } else { 0.0 };
            sums = from_fn(|k| sums[k] + w[k] * gap(k));
        }
        let size = self.totals().0;
        from_fn(|k| where_positive(lines[k], sums[k] / size[k]))
    }
}

impl Curve<'_, 1> {
    /// The share of the weight below each step, with half of its own.
    pub fn mid_ranks(curve: &Curve<1>, out: &mut Vec<f64>) {
        let ([size], mut below) = (curve.totals().0, 0.0);
        out.extend(curve.weights.iter().map(|[w]| {
            let rank = (below + w / 2.0) / size;
            below += w;
            // The median test asks which side of one half a rank is on.
            if (rank - 0.5).abs() <= curve.rounding { 0.5 } else { rank }
        }));
    }

    /// The derivative of Gini's coefficient by each step's weight, or zero if it is undefined.
    pub fn gini_influence(curve: &Curve<1>, out: &mut Vec<f64>) {
        let (([size], [total]), [gini]) = (curve.totals(), curve.gini());
        let (mut below, mut total_below) = (0.0, 0.0);
        out.extend(curve.steps().map(|(y, [w])| {
            (below, total_below) = (below + w, total_below + w * y);
            let distances = y * (2.0 * below - size) + total - 2.0 * total_below;
            let influence = distances / (size * total) - gini * (1.0 / size + y / total);
            if gini.is_finite() && gini != 0.0 { influence } else { 0.0 }
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CURVE: Curve<1> =
        Curve { values: &[1.0, 2.0, 5.0], weights: &[[1.0], [2.0], [1.0]], rounding: 0.0 };

    fn found(summary: Summary, curve: &Curve<1>) -> Vec<f64> {
        let mut out = vec![[0.0]; summary.width()];
        summary.write(curve, 0, &mut out);
        out.into_flattened()
    }

    #[test]
    fn a_small_curve_gives_what_hand_sums_do() {
        let shares = || vec![0.0, 0.25, 0.5, 1.0].into();
        assert_eq!(found(Summary::Gini, &CURVE), [12.0 / 40.0]);
        assert_eq!(found(Summary::Quantiles(shares()), &CURVE), [1.0, 1.0, 2.0, 5.0]);
        assert_eq!(found(Summary::Lorenz(shares()), &CURVE), [0.0, 0.1, 0.3, 1.0]);
        for (alpha, index) in [(0.0, 0.25), (1.0, 0.125), (2.0, 0.0625), (3.0, 0.03125)] {
            assert_eq!(found(Summary::Poverty { lines: vec![2.0].into(), alpha }, &CURVE), [index]);
        }
    }

    #[test]
    fn a_curve_without_weight_has_no_estimates() {
        for curve in
            [Curve { values: &[], weights: &[], ..CURVE }, Curve { weights: &[[0.0]; 3], ..CURVE }]
        {
            let poverty = Summary::Poverty { lines: vec![2.0].into(), alpha: 0.0 };
            for summary in [Summary::Gini, Summary::Lorenz(vec![0.5].into()), poverty] {
                assert!(found(summary, &curve)[0].is_nan());
            }
        }
    }
}
