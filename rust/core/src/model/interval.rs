//! A normal outcome that is known only to lie in an interval: tobit and interval regression.

use super::{Derivatives, Observation, RowLikelihood, Scale, normal};
use crate::solve::Information;

/// An interval of fewer standard deviations counts as its midpoint. That errs by the width's
/// square, while a difference of probabilities errs by rounding over the width.
const NARROW: f64 = 1e-5;

/// An observation is the lower and upper limit. They may be equal, and one may be infinite.
pub struct Interval;

impl RowLikelihood for Interval {
    #[inline(always)]
    fn at(&self, y: Observation, eta: f64, scale: Scale, _: Information) -> Derivatives {
        let ([lower, upper, _], sigma) = (y, scale.value);
        let (low, high) = ((lower - eta) / sigma, (upper - eta) / sigma);
        if high - low < NARROW {
            let z = low.midpoint(high);
            let log_width = if lower < upper { (upper - lower).ln() } else { 0.0 };
            return Derivatives {
                value: normal::log_density(z) - scale.log + log_width,
                score: z / sigma,
                scale_score: z * z - 1.0,
                information: 1.0 / (sigma * sigma),
                cross_information: z / sigma,
                scale_information: z * z + 1.0,
            };
        }
        // With P = Φ(high) - Φ(low), each mₖ is (highᵏ φ(high) - lowᵏ φ(low)) / P.
        let value = normal::log_between(low, high);
        let [mut m0, mut m1, mut m2, mut m3] = [0.0; 4];
        for (z, sign) in [(high, 1.0), (low, -1.0)] {
            if z.is_finite() {
                let share = sign * (normal::log_density(z) - value).exp();
                m0 += share;
                m1 += share * z;
                m2 += share * z * z;
                m3 += share * z * z * z;
            }
        }
        Derivatives {
            value,
            score: -m0 / sigma,
            scale_score: -m1,
            information: (m0 * m0 + m1) / (sigma * sigma),
            cross_information: (m0 * m1 + m2) / sigma,
            scale_information: m1 * m1 + m3,
        }
    }
}
