//! The changes to a model's risk sets, from the latest to the earliest.
//!
//! A copy of the model's columns in this order lets every pass read memory in sequence, with a
//! running sum where it would otherwise need a table of event times by columns.

use std::ops::Range;

use super::risk_sets::{RiskSets, Spell};
use crate::Result;
use crate::data::{BLOCK, Codes, Rows};
use crate::design::Weights;
use crate::parallel::{Executor, SEGMENT};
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
    is_delayed: bool,
}

/// Packed, changes sort from the latest slot to the earliest, and then by row.
fn pack(slot: usize, position: usize, entry: usize, change: Change) -> u128 {
    let fields = [!(slot as u32), position as u32, entry as u32, change as u32];
    fields.into_iter().fold(0, |packed, field| packed << 32 | u128::from(field))
}

const NO_CHANGE: u128 = u128::MAX;

impl Timeline {
    /// A row that is at risk at no event time has no change, and nor has an entry before its
    /// stratum's first event time.
    pub fn new(sets: &RiskSets, executor: Executor) -> Result<Self> {
        let (rows, each) = (&sets.rows, if sets.delayed { 2 } else { 1 });
        let mut packed = vec![0; each * rows.len()];
        let segments = packed.chunks_mut(each * SEGMENT).enumerate();
        executor.map(segments, |(segment, packed)| {
            packed.fill(NO_CHANGE);
            let start = segment * SEGMENT;
            let blocks = rows.blocks(start..start + packed.len() / each);
            for (first, block) in (0..).step_by(BLOCK).zip(blocks) {
                sets.for_each(block, |k, Spell { entry, exit, event }| {
                    let (own, position) = (&mut packed[each * (first + k)..], start + first + k);
                    if entry < exit {
                        let change = if event != 0.0 { Change::Event } else { Change::Censoring };
                        own[0] = pack(exit, position, entry, change);
                        if sets.counts[entry] > 0 {
                            own[1] = pack(entry, position, entry, Change::Entry);
                        }
                    }
                });
            }
        })?;
        executor.sort(&mut packed)?;
        let packed = &packed[..packed.partition_point(|&change| change != NO_CHANGE)];
        let field = |place: u32| packed.iter().map(move |all| (all >> (96 - 32 * place)) as u32);
        let kinds = [Change::Event, Change::Censoring, Change::Entry];
        Ok(Self {
            rows: rows.clone(),
            slots: field(0).map(|slot| !slot).collect(),
            positions: field(1).collect(),
            entries: field(2).collect(),
            changes: field(3).map(|kind| kinds[kind as usize]).collect(),
            is_delayed: sets.delayed,
        })
    }

    /// The changes, as the rows of an arranged matrix.
    pub fn all(&self) -> Rows {
        Rows::All(self.slots.len())
    }

    pub fn ends_slot(&self, change: usize) -> bool {
        self.slots.get(change + 1) != Some(&self.slots[change])
    }

    /// Stretches of about `length` changes that split no slot, to sum side by side. Delayed
    /// entries would cancel against the sums that are carried in, so with them there is only one.
    pub fn stretches(&self, length: usize) -> Vec<Range<usize>> {
        let length = if self.is_delayed { self.slots.len() } else { length };
        let (mut stretches, mut start) = (Vec::new(), 0);
        while start < self.slots.len() {
            let last = self.slots[(start + length).min(self.slots.len()) - 1];
            let end = self.slots.partition_point(|&slot| slot >= last);
            stretches.push(std::mem::replace(&mut start, end)..end);
        }
        stretches
    }

    /// Each change's weight, which is negative for an entry.
    pub fn weights(&self, weights: Weights, executor: Executor) -> Result<Vec<f64>> {
        let mut arranged = self.numbers(weights, executor)?;
        if self.is_delayed {
            for (weight, &change) in arranged.iter_mut().zip(&self.changes) {
                *weight = if change == Change::Entry { -*weight } else { *weight };
            }
        }
        Ok(arranged)
    }

    /// The matrix with a row for each change.
    pub fn arrange(&self, matrix: &Matrix, executor: Executor) -> Result<Matrix> {
        let terms = &matrix.terms;
        let (mut numbers, mut factors) = (Vec::new(), Vec::new());
        for column in &terms.numbers {
            numbers.push(self.numbers(Weights::Main(column), executor)?.into());
        }
        for factor in &terms.factors {
            factors.push(factor.with(self.codes(&factor.codes, executor)?.into_iter()));
        }
        Ok(Matrix::new(
            Terms { numbers, factors, terms: terms.terms.clone() },
            matrix.basis.clone(),
        ))
    }

    /// Each change's code.
    pub fn codes(&self, codes: &Codes, executor: Executor) -> Result<Vec<u32>> {
        match &self.rows {
            Rows::All(_) => self.gather(&codes.values, executor),
            Rows::Picked(rows) => {
                let own = Vec::from_iter(rows.iter().map(|&row| codes.values[row as usize]));
                self.gather(&own, executor)
            }
        }
    }

    fn numbers(&self, source: Weights, executor: Executor) -> Result<Vec<f64>> {
        let mut values = vec![0.0; self.rows.len()];
        executor.fill(&self.rows, &mut values, 1, |blocks| {
            let (mut read, mut strip) = (source.reader(), Strip::ZERO);
            for (block, out) in blocks {
                read(block, &mut strip);
                out.copy_from_slice(&strip[..block.len()]);
            }
        })?;
        self.gather(&values, executor)
    }

    /// From a value for each row to one for each change.
    fn gather<T>(&self, values: &[T], executor: Executor) -> Result<Vec<T>>
    where
        T: Copy + Default + Send + Sync,
    {
        let mut arranged = vec![T::default(); self.positions.len()];
        let segments = arranged.chunks_mut(SEGMENT).zip(self.positions.chunks(SEGMENT));
        executor.map(segments, |(arranged, positions)| {
            for (value, &position) in arranged.iter_mut().zip(positions) {
                *value = values[position as usize];
            }
        })?;
        Ok(arranged)
    }
}
