//! The passes over the rows under one set of weights, written once for every [`Likelihood`].

use std::sync::Arc;

use ndarray::{Array2, ArrayView2, s};

use super::likelihood::Wanted;
use super::{Batches, Likelihood, Pass, Quantity, Response, Shape};
use crate::Result;
use crate::data::{BLOCK, Block, Column, Rows};
use crate::design::{Entries, Filler, Replicates, Scores, Weights};
use crate::parallel::{Executor, Merge};
use crate::simd::{Strip, sum};
use crate::solve::{Evaluation, Information, Objective, ReplicateScores, SumOverRows, Traits};
use crate::terms::{Buffer, EMPTY, Gram, Matrix, Tile, flat, flat_mut};

/// The left-hand side of a model, on the rows that it is fitted to.
#[derive(Clone)]
pub struct Outcome {
    pub likelihood: Arc<dyn Likelihood>,
    /// The parts of an [`super::Observation`].
    pub columns: Vec<Column>,
    /// One for each linear predictor, or none.
    pub offsets: Vec<Column>,
    pub rows: Rows,
    /// If the rows are elsewhere, what makes the passes over them.
    pub batches: Option<Arc<dyn Batches>>,
}

pub struct Model {
    pub matrix: Matrix,
    pub outcome: Outcome,
}

/// One block of a model's data, and room for the points at which the likelihood is evaluated.
pub(super) struct Workspace<'a> {
    pub matrix: &'a Matrix,
    pub outcome: &'a Outcome,
    pub shape: Shape,
    pub tile: Tile,
    pub columns: Box<[Strip; 3]>,
    pub offsets: Vec<Strip>,
    /// For each predictor that is a constant, which one each row has.
    pub constants: Vec<[u32; BLOCK]>,
    pub y: Box<[Buffer; 3]>,
    /// The predictors, which the likelihood replaces by their scores.
    pub eta: Vec<Buffer>,
}

impl<'a> Workspace<'a> {
    pub fn new(matrix: &'a Matrix, outcome: &'a Outcome) -> Self {
        let shape = outcome.likelihood.shape();
        Self {
            matrix,
            outcome,
            shape,
            tile: matrix.tile(),
            columns: Box::new([Strip::ZERO; 3]),
            offsets: vec![Strip::ZERO; shape.linear],
            constants: vec![[0; BLOCK]; shape.predictors - shape.linear],
            y: Box::new([EMPTY; 3]),
            eta: vec![EMPTY; shape.predictors],
        }
    }

    pub fn load_outcome(&mut self, block: Block) {
        let columns = self.outcome.columns.iter().zip(&mut *self.columns);
        for (column, out) in columns.chain(self.outcome.offsets.iter().zip(&mut self.offsets)) {
            column.read(block, &mut out.0);
        }
    }

    pub fn load(&mut self, block: Block) {
        self.matrix.load(block, &mut self.tile);
        self.load_outcome(block);
        for (predictor, out) in (self.shape.linear..).zip(&mut self.constants) {
            self.outcome.likelihood.find_constants(
                &self.columns,
                predictor,
                &mut out[..block.len()],
            );
        }
    }

    /// Makes each row of the block a point. See [`Outcome::effects`].
    pub fn predict(&mut self, block: Block, effects: &[f64]) {
        self.load(block);
        for (y, column) in self.y.iter_mut().zip(&self.columns[..self.outcome.columns.len()]) {
            flat_mut(y)[..BLOCK].copy_from_slice(&column.0);
        }
        let (features, (linear, others)) =
            (self.matrix.features(), self.eta.split_at_mut(self.shape.linear));
        for ((eta, offsets), effects) in
            linear.iter_mut().zip(&self.offsets).zip(effects.chunks(features))
        {
            flat_mut(eta)[..BLOCK].copy_from_slice(&offsets.0);
            self.matrix.predict(&self.tile, effects, flat_mut(eta));
        }
        let values = &effects[self.shape.linear * features..];
        for (eta, constants) in others.iter_mut().zip(&self.constants) {
            flat_mut(eta).iter_mut().zip(constants).for_each(|(eta, &k)| *eta = values[k as usize]);
        }
    }

    /// Leaves each row's unweighted scores in `eta`.
    pub fn score(&mut self, block: Block, effects: &[f64]) {
        self.predict(block, effects);
        self.outcome.likelihood.scores(&self.y, &mut self.eta, &[1.0; BLOCK][..block.len()]);
    }
}

/// The mergeable form of an [`Evaluation`].
pub(super) struct Sums {
    deviance: f64,
    /// For each of the [`pairs`] of linear predictors, with the first one's score.
    pub grams: Vec<Gram>,
    /// Each constant's row of the information, and then its score. One further row and column
    /// take what belongs to no constant.
    by_constant: Array2<f64>,
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|a| (0..=a).map(move |b| (a, b)))
}

impl Merge for Sums {
    fn merge(&mut self, later: Self) {
        self.deviance += later.deviance;
        self.grams.merge(later.grams);
        self.by_constant.merge(later.by_constant);
    }
}

