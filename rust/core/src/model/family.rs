//! Each family's variance function and deviance.

use super::link::Mean;
use crate::simd::ln;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    InverseGaussian,
    NegativeBinomial {
        theta: f64,
    },
    /// Not a distribution: the check loss of quantile regression, with its corner rounded off
    /// over residuals of about `width`. It takes the identity link.
    Quantile {
        share: f64,
        width: f64,
    },
}

/// A family's variance function as data, so that one loop serves them all.
#[derive(Clone, Copy)]
pub(super) struct Variance {
    /// The coefficients of 1, μ, μ² and μ³.
    powers: [f64; 4],
    /// The coefficient of μ(1 − μ).
    binomial: f64,
}

impl Variance {
    /// NaN for a mean outside the family's range.
    #[inline(always)]
    pub fn at(self, mean: Mean) -> f64 {
        let ([a, b, c, d], mu) = (self.powers, mean.value);
        let variance = a + mu * (self.binomial * mean.complement + b + mu * (c + mu * d));
        if variance > 0.0 && (mu > 0.0 || a > 0.0) { variance } else { f64::NAN }
    }

    #[inline(always)]
    pub fn slope(self, mean: Mean) -> f64 {
        let ([_, b, c, d], mu) = (self.powers, mean.value);
        self.binomial * (mean.complement - mu) + b + mu * (2.0 * c + 3.0 * mu * d)
    }

    /// y − μ
    #[inline(always)]
    pub fn residual(self, y: f64, mean: Mean) -> f64 {
        if self.binomial > 0.0 {
            y * mean.complement - (1.0 - y) * mean.value
        } else {
            y - mean.value
        }
    }
}

impl Family {
    #[inline(always)]
    pub(super) fn variance(self) -> Variance {
        let powers = match self {
            Family::Gaussian | Family::Quantile { .. } => [1.0, 0.0, 0.0, 0.0],
            Family::Binomial => [0.0; 4],
            Family::Poisson => [0.0, 1.0, 0.0, 0.0],
            Family::Gamma => [0.0, 0.0, 1.0, 0.0],
            Family::InverseGaussian => [0.0, 0.0, 0.0, 1.0],
            Family::NegativeBinomial { theta } => [0.0, 1.0, 1.0 / theta, 0.0],
        };
        Variance { powers, binomial: f64::from(self == Family::Binomial) }
    }

    pub fn is_discrete(self) -> bool {
        matches!(self, Family::Binomial | Family::Poisson | Family::NegativeBinomial { .. })
    }

    /// The unit deviance. All families share two logarithms, so a loop may compute every branch.
    #[inline(always)]
    pub(super) fn deviance(self, y: f64, mean: Mean) -> f64 {
        let (mu, ratio) = (mean.value, y / mean.value);
        let (rest, mean_rest) = match self {
            Family::NegativeBinomial { theta } => (y + theta, mu + theta),
            _ => (1.0 - y, mean.complement),
        };
        // Each is a·ln(a/b), which is zero at a = 0.
        let entropy = if y > 0.0 { y * ln(ratio) } else { 0.0 };
        let rest_entropy = if rest > 0.0 { rest * ln(rest / mean_rest) } else { 0.0 };
        match self {
            Family::Gaussian | Family::Quantile { .. } => (y - mu) * (y - mu),
            Family::Binomial => 2.0 * (entropy + rest_entropy),
            Family::Poisson => 2.0 * (entropy - (y - mu)),
            Family::Gamma => 2.0 * (ratio - 1.0 - ln(ratio)),
            Family::InverseGaussian => (ratio - 1.0) * (ratio - 1.0) / y,
            Family::NegativeBinomial { .. } => 2.0 * (entropy - rest_entropy),
        }
    }
}
