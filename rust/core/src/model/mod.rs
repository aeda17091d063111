//! Likelihoods that are sums over rows, with a linear predictor and perhaps a scale.
//!
//! A likelihood states what one row contributes. [`Model`] makes the passes that the solver, the
//! replicates and the variance need.

mod accelerated;
mod gamma;
mod interval;
mod negative_binomial;
mod normal;
mod passes;

pub use accelerated::Accelerated;
pub use interval::Interval;
pub use negative_binomial::NegativeBinomial;
pub use passes::{Model, ModelScores, Outcome, Start};

use crate::simd::Strip;
use crate::solve::Information;

/// A row's values of the outcome's columns, with zeros after the last.
pub type Observation = [f64; 3];

/// A positive parameter that all rows share. It is estimated as its logarithm.
#[derive(Clone, Copy)]
pub struct Scale {
    pub log: f64,
    pub value: f64,
}

impl Scale {
    pub fn from_log(log: f64) -> Self {
        Self { log, value: log.exp() }
    }
}

/// One row's log-likelihood, and its derivatives by the linear predictor and the log scale.
#[derive(Clone, Copy, Default)]
pub struct Derivatives {
    /// Up to a constant.
    pub value: f64,
    pub score: f64,
    pub scale_score: f64,
    /// The second derivatives, negated. Multiples of the scores may be left out of all three, as
    /// they sum to zero at the solution.
    pub information: f64,
    pub cross_information: f64,
    pub scale_information: f64,
}

pub trait RowLikelihood: Send + Sync {
    /// [`Information::Expected`] asks for any stand-in that is safe far from the solution.
    fn at(&self, y: Observation, eta: f64, scale: Scale, information: Information) -> Derivatives;

    /// Otherwise the scale is one.
    fn estimates_scale(&self) -> bool {
        true
    }

    /// Whether it gives the same information, whichever is asked for.
    fn has_one_information(&self) -> bool {
        true
    }
}

/// Loops that are compiled for each likelihood, so that no row pays for a call.
pub trait Likelihood: RowLikelihood {
    fn at_rows(
        &self,
        y: &[Strip; 3],
        eta: &[f64],
        scale: Scale,
        information: Information,
        out: &mut [Derivatives],
    );

    /// One row's scores in several replicates. They replace its predictors.
    fn scores_in_lanes(
        &self,
        y: Observation,
        eta: &mut [f64],
        scales: &[Scale],
        scale_scores: &mut [f64],
    );
}

impl<T: RowLikelihood> Likelihood for T {
    fn at_rows(
        &self,
        y: &[Strip; 3],
        eta: &[f64],
        scale: Scale,
        information: Information,
        out: &mut [Derivatives],
    ) {
        for (k, (&eta, out)) in eta.iter().zip(out).enumerate() {
            *out = self.at([y[0][k], y[1][k], y[2][k]], eta, scale, information);
        }
    }

    fn scores_in_lanes(
        &self,
        y: Observation,
        eta: &mut [f64],
        scales: &[Scale],
        scale_scores: &mut [f64],
    ) {
        for ((eta, &scale), scale_score) in eta.iter_mut().zip(scales).zip(scale_scores) {
            let row = self.at(y, *eta, scale, Information::Observed);
            (*eta, *scale_score) = (row.score, row.scale_score);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Central differences with this step are good to about its square.
    const STEP: f64 = 1e-5;

    fn cases() -> Vec<(Box<dyn RowLikelihood>, Observation)> {
        let open = f64::INFINITY;
        let mut cases: Vec<(Box<dyn RowLikelihood>, Observation)> = Vec::new();
        for [lower, upper] in
            [[1.0, 1.0], [-2.0, 0.5], [-open, -9.0], [60.0, open], [3.0, 3.000001]]
        {
            cases.push((Box::new(Interval), [lower, upper, 0.0]));
        }
        for count in [0.0, 3.0, 2.5, 400.0] {
            cases.push((Box::new(NegativeBinomial), [count, 0.0, 0.0]));
        }
        for spell in [[2.0, 1.0, 0.0], [2.0, 0.0, 0.0], [5.0, 1.0, 0.5]] {
            for each in [Accelerated::Weibull, Accelerated::LogNormal, Accelerated::LogLogistic] {
                cases.push((Box::new(each), spell));
            }
        }
        cases
    }

    #[test]
    fn scores_and_information_are_the_derivatives() {
        for (case, (likelihood, y)) in cases().into_iter().enumerate() {
            for log_scale in [-0.4, 0.3, 3.0] {
                let at = |by_eta: f64, by_scale: f64| {
                    let scale = Scale::from_log(log_scale + by_scale);
                    likelihood.at(y, 0.7 + by_eta, scale, Information::Observed)
                };
                let slopes = |part: fn(Derivatives) -> f64| {
                    [(STEP, 0.0), (0.0, STEP)]
                        .map(|(a, b)| (part(at(a, b)) - part(at(-a, -b))) / (2.0 * STEP))
                };
                let here = at(0.0, 0.0);
                // The models of a location and a scale leave out these multiples of the scores.
                let [cross_left_out, scale_left_out] = match likelihood.has_one_information() {
                    true => [here.score, here.scale_score],
                    false => [0.0, 0.0],
                };
                let pairs = [
                    (slopes(|d| d.value)[0], here.score),
                    (slopes(|d| d.value)[1], here.scale_score),
                    (-slopes(|d| d.score)[0], here.information),
                    (-slopes(|d| d.score)[1], here.cross_information + cross_left_out),
                    (-slopes(|d| d.scale_score)[1], here.scale_information + scale_left_out),
                ];
                for (k, (numerical, stated)) in pairs.into_iter().enumerate() {
                    let error = (numerical - stated).abs() / (1.0 + stated.abs());
                    assert!(error < 1e-6, "case {case}, part {k}: {numerical} and {stated}");
                }
            }
        }
    }
}