impl Sums {
    fn new(matrix: &Matrix, shape: Shape) -> Self {
        let parameters = shape.linear * matrix.width() + shape.constants;
        Self {
            deviance: 0.0,
            grams: pairs(shape.linear).map(|_| Gram::new(matrix)).collect(),
            by_constant: Array2::zeros((shape.constants + 1, parameters + 2)),
        }
    }

    pub fn numbers(&mut self) -> impl Iterator<Item = &mut f64> {
        let grams = self.grams.iter_mut().flat_map(Gram::sums);
        std::iter::once(&mut self.deviance).chain(grams).chain(&mut self.by_constant)
    }

    fn add(
        &mut self,
        work: &Workspace,
        rows: usize,
        information: &[Strip],
        entries: &mut [Entries],
    ) {
        let (matrix, Shape { predictors, linear, .. }) = (work.matrix, work.shape);
        for (gram, (a, b)) in self.grams.iter_mut().zip(pairs(linear)) {
            gram.add(matrix, &work.tile, &information[a * predictors + b].0, flat(&work.eta[a]));
        }
        let (first_constant, stride) = (linear * matrix.width(), self.by_constant.ncols());
        let table = self.by_constant.as_slice_mut().expect("standard layout");
        let mut add = |constant: u32, column: usize, value: f64| {
            table[constant as usize * stride + column] += value;
        };
        for (a, own) in (linear..).zip(&work.constants) {
            let (own, information) = (&own[..rows], &information[a * predictors..]);
            for (b, cross) in information[..linear].iter().enumerate() {
                matrix.write_entries(&work.tile, &cross.0, (b * matrix.width()) as u32, entries);
                for (k, &own) in own.iter().enumerate() {
                    entries.iter().for_each(|e| add(own, e.columns[k] as usize, e.values[k]));
                }
            }
            for (k, &own) in own.iter().enumerate() {
                add(own, stride - 1, flat(&work.eta[a])[k]);
                add(own, first_constant + own as usize, information[a][k]);
                for (b, other) in (linear..a).zip(&work.constants) {
                    add(own, first_constant + other[k] as usize, information[b][k]);
                    add(other[k], first_constant + own as usize, information[b][k]);
                }
            }
        }
    }

    pub fn evaluation(&self, matrix: &Matrix, shape: Shape, kind: Information) -> Evaluation {
        let (width, size) = (matrix.width(), self.by_constant.ncols() - 2);
        let (mut score, mut information) = (Vec::new(), Array2::zeros((size, size)));
        for (gram, (a, b)) in self.grams.iter().zip(pairs(shape.linear)) {
            let (own, other) = (a * width..(a + 1) * width, b * width..(b + 1) * width);
            let block = gram.information(matrix);
            information.slice_mut(s![own.clone(), other.clone()]).assign(&block);
            if a == b {
                score.extend(gram.score(matrix));
            } else {
                information.slice_mut(s![other, own]).assign(&block);
            }
        }
        for (place, sums) in (shape.linear * width..size).zip(self.by_constant.rows()) {
            information.row_mut(place).assign(&sums.slice(s![..size]));
            information.column_mut(place).assign(&sums.slice(s![..size]));
            score.push(sums[size + 1]);
            if kind == Information::Expected && !shape.traits.canonical {
                // Where the likelihood is convex in a constant, this still steps uphill.
                information[[place, place]] = sums[place].abs();
            }
        }
        Evaluation { deviance: self.deviance, score, information }
    }
}

impl Outcome {
    /// The parameters as the passes take them: each linear predictor's effects of the features,
    /// then the constants, and then a zero for rows that have no constant.
    pub(super) fn effects(&self, matrix: &Matrix, parameters: &[f64]) -> Vec<f64> {
        let (linear, width) = (self.likelihood.shape().linear, matrix.width());
        let effects = (0..linear).flat_map(|a| matrix.effects(&parameters[a * width..][..width]));
        effects.chain(parameters[linear * width..].iter().copied()).chain([0.0]).collect()
    }

    fn evaluate(
        &self,
        matrix: &Matrix,
        parameters: &[f64],
        weights: Weights,
        kind: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let sums = self.sums(matrix, &self.effects(matrix, parameters), weights, kind, executor)?;
        Ok(sums.evaluation(matrix, self.likelihood.shape(), kind))
    }

