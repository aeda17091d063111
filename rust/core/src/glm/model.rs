//! The passes of a GLM over its rows.

use std::sync::Arc;

use multiversion::multiversion;
use ndarray::ArrayView2;

use super::response::{Pointwise, weighted_scores};
use super::{Batches, Response};
use crate::Result;
use crate::data::{BLOCK, Block, Column, Rows};
use crate::design::{Filler, LaneReader, Replicates, Scores, Weights};
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, dot, vectorise_within_rows};
use crate::solve::{Evaluation, Information, Objective, ReplicateScores, Traits};
use crate::terms::{Gram, Lanes, Matrix, RUN, Tile};

/// The left-hand side of a model, on the rows that it is fitted to.
#[derive(Clone)]
pub struct Outcome {
    pub values: Column,
    pub offset: Option<Column>,
    pub response: Response,
    pub rows: Rows,
    /// If the rows are elsewhere, what makes the passes over them.
    pub batches: Option<Arc<dyn Batches>>,
}

pub struct Glm {
    pub matrix: Matrix,
    pub outcome: Outcome,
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

/// One block of a model, evaluated at some coefficients.
struct Workspace<'a> {
    matrix: &'a Matrix,
    outcome: &'a Outcome,
    tile: Tile,
    y: Strip,
    /// The offset, to which the linear predictor is added.
    eta: Strip,
    rows: Box<Pointwise>,
}

impl<'a> Workspace<'a> {
    fn new(matrix: &'a Matrix, outcome: &'a Outcome) -> Self {
        Self {
            matrix,
            outcome,
            tile: matrix.tile(),
            y: Strip::ZERO,
            eta: Strip::ZERO,
            rows: Pointwise::new(),
        }
    }

    fn load(&mut self, block: Block) {
        self.matrix.load(block, &mut self.tile);
        self.outcome.values.read(block, &mut self.y.0);
        match &self.outcome.offset {
            Some(offset) => offset.read(block, &mut self.eta.0),
            None => self.eta.fill(0.0),
        }
    }

    fn evaluate(&mut self, block: Block, effects: &[f64]) {
        self.load(block);
        self.matrix.predict(&self.tile, effects, &mut self.eta.0);
        self.rows.fill(self.outcome.response, &self.y, &self.eta);
    }
}

/// Multiplies by weights. A row without weight adds nothing even where the model fails for it.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
pub(crate) fn weigh(values: &mut [f64], weights: &[f64]) -> f64 {
    for (value, &weight) in values.iter_mut().zip(weights) {
        *value = if weight == 0.0 { 0.0 } else { *value * weight };
    }
    dot(&values[..weights.len()], &const { Vector([1.0; BLOCK]) }.0)
}

impl Outcome {
    /// The Gram matrix, score and deviance at the given effects of the features.
    pub(super) fn summarise(
        &self,
        matrix: &Matrix,
        effects: &[f64],
        weights: Weights,
        information: Information,
        executor: Executor,
    ) -> Result<(Gram, f64)> {
        if let Some(batches) = &self.batches {
            let replicate = match weights {
                Weights::Main(_) => None,
                Weights::Replicate(_, replicate) => Some(replicate),
            };
            let flat = batches.flat_summary(matrix, effects, replicate, information)?;
            let mut gram = Gram::new(matrix);
            gram.sums().zip(&flat[1..]).for_each(|(sum, value)| *sum = *value);
            return Ok((gram, flat[0]));
        }
        executor.summarise(&self.rows, Gram::size(matrix), |blocks| {
            let (mut gram, mut deviance) = (Gram::new(matrix), 0.0);
            let (mut work, mut read_weights) = (Workspace::new(matrix, self), weights.reader());
            let mut weights = Strip::ZERO;
            for block in blocks {
                work.evaluate(block, effects);
                read_weights(block, &mut weights);
                let (rows, weights) = (&mut *work.rows, &weights[..block.len()]);
                rows.fill_deviances(self.response.family, &work.y[..block.len()]);
                let curvature = match information {
                    Information::Expected => &mut rows.expected.0,
                    Information::Observed => &mut rows.observed.0,
                };
                weigh(curvature, weights);
                // A score is NaN wherever the mean is invalid, and that must reach the deviance.
                deviance +=
                    weigh(&mut rows.deviance.0, weights) + 0.0 * weigh(&mut rows.score.0, weights);
                gram.add(matrix, &work.tile, curvature, &rows.score.0);
            }
            (gram, deviance)
        })
    }
}

impl Glm {
    /// The deviance and then the Gram matrix's sums, at the given effects of the features.
    pub fn flat_summary(
        &self,
        effects: &[f64],
        weights: Weights,
        information: Information,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let (mut gram, deviance) =
            self.outcome.summarise(&self.matrix, effects, weights, information, executor)?;
        Ok(std::iter::once(deviance).chain(gram.sums().map(|sum| *sum)).collect())
    }

