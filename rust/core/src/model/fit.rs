//! Fitting any likelihood: start, condition the columns, iterate, and refit the replicates.

use std::sync::Arc;

use super::passes::Workspace;
use super::{Cells, Likelihood, Model, Outcome, Pass};
use crate::data::Column;
use crate::design::{Replicates, Weights};
use crate::parallel::{Executor, Merge};
use crate::simd::{Strip, sum};
use crate::solve::{Fit, Information, Newton, Objective, bread, nearest_constant, refit};
use crate::terms::{Basis, Matrix, Terms, condition};
use crate::{Error, Result};

impl Model {
    /// `refinements` are further likelihoods, each fitted from the solution of the one before.
    /// The last is the model's; the others only lead to it.
    pub fn fit(
        terms: &Terms,
        outcome: Outcome,
        refinements: &[Arc<dyn Likelihood>],
        weights: &Column,
        replicates: Option<&Replicates>,
        executor: Executor,
    ) -> Result<Fit<Self>> {
        match Cells::find(terms, &outcome, weights, replicates, executor)? {
            Some(cells) => {
                Self::fit_cells(terms, outcome, refinements, &cells, replicates.is_some(), executor)
            }
            None => {
                Self::fit_rows(terms, outcome, refinements, weights, replicates, None, executor)
            }
        }
    }

    /// The rows of `terms` and `outcome` are not read.
    pub fn fit_cells(
        terms: &Terms,
        outcome: Outcome,
        refinements: &[Arc<dyn Likelihood>],
        cells: &Cells,
        is_replicated: bool,
        executor: Executor,
    ) -> Result<Fit<Self>> {
        let (own_terms, own_outcome, sums) = cells.as_rows(terms, &outcome);
        let (replicates, observations) = (is_replicated.then_some(&sums), Some(cells.observations));
        let mut fit = Self::fit_rows(
            &own_terms,
            own_outcome,
            refinements,
            &sums.weights,
            replicates,
            observations,
            executor,
        )?;
        fit.model = Self {
            matrix: Matrix::new(terms.clone(), fit.model.matrix.basis),
            outcome: Outcome { likelihood: fit.model.outcome.likelihood, ..outcome },
        };
        Ok(fit)
    }

    /// Where the rows are cells, the solver's thresholds follow the `observations` in them.
    pub(super) fn fit_rows(
        terms: &Terms,
        outcome: Outcome,
        refinements: &[Arc<dyn Likelihood>],
        weights: &Column,
        replicates: Option<&Replicates>,
        observations: Option<usize>,
        executor: Executor,
    ) -> Result<Fit<Self>> {
        let (main, expected) = (Weights::Main(weights), Information::Expected);
        let (shape, plain) =
            (outcome.likelihood.shape(), Matrix::new(terms.clone(), Basis::identity(terms)));
        let sums = outcome.start_sums(&plain, weights, executor)?;
        let (&[weight, a, b, c, rows], totals) = sums.split_first_chunk().expect("five sums");
        let observations = observations.unwrap_or(rows as usize);
        let start = outcome.likelihood.start([a, b, c].map(|sum| sum / weight), observations);
        let (intercepts, constants) = start.values.split_at(shape.linear);
        let centred =
            Basis { shifts: totals.iter().map(|total| total / rows).collect(), ..plain.basis };

        // The first predictor's information at the start also shows how the columns depend on
        // each other, which saves a pass.
        let conditioned = condition(terms, centred, executor, |matrix| {
            let mut effects = vec![0.0; shape.linear * matrix.features()];
            effects
                .chunks_mut(matrix.features())
                .zip(intercepts)
                .for_each(|(own, &value)| own[0] = value);
            effects.extend(constants.iter().chain(&[0.0]));
            let mut sums = outcome.sums(matrix, &effects, main, expected, executor)?;
            let neutral = sums.evaluation(matrix, shape, expected);
            if neutral.deviance.is_nan() || !effects.iter().all(|effect| effect.is_finite()) {
                return Err(Error::NoValidStart);
            }
            Ok((sums.grams.swap_remove(0), neutral))
        })?;
        let mut sizes = conditioned.column_sizes(start.unit).repeat(shape.linear);
        sizes.extend(constants.iter().map(|_| 1.0));
        let (mut model, neutral) =
            (Self { matrix: conditioned.matrix, outcome }, conditioned.extra);
        let newton = Newton::new(&model, &neutral, sizes, observations, executor)?;

        let ones = nearest_constant(&model.matrix, &conditioned.gram, executor)?;
        let scaled = intercepts.iter().flat_map(|value| ones.iter().map(move |one| one * value));
        let from: Vec<_> = scaled.chain(constants.iter().copied()).collect();
        let first = match model.matrix.intercept_column() {
            Some(_) => neutral,
            None => model.evaluate(&from, main, expected, executor)?,
        };
        let mut solution = newton.solve(&model, main, from, first, executor)?;
        for likelihood in refinements {
            model.outcome.likelihood = likelihood.clone();
            let first = model.evaluate(&solution.coefficients, main, expected, executor)?;
            solution = newton.solve(&model, main, solution.coefficients, first, executor)?;
        }

        let bread = bread(&model, &solution, weights, shape.bread, executor)?;
        let refits =
            replicates.map(|all| refit(&model, &newton, &solution, all, executor)).transpose()?;
        let (aliases, scales) = (conditioned.aliases, conditioned.scales);
        Ok(Fit { model, solution, bread, aliases, scales, refits })
    }
}

impl Outcome {
    /// Σ|w|, the likelihood's moments times |w|, the number of rows, and rough column totals.
    pub(super) fn start_sums(
        &self,
        matrix: &Matrix,
        weights: &Column,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        if let Some(batches) = &self.batches {
            return batches.sum(matrix, Pass::Start);
        }
        let (weight, moments) = executor.summarise(&self.rows, 4, |blocks| {
            let (mut work, mut own) = (Workspace::new(matrix, self), Strip::ZERO);
            let mut sums = (0.0, vec![0.0; 3]);
            for block in blocks {
                work.load_outcome(block);
                weights.read(block, &mut own.0);
                let own = &mut own[..block.len()];
                own.iter_mut().for_each(|weight| *weight = weight.abs());
                let moments = self.likelihood.moment_sums(&work.columns, &work.offsets[0], own);
                sums.merge((sum(own), moments.to_vec()));
            }
            sums
        })?;
        let rows = self.rows.len() as f64;
        let totals =
            Basis::centred(&matrix.terms, &self.rows).shifts.into_iter().map(|mean| mean * rows);
        Ok([weight].into_iter().chain(moments).chain([rows]).chain(totals).collect())
    }
}
