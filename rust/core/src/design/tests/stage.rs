use std::ops::Range;

use ndarray::{Axis, s};

use super::*;
use crate::data::Codes;
use crate::design::{Change, Line, Products, Stage, StageSummary, Strata};

const HEIGHT: usize = 900;
const MULTIPLIERS: [f64; 3] = [2.0, 1.1, 0.4];

fn stage(units: impl Iterator<Item = usize>, starts: [usize; 4]) -> Stage {
    Stage {
        units: Codes { values: units.map(|unit| unit as u32).collect(), count: starts[3] },
        strata: Strata {
            starts: starts.into_iter().map(|start| start as u32).collect(),
            multipliers: MULTIPLIERS.to_vec().into(),
        },
    }
}

/// Each of 40 units has rows far apart, but the last has none.
fn clustered(batch: Range<usize>) -> Stage {
    stage(batch.map(|row| row * 7 % 39), [0, 2, 31, 40])
}

/// The first stratum ends early, and the last starts late.
fn stratum_of_row(row: usize) -> usize {
    row % 2 + usize::from(row >= HEIGHT / 3)
}

/// Its rows are its units, numbered stratum by stratum within the batch.
fn unclustered(batch: Range<usize>) -> Stage {
    let key = |row| (stratum_of_row(row), row);
    let units = batch.clone().map(|row| batch.clone().filter(|&r| key(r) < key(row)).count());
    stage(units, [0, 1, 2, 3].map(|h| (0..HEIGHT).filter(|&row| stratum_of_row(row) < h).count()))
}

fn by_definition(stage: &Stage, scores: &Array2<f64>) -> Array2<f64> {
    let mut totals = Array2::<f64>::zeros((stage.units.count, scores.ncols()));
    for (row, &unit) in scores.outer_iter().zip(&stage.units.values) {
        totals.row_mut(unit as usize).scaled_add(1.0, &row);
    }
    let mut covariance = Array2::zeros((scores.ncols(), scores.ncols()));
    for (edges, multiplier) in stage.strata.starts.windows(2).zip(MULTIPLIERS) {
        let own = totals.slice(s![edges[0] as usize..edges[1] as usize, ..]);
        let deviations = &own - own.mean_axis(Axis(0)).unwrap();
        covariance.scaled_add(multiplier, &deviations.t().dot(&deviations));
    }
    covariance
}

fn numbers(products: Products) -> Vec<f64> {
    products.diagonal.into_iter().chain(products.full_columns).collect()
}

fn expected(stage: &Stage, leading: usize) -> Vec<f64> {
    let whole = by_definition(stage, &dense_scores(HEIGHT));
    let (diagonal, columns) = (whole.diag(), whole.slice(s![.., leading..]));
    diagonal.iter().take(leading).chain(columns).copied().collect()
}

fn by_every_route(
    stage: &Stage,
    leading: usize,
    entries_per_task: usize,
    executor: Executor,
) -> [Vec<f64>; 3] {
    let blocks = score_blocks(0..stage.units.values.len());
    [
        stage.dense_covariance(&blocks, leading, executor).unwrap(),
        stage.finish(stage.sparse_sums(&blocks, leading, entries_per_task, executor).unwrap()),
        stage.finish(stage.banded_sums(&blocks, leading, executor).unwrap()),
    ]
    .map(numbers)
}

#[test]
fn every_route_gives_the_definition() {
    for stage in [clustered(0..HEIGHT), unclustered(0..HEIGHT)] {
        for (leading, entries_per_task) in [(0, 200), (3, 200), (WIDTH, 100_000)] {
            for found in by_every_route(&stage, leading, entries_per_task, serial()) {
                assert_close(&found, &expected(&stage, leading));
            }
        }
    }
}

#[test]
fn threads_change_no_bit_of_any_route() {
    let stage = stage((0..MANY_ROWS).map(|row| row * 7 % 20_000), [0, 2, 9_000, 20_000]);
    assert_same_bits_on_any_threads(|executor| {
        by_every_route(&stage, 3, 50_000, executor).concat()
    });
}

fn merged(edges: &[usize], rows_are_units: bool, leading: usize) -> Vec<f64> {
    let stage_of = if rows_are_units { unclustered } else { clustered };
    let (mut total, strata) = (StageSummary::default(), stage_of(0..0).strata);
    for batch in edges.windows(2).map(|edges| edges[0]..edges[1]) {
        let values = batch.clone().map(|row| stratum_of_row(row) as u32).collect();
        let row_strata = rows_are_units.then_some(Codes { values, count: 3 });
        let (stage, blocks) = (stage_of(batch.clone()), score_blocks(batch));
        let own =
            StageSummary::new(&stage, row_strata.as_ref(), HEIGHT, &blocks, leading, serial());
        total.merge(own.unwrap(), &strata).unwrap();
    }
    numbers(total.finish(&strata, leading, serial()).unwrap())
}

#[test]
fn merged_batches_equal_one_batch() {
    let cuts: [&[usize]; 4] = [
        &[0, HEIGHT],
        &[0, 0, HEIGHT, HEIGHT],
        &[0, 450, HEIGHT],
        &[0, 0, 1, 2, 20, 20, 299, 700, HEIGHT],
    ];
    for (rows_are_units, whole) in [(false, clustered(0..HEIGHT)), (true, unclustered(0..HEIGHT))] {
        for leading in [0, 3, WIDTH] {
            for edges in cuts {
                assert_close(&merged(edges, rows_are_units, leading), &expected(&whole, leading));
            }
        }
    }
}

#[test]
fn running_variances_are_those_of_each_time() {
    let (stage, drifts) = (clustered(0..HEIGHT), [0.0, 0.1, 0.25, 0.3, 0.7, 1.2]);
    let (mut changes, mut scores) = (Vec::new(), Array2::zeros((HEIGHT, drifts.len())));
    for (row, &unit) in stage.units.values.iter().enumerate() {
        let (level, slope) = (entry(row, 1).1, entry(row, 2).1);
        for (time, slope) in [(row % 2, slope), (2 + row % 4, -slope)] {
            changes.push(Change { time: time as u32, unit, line: Line { level, slope } });
            (time..drifts.len()).for_each(|t| scores[[row, t]] += level - slope * drifts[t]);
        }
    }
    let expected = by_definition(&stage, &scores).diag().to_vec();
    changes.sort_by_key(|change| change.time);
    assert_close(&stage.running_variances(changes.into_iter(), &drifts), &expected);
}
