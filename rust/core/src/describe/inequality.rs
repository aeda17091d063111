//! Ranks, inequality and poverty, from one group's weights in the order of its values.

use arrow_buffer::ScalarBuffer;

use crate::data::{BLOCK, Codes, Column};
use crate::design::{Filler, Scores};
use crate::simd::Strip;

/// One group's distinct values in order, with the weight at each.
pub struct Curve<'a> {
    pub values: &'a [f64],
    pub weights: &'a [f64],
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

    pub(super) fn write(&self, curve: &Curve, set: usize, out: &mut [f64]) {
        out.fill(f64::NAN);
        match self {
            Summary::Gini => out[0] = curve.gini(),
            Summary::Quantiles(shares) => curve.reach(shares, |k, quantile, _| out[k] = quantile),
            Summary::Lorenz(shares) => curve.reach(shares, |k, _, ordinate| out[k] = ordinate),
            Summary::Poverty { lines, alpha } => out[0] = curve.poverty(lines[set], *alpha),
        }
    }
}

impl Curve<'_> {
    fn steps(&self) -> impl Iterator<Item = (f64, f64)> {
        self.values.iter().copied().zip(self.weights.iter().copied())
    }

    /// Σw and Σwy.
    fn totals(&self) -> (f64, f64) {
        self.steps().fold((0.0, 0.0), |(size, total), (y, w)| (size + w, total + w * y))
    }

    /// The share of the weight below each step, with half of its own.
    pub fn mid_ranks(curve: &Curve, out: &mut Vec<f64>) {
        let (size, mut below) = (curve.totals().0, 0.0);
        out.extend(curve.weights.iter().map(|w| {
            let rank = (below + w / 2.0) / size;
            below += w;
            // The median test asks which side of one half a rank is on.
            if (rank - 0.5).abs() <= curve.rounding { 0.5 } else { rank }
        }));
    }

    fn gini(&self) -> f64 {
        // `distance` is Σ wⱼ(y - yⱼ) over the steps below. It grows by gaps, so nothing cancels.
        let (mut size, mut total, mut distance, mut pairs) = (0.0, 0.0, 0.0, 0.0);
        let mut last = 0.0;
        for (y, w) in self.steps() {
            distance += size * (y - last);
            pairs += w * distance;
            (size, total, last) = (size + w, total + w * y, y);
        }
        if total > 0.0 { pairs / (size * total) } else { f64::NAN }
    }

    /// The derivative of Gini's coefficient by each step's weight, or zero if it is undefined.
    pub fn gini_influence(curve: &Curve, out: &mut Vec<f64>) {
        let ((size, total), gini) = (curve.totals(), curve.gini());
        let (mut below, mut total_below) = (0.0, 0.0);
        out.extend(curve.steps().map(|(y, w)| {
            (below, total_below) = (below + w, total_below + w * y);
            let distances = y * (2.0 * below - size) + total - 2.0 * total_below;
            let influence = distances / (size * total) - gini * (1.0 / size + y / total);
            if gini.is_finite() && gini != 0.0 { influence } else { 0.0 }
        }));
    }

    /// Visits each share's position, its quantile and its Lorenz ordinate, which splits the
    /// weight at that quantile.
    fn reach(&self, shares: &[f64], mut visit: impl FnMut(usize, f64, f64)) {
        let (size, total) = self.totals();
        if size.is_nan() || size <= 0.0 {
            return;
        }
        let (mut step, mut below, mut total_below) = (0, 0.0, 0.0);
        for (k, &share) in shares.iter().enumerate() {
            let wanted = (share - self.rounding) * size;
            while step + 1 < self.values.len() && below + self.weights[step] < wanted {
                below += self.weights[step];
                total_below += self.weights[step] * self.values[step];
                step += 1;
            }
            let quantile = self.values[step];
            let held =
                if share == 1.0 { total } else { total_below + (share * size - below) * quantile };
            visit(k, quantile, if total > 0.0 { held / total } else { f64::NAN });
        }
    }

    fn poverty(&self, line: f64, alpha: f64) -> f64 {
        let gap = |y: f64| match alpha {
            0.0 => 1.0,
            1.0 => (line - y) / line,
            2.0 => ((line - y) / line).powi(2),
            _ => ((line - y) / line).powf(alpha),
        };
        let gaps = self.steps().take_while(|&(y, _)| y < line).map(|(y, w)| w * gap(y));
        if line > 0.0 { gaps.sum::<f64>() / self.totals().0 } else { f64::NAN }
    }
}

/// Influence values of Lorenz ordinates, `level + slope * y + bend * max(quantile - y, 0)`.
/// Each of those four is by group and then by ordinate, as the columns are.
pub struct LorenzScores {
    pub groups: Option<Codes>,
    pub values: Column,
    pub quantiles: ScalarBuffer<f64>,
    pub levels: ScalarBuffer<f64>,
    pub slopes: ScalarBuffer<f64>,
    pub bends: ScalarBuffer<f64>,
}

impl Scores for LorenzScores {
    fn width(&self) -> usize {
        self.quantiles.len()
    }

    fn entries_per_row(&self) -> usize {
        self.width() / self.groups.as_ref().map_or(1, |groups| groups.count)
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut groups, mut values) = ([0; BLOCK], Strip::ZERO);
        let stride = self.entries_per_row();
        Box::new(move |block, slots| {
            if let Some(codes) = &self.groups {
                codes.read(block, &mut groups);
            }
            self.values.read(block, &mut values.0);
            for (ordinate, slot) in slots.iter_mut().enumerate() {
                for (k, &y) in values[..block.len()].iter().enumerate() {
                    let own = groups[k] as usize * stride + ordinate;
                    let shortfall = (self.quantiles[own] - y).max(0.0);
                    slot.columns[k] = offset + own as u32;
                    slot.values[k] =
                        self.levels[own] + self.slopes[own] * y + self.bends[own] * shortfall;
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CURVE: Curve =
        Curve { values: &[1.0, 2.0, 5.0], weights: &[1.0, 2.0, 1.0], rounding: 0.0 };

    fn found(summary: Summary, curve: &Curve) -> Vec<f64> {
        let mut out = vec![0.0; summary.width()];
        summary.write(curve, 0, &mut out);
        out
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
            [Curve { values: &[], weights: &[], ..CURVE }, Curve { weights: &[0.0; 3], ..CURVE }]
        {
            let poverty = Summary::Poverty { lines: vec![2.0].into(), alpha: 0.0 };
            for summary in [Summary::Gini, Summary::Lorenz(vec![0.5].into()), poverty] {
                assert!(found(summary, &curve)[0].is_nan());
            }
        }
    }
}