    pub(super) fn sums(
        &self,
        matrix: &Matrix,
        effects: &[f64],
        weights: Weights,
        kind: Information,
        executor: Executor,
    ) -> Result<Sums> {
        let shape = self.likelihood.shape();
        if let Some(batches) = &self.batches {
            let replicate = match weights {
                Weights::Main(_) => None,
                Weights::Replicate(_, replicate) => Some(replicate),
                Weights::Least(_) => unreachable!("asked only of rows in memory"),
            };
            let pass = Pass::Derivatives { effects: effects.to_vec(), replicate, kind };
            let mut sums = Sums::new(matrix, shape);
            sums.numbers().zip(batches.sum(matrix, pass)?).for_each(|(sum, value)| *sum = value);
            return Ok(sums);
        }
        let grams = pairs(shape.linear).count();
        let (size, cost) = (grams * Gram::size(matrix), grams * matrix.entries_per_row() / 2);
        executor.summarise_costly(&self.rows, size, cost, |blocks| {
            let (mut sums, mut work) = (Sums::new(matrix, shape), Workspace::new(matrix, self));
            let (mut read, [mut weights, mut deviances]) = (weights.reader(), [Strip::ZERO; 2]);
            let mut information = vec![Strip::ZERO; shape.predictors.pow(2)];
            let mut entries = vec![Entries::EMPTY; matrix.entries_per_row()];
            for block in blocks {
                work.predict(block, effects);
                read(block, &mut weights);
                let out = Wanted { kind, deviances: &mut deviances, information: &mut information };
                self.likelihood.derivatives(&work.y, &mut work.eta, &weights[..block.len()], out);
                sums.deviance += sum(&deviances[..block.len()]);
                sums.add(&work, block.len(), &information, &mut entries);
            }
            sums
        })
    }
}

impl Model {
    /// For a GLM, or a model that is one at given constants.
    pub fn row_values(
        &self,
        parameters: &[f64],
        response: Response,
        quantity: Quantity,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let effects = self.outcome.effects(&self.matrix, parameters);
        let mut values = vec![0.0; self.outcome.rows.len()];
        executor.fill(&self.outcome.rows, &mut values, 1, |blocks| {
            let mut work = Workspace::new(&self.matrix, &self.outcome);
            for (block, out) in blocks {
                work.predict(block, &effects);
                out.copy_from_slice(&flat(&work.eta[0])[..block.len()]);
                response.replace_by(quantity, flat(&work.y[0]), out);
            }
        })?;
        Ok(values)
    }
}

impl Objective for Model {
    fn traits(&self) -> Traits {
        self.outcome.likelihood.shape().traits
    }

    fn evaluate(
        &self,
        parameters: &[f64],
        weights: Weights,
        kind: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        self.outcome.evaluate(&self.matrix, parameters, weights, kind, executor)
    }

    fn replicate_scores(
        &self,
        parameters: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let Some(batches) = &self.outcome.batches else {
            return self.scores_in_lanes(parameters, replicates, chosen, executor);
        };
        let pass = Pass::Scores { parameters: parameters.to_owned(), chosen: chosen.to_vec() };
        let mut scores = batches.sum(&self.matrix, pass)?;
        let loses_rows =
            scores.split_off(parameters.len()).iter().map(|&count| count > 0.0).collect();
        let scores = Array2::from_shape_vec(parameters.dim(), scores).expect("a row for each");
        Ok(ReplicateScores { scores, loses_rows })
    }

    fn as_sum(&self) -> Option<&dyn SumOverRows> {
        self.outcome.batches.is_none().then_some(self)
    }
}

impl SumOverRows for Model {
    fn rows(&self) -> &Rows {
        &self.outcome.rows
    }

    fn evaluate_on(
        &self,
        rows: Rows,
        parameters: &[f64],
        weights: Weights,
        executor: Executor,
    ) -> Result<Evaluation> {
        let part = Outcome { rows, ..self.outcome.clone() };
        part.evaluate(&self.matrix, parameters, weights, Information::Observed, executor)
    }
}

/// The terms of a model's estimating equations, with a column for each parameter.
pub struct ModelScores {
    pub model: Arc<Model>,
    pub parameters: Vec<f64>,
}

impl Scores for ModelScores {
    fn width(&self) -> usize {
        self.parameters.len()
    }

    fn entries_per_row(&self) -> usize {
        let Shape { predictors, linear, .. } = self.model.outcome.likelihood.shape();
        linear * self.model.matrix.entries_per_row() + predictors - linear
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let Model { matrix, outcome } = &*self.model;
        let (effects, mut work) =
            (outcome.effects(matrix, &self.parameters), Workspace::new(matrix, outcome));
        let (Shape { linear, constants, .. }, width) = (work.shape, matrix.width() as u32);
        Box::new(move |block, mut out| {
            work.score(block, &effects);
            for (a, scores) in (0..).zip(&work.eta[..linear]) {
                let own = out.split_off_mut(..matrix.entries_per_row()).expect("its entries");
                matrix.write_entries(&work.tile, flat(scores), offset + a * width, own);
            }
            for ((entries, own), scores) in
                out.iter_mut().zip(&work.constants).zip(&work.eta[linear..])
            {
                for (k, &constant) in own[..block.len()].iter().enumerate() {
                    (entries.columns[k], entries.values[k]) = match (constant as usize) < constants
                    {
                        true => (offset + linear as u32 * width + constant, flat(scores)[k]),
                        false => (offset, 0.0),
                    };
                }
            }
        })
    }
}
