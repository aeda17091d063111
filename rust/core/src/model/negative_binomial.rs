//! Counts with mean μ = exp(η) and variance μ + μ²/θ, where θ is estimated too.

use super::gamma::{log_rising, log_shortfall};
use super::{Derivatives, Observation, RowLikelihood, Scale};
use crate::solve::Information;

/// An observation is the count, and the scale is θ.
pub struct NegativeBinomial;

impl RowLikelihood for NegativeBinomial {
    /// No term cancels as θ grows, so a replicate without overdispersion still reaches its limit.
    #[inline(always)]
    fn at(&self, y: Observation, eta: f64, scale: Scale, information: Information) -> Derivatives {
        let (y, mean, theta) = (y[0], eta.exp(), scale.value);
        let (p, q) = (mean / (mean + theta), theta / (mean + theta));
        let (rising, rising_slope, rising_bend) = log_rising(y, theta);
        let shortfall = theta * log_shortfall(-p);
        let observed = Derivatives {
            value: rising + y * eta - (y + theta) * (mean / theta).ln_1p(),
            score: (y - mean) * q,
            scale_score: rising_slope + shortfall + y * p,
            information: (y + theta) * p * q,
            cross_information: (mean - y) * p * q,
            scale_information: y * p * q - theta * p * p - shortfall - rising_bend,
        };
        match information {
            Information::Observed => observed,
            // The expectation for θ is an infinite sum, so the observed information stands in.
            Information::Expected => {
                Derivatives { information: mean * q, cross_information: 0.0, ..observed }
            }
        }
    }

    fn has_one_information(&self) -> bool {
        false
    }
}
