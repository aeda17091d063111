//! Steps that several models' fits share.

use ndarray::{Array2, ArrayView2, aview1};

use super::{Information, Objective, ReplicateScores, Solution};
use crate::Result;
use crate::data::{Column, Rows};
use crate::design::{LaneReader, Replicates, Weights};
use crate::linalg::Ldl;
use crate::parallel::Executor;
use crate::simd::Strip;
use crate::terms::{Basis, Conditioned, Gram, Matrix, Terms, condition};

/// Working columns that are well conditioned under the weights.
pub fn condition_weighted(
    terms: &Terms,
    rows: &Rows,
    weights: &Column,
    executor: Executor,
) -> Result<Conditioned<()>> {
    condition(terms, Basis::centred(terms, rows), executor, |matrix| {
        let gram = executor.summarise(rows, Gram::size(matrix), |blocks| {
            let (mut gram, mut tile, mut own) = (Gram::new(matrix), matrix.tile(), Strip::ZERO);
            for block in blocks {
                matrix.load(block, &mut tile);
                weights.read(block, &mut own.0);
                gram.add(matrix, &tile, &own.0, &own.0);
            }
            gram
        })?;
        Ok((gram, ()))
    })
}

/// The coefficients whose linear predictor comes nearest to one, with or without an intercept.
pub fn nearest_constant(matrix: &Matrix, gram: &Gram, executor: Executor) -> Result<Vec<f64>> {
    if let Some(intercept) = matrix.intercept_column() {
        let mut coefficients = vec![0.0; matrix.width()];
        coefficients[intercept] = 1.0;
        return Ok(coefficients);
    }
    let factor = Ldl::new(gram.information(matrix).view(), executor, |_, _| true)?;
    Ok(factor.solve(&gram.totals(matrix)))
}

/// The inverse of the `wanted` information. It takes a pass only if the solver ended on the other.
pub fn bread(
    objective: &dyn Objective,
    solution: &Solution,
    weights: &Column,
    wanted: Information,
    executor: Executor,
) -> Result<Array2<f64>> {
    if solution.information == wanted || objective.traits().canonical {
        return Ok(solution.factor.inverse());
    }
    let at =
        objective.evaluate(&solution.coefficients, Weights::Main(weights), wanted, executor)?;
    Ok(Ldl::new(at.information.view(), executor, |column, _| solution.factor.kept[column])?
        .inverse())
}

/// For an objective whose replicates cannot share a pass.
pub fn each_replicate_alone(
    rows: &Rows,
    coefficients: ArrayView2<f64>,
    replicates: &Replicates,
    chosen: &[usize],
    executor: Executor,
    score: impl Fn(&[f64], Weights) -> Result<Vec<f64>> + Sync,
) -> Result<ReplicateScores> {
    let found = executor.map(chosen.iter().enumerate(), |(k, &replicate)| {
        score(&coefficients.row(k).to_vec(), Weights::Replicate(replicates, replicate))
    })?;
    let mut scores = Array2::zeros(coefficients.dim());
    for (mut row, score) in scores.outer_iter_mut().zip(found) {
        row.assign(&aview1(&score?));
    }
    let (_, loses_rows) = replicates.summarise(rows, chosen, 1, executor, || {
        |_, lanes: &mut LaneReader, _: &mut _| {
            lanes.watch_for_lost_rows();
            lanes.runs().for_each(|first| _ = lanes.run(first));
        }
    })?;
    Ok(ReplicateScores { scores, loses_rows })
}