    pub fn row_values(
        &self,
        coefficients: &[f64],
        quantity: Quantity,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let effects = self.matrix.effects(coefficients);
        let Response { family, link } = self.outcome.response;
        let mut values = vec![0.0; self.outcome.rows.len()];
        executor.fill(&self.outcome.rows, &mut values, 1, |blocks| {
            let mut work = Workspace::new(&self.matrix, &self.outcome);
            for (block, out) in blocks {
                work.evaluate(block, &effects);
                work.rows.fill_deviances(family, &work.y[..block.len()]);
                for (k, out) in out.iter_mut().enumerate() {
                    let residual = work.y[k] - work.rows.mean[k];
                    *out = match quantity {
                        Quantity::Predictor => work.eta[k],
                        Quantity::Mean => work.rows.mean[k],
                        Quantity::ResponseResidual => residual,
                        Quantity::PearsonResidual => {
                            residual / family.variance().at(link.mean(work.eta[k])).sqrt()
                        }
                        Quantity::DevianceResidual => {
                            work.rows.deviance[k].max(0.0).sqrt().copysign(residual)
                        }
                        Quantity::WorkingResidual => work.rows.score[k] / work.rows.expected[k],
                    };
                }
            }
        })?;
        Ok(values)
    }
}

impl Objective for Glm {
    fn traits(&self) -> Traits {
        self.outcome.response.traits()
    }

    fn evaluate(
        &self,
        coefficients: &[f64],
        weights: Weights,
        information: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let effects = self.matrix.effects(coefficients);
        let (gram, deviance) =
            self.outcome.summarise(&self.matrix, &effects, weights, information, executor)?;
        Ok(Evaluation {
            deviance,
            score: gram.score(&self.matrix),
            information: gram.information(&self.matrix),
        })
    }

    fn replicate_scores(
        &self,
        coefficients: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        if let Some(batches) = &self.outcome.batches {
            return batches.replicate_scores(&self.matrix, coefficients, chosen);
        }
        let (matrix, effects) = (&self.matrix, &self.matrix.lane_effects(coefficients));
        // On the first pass all replicates are at the same point, and share each row's score.
        let shared = coefficients.outer_iter().all(|row| row == coefficients.row(0));
        let first_effects = &matrix.effects(&coefficients.row(0).to_vec());
        let (rows, features) = (&self.outcome.rows, matrix.features());
        let (totals, loses_rows) =
            replicates.summarise(rows, chosen, features, executor, || {
                let mut work = Workspace::new(matrix, &self.outcome);
                let mut scratch = Box::new([[Lanes::ZERO; RUN]; 2]);
                move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                    if lanes.set() == 0 {
                        if shared { work.evaluate(block, first_effects) } else { work.load(block) }
                    }
                    if shared {
                        lanes.watch_for_lost_rows();
                        add_shared_scores(&work, lanes, totals, &mut scratch[0]);
                    } else {
                        add_lane_scores(&work, &effects[lanes.set()], lanes, totals, &mut scratch);
                    }
                }
            })?;
        Ok(ReplicateScores { scores: matrix.collapse_lanes(&totals, chosen.len()), loses_rows })
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_lane_scores(
    work: &Workspace,
    effects: &[Lanes],
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
    scratch: &mut [[Lanes; RUN]; 2],
) {
    let [values, outcomes] = scratch;
    for first in lanes.runs() {
        let weights = lanes.run(first);
        work.matrix.predict_lanes(&work.tile, first, effects, values);
        let values = &mut values[..weights.len()];
        weighted_scores(
            work.outcome.response,
            &work.y[first..],
            &work.eta[first..],
            weights,
            values,
            outcomes,
        );
        work.matrix.accumulate_lanes(&work.tile, first, values, totals);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_shared_scores(
    work: &Workspace,
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
    values: &mut [Lanes; RUN],
) {
    for first in lanes.runs() {
        let weights = lanes.run(first);
        for ((value, weights), &score) in
            values.iter_mut().zip(weights).zip(&work.rows.score[first..])
        {
            vectorise_within_rows();
            *value = Vector(std::array::from_fn(|lane| weights[lane] * score));
        }
        work.matrix.accumulate_lanes(&work.tile, first, &values[..weights.len()], totals);
    }
}

/// The terms of a GLM's estimating equations, in its working basis.
pub struct GlmScores {
    model: Arc<Glm>,
    effects: Vec<f64>,
}

impl GlmScores {
    pub fn new(model: Arc<Glm>, coefficients: &[f64]) -> Self {
        Self { effects: model.matrix.effects(coefficients), model }
    }
}

impl Scores for GlmScores {
    fn width(&self) -> usize {
        self.model.matrix.width()
    }

    fn entries_per_row(&self) -> usize {
        self.model.matrix.entries_per_row()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let mut work = Workspace::new(&self.model.matrix, &self.model.outcome);
        Box::new(move |block, entries| {
            work.evaluate(block, &self.effects);
            work.matrix.write_entries(&work.tile, &work.rows.score.0, offset, entries);
        })
    }
}
