//! Each hot kernel on one thread, as a multiple of a plain scalar loop in the same run.
//! It fails if one is past its limit, as happens when a compiler stops vectorising or inlining it.

use std::hint::black_box;
use std::process::ExitCode;
use std::time::Instant;

use ndarray::Array2;
use surveyfit_core::data::{Codes, Column, Rows, column_range};
use surveyfit_core::design::{Base, Replicates, Weights};
use surveyfit_core::model::{Model, Outcome, Response};
use surveyfit_core::parallel::Executor;
use surveyfit_core::simd::exponentiate;
use surveyfit_core::solve::{Information, Objective};
use surveyfit_core::terms::{Basis, Factor, LANES, Matrix, Term, Terms};

/// Few enough to stay in the cache, so that arithmetic is what is timed.
const ROWS: usize = 1 << 13;
const NUMBERS: usize = 6;
const LEVELS: usize = 20;

fn best_seconds(mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..300).map(time).fold(f64::INFINITY, f64::min)
}

fn values(seed: usize) -> Vec<f64> {
    (0..ROWS).map(|row| ((row * (seed + 1)) as f64).sin().abs()).collect()
}

fn logit() -> Model {
    let term = |numbers, factors, coefficients| Term { numbers, factors, coefficients };
    let mut all = Vec::from_iter((0..NUMBERS).map(|k| term(vec![k], vec![], vec![Some(k)])));
    all.push(term(vec![], vec![0], (NUMBERS..NUMBERS + LEVELS).map(Some).collect()));
    let levels = (0..ROWS).map(|row| (row % LEVELS) as u32);
    let codes = Codes { values: levels.collect(), count: LEVELS };
    let terms = Terms {
        numbers: (0..NUMBERS).map(|seed| values(seed).into()).collect(),
        factors: vec![Factor { codes, level_of_code: None, levels: LEVELS }],
        terms: all,
    };
    let outcome = Outcome {
        likelihood: Response::LOGISTIC.compiled(),
        columns: vec![Vec::from_iter(values(9).into_iter().map(f64::round)).into()],
        offsets: vec![],
        rows: Rows::All(ROWS),
        batches: None,
    };
    Model { matrix: Matrix::new(terms.clone(), Basis::identity(&terms)), outcome }
}

fn main() -> ExitCode {
    let (executor, model, x) = (Executor::uninterruptible(1), logit(), values(0));
    let (weights, chosen) = (Column::from(x.clone()), Vec::from_iter(0..LANES));
    let columns = (0..LANES).map(|seed| values(seed).into()).collect();
    let base = Base::Columns { columns, factors: false };
    let replicates =
        Replicates { weights: weights.clone(), base, count: LANES, adjustments: vec![] };
    let at = Array2::from_shape_fn((LANES, NUMBERS + LEVELS), |(r, k)| 0.01 * (r + k) as f64);
    let (first, main) = (at.row(0).to_vec(), Weights::Main(&weights));

    // Floats cannot be added in another order, so no compiler vectorises this.
    let floor = best_seconds(|| _ = black_box(black_box(&x).iter().sum::<f64>()));
    let range = || _ = black_box(column_range(&weights, &Rows::All(ROWS), executor));
    let pass = || _ = black_box(model.evaluate(&first, main, Information::Expected, executor));
    let lanes = || _ = black_box(model.replicate_scores(at.view(), &replicates, &chosen, executor));
    // Each limit is about twice the figure with AVX2.
    let kernels = [
        ("exp", best_seconds(|| exponentiate(black_box(&mut x.clone()))), 4.0),
        ("column range", best_seconds(range), 3.5),
        ("logit pass", best_seconds(pass), 60.0),
        ("logit scores in 16 replicates", best_seconds(lanes), 150.0),
    ];
    for (name, seconds, limit) in kernels {
        println!("{name:32}{:7.1} (at most {limit})", seconds / floor);
    }
    ExitCode::from(u8::from(kernels.iter().any(|(_, seconds, limit)| seconds / floor > *limit)))
}
