//! The scores of a Cox model in several replicates at once, where no entry is delayed.
//!
//! One pass over the rows, in their own order, adds their risks to a table by event time. Running
//! sums turn that into the baseline hazards, and a second pass reads them.

use std::array::from_fn;

use multiversion::multiversion;
use ndarray::Array2;

use super::RiskSets;
use crate::Result;
use crate::data::{BLOCK, Block};
use crate::design::{LaneReader, Replicates};
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, exp, prefetch, vectorise_within_rows};
use crate::terms::{Buffer, EMPTY, LANES, Lanes, Matrix, RUN, Tile, flat_mut, in_lanes};

/// A slot's two entries in the table: at first its exits' risk and its events' weight, and then
/// its cumulative hazard and what Efron's method spares its events.
const PER_SLOT: usize = 2;
/// Each busy thread holds a table, here of at most 256 MB: a million event times.
const MOST_NUMBERS: usize = 1 << 25;
const UNTIED: u32 = u32::MAX;

pub(super) struct InLanes<'a> {
    matrix: &'a Matrix,
    sets: &'a RiskSets,
    /// For each slot with ties for Efron's method, where the table has its events' risk.
    tied: Vec<u32>,
    size: usize,
}

/// One block of rows.
struct Workspace {
    tile: Tile,
    events: Strip,
    exits: [u32; BLOCK],
    risks: Box<Buffer>,
}

impl<'a> InLanes<'a> {
    pub fn new(matrix: &'a Matrix, sets: &'a RiskSets, efron: bool) -> Self {
        let mut size = PER_SLOT * sets.slots();
        let place = |&count: &u32| {
            let is_tied = efron && count > 1;
            size += usize::from(is_tied);
            if is_tied { size as u32 - 1 } else { UNTIED }
        };
        let tied = sets.counts.iter().map(place).collect();
        Self { matrix, sets, tied, size }
    }

    pub fn is_small(&self) -> bool {
        self.size * LANES <= MOST_NUMBERS
    }

