//! The passes of a multinomial or ordinal model over its rows.

use std::sync::Arc;

use multiversion::multiversion;
use ndarray::{Array2, ArrayView2};

use super::Mapping;
use super::classes::Likelihood;
use super::mapping::{EMPTY, flat, flat_mut};
use crate::Result;
use crate::data::{Block, Column, Rows};
use crate::design::{Filler, LaneReader, Replicates, Scores, Weights};
use crate::glm::weigh;
use crate::parallel::Executor;
use crate::simd::{Strip, vectorise_within_rows};
use crate::solve::{Evaluation, Information, Objective, ReplicateScores, Traits};
use crate::terms::{Gram, LANES, Lanes, Matrix, Tile};

/// The left-hand side of a categorical model, on the rows that it is fitted to.
#[derive(Clone)]
pub struct Classes {
    /// Numbered from zero.
    pub values: Column,
    pub mapping: Mapping,
    /// One for each predictor, or none.
    pub offsets: Vec<Column>,
    pub rows: Rows,
}

pub struct Categorical {
    pub matrix: Matrix,
    pub outcome: Classes,
    /// For each predictor and working column: its parameter, and the sign that it enters with.
    places: Vec<Vec<(usize, f64)>>,
}

struct Workspace<'a> {
    model: &'a Categorical,
    tile: Tile,
    classes: Strip,
    offsets: Vec<Strip>,
    rows: Likelihood,
}

impl<'a> Workspace<'a> {
    fn new(model: &'a Categorical) -> Self {
        let mapping = model.outcome.mapping;
        let offsets = vec![Strip::ZERO; mapping.predictors()];
        Self {
            model,
            tile: model.matrix.tile(),
            classes: Strip::ZERO,
            offsets,
            rows: Likelihood::new(mapping),
        }
    }

    fn load(&mut self, block: Block) {
        self.model.matrix.load(block, &mut self.tile);
        self.model.outcome.values.read(block, &mut self.classes.0);
        for (column, offset) in self.model.outcome.offsets.iter().zip(&mut self.offsets) {
            column.read(block, &mut offset.0);
        }
    }

    fn evaluate(&mut self, block: Block, effects: &[Vec<f64>]) {
        self.load(block);
        flat_mut(&mut self.rows.classes)[..block.len()]
            .copy_from_slice(&self.classes[..block.len()]);
        for ((eta, offset), effects) in
            self.rows.means.eta.iter_mut().zip(&self.offsets).zip(effects)
        {
            flat_mut(eta)[..block.len()].copy_from_slice(&offset[..block.len()]);
            self.model.matrix.predict(&self.tile, effects, flat_mut(eta));
        }
        self.rows.compute(block.len());
    }
}

impl Categorical {
    /// Multinomial parameters run predictor by predictor. Ordinal ones are the slopes, which all
    /// predictors subtract, and then each predictor's own intercept.
    pub fn new(matrix: Matrix, outcome: Classes) -> Self {
        let (width, intercept) = (matrix.width(), matrix.intercept_column().unwrap_or(0));
        let place = |k: usize, column: usize| match outcome.mapping {
            Mapping::Ordinal { .. } if column == intercept => (width - 1 + k, 1.0),
            Mapping::Ordinal { .. } => (column - usize::from(column > intercept), -1.0),
            _ => (k * width + column, 1.0),
        };
        let places = (0..outcome.mapping.predictors())
            .map(|k| (0..width).map(|column| place(k, column)).collect())
            .collect();
        Self { matrix, outcome, places }
    }

    pub fn places(&self) -> &[Vec<(usize, f64)>] {
        &self.places
    }

    pub fn parameters(&self) -> usize {
        self.places.iter().flatten().map(|place| place.0 + 1).max().unwrap_or(0)
    }

    fn effects(&self, parameters: &[f64]) -> Vec<Vec<f64>> {
        let own = |places: &Vec<(usize, f64)>| {
            Vec::from_iter(places.iter().map(|&(at, sign)| sign * parameters[at]))
        };
        self.places.iter().map(|places| self.matrix.effects(&own(places))).collect()
    }

    /// The pairs of predictors whose second derivative is not always zero.
    fn pairs(&self) -> Vec<(usize, usize)> {
        let all = (0..self.places.len()).flat_map(|a| (0..=a).map(move |b| (a, b)));
        all.filter(|(a, b)| {
            a - b <= 1 || matches!(self.outcome.mapping, Mapping::Multinomial { .. })
        })
        .collect()
    }
}

impl Objective for Categorical {
    fn traits(&self) -> Traits {
        // The observed information is always positive, so it serves throughout.
        Traits { canonical: true, can_diverge: true, ..Traits::default() }
    }

