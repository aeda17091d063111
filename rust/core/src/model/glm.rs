//! Generalised linear models: a family with a link.

use std::sync::Arc;

use multiversion::multiversion;

use super::{
    Derivatives, Family, Likelihood, Link, Moments, Observation, RowLikelihood, Shape, Start,
    with_constant_link,
};
use crate::simd::{Strip, ln};
use crate::solve::{Information, Traits};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Response {
    pub family: Family,
    pub link: Link,
}

/// Something that a fit gives each row.
#[derive(Clone, Copy)]
pub enum Quantity {
    Predictor,
    Mean,
    ResponseResidual,
    PearsonResidual,
    DevianceResidual,
    WorkingResidual,
}

#[inline(always)]
fn row(value: f64, score: f64, information: f64) -> Derivatives<1> {
    Derivatives { value, score: [score], information: [[information]] }
}

#[inline(always)]
fn canonical(Response { family, link }: Response, y: f64, eta: f64) -> Derivatives<1> {
    let mean = link.mean(eta);
    row(-0.5 * family.deviance(y, mean), family.variance().residual(y, mean), mean.slope)
}

/// y ln μ + (1 − y) ln(1 − μ), with one logarithm: the two differ by η.
#[inline(always)]
fn logistic(y: f64, eta: f64) -> Derivatives<1> {
    let mean = Link::Logit.mean(eta);
    let value = if eta < 0.0 { y * eta } else { (y - 1.0) * eta }
        + ln(if eta < 0.0 { mean.complement } else { mean.value });
    Derivatives { value, ..canonical(Response::LOGISTIC, y, eta) }
}

/// The score is (y − μ)μ′/V, and its expected slope μ′²/V (McCullagh and Nelder, section 2.5).
#[inline(always)]
fn general(family: Family, link: Link, y: f64, eta: f64, kind: Information) -> Derivatives<1> {
    let (mean, variance) = (link.mean(eta), family.variance());
    let (precision, residual) = (1.0 / variance.at(mean), variance.residual(y, mean));
    let ratio = mean.slope * precision;
    let ratio_slope = mean.curvature * precision - ratio * (ratio * variance.slope(mean));
    let excess = if kind == Information::Observed { residual * ratio_slope } else { 0.0 };
    row(-0.5 * family.deviance(y, mean), ratio * residual, ratio * mean.slope - excess)
}

/// The check loss, with √(r² + width²) in place of |r|.
#[inline(always)]
fn quantile(share: f64, width: f64, residual: f64) -> Derivatives<1> {
    let length = (residual * residual + width * width).sqrt();
    let (tilt, inverse) = (share - 0.5, 1.0 / length);
    let curvature = 0.5 * (width * inverse) * (width * inverse) * inverse;
    row(-tilt * residual - 0.5 * length, tilt + 0.5 * residual * inverse, curvature)
}

/// A response with its formulas as a type of their own, so that their loops have no branch.
struct Glm<Formulas>(Response, Formulas);

