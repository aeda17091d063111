//! Scores whose rows are dense in a window of neighbouring columns.

use std::ops::Range;

use crate::data::Column;
use crate::design::{Adder, Filler, Scores};
use crate::simd::Strip;

/// The scores of a row as a function of two numbers.
pub trait Band: Send + Sync {
    fn width(&self) -> usize;
    /// The most columns in a row's `spans`.
    fn entries_per_row(&self) -> usize;
    /// The columns that a row can reach.
    fn spans(&self, x: f64, y: f64) -> impl Iterator<Item = Range<usize>>;
    /// Adds each row's weighted scores to the sums from its start.
    fn add(&self, x: &[f64], y: &[f64], weights: &[f64], starts: &[usize], sums: &mut [f64]);
}

pub struct Banded<B> {
    pub band: B,
    pub x: Column,
    pub y: Column,
}

impl<B: Band> Scores for Banded<B> {
    fn width(&self) -> usize {
        self.band.width()
    }

    fn entries_per_row(&self) -> usize {
        self.band.entries_per_row()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let ([mut x, mut y], mut row) = ([Strip::ZERO; 2], vec![0.0; self.width()]);
        Box::new(move |block, slots| {
            self.x.read(block, &mut x.0);
            self.y.read(block, &mut y.0);
            for k in 0..block.len() {
                self.band.add(&x[k..=k], &y[k..=k], &[1.0], &[0], &mut row);
                let mut columns = self.band.spans(x[k], y[k]).flatten();
                for slot in &mut *slots {
                    let column = columns.next().unwrap_or(0);
                    slot.columns[k] = offset + column as u32;
                    slot.values[k] = std::mem::take(&mut row[column]);
                }
            }
        })
    }

    fn adder(&self) -> Option<Adder<'_>> {
        let [mut x, mut y] = [Strip::ZERO; 2];
        Some(Box::new(move |block, weights, starts, sums| {
            self.x.read(block, &mut x.0);
            self.y.read(block, &mut y.0);
            self.band.add(&x.0, &y.0, &weights.0, starts, sums);
        }))
    }
}
