//! Counts with mean μ = exp(η) and variance μ + μ²/θ, where θ is estimated too.

use super::gamma::{log_rising, log_shortfall};
use super::{Derivatives, Moments, Observation, RowLikelihood, Shape, Start};
use crate::simd::exp;
use crate::solve::{Information, Traits};

/// An observation is the count. The predictors are η and ln θ.
pub struct NegativeBinomial {
    pub first_theta: f64,
}

impl RowLikelihood<2> for NegativeBinomial {
    /// No term cancels as θ grows, so a replicate without overdispersion still reaches its limit.
    #[inline(always)]
    fn at(&self, y: Observation, [eta, log_theta]: [f64; 2], kind: Information) -> Derivatives<2> {
        let (y, mean, theta) = (y[0], exp(eta), exp(log_theta));
        let (p, q) = (mean / (mean + theta), theta / (mean + theta));
        let (rising, rising_slope, rising_bend) = log_rising(y, theta);
        let shortfall = theta * log_shortfall(-p);
        // The expectation for θ is an infinite sum, so its observed information stands in.
        let on_theta = y * p * q - theta * p * p - shortfall - rising_bend;
        let (on_eta, cross) = match kind {
            Information::Observed => ((y + theta) * p * q, (mean - y) * p * q),
            Information::Expected => (mean * q, 0.0),
        };
        Derivatives {
            value: rising + y * eta - (y + theta) * (mean / theta).ln_1p(),
            score: [(y - mean) * q, rising_slope + shortfall + y * p],
            information: [[on_eta, cross], [cross, on_theta]],
        }
    }

    fn shape(&self) -> Shape {
        Shape { traits: Traits { can_diverge: true, ..Traits::default() }, ..Shape::of(2) }
    }

    fn moments(&self, y: Observation, offset: f64) -> Moments {
        [y[0], offset.exp(), 0.0]
    }

    fn start(&self, [count, exposure, _]: Moments, _: usize) -> Start {
        Start { values: vec![(count / exposure).ln(), self.first_theta.ln()], unit: 1.0 }
    }
}
