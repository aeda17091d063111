//! Who is at risk at each event time.

use arrow_buffer::ScalarBuffer;

use crate::Result;
use crate::data::{Block, Codes, Column, Rows};
use crate::design::Weights;
use crate::parallel::Executor;
use crate::simd::{Strip, prefetch};

/// Each stratum has a slot before its first event time, and then one for each of them. A row is
/// at risk in the slots after its entry, up to and including its exit.
#[derive(Clone)]
pub struct RiskSets {
    pub rows: Rows,
    pub events: Column,
    pub entries: ScalarBuffer<u32>,
    pub exits: ScalarBuffer<u32>,
    /// The number of events in each slot, which is zero just where a stratum begins.
    pub counts: ScalarBuffer<u32>,
    /// Whether some row enters after an event in its stratum.
    pub(super) delayed: bool,
}

/// A row's exit. Packed, these sort by stratum and time, with events before censorings.
struct Exit {
    stratum: usize,
    time: f64,
    is_event: bool,
    row: usize,
}

impl Exit {
    /// Times are not negative, so their bits sort as they do and leave one spare.
    fn pack(stratum: u32, time: f64, is_event: bool, row: usize) -> u128 {
        let moment = time.to_bits() << 1 | u64::from(!is_event);
        u128::from(stratum) << 96 | u128::from(moment) << 32 | row as u128
    }

    fn unpack(packed: u128) -> Self {
        let moment = (packed >> 32) as u64;
        Self {
            stratum: (packed >> 96) as usize,
            time: f64::from_bits(moment >> 1),
            is_event: moment & 1 == 0,
            row: packed as u32 as usize,
        }
    }
}

/// One row.
#[derive(Clone, Copy)]
pub(super) struct Spell {
    pub entry: usize,
    pub exit: usize,
    pub event: f64,
}

impl RiskSets {
    /// Also gives each slot's time, which is -∞ where a stratum begins.
    pub fn new(
        rows: Rows,
        times: &Column,
        events: Column,
        entry_times: Option<&Column>,
        strata: Option<&Codes>,
        executor: Executor,
    ) -> Result<(Self, Vec<f64>)> {
        let stratum_of = |row: usize| strata.map_or(0, |strata| strata.values[row]);
        let mut moments = vec![0; rows.len()];
        executor.fill(&rows, &mut moments, 1, |blocks| {
            let [mut time, mut event] = [Strip::ZERO; 2];
            for (block, out) in blocks {
                times.read(block, &mut time.0);
                events.read(block, &mut event.0);
                block.for_each(|k, row| {
                    out[k] = Exit::pack(stratum_of(row), time[k], event[k] != 0.0, row)
                });
            }
        })?;
        executor.sort(&mut moments)?;

        let mut slots_of_stratum = vec![0..0; strata.map_or(1, |strata| strata.count)];
        let (mut counts, mut slot_times, mut exits) =
            (Vec::new(), Vec::new(), vec![0; times.len()]);
        for exit in moments.into_iter().map(Exit::unpack) {
            let own = &mut slots_of_stratum[exit.stratum];
            if own.end == 0 {
                own.start = counts.len();
                counts.push(0);
                slot_times.push(f64::NEG_INFINITY);
            }
            if exit.is_event && slot_times.last() != Some(&exit.time) {
                counts.push(0);
                slot_times.push(exit.time);
            }
            own.end = counts.len();
            counts[own.end - 1] += u32::from(exit.is_event);
            exits[exit.row] = (own.end - 1) as u32;
        }

        let mut entries = vec![0; times.len()];
        for block in rows.all_blocks() {
            block.for_each(|_, row| {
                entries[row] = slots_of_stratum[stratum_of(row) as usize].start as u32
            });
        }

        if let Some(column) = entry_times {
            let mut passed = vec![0; rows.len()];
            executor.fill(&rows, &mut passed, 1, |blocks| {
                let mut time = Strip::ZERO;
                for (block, out) in blocks {
                    column.read(block, &mut time.0);
                    block.for_each(|k, row| {
                        let own = &slot_times[slots_of_stratum[stratum_of(row) as usize].clone()];
                        out[k] = own[1..].partition_point(|&at| at <= time[k]) as u32;
                    });
                }
            })?;

            passed
                .iter()
                .enumerate()
                .for_each(|(position, passed)| entries[rows.get(position)] += passed);
        }
        Ok((
            Self::from_slots(rows, events, entries.into(), exits.into(), counts.into()),
            slot_times,
        ))
    }

    pub fn from_slots(
        rows: Rows,
        events: Column,
        entries: ScalarBuffer<u32>,
        exits: ScalarBuffer<u32>,
        counts: ScalarBuffer<u32>,
    ) -> Self {
        let delayed = entries.iter().any(|&slot| counts.get(slot as usize) > Some(&0));
        Self { rows, events, entries, exits, counts, delayed }
    }

    pub fn slots(&self) -> usize {
        self.counts.len()
    }

    pub(super) fn for_each(&self, block: Block, mut visit: impl FnMut(usize, Spell)) {
        let mut events = Strip::ZERO;
        self.events.read(block, &mut events.0);
        block.for_each(|k, row| {
            let (entry, exit) = (self.entries[row] as usize, self.exits[row] as usize);
            visit(k, Spell { entry, exit, event: events[k] });
        });
    }

    /// The weight at risk in each slot, and that of its events.
    pub fn totals(&self, weights: Weights, executor: Executor) -> Result<(Vec<f64>, Vec<f64>)> {
        // Rows come in no order of time, so a slot's two sums lie together and are fetched early.
        let sums: Vec<f64> = executor.summarise(&self.rows, 2 * self.slots(), |blocks| {
            let mut sums = vec![[0.0; 2]; self.slots()];
            let (mut read, mut own) = (weights.reader(), Strip::ZERO);
            for block in blocks {
                block.for_each(|_, row| prefetch(&sums[self.exits[row] as usize]));
                read(block, &mut own);
                self.for_each(block, |k, spell| {
                    let [at_risk, events] = &mut sums[spell.exit];
                    *at_risk += own[k];
                    *events += own[k] * spell.event;
                    sums[spell.entry][0] -= own[k];
                });
            }
            sums.into_flattened()
        })?;
        let (mut at_risk, events): (Vec<f64>, Vec<f64>) =
            sums.chunks(2).map(|own| (own[0], own[1])).unzip();
        // Going backwards keeps the small late risk sets exact.
        for slot in (1..self.slots()).rev().filter(|&slot| self.counts[slot] > 0) {
            at_risk[slot - 1] += at_risk[slot];
        }
        Ok((at_risk, events))
    }
}
