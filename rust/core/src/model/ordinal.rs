//! Cumulative link models: the chance of class k or lower is F(τₖ − η).

use std::sync::Arc;

use super::link::Mean;
use super::{Derivatives, Likelihood, Link, Moments, Observation, RowLikelihood, Shape, Start};
use crate::solve::Information;

/// An observation is a class, from zero. Its predictors are η and the thresholds below and above
/// it. The first threshold is zero, as η has an intercept, and the others are the constants.
pub struct Ordinal {
    pub link: Link,
    /// Of the classes, roughly.
    pub shares: Vec<f64>,
}

struct WithDistribution<F>(Ordinal, F);

impl Ordinal {
    pub fn compiled(self) -> Arc<dyn Likelihood> {
        match self.link {
            Link::Logit => WithDistribution(
                self,
                #[inline(always)]
                |z| Link::Logit.mean(z),
            )
            .compiled(),
            link => WithDistribution(
                self,
                #[inline(always)]
                move |z| link.mean(z),
            )
            .compiled(),
        }
    }
}

impl<F: Fn(f64) -> Mean + Send + Sync + 'static> RowLikelihood<3> for WithDistribution<F> {
    #[inline(always)]
    fn at(&self, y: Observation, [eta, lower, upper]: [f64; 3], _: Information) -> Derivatives<3> {
        let end = |value: f64| Mean { value, complement: 1.0 - value, slope: 0.0, curvature: 0.0 };
        let (below, above) = (self.1(lower - eta), self.1(upper - eta));
        let below = if y[0] == 0.0 { end(0.0) } else { below };
        let above = if y[0] + 1.0 == self.0.shares.len() as f64 { end(1.0) } else { above };
        // The difference is taken in the nearer tail, where it keeps its digits.
        let chance = if below.value < 0.5 {
            above.value - below.value
        } else {
            below.complement - above.complement
        };
        let inverse = 1.0 / chance;
        let (by_lower, by_upper) = (-below.slope * inverse, above.slope * inverse);
        let on_lower = by_lower * by_lower + below.curvature * inverse;
        let on_upper = by_upper * by_upper - above.curvature * inverse;
        let between = by_lower * by_upper;
        // Raising η is lowering both thresholds.
        let (with_lower, with_upper) = (-on_lower - between, -on_upper - between);
        Derivatives {
            value: crate::simd::ln(chance),
            score: [-by_lower - by_upper, by_lower, by_upper],
            information: [
                [-with_lower - with_upper, with_lower, with_upper],
                [with_lower, on_lower, between],
                [with_upper, between, on_upper],
            ],
        }
    }

    fn shape(&self) -> Shape {
        Shape { constants: self.0.shares.len() - 2, ..Shape::of(3) }
    }

    fn constant(&self, y: Observation, predictor: usize) -> Option<usize> {
        let threshold = (y[0] as usize + predictor).checked_sub(2)?;
        threshold.checked_sub(1).filter(|&constant| constant + 2 < self.0.shares.len())
    }

    fn start(&self, _: Moments, _: usize) -> Start {
        let Ordinal { link, shares } = &self.0;
        let threshold = |class: usize| link.predictor(shares[..=class].iter().sum());
        let later = (1..shares.len() - 1).map(|class| threshold(class) - threshold(0));
        Start { values: std::iter::once(-threshold(0)).chain(later).collect(), unit: 1.0 }
    }
}