    fn evaluate(
        &self,
        parameters: &[f64],
        weights: Weights,
        _: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let (matrix, effects, pairs) = (&self.matrix, self.effects(parameters), self.pairs());
        let (grams, deviance) =
            executor.summarise(&self.outcome.rows, pairs.len() * Gram::size(matrix), |blocks| {
                let (mut grams, mut deviance) =
                    (Vec::from_iter(pairs.iter().map(|_| Gram::new(matrix))), 0.0);
                let (mut work, mut read_weights) = (Workspace::new(self), weights.reader());
                let ([mut weights, mut score], mut values) = ([Strip::ZERO; 2], EMPTY);
                for block in blocks {
                    work.evaluate(block, &effects);
                    read_weights(block, &mut weights);
                    let weights = &weights[..block.len()];
                    work.rows.deviances(flat_mut(&mut values));
                    deviance += weigh(flat_mut(&mut values), weights);
                    for (gram, &(a, b)) in grams.iter_mut().zip(&pairs) {
                        work.rows.curvature(a, b, &mut values);
                        score[..block.len()]
                            .copy_from_slice(&flat(&work.rows.scores[a])[..block.len()]);
                        weigh(flat_mut(&mut values), weights);
                        weigh(&mut score.0, weights);
                        gram.add(matrix, &work.tile, flat(&values), &score.0);
                    }
                }
                (grams, deviance)
            })?;

        let (mut score, mut information) =
            (vec![0.0; parameters.len()], Array2::zeros((parameters.len(), parameters.len())));
        for (gram, &(a, b)) in grams.iter().zip(&pairs) {
            for ((i, j), value) in gram.information(matrix).indexed_iter() {
                let (row, row_sign) = self.places[a][i];
                let (column, column_sign) = self.places[b][j];
                information[[row, column]] += row_sign * column_sign * value;
                information[[column, row]] += f64::from(a != b) * row_sign * column_sign * value;
            }
            if a == b {
                self.places[a]
                    .iter()
                    .zip(gram.score(matrix))
                    .for_each(|(&(at, sign), value)| score[at] += sign * value);
            }
        }
        Ok(Evaluation { deviance, score, information })
    }

    fn replicate_scores(
        &self,
        parameters: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let (matrix, features) = (&self.matrix, self.matrix.features());
        let own = |places: &Vec<(usize, f64)>| {
            let shape = (chosen.len(), places.len());
            matrix.lane_effects(
                Array2::from_shape_fn(shape, |(r, j)| places[j].1 * parameters[[r, places[j].0]])
                    .view(),
            )
        };
        let effects: &Vec<_> = &self.places.iter().map(own).collect();
        let size = features * self.places.len();
        let (totals, loses_rows) =
            replicates.summarise(&self.outcome.rows, chosen, size, executor, || {
                let mut work = Workspace::new(self);
                move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                    if lanes.set() == 0 {
                        work.load(block);
                    }
                    lanes.watch_for_lost_rows();
                    add_lane_scores(&mut work, effects, lanes, totals);
                }
            })?;
        let mut scores = Array2::zeros(parameters.dim());
        for (k, places) in self.places.iter().enumerate() {
            let own: Vec<_> = totals
                .chunks_exact(features)
                .skip(k)
                .step_by(self.places.len())
                .flatten()
                .copied()
                .collect();
            for (column, &(at, sign)) in
                matrix.collapse_lanes(&own, chosen.len()).columns().into_iter().zip(places)
            {
                scores.column_mut(at).scaled_add(sign, &column);
            }
        }
        Ok(ReplicateScores { scores, loses_rows })
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_lane_scores(
    work: &mut Workspace,
    effects: &[Vec<Vec<Lanes>>],
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
) {
    let (matrix, set) = (&work.model.matrix, lanes.set());
    for first in lanes.runs() {
        let weights = lanes.run(first);
        for (classes, &class) in work.rows.classes.iter_mut().zip(&work.classes[first..]) {
            vectorise_within_rows();
            classes.fill(class);
        }
        for ((eta, effects), offsets) in
            work.rows.means.eta.iter_mut().zip(effects).zip(&work.offsets)
        {
            matrix.predict_lanes(&work.tile, first, &effects[set], eta);
            if !work.model.outcome.offsets.is_empty() {
                Lanes::add_by_row(eta, &offsets[first..]);
            }
        }
        work.rows.compute(weights.len() * LANES);
        for (scores, totals) in
            work.rows.scores.iter_mut().zip(totals.chunks_exact_mut(matrix.features()))
        {
            for (score, &weight) in flat_mut(scores).iter_mut().zip(Lanes::flatten(weights)) {
                *score = if weight == 0.0 { 0.0 } else { *score * weight };
            }
            matrix.accumulate_lanes(&work.tile, first, &scores[..weights.len()], totals);
        }
    }
}

/// The terms of the estimating equations, for each predictor's working columns in turn.
pub struct CategoricalScores {
    model: Arc<Categorical>,
    effects: Vec<Vec<f64>>,
}

impl CategoricalScores {
    pub fn new(model: Arc<Categorical>, parameters: &[f64]) -> Self {
        Self { effects: model.effects(parameters), model }
    }
}

impl Scores for CategoricalScores {
    fn width(&self) -> usize {
        self.effects.len() * self.model.matrix.width()
    }

    fn entries_per_row(&self) -> usize {
        self.effects.len() * self.model.matrix.entries_per_row()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut work, matrix) = (Workspace::new(&self.model), &self.model.matrix);
        Box::new(move |block, entries| {
            work.evaluate(block, &self.effects);
            for (k, entries) in entries.chunks_exact_mut(matrix.entries_per_row()).enumerate() {
                matrix.write_entries(
                    &work.tile,
                    flat(&work.rows.scores[k]),
                    offset + (k * matrix.width()) as u32,
                    entries,
                );
            }
        })
    }
}
