//! The contract between a likelihood and the passes over the rows.

use std::array::from_fn;
use std::sync::Arc;

use multiversion::multiversion;

use crate::data::BLOCK;
use crate::simd::Strip;
use crate::solve::{Information, Traits};
use crate::terms::{Buffer, flat, flat_mut};

/// A row's values of the outcome's columns, with zeros after the last.
pub type Observation = [f64; 3];
/// Functions of a row whose weighted means give a start.
pub type Moments = [f64; 3];

/// One row's log-likelihood, up to a constant, and its derivatives by the `K` predictors.
#[derive(Clone, Copy)]
pub struct Derivatives<const K: usize> {
    pub value: f64,
    pub score: [f64; K],
    /// The second derivatives, negated. Multiples of the scores may be left out, as they sum to
    /// zero at the solution.
    pub information: [[f64; K]; K],
}

/// A rough fit without the model's columns.
pub struct Start {
    /// The value of each linear predictor, and then of each constant.
    pub values: Vec<f64>,
    /// What counts as a large change in a linear predictor.
    pub unit: f64,
}

/// A model's parameters are the coefficients of each linear predictor, and then its constants.
#[derive(Clone, Copy)]
pub struct Shape {
    pub predictors: usize,
    /// How many of the predictors are linear in the model's columns. The rest are constants.
    pub linear: usize,
    /// Parameters without a column, such as a log scale or thresholds.
    pub constants: usize,
    pub traits: Traits,
    /// The information that the sandwich uses.
    pub bread: Information,
}

impl Shape {
    /// One linear predictor, a constant for each other, and one kind of information.
    pub fn of(predictors: usize) -> Self {
        let traits = Traits { canonical: true, can_diverge: true, ..Traits::default() };
        let (linear, constants) = (1, predictors - 1);
        Self { predictors, linear, constants, traits, bread: Information::Observed }
    }
}

/// What a model states. Its formulas should be `#[inline(always)]`, and use [`crate::simd`].
pub trait RowLikelihood<const K: usize>: Send + Sync + Sized + 'static {
    /// [`Information::Expected`] asks for any stand-in that is safe far from the solution.
    fn at(&self, y: Observation, eta: [f64; K], information: Information) -> Derivatives<K>;

    fn start(&self, means: Moments, rows: usize) -> Start;

    fn moments(&self, _y: Observation, _offset: f64) -> Moments {
        Moments::default()
    }

    fn shape(&self) -> Shape {
        Shape::of(K)
    }

    /// Which constant a row has as a later predictor. Without one, that predictor is zero.
    fn constant(&self, _y: Observation, predictor: usize) -> Option<usize> {
        Some(predictor - 1)
    }

    /// Adds twice the weighted value of a perfect fit, if `at` does not measure from it.
    fn add_saturated(&self, _y: &[f64], _weights: &[f64], _deviances: &mut Strip) {}

    fn compiled(self) -> Arc<dyn Likelihood> {
        Arc::new(Compiled(self))
    }
}

/// A likelihood on many points at once: a block of rows, or some rows in several replicates.
/// Only one whose number of predictors is not known until it runs needs to implement this itself.
pub trait Likelihood: Send + Sync {
    fn shape(&self) -> Shape;
    fn start(&self, means: Moments, rows: usize) -> Start;

    fn moment_sums(&self, _y: &[Strip; 3], _offsets: &Strip, _weights: &[f64]) -> Moments {
        Moments::default()
    }

    /// For each row, the constant that is its predictor, or the number of constants if none is.
    fn find_constants(&self, _y: &[Strip; 3], _predictor: usize, _out: &mut [u32]) {}

    /// Replaces the predictors by weighted scores.
    fn scores(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64]);

    /// As `scores`, for at most a block. It also writes the weighted deviances, and the lower
    /// triangle of the information, row by row of a square.
    fn derivatives(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64], out: Wanted);
}

pub struct Wanted<'a> {
    pub kind: Information,
    pub deviances: &'a mut Strip,
    pub information: &'a mut [Strip],
}

/// A row without weight adds nothing, even where the model fails for it.
#[inline(always)]
pub(super) fn weighted(weight: f64, value: f64) -> f64 {
    if weight == 0.0 { 0.0 } else { weight * value }
}

struct Compiled<L, const K: usize>(L);

impl<const K: usize, L: RowLikelihood<K>> Likelihood for Compiled<L, K> {
    fn shape(&self) -> Shape {
        self.0.shape()
    }

    fn start(&self, means: Moments, rows: usize) -> Start {
        self.0.start(means, rows)
    }

    fn moment_sums(&self, y: &[Strip; 3], offsets: &Strip, weights: &[f64]) -> Moments {
        weights.iter().take(BLOCK).enumerate().fold(Moments::default(), |sums, (k, &weight)| {
            let moments = self.0.moments(from_fn(|j| y[j][k]), offsets[k]);
            from_fn(|j| sums[j] + weighted(weight, moments[j]))
        })
    }

    fn find_constants(&self, y: &[Strip; 3], predictor: usize, out: &mut [u32]) {
        let none = self.shape().constants;
        for (k, out) in out.iter_mut().enumerate() {
            *out = self.0.constant(from_fn(|j| y[j][k]), predictor).unwrap_or(none) as u32;
        }
    }

    fn scores(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64]) {
        scores(&self.0, y, eta.try_into().expect("K predictors"), weights);
    }

    fn derivatives(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64], out: Wanted) {
        let eta = eta.try_into().expect("K predictors");
        let information = out.information.as_chunks_mut().0.try_into().expect("K by K");
        derivatives(&self.0, y, eta, weights, out.kind, out.deviances, information);
        self.0.add_saturated(&flat(&y[0])[..weights.len()], weights, out.deviances);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn scores<const K: usize, L: RowLikelihood<K>>(
    likelihood: &L,
    y: &[Buffer; 3],
    eta: &mut [Buffer; K],
    weights: &[f64],
) {
    for (k, &weight) in weights[..weights.len().min(flat(&y[0]).len())].iter().enumerate() {
        let (y, at) = (from_fn(|j| flat(&y[j])[k]), from_fn(|a| flat(&eta[a])[k]));
        let row = likelihood.at(y, at, Information::Observed);
        (0..K).for_each(|a| flat_mut(&mut eta[a])[k] = weighted(weight, row.score[a]));
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn derivatives<const K: usize, L: RowLikelihood<K>>(
    likelihood: &L,
    y: &[Buffer; 3],
    eta: &mut [Buffer; K],
    weights: &[f64],
    kind: Information,
    deviances: &mut Strip,
    information: &mut [[Strip; K]; K],
) {
    for (k, &weight) in weights[..weights.len().min(BLOCK)].iter().enumerate() {
        let (y, at) = (from_fn(|j| flat(&y[j])[k]), from_fn(|a| flat(&eta[a])[k]));
        let row = likelihood.at(y, at, kind);
        // A score is NaN wherever the mean is invalid, and the solver looks only at the deviance.
        let deviance = if row.score[0].is_finite() { -2.0 * row.value } else { f64::NAN };
        deviances[k] = weighted(weight, deviance);
        for a in 0..K {
            flat_mut(&mut eta[a])[k] = weighted(weight, row.score[a]);
            (0..a + 1).for_each(|b| information[a][b][k] = weighted(weight, row.information[a][b]));
        }
    }
}