    /// For one set of lanes: its scores by working column, and whether each replicate loses rows.
    pub fn scores(
        &self,
        effects: &[Vec<f64>],
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<(Array2<f64>, Vec<bool>)> {
        let (rows, effects) = (&self.sets.rows, &in_lanes(effects)[0]);
        let (mut table, loses_rows) =
            replicates.summarise(rows, chosen, self.size, executor, || {
                let mut work = self.workspace();
                move |block, lanes: &mut LaneReader, table: &mut [Lanes]| {
                    lanes.watch_for_lost_rows();
                    self.load(block, &mut work);
                    add_risks(self, &mut work, effects, lanes, table);
                }
            })?;
        into_hazards(self, &mut table);
        let table = &table;
        let (totals, _) = replicates.summarise(rows, chosen, effects.len(), executor, || {
            let mut work = self.workspace();
            move |block, lanes: &mut LaneReader, totals: &mut [Lanes]| {
                self.load(block, &mut work);
                add_residuals(self, &mut work, effects, table, lanes, totals);
            }
        })?;
        Ok((self.matrix.collapse_lanes(&totals, chosen.len()), loses_rows))
    }

    fn workspace(&self) -> Workspace {
        Workspace {
            tile: self.matrix.tile(),
            events: Strip::ZERO,
            exits: [0; BLOCK],
            risks: EMPTY.into(),
        }
    }

    fn load(&self, block: Block, work: &mut Workspace) {
        self.matrix.load(block, &mut work.tile);
        self.sets.events.read(block, &mut work.events.0);
        block.gather(&self.sets.exits, 0, &mut work.exits, |slot| slot);
    }

    /// Of the run of rows from `first`. Their slots are fetched meanwhile.
    #[inline(always)]
    fn relative_risks(
        &self,
        work: &mut Workspace,
        first: usize,
        effects: &[Lanes],
        table: &[Lanes],
    ) {
        for &exit in &work.exits[first..first + RUN] {
            prefetch(&table[PER_SLOT * exit as usize..][..PER_SLOT]);
        }
        self.matrix.predict_lanes(&work.tile, first, effects, &mut work.risks);
        flat_mut(&mut work.risks).iter_mut().for_each(|eta| *eta = exp(*eta));
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_risks(
    model: &InLanes,
    work: &mut Workspace,
    effects: &[Lanes],
    lanes: &mut LaneReader,
    table: &mut [Lanes],
) {
    for first in lanes.runs() {
        model.relative_risks(work, first, effects, table);
        for ((k, weights), risks) in (first..).zip(lanes.run(first)).zip(&*work.risks) {
            vectorise_within_rows();
            let (exit, event) = (work.exits[k] as usize, work.events[k]);
            let risks = Vector(from_fn(|lane| weights[lane] * risks[lane]));
            table[PER_SLOT * exit].add_scaled(1.0, &risks);
            table[PER_SLOT * exit + 1].add_scaled(event, weights);
            if let Some(tied) = table.get_mut(model.tied[exit] as usize) {
                tied.add_scaled(event, &risks);
            }
        }
    }
}

/// See [`super::baseline::Tied`], whose `linear` sums these are.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn into_hazards(model: &InLanes, table: &mut [Lanes]) {
    let (counts, mut running) = (&model.sets.counts[..], Lanes::ZERO);
    for (slot, &count) in counts.iter().enumerate().rev() {
        running.add_scaled(1.0, &table[PER_SLOT * slot]);
        let (weights, tied) = (table[PER_SLOT * slot + 1], table.get(model.tied[slot] as usize));
        let (steps, failing) = tied.map_or((count.min(1), Lanes::ZERO), |risks| (count, *risks));
        let [mut hazard, mut spared] = [Lanes::ZERO; 2];
        for gone in (0..steps).map(|step| f64::from(step) / f64::from(steps)) {
            vectorise_within_rows();
            let once = Vector(from_fn(|lane| {
                let risk = (running[lane] - gone * failing[lane]) * f64::from(steps);
                if weights[lane] == 0.0 { 0.0 } else { weights[lane] / risk }
            }));
            hazard.add_scaled(1.0, &once);
            spared.add_scaled(gone, &once);
        }
        (table[PER_SLOT * slot], table[PER_SLOT * slot + 1]) = (hazard, spared);
        if count == 0 {
            running = Lanes::ZERO;
        }
    }
    for slot in (1..counts.len()).filter(|&slot| counts[slot] > 0) {
        let earlier = table[PER_SLOT * (slot - 1)];
        table[PER_SLOT * slot].add_scaled(1.0, &earlier);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_residuals(
    model: &InLanes,
    work: &mut Workspace,
    effects: &[Lanes],
    table: &[Lanes],
    lanes: &mut LaneReader,
    totals: &mut [Lanes],
) {
    for first in lanes.runs() {
        model.relative_risks(work, first, effects, table);
        let weights = lanes.run(first);
        for ((k, weights), risks) in (first..).zip(weights).zip(&mut *work.risks) {
            vectorise_within_rows();
            let (own, event) =
                (&table[PER_SLOT * work.exits[k] as usize..][..PER_SLOT], work.events[k]);
            let exposure = |lane: usize| own[0][lane] - event * own[1][lane];
            *risks = Vector(from_fn(|lane| weights[lane] * (event - risks[lane] * exposure(lane))));
        }
        model.matrix.accumulate_lanes(&work.tile, first, &work.risks[..weights.len()], totals);
    }
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use crate::data::{Codes, Rows};
    use crate::design::Weights;
    use crate::durations::{Cox, RiskSets};
    use crate::parallel::Executor;
    use crate::solve::{Information, Objective};
    use crate::test_data::{assert_close, column, noise, supplied, terms_and_matrix};

    #[test]
    fn scores_in_lanes_are_those_of_each_replicate_alone() {
        let (rows, count, executor) = (1_500, 18, Executor::uninterruptible(2));
        let each = |seed, function: fn(f64) -> f64| {
            column(noise(rows, seed).into_iter().map(function).collect())
        };
        let (times, events) =
            (each(61, |u| (200.0 * (1.1 + u)).round()), each(62, |u| f64::from(u > -0.4)));
        let strata = Codes { values: (0..rows as u32).map(|row| row % 7).collect(), count: 7 };
        let domain = Rows::Picked((0..rows as u32).filter(|row| row % 11 != 0).collect());
        let (sets, _) =
            RiskSets::new(domain, &times, events, None, Some(&strata), executor).unwrap();
        let main = each(3, |u| 2.0 + u);
        let replicates = supplied(
            &main,
            (0..count).map(|seed| each(10 + seed, |u| (0.8 + u).max(0.0))).collect(),
        );
        let chosen = Vec::from_iter(0..count as usize);
        for efron in [false, true] {
            let terms = terms_and_matrix(rows, 2).0;
            let model = Cox::fit(&terms, sets.clone(), efron, &main, None, executor).unwrap().model;
            let shape = (chosen.len(), model.active.len());
            let at = Array2::from_shape_vec(shape, noise(shape.0 * shape.1, 4)).unwrap();
            let found = model.replicate_scores(at.view(), &replicates, &chosen, executor).unwrap();
            for &k in &chosen {
                let weights = Weights::Replicate(&replicates, k);
                let alone =
                    model.evaluate(&at.row(k).to_vec(), weights, Information::Expected, executor);
                assert_close(found.scores.row(k).to_owned(), alone.unwrap().score, 1e-10);
            }
            assert!(!found.loses_rows.contains(&false));
        }
    }
}
