//! Calibration: the weights nearest the given ones that reproduce known totals.
//!
//! The multipliers λ solve Σ d·F(x′λ)·x = totals, which minimises Σ d·∫F − λ′totals.

use multiversion::multiversion;
use ndarray::{Array2, ArrayView2, aview1};

use crate::data::{Column, Rows};
use crate::design::{LaneReader, Ratio, Replicates, Weights, with_each_ratio};
use crate::linalg::Ldl;
use crate::parallel::Executor;
use crate::simd::Strip;
use crate::solve::{
    Evaluation, Information, Newton, Objective, Refits, ReplicateScores, Traits, refit,
};
use crate::terms::{Basis, Gram, Lanes, Matrix, RUN, Terms, Tile, condition};
use crate::{Error, Result};

/// Rows held at a bound keep this much slope, so that Newton's steps can free them again.
const BOUND_SLOPE: f64 = 2e-3;

pub struct Calibrated {
    pub matrix: Matrix,
    /// The ratio of new to old weight in each row. If the totals cannot be met, the last tried.
    pub ratios: Vec<f64>,
    /// The inverse of Σ d·x·x′, in the working basis.
    pub inverse: Array2<f64>,
    pub refits: Option<Refits>,
}

struct Problem<'a> {
    matrix: &'a Matrix,
    rows: &'a Rows,
    ratio: Ratio,
    /// In the working basis.
    totals: Vec<f64>,
}

pub fn calibrate(
    terms: &Terms,
    totals: &[f64],
    ratio: Ratio,
    rows: &Rows,
    weights: &Column,
    replicates: Option<&Replicates>,
    executor: Executor,
) -> Result<Calibrated> {
    let main = Weights::Main(weights);
    let conditioned = condition(terms, Basis::centred(terms, rows), executor, |matrix| {
        summarise(matrix, rows, ratio, &vec![0.0; matrix.width()], main, executor)
    })?;
    let (matrix, sizes) = (&conditioned.matrix, conditioned.column_sizes(1.0));
    let totals = aview1(totals).dot(&matrix.basis.transform(terms)).to_vec();
    let (problem, start) = (Problem { matrix, rows, ratio, totals }, vec![0.0; matrix.width()]);
    let first = problem.evaluation(&conditioned.gram, conditioned.extra, &start);
    let inverse = Ldl::new(first.information.view(), executor, |_, _| true)?.inverse();
    let newton = Newton::new(&problem, &first, sizes, rows.len(), executor)?;
    let (multipliers, refits) = match newton.solve(&problem, main, start, first, executor) {
        Ok(solution) => {
            let refits = replicates.map(|all| refit(&problem, &newton, &solution, all, executor));
            (solution.coefficients, refits.transpose()?)
        }
        Err(Error::NoConvergence { last, .. }) => (last, None),
        Err(error) => return Err(error),
    };

    let mut ratios = vec![1.0; rows.len()];
    ratio.apply(&matrix.predictions(&multipliers, rows, executor)?, &mut ratios);
    Ok(Calibrated { matrix: conditioned.matrix, ratios, inverse, refits })
}

/// The Gram matrix of the slopes, whose "score" is the calibrated totals, and Σ d·∫F.
fn summarise(
    matrix: &Matrix,
    rows: &Rows,
    ratio: Ratio,
    multipliers: &[f64],
    weights: Weights,
    executor: Executor,
) -> Result<(Gram, f64)> {
    let effects = matrix.effects(multipliers);
    executor.summarise(rows, Gram::size(matrix), |blocks| {
        let (mut gram, mut integral) = (Gram::new(matrix), 0.0);
        let (mut tile, mut read_weights) = (matrix.tile(), weights.reader());
        for block in blocks {
            let [mut u, mut values, mut slopes] = [Strip::ZERO; 3];
            matrix.load(block, &mut tile);
            matrix.predict(&tile, &effects, &mut u.0);
            read_weights(block, &mut values);
            weigh_ratios(ratio, &mut u, &mut values, &mut slopes);
            integral += u[..block.len()].iter().sum::<f64>();
            gram.add(matrix, &tile, &slopes.0, &values.0);
        }
        (gram, integral)
    })
}

/// From predictors and weights to weighted integrals, values and slopes.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn weigh_ratios(ratio: Ratio, u: &mut Strip, weights: &mut Strip, slopes: &mut Strip) {
    with_each_ratio!(ratio => for ((u, weight), slope) in u.iter_mut().zip(&mut weights.0).zip(&mut slopes.0) {
        let point = ratio.at(*u);
        *slope = *weight * if point.slope == 0.0 { BOUND_SLOPE } else { point.slope };
        (*u, *weight) = (*weight * point.integral, *weight * point.value);
    });
}

impl Problem<'_> {
    fn evaluation(&self, gram: &Gram, integral: f64, multipliers: &[f64]) -> Evaluation {
        let reached = gram.score(self.matrix);
        Evaluation {
            deviance: 2.0 * (integral - aview1(multipliers).dot(&aview1(&self.totals))),
            score: self
                .totals
                .iter()
                .zip(reached)
                .map(|(total, reached)| total - reached)
                .collect(),
            information: gram.information(self.matrix),
        }
    }
}

impl Objective for Problem<'_> {
    fn traits(&self) -> Traits {
        Traits { canonical: true, can_diverge: true, exact: true, ..Traits::default() }
    }

    fn evaluate(
        &self,
        multipliers: &[f64],
        weights: Weights,
        _: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let (gram, integral) =
            summarise(self.matrix, self.rows, self.ratio, multipliers, weights, executor)?;
        Ok(self.evaluation(&gram, integral, multipliers))
    }

    fn replicate_scores(
        &self,
        multipliers: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let (matrix, effects) = (self.matrix, &self.matrix.lane_effects(multipliers));
        let (reached, _) =
            replicates.summarise(self.rows, chosen, matrix.features(), executor, || {
                let mut tile = matrix.tile();
                move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                    if lanes.set() == 0 {
                        matrix.load(block, &mut tile);
                    }
                    add_calibrated(self, &tile, &effects[lanes.set()], lanes, totals);
                }
            })?;
        let scores = &aview1(&self.totals) - &matrix.collapse_lanes(&reached, chosen.len());
        // Multipliers that a replicate leaves undetermined do not change its weights.
        Ok(ReplicateScores { scores, loses_rows: vec![false; chosen.len()] })
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_calibrated(
    problem: &Problem,
    tile: &Tile,
    effects: &[Lanes],
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
) {
    let [mut predictors, mut weights] = [[Lanes::ZERO; RUN]; 2];
    for first in lanes.runs() {
        let given = lanes.run(first);
        let weights = &mut weights[..given.len()];
        weights.copy_from_slice(given);
        problem.matrix.predict_lanes(tile, first, effects, &mut predictors);
        problem.ratio.apply(Lanes::flatten(&predictors), Lanes::flatten_mut(weights));
        problem.matrix.accumulate_lanes(tile, first, weights, totals);
    }
}
