//! Each kernel against a plain loop over the rows.

mod replicates;
mod stage;

use std::sync::Arc;

use ndarray::Array2;

use super::{Filler, ScoreBlock, Scores};
use crate::data::Rows;
use crate::parallel::{Executor, SEGMENT};

/// With only two segments, the order of merging could not show.
const MANY_ROWS: usize = 8 * SEGMENT + 77;
const WIDTH: usize = 8;

fn serial() -> Executor<'static> {
    Executor::uninterruptible(1)
}

/// Two entries among five columns, for a batch whose first row is this one.
struct Scattered(usize);

fn entry(row: usize, step: usize) -> (usize, f64) {
    (row * step / 3 % 5, 0.5 + ((row * step) as f64).sin())
}

impl Scores for Scattered {
    fn width(&self) -> usize {
        5
    }

    fn entries_per_row(&self) -> usize {
        2
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        Box::new(move |block, entries| {
            for (step, entries) in (1..).zip(entries) {
                block.for_each(|k, row| {
                    let (column, value) = entry(self.0 + row, step);
                    (entries.columns[k], entries.values[k]) = (offset + column as u32, value);
                });
            }
        })
    }
}

/// Two blocks that overlap, for a batch of rows. The second is on every third row.
fn score_blocks(batch: std::ops::Range<usize>) -> [ScoreBlock; 2] {
    let thirds = (0..).zip(batch.clone()).filter(|(_, row)| row % 3 == 0).map(|(place, _)| place);
    [(Rows::All(batch.len()), 0), (Rows::Picked(thirds.collect()), 3)].map(|(rows, offset)| {
        ScoreBlock { scores: Arc::new(Scattered(batch.start)), rows, weights: None, offset }
    })
}

/// The matrix that those blocks stand for.
fn dense_scores(height: usize) -> Array2<f64> {
    let mut scores = Array2::zeros((height, WIDTH));
    for row in 0..height {
        for (column, value) in [entry(row, 1), entry(row, 2)] {
            scores[[row, column]] += value;
            if row % 3 == 0 {
                scores[[row, column + 3]] += value;
            }
        }
    }
    scores
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    // Sums of a thousand terms, in another order.
    let tolerance = 1e-12 * expected.iter().fold(0.0, |most: f64, x| most.max(x.abs()));
    for (found, expected) in found.iter().zip(expected) {
        assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
    }
}

#[track_caller]
fn assert_same_bits_on_any_threads(kernel: impl Fn(Executor) -> Vec<f64>) {
    let bits = |executor| Vec::from_iter(kernel(executor).into_iter().map(f64::to_bits));
    let expected = bits(serial());
    for threads in [2, 5] {
        assert_eq!(bits(Executor::uninterruptible(threads)), expected);
    }
}
