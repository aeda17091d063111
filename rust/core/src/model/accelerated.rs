//! Parametric regression of log time, with censoring and delayed entry.

use super::{Derivatives, Moments, Observation, RowLikelihood, Start, normal};
use crate::simd::{exp, ln};
use crate::solve::Information;

/// A log density at an event, or else a log survival, with its derivatives by z.
pub struct LogChance {
    value: f64,
    slope: f64,
    curvature: f64,
}

/// The distribution of standardised log times.
pub trait Errors: Send + Sync + 'static {
    fn at(z: f64, event: f64) -> LogChance;
}

/// Gives Weibull times.
pub struct Extreme;
pub struct Logistic;
pub struct Normal;

impl Errors for Extreme {
    #[inline(always)]
    fn at(z: f64, event: f64) -> LogChance {
        let hazard = exp(z);
        LogChance { value: event * z - hazard, slope: event - hazard, curvature: -hazard }
    }
}

impl Errors for Logistic {
    #[inline(always)]
    fn at(z: f64, event: f64) -> LogChance {
        let (small, power) = (exp(-z.abs()), 1.0 + event);
        let failed = (if z < 0.0 { small } else { 1.0 }) / (1.0 + small);
        LogChance {
            value: event * z - power * (z.max(0.0) + ln(1.0 + small)),
            slope: event - power * failed,
            curvature: -power * small / (1.0 + small).powi(2),
        }
    }
}

impl Errors for Normal {
    #[inline(always)]
    fn at(z: f64, event: f64) -> LogChance {
        if event != 0.0 {
            return LogChance { value: -0.5 * z * z, slope: -z, curvature: -1.0 };
        }
        let value = normal::log_tail(z);
        let hazard = exp(normal::log_density(z) - value);
        LogChance { value, slope: -hazard, curvature: hazard * (z - hazard) }
    }
}

/// An observation is the time, whether it is an event's, and the time of entry or zero.
/// The predictors are the location and the log scale of log time.
pub struct Accelerated<E>(pub E);

impl<E: Errors> RowLikelihood<2> for Accelerated<E> {
    /// The information is positive everywhere, unless entry is delayed.
    #[inline(always)]
    fn at(&self, y: Observation, [eta, log_scale]: [f64; 2], _: Information) -> Derivatives<2> {
        let ([time, event, entry], rate) = (y, exp(-log_scale));
        let exit_z = (ln(time) - eta) * rate;
        let exit = E::at(exit_z, event);
        // Delayed entry divides the likelihood by the survival to that time.
        let (entry_z, entry) = if entry > 0.0 {
            let z = (ln(entry) - eta) * rate;
            (z, E::at(z, 0.0))
        } else {
            (0.0, LogChance { value: 0.0, slope: 0.0, curvature: 0.0 })
        };
        let (exit_moment, entry_moment) = (exit.curvature * exit_z, entry.curvature * entry_z);
        let cross = (entry_moment - exit_moment) * rate;
        Derivatives {
            value: exit.value - entry.value - event * log_scale,
            score: [
                (entry.slope - exit.slope) * rate,
                entry.slope * entry_z - exit.slope * exit_z - event,
            ],
            information: [
                [(entry.curvature - exit.curvature) * rate * rate, cross],
                [cross, event + entry_moment * entry_z - exit_moment * exit_z],
            ],
        }
    }

    fn moments(&self, y: Observation, _: f64) -> Moments {
        y
    }

    fn start(&self, [time, events, _]: Moments, _: usize) -> Start {
        Start { values: vec![(time / events).ln(), 0.0], unit: 1.0 }
    }
}

/// A Weibull model with a scale of one.
pub struct Exponential;

impl RowLikelihood<1> for Exponential {
    #[inline(always)]
    fn at(
        &self,
        [time, event, entry]: Observation,
        [eta]: [f64; 1],
        _: Information,
    ) -> Derivatives<1> {
        let hazard = (time - entry) * exp(-eta);
        let value = event * (ln(time) - eta) - hazard;
        Derivatives { value, score: [hazard - event], information: [[hazard]] }
    }

    fn moments(&self, y: Observation, _: f64) -> Moments {
        y
    }

    fn start(&self, [time, events, entry]: Moments, _: usize) -> Start {
        Start { values: vec![((time - entry) / events).ln()], unit: 1.0 }
    }
}
