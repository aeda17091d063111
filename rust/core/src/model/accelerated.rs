//! Parametric regression of log time, with censoring and delayed entry.

use super::{Derivatives, Observation, RowLikelihood, Scale, normal};
use crate::solve::Information;

/// An observation is the time, whether it is an event's, and the time of entry or zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accelerated {
    Exponential,
    Weibull,
    LogNormal,
    LogLogistic,
}

impl Accelerated {
    /// The log density of a standardised log time, or its log survival, with two derivatives.
    #[inline(always)]
    fn standard(self, z: f64, event: f64) -> (f64, f64, f64) {
        match self {
            Accelerated::Exponential | Accelerated::Weibull => {
                let hazard = z.exp();
                (event * z - hazard, event - hazard, -hazard)
            }
            Accelerated::LogLogistic => {
                let (small, times) = ((-z.abs()).exp(), 1.0 + event);
                let share = (if z < 0.0 { small } else { 1.0 }) / (1.0 + small);
                let softplus = z.max(0.0) + small.ln_1p();
                let bend = -times * small / (1.0 + small).powi(2);
                (event * z - times * softplus, event - times * share, bend)
            }
            Accelerated::LogNormal if event != 0.0 => (-0.5 * z * z, -z, -1.0),
            Accelerated::LogNormal => {
                let log_tail = normal::log_tail(z);
                let hazard = (normal::log_density(z) - log_tail).exp();
                (log_tail, -hazard, hazard * (z - hazard))
            }
        }
    }
}

impl RowLikelihood for Accelerated {
    /// The information is positive everywhere, unless entry is delayed.
    #[inline(always)]
    fn at(&self, y: Observation, eta: f64, scale: Scale, _: Information) -> Derivatives {
        let ([time, event, entry], rate) = (y, 1.0 / scale.value);
        let mut sum = Derivatives::default();
        // Delayed entry divides the likelihood by the survival to that time.
        for (time, event, sign) in [(time, event, 1.0), (entry, 0.0, -1.0)] {
            if time > 0.0 {
                let z = (time.ln() - eta) * rate;
                let (value, slope, bend) = self.standard(z, event);
                sum.value += sign * (value - event * scale.log);
                sum.score -= sign * slope * rate;
                sum.scale_score -= sign * (slope * z + event);
                sum.information -= sign * bend * rate * rate;
                sum.cross_information -= sign * bend * z * rate;
                sum.scale_information += sign * (event - bend * z * z);
            }
        }
        sum
    }

    fn estimates_scale(&self) -> bool {
        *self != Accelerated::Exponential
    }
}
