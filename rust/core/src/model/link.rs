use std::f64::consts::{FRAC_1_SQRT_2, PI};

use crate::simd::{exp, logistic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Identity,
    Log,
    Logit,
    Probit,
    Cloglog,
    Inverse,
    InverseSquared,
    Sqrt,
}

/// The inverse link at one point.
#[derive(Clone, Copy)]
pub struct Mean {
    /// NaN where the link has no inverse.
    pub value: f64,
    /// 1 − value, without the cancellation that would ruin a probability near one.
    pub complement: f64,
    pub slope: f64,
    pub curvature: f64,
}

/// Evaluates `$body` with `$constant` a constant equal to `$link`, so that loops have no branch.
macro_rules! with_constant_link {
    ($link:expr, $constant:ident => $body:expr) => {
        with_constant_link!(@arms $link, $constant, $body,
            Identity, Log, Logit, Probit, Cloglog, Inverse, InverseSquared, Sqrt)
    };
    (@arms $link:expr, $constant:ident, $body:expr, $($name:ident),*) => {
        match $link {
            $(Link::$name => {
                const $constant: Link = Link::$name;
                $body
            })*
        }
    };
}
pub(crate) use with_constant_link;

impl Link {
    #[inline(always)]
    pub fn mean(self, eta: f64) -> Mean {
        let plain = |value: f64, slope, curvature| Mean {
            value,
            complement: 1.0 - value,
            slope,
            curvature,
        };
        match self {
            Link::Identity => plain(eta, 1.0, 0.0),
            Link::Log => {
                let value = exp(eta);
                plain(value, value, value)
            }
            Link::Logit => {
                let (value, complement) = logistic(eta);
                let slope = value * complement;
                Mean { value, complement, slope, curvature: slope * (complement - value) }
            }
            // The clamps keep both tails above zero, where the variance would vanish.
            Link::Probit => {
                let eta = eta.clamp(-37.0, 37.0);
                let tail = 0.5 * libm::erfc(eta.abs() * FRAC_1_SQRT_2);
                let (value, complement) =
                    if eta < 0.0 { (tail, 1.0 - tail) } else { (1.0 - tail, tail) };
                let slope = exp(-0.5 * eta * eta) / (2.0 * PI).sqrt();
                Mean { value, complement, slope, curvature: -eta * slope }
            }
            Link::Cloglog => {
                let hazard = exp(eta.clamp(-700.0, 6.5));
                let complement = exp(-hazard);
                let series = hazard * (1.0 - hazard * (0.5 - hazard * (1.0 / 6.0 - hazard / 24.0)));
                let value = if hazard < 1e-3 { series } else { 1.0 - complement };
                let slope = hazard * complement;
                Mean { value, complement, slope, curvature: slope * (1.0 - hazard) }
            }
            Link::Inverse => {
                let value = 1.0 / eta;
                plain(value, -value * value, 2.0 * value * value * value)
            }
            Link::InverseSquared => {
                let value = 1.0 / eta.sqrt();
                plain(value, -0.5 * value / eta, 0.75 * value / (eta * eta))
            }
            Link::Sqrt => plain(if eta > 0.0 { eta * eta } else { f64::NAN }, 2.0 * eta, 2.0),
        }
    }

    /// The linear predictor that gives `mean`; not finite if none does.
    pub fn predictor(self, mean: f64) -> f64 {
        match self {
            Link::Identity => mean,
            Link::Log => mean.ln(),
            Link::Logit => (mean / (1.0 - mean)).ln(),
            Link::Cloglog => (-(-mean).ln_1p()).ln(),
            Link::Inverse => 1.0 / mean,
            Link::InverseSquared => 1.0 / (mean * mean.abs()),
            Link::Sqrt => mean.sqrt(),
            Link::Probit if mean > 0.0 && mean < 1.0 => (0..64).fold(0.0, |eta, halving| {
                let step = 16.0 * 0.5f64.powi(halving);
                if self.mean(eta).value < mean { eta + step } else { eta - step }
            }),
            Link::Probit => f64::NAN,
        }
    }

    /// Whether the linear predictor is in the outcome's units, or a power of them.
    pub fn has_units(self) -> bool {
        matches!(self, Link::Identity | Link::Inverse | Link::InverseSquared | Link::Sqrt)
    }
}

#[cfg(test)]
mod tests {
    use super::Link::*;

    #[test]
    fn inverses_and_derivatives_are_consistent() {
        for link in [Identity, Log, Logit, Probit, Cloglog, Inverse, InverseSquared, Sqrt] {
            for value in [0.0005, 0.3, 0.9] {
                let eta = link.predictor(value);
                let step = 1e-6 * eta.abs();
                let (at, up, down) = (link.mean(eta), link.mean(eta + step), link.mean(eta - step));
                let close = |a: f64, b: f64| (a - b).abs() <= 1e-6 * b.abs();
                assert!(close(at.value, value) && close(at.complement, 1.0 - value), "{link:?}");
                assert!(close((up.value - down.value) / (2.0 * step), at.slope), "{link:?}");
                assert!(close((up.slope - down.slope) / (2.0 * step), at.curvature), "{link:?}");
            }
        }
    }
}
