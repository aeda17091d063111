//! The passes over the rows, written once for every [`Likelihood`].

use std::sync::Arc;

use ndarray::{Array2, ArrayView2, aview1, s};

use super::{Derivatives, Likelihood, Scale};
use crate::Result;
use crate::data::{BLOCK, Block, Column, Rows};
use crate::design::{Entries, Filler, LaneReader, Replicates, Scores, Weights};
use crate::parallel::Executor;
use crate::simd::Strip;
use crate::solve::{
    Evaluation, Fit, Information, Objective, ReplicateScores, Traits, bread, condition_weighted,
    nearest_constant, solve_from,
};
use crate::terms::{Gram, LANES, Lanes, Matrix, RUN, Terms, Tile};

/// The left-hand side of a model, on the rows that it is fitted to.
#[derive(Clone)]
pub struct Outcome {
    pub likelihood: Arc<dyn Likelihood>,
    /// The parts of an [`super::Observation`].
    pub columns: Vec<Column>,
    pub offset: Option<Column>,
    pub rows: Rows,
}

/// A rough fit without predictors.
pub struct Start {
    pub constant: f64,
    pub log_scale: f64,
    /// What counts as a large change in the linear predictor.
    pub unit: f64,
}

/// The coefficients are the working columns', and then the log scale unless that is fixed.
pub struct Model {
    pub matrix: Matrix,
    pub outcome: Outcome,
}

/// One block of a model's data.
struct Workspace<'a> {
    model: &'a Model,
    tile: Tile,
    columns: [Strip; 3],
    /// The offset, to which `evaluate` adds the linear predictor.
    eta: Strip,
    rows: Vec<Derivatives>,
}

impl<'a> Workspace<'a> {
    fn new(model: &'a Model) -> Self {
        Self {
            model,
            tile: model.matrix.tile(),
            columns: [Strip::ZERO; 3],
            eta: Strip::ZERO,
            rows: vec![Derivatives::default(); BLOCK],
        }
    }

    fn load(&mut self, block: Block) {
        self.model.matrix.load(block, &mut self.tile);
        for (column, out) in self.model.outcome.columns.iter().zip(&mut self.columns) {
            column.read(block, &mut out.0);
        }
        match &self.model.outcome.offset {
            Some(offset) => offset.read(block, &mut self.eta.0),
            None => self.eta.fill(0.0),
        }
    }

    fn evaluate(&mut self, block: Block, effects: &[f64], scale: Scale, information: Information) {
        self.load(block);
        self.model.matrix.predict(&self.tile, effects, &mut self.eta.0);
        let (likelihood, eta) = (&self.model.outcome.likelihood, &self.eta[..block.len()]);
        likelihood.at_rows(&self.columns, eta, scale, information, &mut self.rows);
    }

    /// Turns row `k`'s predictors into its weighted scores, and adds up those of the scales.
    fn weighted_scores(
        &self,
        k: usize,
        values: &mut Lanes,
        scales: &[Scale],
        weights: &Lanes,
        scale_totals: &mut Lanes,
    ) {
        let y = [self.columns[0][k], self.columns[1][k], self.columns[2][k]];
        let mut scale_scores = Lanes::ZERO;
        values.iter_mut().for_each(|eta| *eta += self.eta[k]);
        self.model.outcome.likelihood.scores_in_lanes(
            y,
            &mut values.0,
            scales,
            &mut scale_scores.0,
        );
        for lane in 0..LANES {
            let weighted =
                |score: f64| if weights[lane] == 0.0 { 0.0 } else { weights[lane] * score };
            values[lane] = weighted(values[lane]);
            scale_totals[lane] += weighted(scale_scores[lane]);
        }
    }
}

impl Model {
    pub fn fit(
        terms: &Terms,
        outcome: Outcome,
        start: Start,
        weights: &Column,
        replicates: Option<&Replicates>,
        executor: Executor,
    ) -> Result<Fit<Self>> {
        let conditioned = condition_weighted(terms, &outcome.rows, weights, executor)?;
        let (mut reach, rows) = (conditioned.reach(start.unit), outcome.rows.len());
        let (model, main) = (Self { matrix: conditioned.matrix, outcome }, Weights::Main(weights));

        let mut from =
            nearest_constant(&model.matrix, &conditioned.gram, start.constant, executor)?;
        from.resize(model.parameters(), start.log_scale);
        reach.resize(model.parameters(), 1.0);

        let first = model.evaluate(&from, main, Information::Expected, executor)?;
        let (solution, refits) =
            solve_from(&model, (from, first), reach, rows, weights, replicates, executor)?;
        let bread = bread(&model, &solution, weights, Information::Observed, executor)?;
        let (aliases, scales) = (conditioned.aliases, conditioned.scales);
        Ok(Fit { bread, model, solution, aliases, scales, refits })
    }

    fn parameters(&self) -> usize {
        self.matrix.width() + usize::from(self.outcome.likelihood.estimates_scale())
    }

    fn scale(&self, coefficients: &[f64]) -> Scale {
        Scale::from_log(coefficients.get(self.matrix.width()).copied().unwrap_or(0.0))
    }

    fn effects(&self, coefficients: &[f64]) -> Vec<f64> {
        self.matrix.effects(&coefficients[..self.matrix.width()])
    }
}

impl Objective for Model {
    fn traits(&self) -> Traits {
        let canonical = self.outcome.likelihood.has_one_information();
        Traits { canonical, can_diverge: true, ..Traits::default() }
    }

