//! The changes to a model's risk sets, from the latest to the earliest.
//!
//! A copy of the model's columns in this order lets every pass read memory in sequence, with a
//! running sum where it would otherwise need a table of event times by columns.

use std::ops::Range;

use super::RiskSets;
use crate::Result;
use crate::data::{BLOCK, Rows};
use crate::design::Weights;
use crate::parallel::Executor;
use crate::simd::Strip;
use crate::terms::{Matrix, Terms};

/// Going back in time, a row joins the risk set at its exit and leaves it at a delayed entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Event,
    Censoring,
    Entry,
}

pub(super) struct Timeline {
    rows: Rows,
    /// Each change's row, by its position in `rows`.
    positions: Vec<u32>,
    pub slots: Vec<u32>,
    /// Where each change's row enters. For an entry that is its own slot, so it spans no time.
    pub entries: Vec<u32>,
    pub changes: Vec<Change>,
}

impl Timeline {
    pub fn new(sets: &RiskSets) -> Self {
        // Counting sort. Its tables are read in no order, so they are as small and few as can be.
        let mut sizes = vec![0u32; sets.slots()];
        for_each_change(sets, |_, _, slot, _| sizes[slot] += 1);
        let (mut slots, mut next) = (Vec::with_capacity(sets.rows.len()), sizes);
        for (slot, size) in next.iter_mut().enumerate().rev() {
            let start = slots.len();
            slots.resize(start + std::mem::replace(size, start as u32) as usize, slot as u32);
        }
        let mut sorted = vec![(0, 0, Change::Event); slots.len()];
        for_each_change(sets, |position, entry, slot, change| {
            sorted[next[slot] as usize] = (position as u32, entry as u32, change);
            next[slot] += 1;
        });
        let (positions, entries, changes) = sorted.into_iter().collect();
        Self { rows: sets.rows.clone(), positions, slots, entries, changes }
    }

    /// The changes, as the rows of an arranged matrix.
    pub fn all(&self) -> Rows {
        Rows::All(self.slots.len())
    }

    pub fn ends_slot(&self, change: usize) -> bool {
        self.slots.get(change + 1) != Some(&self.slots[change])
    }

    /// Stretches of about `length` changes that split no slot.
    pub fn stretches(&self, length: usize) -> Vec<Range<usize>> {
        let (mut stretches, mut start) = (Vec::new(), 0);
        while start < self.slots.len() {
            let last = self.slots[(start + length).min(self.slots.len()) - 1];
            let end = self.slots.partition_point(|&slot| slot >= last);
            stretches.push(std::mem::replace(&mut start, end)..end);
        }
        stretches
    }

    /// Each change's weight, which is negative for an entry.
    pub fn weights(&self, weights: Weights) -> Vec<f64> {
        let mut arranged = self.numbers(weights);
        for (weight, &change) in arranged.iter_mut().zip(&self.changes) {
            *weight = if change == Change::Entry { -*weight } else { *weight };
        }
        arranged
    }

    /// The matrix with a row for each change.
    pub fn arrange(&self, matrix: &Matrix, executor: Executor) -> Result<Matrix> {
        let terms = &matrix.terms;
        let numbers = executor
            .map(terms.numbers.iter(), |column| self.numbers(Weights::Main(column)).into())?;
        let rows = || self.positions.iter().map(|&position| self.rows.get(position as usize));
        let factors = executor.map(terms.factors.iter(), |factor| {
            factor.with(rows().map(|row| factor.codes.values[row]))
        })?;
        Ok(Matrix::new(
            Terms { numbers, factors, terms: terms.terms.clone() },
            matrix.basis.clone(),
        ))
    }

    fn numbers(&self, source: Weights) -> Vec<f64> {
        let (mut read, mut strip) = (source.reader(), Strip::ZERO);
        let mut values = Vec::with_capacity(self.rows.len());
        for block in self.rows.all_blocks() {
            read(block, &mut strip);
            values.extend_from_slice(&strip[..block.len()]);
        }
        self.positions.iter().map(|&position| values[position as usize]).collect()
    }
}

/// Visits each change with its row's position and entry, and its slot. A row that is at risk at
/// no event time has none, and an entry before its stratum's first event time changes nothing.
fn for_each_change(sets: &RiskSets, mut visit: impl FnMut(usize, usize, usize, Change)) {
    for (first, block) in (0..).step_by(BLOCK).zip(sets.rows.all_blocks()) {
        sets.for_each(block, |k, spell| {
            if spell.entry < spell.exit {
                let exit = if spell.event != 0.0 { Change::Event } else { Change::Censoring };
                visit(first + k, spell.entry, spell.exit, exit);
                if sets.counts[spell.entry] > 0 {
                    visit(first + k, spell.entry, spell.entry, Change::Entry);
                }
            }
        });
    }
}
