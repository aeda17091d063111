//! Rows that are somewhere else: in a file, or on another machine.

use ndarray::Array2;

use super::Model;
use crate::Result;
use crate::data::Column;
use crate::design::{Replicates, Weights};
use crate::parallel::Executor;
use crate::solve::Information;
use crate::terms::Matrix;

/// What a fit can ask of its rows. Each answer is some sums, so the answers of batches add up.
pub enum Pass {
    Start,
    Derivatives {
        effects: Vec<f64>,
        replicate: Option<usize>,
        kind: Information,
    },
    /// Then for each replicate a one if it loses rows.
    Scores {
        parameters: Array2<f64>,
        chosen: Vec<usize>,
    },
}

pub trait Batches: Send + Sync {
    /// Adds up [`Model::answer`] over the batches, whose columns are in the basis of `matrix`.
    fn sum(&self, matrix: &Matrix, pass: Pass) -> Result<Vec<f64>>;
}

impl Model {
    /// For one batch, whose rows are in memory.
    pub fn answer(
        &self,
        pass: &Pass,
        weights: &Column,
        replicates: Option<&Replicates>,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let (Model { matrix, outcome }, replicates) =
            (self, || replicates.expect("a pass on them"));
        Ok(match pass {
            Pass::Start => outcome.start_sums(matrix, weights, executor)?,
            Pass::Derivatives { effects, replicate, kind } => {
                let own = replicate.map(|replicate| Weights::Replicate(replicates(), replicate));
                let weights = own.unwrap_or(Weights::Main(weights));
                let mut sums = outcome.sums(matrix, effects, weights, *kind, executor)?;
                sums.numbers().map(|sum| *sum).collect()
            }
            Pass::Scores { parameters, chosen } => {
                let found =
                    self.scores_in_lanes(parameters.view(), replicates(), chosen, executor)?;
                found
                    .scores
                    .into_iter()
                    .chain(found.loses_rows.into_iter().map(f64::from))
                    .collect()
            }
        })
    }
}
