//! A normal outcome that is known only to lie in an interval: tobit and interval regression.

use super::{Derivatives, Moments, Observation, RowLikelihood, Start, normal};
use crate::simd::exp;
use crate::solve::Information;

/// An interval of fewer standard deviations counts as its midpoint. That errs by the width's
/// square, while a difference of probabilities errs by rounding over the width.
const NARROW: f64 = 1e-5;

/// An observation is the lower and upper limit. They may be equal, and one may be infinite.
/// The predictors are the mean and the log of the standard deviation.
pub struct Interval {
    /// Any finite limit. Squares are taken about it, so that they keep their digits.
    pub origin: f64,
}

impl RowLikelihood<2> for Interval {
    #[inline(always)]
    fn at(&self, y: Observation, [eta, log_scale]: [f64; 2], _: Information) -> Derivatives<2> {
        let ([lower, upper, _], rate) = (y, exp(-log_scale));
        let (low, high) = ((lower - eta) * rate, (upper - eta) * rate);
        if high - low < NARROW {
            let z = low.midpoint(high);
            let log_width = if lower < upper { (upper - lower).ln() } else { 0.0 };
            return Derivatives {
                value: normal::log_density(z) - log_scale + log_width,
                score: [z * rate, z * z - 1.0],
                information: [[rate * rate, z * rate], [z * rate, z * z + 1.0]],
            };
        }
        // With P = Φ(high) - Φ(low), each mₖ is (highᵏ φ(high) - lowᵏ φ(low)) / P.
        let value = normal::log_between(low, high);
        let mut m = [0.0; 4];
        for (z, sign) in [(high, 1.0), (low, -1.0)].into_iter().filter(|(z, _)| z.is_finite()) {
            let share = sign * exp(normal::log_density(z) - value);
            m = std::array::from_fn(|k| m[k] + share * z.powi(k as i32));
        }
        let cross = (m[0] * m[1] + m[2]) * rate;
        Derivatives {
            value,
            score: [-m[0] * rate, -m[1]],
            information: [[(m[0] * m[0] + m[1]) * rate * rate, cross], [cross, m[1] * m[1] + m[3]]],
        }
    }

    /// The count, sum and sum of squares of the finite limits.
    fn moments(&self, y: Observation, _: f64) -> Moments {
        let limits = y[..2].iter().map(|limit| limit - self.origin).filter(|d| d.is_finite());
        limits.fold([0.0; 3], |[count, sum, squares], d| [count + 1.0, sum + d, squares + d * d])
    }

    fn start(&self, [count, sum, squares]: Moments, _: usize) -> Start {
        let (mean, spread) = (sum / count, (squares / count - (sum / count).powi(2)).sqrt());
        Start { values: vec![self.origin + mean, spread.ln()], unit: spread }
    }
}