    fn evaluate(
        &self,
        coefficients: &[f64],
        weights: Weights,
        information: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let (matrix, rows) = (&self.matrix, &self.outcome.rows);
        let (effects, scale) = (self.effects(coefficients), self.scale(coefficients));
        let ((main, cross), sums) = executor.summarise(rows, Gram::size(matrix), |blocks| {
            let (mut main, mut cross) = (Gram::new(matrix), vec![0.0; matrix.width()]);
            let mut entries = vec![Entries::EMPTY; matrix.entries_per_row()];
            let (mut value, mut scale_score, mut scale_information) = (0.0, 0.0, 0.0);
            let (mut work, mut read) = (Workspace::new(self), weights.reader());
            let [mut weights, mut scores, mut curvatures, mut crosses] = [Strip::ZERO; 4];
            for block in blocks {
                work.evaluate(block, &effects, scale, information);
                read(block, &mut weights);
                for (k, &weight) in weights[..block.len()].iter().enumerate() {
                    // A row without weight adds nothing, even where the model fails for it.
                    let row = if weight == 0.0 { Derivatives::default() } else { work.rows[k] };
                    value += weight * row.value;
                    scale_score += weight * row.scale_score;
                    scale_information += weight * row.scale_information;
                    scores[k] = weight * row.score;
                    curvatures[k] = weight * row.information;
                    crosses[k] = weight * row.cross_information;
                }
                main.add(matrix, &work.tile, &curvatures.0, &scores.0);
                matrix.write_entries(&work.tile, &crosses.0, 0, &mut entries);
                for k in 0..block.len() {
                    for slot in &entries {
                        cross[slot.columns[k] as usize] += slot.values[k];
                    }
                }
            }
            ((main, cross), vec![value, scale_score, scale_information])
        })?;
        let [value, scale_score, mut scale_information] = [sums[0], sums[1], sums[2]];
        if information == Information::Expected && !self.traits().canonical {
            // Where the likelihood is convex in the log scale, this still steps uphill.
            scale_information = scale_information.abs();
        }
        let (width, size) = (matrix.width(), self.parameters());
        let (mut score, mut information) = (main.score(matrix), Array2::zeros((size, size)));
        information.slice_mut(s![..width, ..width]).assign(&main.information(matrix));
        if size > width {
            let mut last = cross;
            last.push(scale_information);
            information.row_mut(width).assign(&aview1(&last));
            information.column_mut(width).assign(&aview1(&last));
            score.push(scale_score);
        }
        Ok(Evaluation { deviance: -2.0 * value, score, information })
    }

    fn replicate_scores(
        &self,
        coefficients: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let (matrix, width, features) = (&self.matrix, self.matrix.width(), self.matrix.features());
        let effects = &matrix.lane_effects(coefficients.slice(s![.., ..width]));
        let scales: &Vec<_> = &coefficients.outer_iter().map(|r| self.scale(&r.to_vec())).collect();
        // A set of lanes has a total for each feature, and then one for the scale.
        let (totals, loses_rows) =
            replicates.summarise(&self.outcome.rows, chosen, features + 1, executor, || {
                let (mut work, mut run) = (Workspace::new(self), Box::new([Lanes::ZERO; RUN]));
                move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                    let set = lanes.set();
                    if set == 0 {
                        work.load(block);
                    }
                    lanes.watch_for_lost_rows();
                    for first in lanes.runs() {
                        let weights = lanes.run(first);
                        matrix.predict_lanes(&work.tile, first, &effects[set], &mut run);
                        for ((k, values), weights) in (first..).zip(&mut *run).zip(weights) {
                            work.weighted_scores(
                                k,
                                values,
                                &scales[set * LANES..],
                                weights,
                                &mut totals[features],
                            );
                        }
                        matrix.accumulate_lanes(&work.tile, first, &run[..weights.len()], totals);
                    }
                }
            })?;
        let mut scores = Array2::zeros(coefficients.dim());
        for (replicate, mut out) in scores.outer_iter_mut().enumerate() {
            let (totals, lane) = (&totals[replicate / LANES * (features + 1)..], replicate % LANES);
            let mut own = matrix.collapse(|feature| totals[feature][lane]);
            own.resize(self.parameters(), totals[features][lane]);
            out.assign(&aview1(&own));
        }
        Ok(ReplicateScores { scores, loses_rows })
    }
}

/// The terms of a model's estimating equations, in its working basis.
pub struct ModelScores {
    pub model: Arc<Model>,
    pub coefficients: Vec<f64>,
}

impl Scores for ModelScores {
    fn width(&self) -> usize {
        self.model.parameters()
    }

    fn entries_per_row(&self) -> usize {
        self.model.matrix.entries_per_row() + self.width() - self.model.matrix.width()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (model, matrix) = (&self.model, &self.model.matrix);
        let (effects, scale) = (model.effects(&self.coefficients), model.scale(&self.coefficients));
        let mut work = Workspace::new(model);
        Box::new(move |block, out| {
            work.evaluate(block, &effects, scale, Information::Observed);
            let [mut scores, mut scale_scores] = [Strip::ZERO; 2];
            for (k, row) in work.rows[..block.len()].iter().enumerate() {
                (scores[k], scale_scores[k]) = (row.score, row.scale_score);
            }
            let (columns, last) = out.split_at_mut(matrix.entries_per_row());
            matrix.write_entries(&work.tile, &scores.0, offset, columns);
            for slot in last {
                slot.columns.fill(offset + matrix.width() as u32);
                slot.values = scale_scores;
            }
        })
    }
}