impl<Formulas> RowLikelihood<1> for Glm<Formulas>
where
    Formulas: Fn(f64, f64, Information) -> Derivatives<1> + Send + Sync + 'static,
{
    #[inline(always)]
    fn at(&self, y: Observation, [eta]: [f64; 1], information: Information) -> Derivatives<1> {
        self.1(y[0], eta, information)
    }

    fn add_saturated(&self, y: &[f64], weights: &[f64], deviances: &mut Strip) {
        let is_fraction = |y: f64| (y > 0.0) & (y < 1.0);
        if self.0 == Response::LOGISTIC && y.iter().fold(false, |any, &y| any | is_fraction(y)) {
            for (k, &y) in y.iter().enumerate().filter(|&(_, &y)| is_fraction(y)) {
                deviances[k] += 2.0 * weights[k] * (y * y.ln() + (1.0 - y) * (-y).ln_1p());
            }
        }
    }

    fn shape(&self) -> Shape {
        let Response { family, link } = self.0;
        let canonical = matches!(
            (family, link),
            (Family::Gaussian | Family::Quantile { .. }, Link::Identity)
                | (Family::Binomial, Link::Logit)
                | (Family::Poisson, Link::Log)
                | (Family::Gamma, Link::Inverse)
                | (Family::InverseGaussian, Link::InverseSquared)
        );
        let can_diverge = family.is_discrete() || (family == Family::Gaussian && !link.has_units());
        let quadratic = self.0 == Response::LINEAR;
        let traits = Traits { quadratic, canonical, can_diverge, exact: false };
        Shape { traits, bread: Information::Expected, ..Shape::of(1) }
    }

    /// Under a log link, the offset counts as an exposure.
    fn moments(&self, [y, ..]: Observation, offset: f64) -> Moments {
        let exposure = || if offset == 0.0 { 1.0 } else { offset.exp() };
        [y, y.abs(), if self.0.link == Link::Log { exposure() } else { offset }]
    }

    fn start(&self, [mut mean, size, offset]: Moments, rows: usize) -> Start {
        let Response { family, link } = self.0;
        // Half an observation keeps an outcome that never varies inside the link's range.
        let half = 0.5 / (rows + 1) as f64;
        if family.is_discrete() && mean <= 0.0 {
            mean = half;
        } else if family == Family::Binomial && mean >= 1.0 - 4.0 * f64::EPSILON {
            mean = 1.0 - half;
        } else if link != Link::Identity && !link.predictor(mean).is_finite() {
            mean = size;
        }
        let constant = link.predictor(mean) - if link == Link::Log { offset.ln() } else { offset };
        let unit = if link.has_units() { link.predictor(size.max(mean)).abs() } else { 1.0 };
        Start { values: vec![constant], unit: if unit > 0.0 { unit } else { 1.0 } }
    }
}

impl Response {
    pub const LINEAR: Self = Self { family: Family::Gaussian, link: Link::Identity };
    pub const LOGISTIC: Self = Self { family: Family::Binomial, link: Link::Logit };
    pub const LOG_LINEAR: Self = Self { family: Family::Poisson, link: Link::Log };

    pub fn compiled(self) -> Arc<dyn Likelihood> {
        macro_rules! of {
            (|$y:ident, $eta:ident, $kind:pat_param| $row:expr) => {
                Glm(
                    self,
                    #[inline(always)]
                    move |$y: f64, $eta: f64, $kind| $row,
                )
                .compiled()
            };
        }
        match self {
            Self::LINEAR => of!(|y, eta, _| canonical(Self::LINEAR, y, eta)),
            Self::LOGISTIC => of!(|y, eta, _| logistic(y, eta)),
            Self::LOG_LINEAR => of!(|y, eta, _| canonical(Self::LOG_LINEAR, y, eta)),
            Self { family: Family::Quantile { share, width }, .. } => {
                of!(|y, eta, _| quantile(share, width, y - eta))
            }
            Self { family, link } => with_constant_link!(link, LINK =>
                of!(|y, eta, kind| general(family, LINK, y, eta, kind))),
        }
    }

    /// Replaces each linear predictor by the quantity.
    pub fn replace_by(self, quantity: Quantity, y: &[f64], eta: &mut [f64]) {
        replace_by(self, quantity, y, eta);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn replace_by(Response { family, link }: Response, quantity: Quantity, y: &[f64], eta: &mut [f64]) {
    for (eta, &y) in eta.iter_mut().zip(y) {
        let mean = link.mean(*eta);
        let residual = family.variance().residual(y, mean);
        *eta = match quantity {
            Quantity::Predictor => *eta,
            Quantity::Mean => mean.value,
            Quantity::ResponseResidual => residual,
            Quantity::PearsonResidual => residual / family.variance().at(mean).sqrt(),
            Quantity::DevianceResidual => {
                family.deviance(y, mean).max(0.0).sqrt().copysign(residual)
            }
            Quantity::WorkingResidual => residual / mean.slope,
        };
    }
}
