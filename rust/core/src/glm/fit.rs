//! Fitting a GLM: start, condition the columns, iterate, and refit the replicates.

use super::{Family, Glm, Link, Outcome, Response};
use crate::data::{BLOCK, Column};
use crate::design::{Replicates, Weights};
use crate::parallel::Executor;
use crate::solve::{
    Evaluation, Fit, Information, Newton, Objective, bread, nearest_constant, refit,
};
use crate::terms::{Basis, Conditioned, Terms, condition};
use crate::{Error, Result};

/// `refinements` are further responses, each fitted from the solution of the one before. The last
/// is the model's; the others only lead to it.
pub fn fit(
    terms: &Terms,
    outcome: Outcome,
    refinements: &[Response],
    weights: &Column,
    replicates: Option<&Replicates>,
    executor: Executor,
) -> Result<Fit<Glm>> {
    let (main, expected) = (Weights::Main(weights), Information::Expected);
    let start = Start::new(&outcome, weights, executor)?;
    let centred = match &outcome.batches {
        Some(batches) => Basis { shifts: batches.shifts()?, ..Basis::identity(terms) },
        None => Basis::centred(terms, &outcome.rows),
    };
    let conditioned = condition(terms, centred, executor, |matrix| {
        let mut effects = vec![0.0; matrix.features()];
        effects[0] = start.constant;
        match outcome.summarise(matrix, &effects, main, expected, executor)? {
            (_, deviance) if deviance.is_nan() => Err(Error::NoValidStart),
            summary => Ok(summary),
        }
    })?;
    let reach = conditioned.reach(start.unit);
    let Conditioned { matrix, gram, extra: deviance, aliases, scales, .. } = conditioned;
    let neutral =
        Evaluation { deviance, score: gram.score(&matrix), information: gram.information(&matrix) };
    let mut model = Glm { matrix, outcome };
    let newton = Newton::new(&model, &neutral, reach, model.outcome.len(), executor)?;

    let coefficients = nearest_constant(&model.matrix, &gram, start.constant, executor)?;
    let first = match model.matrix.intercept_column() {
        Some(_) => neutral,
        None => model.evaluate(&coefficients, main, expected, executor)?,
    };
    let mut solution = newton.solve(&model, main, coefficients, first, executor)?;
    for &response in refinements {
        model.outcome.response = response;
        let first = model.evaluate(&solution.coefficients, main, expected, executor)?;
        solution = newton.solve(&model, main, solution.coefficients, first, executor)?;
    }

    let bread = bread(&model, &solution, weights, expected, executor)?;
    let refits =
        replicates.map(|all| refit(&model, &newton, &solution, all, executor)).transpose()?;
    Ok(Fit { model, solution, bread, aliases, scales, refits })
}

struct Start {
    /// With the offset, the linear predictor that about matches the outcome's mean.
    constant: f64,
    /// What counts as a large change in the linear predictor.
    unit: f64,
}

impl Start {
    fn new(outcome: &Outcome, weights: &Column, executor: Executor) -> Result<Self> {
        let (family, link) = (outcome.response.family, outcome.response.link);
        let exposure = outcome.has_exposure();
        let sums = outcome.start_sums(weights, executor)?;
        let [mut mean, size, offset] = [1, 2, 3].map(|j| sums[j] / sums[0]);
        // Half an observation keeps an outcome that never varies inside the link's range.
        let half = 0.5 / (outcome.len() + 1) as f64;
        if family.is_discrete() && mean <= 0.0 {
            mean = half;
        } else if family == Family::Binomial && mean >= 1.0 - 1e-15 {
            mean = 1.0 - half;
        } else if link != Link::Identity && !link.predictor(mean).is_finite() {
            mean = size;
        }
        let constant = link.predictor(mean) - if exposure { offset.ln() } else { offset };
        if !constant.is_finite() {
            return Err(Error::NoValidStart);
        }
        let unit = if link.has_units() { link.predictor(size.max(mean)).abs() } else { 1.0 };
        Ok(Self { constant, unit: if unit > 0.0 { unit } else { 1.0 } })
    }
}

impl Outcome {
    fn len(&self) -> usize {
        self.batches.as_ref().map_or(self.rows.len(), |batches| batches.rows())
    }

    /// The offset counts as an exposure under a log link.
    fn has_exposure(&self) -> bool {
        self.response.link == Link::Log && self.offset.is_some()
    }

    /// The weighted sums of 1, y, |y| and the offset or exposure.
    pub fn start_sums(&self, weights: &Column, executor: Executor) -> Result<Vec<f64>> {
        if let Some(batches) = &self.batches {
            return batches.start_sums();
        }
        let exposure = self.has_exposure();
        executor.summarise(&self.rows, 4, |blocks| {
            let (mut w, mut y, mut offset) = ([0.0; BLOCK], [0.0; BLOCK], [0.0; BLOCK]);
            let mut sums = [0.0; 4];
            for block in blocks {
                weights.read(block, &mut w);
                self.values.read(block, &mut y);
                if let Some(column) = &self.offset {
                    column.read(block, &mut offset);
                }
                for k in 0..block.len() {
                    let offset = if exposure { offset[k].exp() } else { offset[k] };
                    let terms = [1.0, y[k], y[k].abs(), offset];
                    sums = std::array::from_fn(|j| sums[j] + w[k].abs() * terms[j]);
                }
            }
            sums.to_vec()
        })
    }
}
