//! Solving estimating equations, for the full sample and for every replicate.
//!
//! The solvers see the data only through the passes of an [`Objective`].

mod jackknife;
mod newton;
mod refit;
mod secant;
mod steps;
#[cfg(test)]
mod tests;

pub use jackknife::are_expanded;
use ndarray::{Array2, ArrayView2};
pub use newton::{Newton, Solution};
pub use refit::{Refits, refit};
pub use steps::{bread, condition_weighted, each_replicate_alone, nearest_constant};

use crate::Result;
use crate::data::Rows;
use crate::design::{Replicates, Weights};
use crate::parallel::Executor;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Information {
    Expected,
    Observed,
}

#[derive(Clone)]
pub struct Evaluation {
    /// Twice the negative log-likelihood, up to a constant; NaN outside the valid region.
    pub deviance: f64,
    pub score: Vec<f64>,
    pub information: Array2<f64>,
}

/// What the solvers may assume about an objective.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// One Newton step reaches the solution.
    pub quadratic: bool,
    /// Observed and expected information are equal.
    pub canonical: bool,
    /// The best fit may lie at infinity, or on the edge of the valid region.
    pub can_diverge: bool,
    /// Replicates must solve the equations to rounding error, not just well enough for a variance.
    pub exact: bool,
}

pub struct ReplicateScores {
    /// A row for each replicate.
    pub scores: Array2<f64>,
    /// Whether the replicate gives any row a weight of zero or less, and so may have lost rank.
    /// It need be right only when all replicates have the same coefficients.
    pub loses_rows: Vec<bool>,
}

pub trait Objective: Sync {
    fn traits(&self) -> Traits;

    fn evaluate(
        &self,
        coefficients: &[f64],
        weights: Weights,
        information: Information,
        executor: Executor,
    ) -> Result<Evaluation>;

    /// The score of each chosen replicate at its own row of `coefficients`, all in one pass.
    fn replicate_scores(
        &self,
        coefficients: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores>;

    fn as_sum(&self) -> Option<&dyn SumOverRows> {
        None
    }
}

/// An objective to which each row adds its own weighted term, with those rows in memory.
pub trait SumOverRows: Sync {
    fn rows(&self) -> &Rows;

    /// The terms of some of the rows, with the observed information.
    fn evaluate_on(
        &self,
        rows: Rows,
        coefficients: &[f64],
        weights: Weights,
        executor: Executor,
    ) -> Result<Evaluation>;
}

/// A solved model. Coefficients, directions and the bread are in its working basis.
pub struct Fit<Model> {
    pub model: Model,
    pub solution: Solution,
    /// The inverse of the information that the sandwich uses.
    pub bread: Array2<f64>,
    /// See [`crate::terms::Conditioned`].
    pub aliases: Vec<Vec<f64>>,
    pub scales: Vec<f64>,
    pub refits: Option<Refits>,
}
