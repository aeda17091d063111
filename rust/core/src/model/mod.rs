//! Likelihoods that are sums over rows.
//!
//! A [`RowLikelihood`] states what one row contributes. [`Model`] makes every pass that the solver,
//! the replicates and the variance need, over rows in memory or in [`Batches`].

mod accelerated;
mod batches;
mod cells;
mod family;
mod fit;
mod gamma;
mod glm;
mod interval;
mod likelihood;
mod link;
mod multinomial;
mod negative_binomial;
mod normal;
mod ordinal;
mod passes;
mod replicated;
#[cfg(test)]
mod tests;

pub use accelerated::{Accelerated, Exponential, Extreme, Logistic, Normal};
pub use batches::{Batches, Pass};
pub use cells::Cells;
pub use family::Family;
pub use glm::{Quantity, Response};
pub use interval::Interval;
use likelihood::{Derivatives, Moments, Observation, Shape, Start};
pub use likelihood::{Likelihood, RowLikelihood};
pub use link::Link;
pub(crate) use link::with_constant_link;
pub use multinomial::Multinomial;
pub(crate) use multinomial::softmax;
pub use negative_binomial::NegativeBinomial;
pub use ordinal::Ordinal;
pub use passes::{Model, ModelScores, Outcome};
