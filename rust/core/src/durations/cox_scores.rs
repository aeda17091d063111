//! Cox's score residuals, which count each row's part in the risk sets' means.

use std::sync::Arc;

use foldhash::HashMap;
use multiversion::multiversion;

use super::baseline::Baseline;
use super::running::Cumulative;
use super::{Cox, RiskSets};
use crate::Result;
use crate::data::{BLOCK, Block, Column};
use crate::design::{Adder, Entries, Filler, Scores, Weights};
use crate::memory::require_room;
use crate::parallel::Executor;
use crate::simd::{Strip, add_scaled, exponentiate, prefetch};
use crate::terms::{Matrix, Tile};

/// Rows come in no order of time, so their slots are fetched this many rows early.
const AHEAD: usize = 4;

pub struct CoxScores {
    /// In the rows' own order.
    matrix: Arc<Matrix>,
    sets: RiskSets,
    effects: Vec<f64>,
    baseline: Baseline,
    width: usize,
    /// Each working column's place among the active ones, or else `width`.
    places: Vec<usize>,
    /// By slot, the running total of the risk sets' means times their hazards. A mean follows
    /// from the difference of two, which saves a second table.
    drifts: Cumulative,
    /// For each slot with tied events, where `event_sums` has their columns times risk.
    tied_slots: HashMap<usize, usize>,
    event_sums: Vec<f64>,
}

impl CoxScores {
    pub fn new(
        model: &Cox,
        coefficients: &[f64],
        weights: &Column,
        executor: Executor,
    ) -> Result<Self> {
        let risks = model.risks(coefficients, Weights::Main(weights), executor)?;
        let (matrix, width) = (model.unarranged.clone(), model.active.len());
        require_room(&[model.sets.slots(), width])?;
        let mut drifts = vec![0.0; model.sets.slots() * width];
        let (mut tied_slots, mut event_sums) = (HashMap::default(), Vec::new());
        model.sweep(&risks, model.whole_timeline(), |slot, at_risk, events| {
            let [whole, once, _] = risks.baseline.ties[slot].squared;
            for (drift, &column) in drifts[slot * width..].iter_mut().zip(&model.active) {
                *drift = whole * at_risk[column] - once * events[column];
            }
            if once != 0.0 {
                tied_slots.insert(slot, event_sums.len());
                event_sums.extend(model.active.iter().map(|&column| events[column]));
            }
        });
        let drifts = Cumulative::new(&model.sets, drifts, width);
        let mut places = vec![width; matrix.width()];
        model.active.iter().enumerate().for_each(|(place, &column)| places[column] = place);
        let (sets, effects, baseline) = (model.sets.clone(), risks.effects, risks.baseline);
        Ok(Self { matrix, sets, effects, baseline, width, places, drifts, tied_slots, event_sums })
    }

    fn workspace(&self) -> Workspace {
        Workspace {
            tile: self.matrix.tile(),
            entries: vec![Entries::EMPTY; self.matrix.entries_per_row()],
        }
    }
}

struct Workspace {
    tile: Tile,
    entries: Vec<Entries>,
}

/// Adds each row's residuals, times its weight, to the sums from its start.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add(
    scores: &CoxScores,
    work: &mut Workspace,
    block: Block,
    weights: &[f64],
    starts: &[usize],
    sums: &mut [f64],
) {
    let matrix = &scores.matrix;
    let sets = &scores.sets;
    let baseline = &scores.baseline;
    let width = scores.width;
    let [mut risks, mut events] = [Strip::ZERO; 2];
    matrix.load(block, &mut work.tile);
    matrix.predict(&work.tile, &scores.effects, &mut risks.0);
    exponentiate(&mut risks.0);
    matrix.write_entries(&work.tile, weights, 0, &mut work.entries);
    sets.events.read(block, &mut events.0);
    for (k, &start) in starts.iter().enumerate() {
        if let Some(&later) = starts.get(k + AHEAD) {
            let exit = sets.exits[block.row(k + AHEAD)] as usize;
            prefetch(scores.drifts.rows(exit.saturating_sub(1), exit));
            prefetch(&baseline.ties[exit..=exit]);
            prefetch(baseline.hazards.rows(exit, exit));
            prefetch(&sums[later..later + width]);
        }
        let entry = sets.entries[block.row(k)] as usize;
        let exit = sets.exits[block.row(k)] as usize;
        let sums = &mut sums[start..][..width];
        let weight = weights[k];
        let risk = risks[k];
        let tied = &baseline.ties[exit];
        let residual = events[k] - risk * baseline.exposure(entry, exit, events[k]);
        scores.drifts.add_between(entry, exit, weight * risk, sums);
        if events[k] != 0.0 && tied.weight != 0.0 {
            let [whole, once, twice] = tied.squared;
            let on_step = (tied.linear[0] / tied.weight + risk * once) / whole;
            scores.drifts.add_between(exit - 1, exit, -weight * on_step, sums);
            if once != 0.0 {
                let on_events = tied.linear[1] / tied.weight + risk * twice - on_step * once;
                add_scaled(
                    sums,
                    weight * on_events,
                    &scores.event_sums[scores.tied_slots[&exit]..],
                );
            }
        }
        for slot in &work.entries {
            if let Some(sum) = sums.get_mut(scores.places[slot.columns[k] as usize]) {
                *sum += residual * slot.values[k];
            }
        }
    }
}

impl Scores for CoxScores {
    fn width(&self) -> usize {
        self.width
    }

    fn entries_per_row(&self) -> usize {
        self.width
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut work, mut rows) = (self.workspace(), vec![0.0; BLOCK * self.width]);
        let starts: [usize; BLOCK] = std::array::from_fn(|k| k * self.width);
        Box::new(move |block, slots| {
            rows.fill(0.0);
            add(self, &mut work, block, &[1.0; BLOCK], &starts[..block.len()], &mut rows);
            for (column, slot) in slots.iter_mut().enumerate() {
                slot.columns.fill(offset + column as u32);
                slot.values.0 = starts.map(|start| rows[start + column]);
            }
        })
    }

    fn adder(&self) -> Option<Adder<'_>> {
        let mut work = self.workspace();
        Some(Box::new(move |block, weights, starts, sums| {
            add(self, &mut work, block, &weights.0, starts, sums)
        }))
    }
}
