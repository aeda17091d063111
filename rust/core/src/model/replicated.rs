//! The scores of many replicates in one pass, each in a vector lane.

use multiversion::multiversion;
use ndarray::{Array2, ArrayView2};

use super::likelihood::weighted;
use super::passes::Workspace;
use super::{Model, Shape};
use crate::Result;
use crate::design::{LaneReader, Replicates};
use crate::parallel::Executor;
use crate::simd::{Vector, vectorise_within_rows};
use crate::solve::ReplicateScores;
use crate::terms::{Buffer, EMPTY, LANES, Lanes, flat, in_lanes};

impl Model {
    pub(super) fn scores_in_lanes(
        &self,
        parameters: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let Model { matrix, outcome } = self;
        let effects = parameters.outer_iter().map(|row| outcome.effects(matrix, &row.to_vec()));
        let effects: &Vec<_> = &effects.collect();
        let (by_set, size) = (&in_lanes(effects), effects[0].len());
        // On the first pass all replicates are at the same point, and share each row's scores.
        let shared = effects.iter().all(|own| *own == effects[0]);
        let (totals, loses_rows) =
            replicates.summarise(&outcome.rows, chosen, size, executor, || {
                let (mut work, mut scratch) = (Workspace::new(matrix, outcome), Box::new(EMPTY));
                move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                    if lanes.set() == 0 {
                        if shared { work.score(block, &effects[0]) } else { work.load(block) }
                    }
                    if shared {
                        lanes.watch_for_lost_rows();
                        add_shared_scores(&work, lanes, totals, &mut scratch);
                    } else {
                        add_own_scores(&mut work, &by_set[lanes.set()], lanes, totals);
                    }
                }
            })?;

        let (Shape { linear, .. }, features) = (outcome.likelihood.shape(), matrix.features());
        let mut scores = Array2::zeros(parameters.dim());
        for (replicate, mut out) in scores.outer_iter_mut().enumerate() {
            let total = |place: usize| totals[replicate / LANES * size + place][replicate % LANES];
            let by_column = (0..linear).flat_map(|a| matrix.collapse(|f| total(a * features + f)));
            let all = by_column.chain((linear * features..size).map(total));
            out.iter_mut().zip(all).for_each(|(out, score)| *out = score);
        }
        Ok(ReplicateScores { scores, loses_rows })
    }
}

/// Adds one predictor's weighted scores, in the run of rows from `first`, to totals by effect.
#[inline(always)]
fn accumulate(
    work: &Workspace,
    predictor: usize,
    first: usize,
    scores: &[Lanes],
    totals: &mut [Lanes],
) {
    let (linear, features) = (work.shape.linear, work.matrix.features());
    if predictor < linear {
        return work.matrix.accumulate_lanes(
            &work.tile,
            first,
            scores,
            &mut totals[predictor * features..],
        );
    }
    for (scores, &constant) in scores.iter().zip(&work.constants[predictor - linear][first..]) {
        totals[linear * features + constant as usize].add_scaled(1.0, scores);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_shared_scores(
    work: &Workspace,
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
    values: &mut Buffer,
) {
    for first in lanes.runs() {
        let weights = lanes.run(first);
        for (predictor, scores) in work.eta.iter().enumerate() {
            for ((value, weights), &score) in
                values.iter_mut().zip(weights).zip(&flat(scores)[first..])
            {
                vectorise_within_rows();
                *value = Vector(std::array::from_fn(|lane| weighted(weights[lane], score)));
            }
            accumulate(work, predictor, first, &values[..weights.len()], totals);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_own_scores(
    work: &mut Workspace,
    effects: &[Lanes],
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
) {
    let (linear, features) = (work.shape.linear, work.matrix.features());
    for first in lanes.runs() {
        let weights = lanes.run(first);
        for (y, column) in work.y.iter_mut().zip(&work.columns[..work.outcome.columns.len()]) {
            for (lanes, &value) in y.iter_mut().zip(&column[first..]) {
                vectorise_within_rows();
                lanes.fill(value);
            }
        }
        for (a, (eta, offsets)) in work.eta.iter_mut().zip(&work.offsets).enumerate() {
            work.matrix.predict_lanes(&work.tile, first, &effects[a * features..], eta);
            if !work.outcome.offsets.is_empty() {
                Lanes::add_by_row(eta, &offsets[first..]);
            }
        }
        for (eta, constants) in work.eta[linear..].iter_mut().zip(&work.constants) {
            for (eta, &constant) in eta.iter_mut().zip(&constants[first..]) {
                *eta = effects[linear * features + constant as usize];
            }
        }
        work.outcome.likelihood.scores(&work.y, &mut work.eta, Lanes::flatten(weights));
        for (predictor, scores) in work.eta.iter().enumerate() {
            accumulate(work, predictor, first, &scores[..weights.len()], totals);
        }
    }
}
