//! From a row's linear predictors to its means.

use multiversion::multiversion;
use ndarray::{Array2, Array3, ArrayView2};

use crate::model::{Link, softmax, with_constant_link};
use crate::terms::{Buffer, EMPTY, LANES, RUN, flat, flat_mut};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mapping {
    /// One predictor and one mean.
    Single(Link),
    /// Predictor k is the log odds of class k + 1 against class 0.
    Multinomial { classes: usize },
    /// Predictor k is the link of the chance of class k or lower.
    Ordinal { link: Link, classes: usize },
}

impl Mapping {
    pub fn means(self) -> usize {
        match self {
            Mapping::Single(_) => 1,
            Mapping::Multinomial { classes } | Mapping::Ordinal { classes, .. } => classes,
        }
    }

    pub fn predictors(self) -> usize {
        (self.means() - 1).max(1)
    }

    /// The means of each row of predictors, and their derivatives by mean and predictor.
    pub fn apply(self, predictors: ArrayView2<f64>) -> (Array2<f64>, Array3<f64>) {
        let mut means = Array2::zeros((predictors.nrows(), self.means()));
        let mut slopes = Array3::zeros((predictors.nrows(), self.means(), self.predictors()));
        let (mut work, mut slope) = (Means::new(self), EMPTY);
        for first in (0..predictors.nrows()).step_by(RUN * LANES) {
            let rows = first..predictors.nrows().min(first + RUN * LANES);
            for (k, eta) in work.eta.iter_mut().enumerate() {
                rows.clone().zip(flat_mut(eta)).for_each(|(row, eta)| *eta = predictors[[row, k]]);
            }
            work.compute(rows.len());
            for mean in 0..self.means() {
                rows.clone()
                    .zip(flat(&work.means[mean]))
                    .for_each(|(row, value)| means[[row, mean]] = *value);
                for k in 0..self.predictors() {
                    work.slope(mean, k, &mut slope);
                    rows.clone()
                        .zip(flat(&slope))
                        .for_each(|(row, value)| slopes[[row, mean, k]] = *value);
                }
            }
        }
        (means, slopes)
    }
}

/// A mapping applied to the first `len` numbers of some buffers.
pub(super) struct Means {
    pub mapping: Mapping,
    pub len: usize,
    pub eta: Vec<Buffer>,
    pub means: Vec<Buffer>,
    /// The inverse link's first and second derivatives at each predictor.
    pub densities: Vec<Buffer>,
    pub bends: Vec<Buffer>,
    spare: Box<Buffer>,
}

impl Means {
    pub fn new(mapping: Mapping) -> Self {
        let per_predictor = vec![EMPTY; mapping.predictors()];
        Self {
            mapping,
            len: 0,
            eta: per_predictor.clone(),
            means: vec![EMPTY; mapping.means()],
            densities: per_predictor.clone(),
            bends: per_predictor,
            spare: EMPTY.into(),
        }
    }

    /// Fills the means from `eta`.
    pub fn compute(&mut self, len: usize) {
        self.len = len.min(RUN * LANES);
        match self.mapping {
            Mapping::Multinomial { .. } => {
                let (first, others) = self.means.split_first_mut().expect("classes");
                others.copy_from_slice(&self.eta);
                softmax(others, &mut flat_mut(first)[..self.len]);
            }
            Mapping::Single(link) | Mapping::Ordinal { link, .. } => invert_links(self, link),
        }
    }

    /// Writes the derivative of one mean in one predictor.
    #[inline(always)]
    pub fn slope(&self, mean: usize, predictor: usize, out: &mut Buffer) {
        let out = &mut flat_mut(out)[..self.len];
        if let Mapping::Multinomial { .. } = self.mapping {
            let own = f64::from(mean == predictor + 1);
            let pairs = flat(&self.means[mean]).iter().zip(flat(&self.means[predictor + 1]));
            out.iter_mut().zip(pairs).for_each(|(out, (p, other))| *out = p * (own - other));
        } else {
            let sign = f64::from(mean == predictor) - f64::from(mean == predictor + 1);
            out.iter_mut()
                .zip(flat(&self.densities[predictor]))
                .for_each(|(out, density)| *out = sign * density);
        }
    }

    /// Writes each mean's rate of change, Σₖ tₖ ∂μ/∂ηₖ, as the predictors move by `tangents`.
    #[inline(always)]
    pub fn rates(&self, tangents: &[Buffer], out: &mut [Buffer]) {
        let mut slopes = EMPTY;
        for (mean, rates) in out.iter_mut().map(flat_mut).enumerate() {
            for (rate, value) in rates.iter_mut().zip(flat(&self.means[mean])) {
                *rate = if value.is_nan() { f64::NAN } else { 0.0 };
            }
            for (predictor, tangents) in tangents.iter().enumerate() {
                self.slope(mean, predictor, &mut slopes);
                let terms = flat(&slopes).iter().zip(flat(tangents));
                rates.iter_mut().zip(terms).for_each(|(rate, (slope, t))| *rate += slope * t);
            }
        }
    }

    /// Writes the derivative of one of those `rates` in one predictor, whose tangent is given.
    #[inline(always)]
    pub fn rate_slope(
        &self,
        rates: &[Buffer],
        mean: usize,
        predictor: usize,
        tangent: &Buffer,
        out: &mut Buffer,
    ) {
        let (own, next) = (f64::from(mean == predictor), f64::from(mean == predictor + 1));
        let out = flat_mut(out)[..self.len].iter_mut().enumerate();
        if let Mapping::Multinomial { .. } = self.mapping {
            let [p, rate] = [&self.means[mean], &rates[mean]].map(flat);
            let [q, other_rate] = [&self.means[predictor + 1], &rates[predictor + 1]].map(flat);
            out.for_each(|(k, out)| *out = rate[k] * (next - q[k]) - p[k] * other_rate[k]);
        } else {
            let [bends, tangent] = [&self.bends[predictor], tangent].map(flat);
            out.for_each(|(k, out)| *out = (own - next) * bends[k] * tangent[k]);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn invert_links(work: &mut Means, link: Link) {
    let len = work.len;
    // The chance above the previous threshold.
    let above = &mut flat_mut(&mut work.spare)[..len];
    let (means, last) = work.means.split_at_mut(work.eta.len());
    let mut below = EMPTY;
    let below = &mut flat_mut(&mut below)[..len];
    above.fill(1.0);
    for (k, eta) in work.eta.iter().enumerate() {
        let (eta, means) = (&flat(eta)[..len], &mut flat_mut(&mut means[k])[..len]);
        let densities = &mut flat_mut(&mut work.densities[k])[..len];
        let bends = &mut flat_mut(&mut work.bends[k])[..len];
        with_constant_link!(link, LINK => for i in 0..len {
            let at = LINK.mean(eta[i]);
            // Differences are taken in the nearer tail, where they keep their digits.
            means[i] = if below[i] < 0.5 { at.value - below[i] } else { above[i] - at.complement };
            (below[i], above[i], densities[i], bends[i]) = (at.value, at.complement, at.slope, at.curvature);
        });
    }
    if let Some(last) = last.first_mut() {
        flat_mut(last)[..len].copy_from_slice(above);
    }
}
