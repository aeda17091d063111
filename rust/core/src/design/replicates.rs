//! Replicate weights, produced a block at a time and never as rows by replicates.

use arrow_buffer::ScalarBuffer;
use multiversion::multiversion;
use ndarray::{Array2, ArrayView2, Axis, s};

use super::{Adjustment, Entries, LaneReader, ScoreBlock, cell_totals, width};
use crate::Result;
use crate::data::{Block, Codes, Column, Rows};
use crate::memory::zeros;
use crate::parallel::Executor;
use crate::simd::{are_alike, vectorise_within_rows};
use crate::terms::{LANES, Lanes};

/// Up to this many numbers, built replicates work on a table of unit totals instead of the rows.
const UNIT_TABLE_CELLS: usize = 1 << 22;
/// With more entries to a row, turning the weights into lanes once is the quicker way.
const MOST_DOTS: usize = 4;

pub enum Base {
    /// Supplied columns: weights, or factors of the main weight.
    Columns { columns: Vec<Column>, factors: bool },
    /// Replicate r deletes unit `deleted[r]`, and multiplies the other units in
    /// `first[r]..end[r]` by as much as keeps their count.
    Jackknife {
        units: Codes,
        deleted: ScalarBuffer<u32>,
        first: ScalarBuffer<u32>,
        end: ScalarBuffer<u32>,
    },
    /// A unit's factor is its `low` plus its `step` times its count in that replicate.
    Counts {
        units: Codes,
        low: ScalarBuffer<f64>,
        step: ScalarBuffer<f64>,
        counts: ScalarBuffer<u8>,
    },
}

pub struct Replicates {
    pub weights: Column,
    pub base: Base,
    /// Any beyond the base's own have the main weights, until they are adjusted.
    pub count: usize,
    /// Applied in order.
    pub adjustments: Vec<Adjustment>,
}

impl Base {
    fn units(&self) -> Option<&Codes> {
        match self {
            Base::Columns { .. } => None,
            Base::Jackknife { units, .. } | Base::Counts { units, .. } => Some(units),
        }
    }

    /// Writes one replicate's factor for each of `units`.
    #[inline(always)]
    pub(super) fn unit_factors(&self, replicate: usize, units: &[u32], out: &mut [f64]) {
        match self {
            Base::Columns { .. } => unreachable!("supplied replicates have no units"),
            Base::Jackknife { deleted, first, end, .. } => {
                let (deleted, first, size) =
                    (deleted[replicate], first[replicate], end[replicate] - first[replicate]);
                let inflation = f64::from(size) / f64::from(size - 1);
                for (out, &unit) in out.iter_mut().zip(units) {
                    let factor = if unit.wrapping_sub(first) < size { inflation } else { 1.0 };
                    *out = if unit == deleted { 0.0 } else { factor };
                }
            }
            Base::Counts { low, step, counts, .. } => {
                let stride = counts.len() / low.len();
                for (out, unit) in out.iter_mut().zip(units.iter().map(|&unit| unit as usize)) {
                    *out = low[unit] + step[unit] * f64::from(counts[unit * stride + replicate]);
                }
            }
        }
    }
}

impl Replicates {
    pub fn count(&self) -> usize {
        self.count
    }

    pub(super) fn varied(&self) -> usize {
        match &self.base {
            Base::Columns { columns, .. } => columns.len(),
            Base::Jackknife { deleted, .. } => deleted.len(),
            Base::Counts { low, counts, .. } => counts.len() / low.len(),
        }
    }

    /// Sums `size` numbers in every chosen replicate, and says which were seen to lose rows. Each
    /// worker from `start` gets a block, with each set of lanes in turn and that set's sums.
    pub fn summarise<W: FnMut(Block, &mut LaneReader, &mut [Lanes])>(
        &self,
        rows: &Rows,
        chosen: &[usize],
        size: usize,
        executor: Executor,
        start: impl Fn() -> W + Sync,
    ) -> Result<(Vec<Lanes>, Vec<bool>)> {
        let sets = chosen.len().div_ceil(LANES);
        executor.summarise_costly(rows, sets * size * LANES, 2 * sets, |blocks| {
            let (mut sums, mut work) = (vec![Lanes::ZERO; sets * size], start());
            let mut lanes = LaneReader::new(self, chosen);
            for block in blocks {
                for (set, sums) in sums.chunks_exact_mut(size).enumerate() {
                    lanes.load(block, set);
                    work(block, &mut lanes, sums);
                }
            }
            (sums, lanes.loses_rows())
        })
    }

    /// Visits the rows in order, a run at a time, with their weights in up to [`LANES`] replicates.
    #[inline(always)]
    pub fn for_each_run(&self, rows: &Rows, chosen: &[usize], mut visit: impl FnMut(&[Lanes])) {
        let mut lanes = LaneReader::new(self, chosen);
        for block in rows.all_blocks() {
            lanes.load(block, 0);
            for first in lanes.runs() {
                visit(lanes.run(first));
            }
        }
    }

    /// Totals of the score blocks with each chosen replicate's weights in place of their own.
    pub fn totals(
        &self,
        score_blocks: &[ScoreBlock],
        chosen: &[usize],
        executor: Executor,
    ) -> Result<Array2<f64>> {
        let width = width(score_blocks);
        if let Some(units) = self
            .base
            .units()
            .filter(|_| self.adjustments.is_empty() && self.count == self.varied())
            .filter(|units| units.count * width <= UNIT_TABLE_CELLS)
        {
            let weighted = |score_block: &ScoreBlock| ScoreBlock {
                weights: Some(self.weights.clone()),
                ..score_block.clone()
            };
            let score_blocks: Vec<_> = score_blocks.iter().map(weighted).collect();
            let totals = cell_totals(
                &score_blocks,
                units.count,
                |row| units.values[row] as usize,
                executor,
            )?;
            return self.totals_from_units(totals.view(), chosen, executor);
        }
        let mut totals = zeros((chosen.len(), width))?;
        // Turning the weights into lanes is half the work, so blocks on every row share it.
        let (whole, others): (Vec<_>, Vec<_>) = score_blocks
            .iter()
            .partition(|own| self.rows_to_sweep(&own.rows).len() == self.weights.len());
        let shared = (!whole.is_empty()).then_some(&whole[..]);
        for together in shared.into_iter().chain(others.chunks(1)) {
            self.add_totals(together, chosen, &mut totals, executor)?;
        }
        Ok(totals)
    }

    /// For score blocks that sweep the same rows.
    fn add_totals(
        &self,
        score_blocks: &[&ScoreBlock],
        chosen: &[usize],
        totals: &mut Array2<f64>,
        executor: Executor,
    ) -> Result<()> {
        let first = score_blocks.iter().map(|own| own.offset).min().unwrap_or(0);
        let shift =
            |own: &&ScoreBlock| ScoreBlock { offset: own.offset - first, ..own.unweighted() };
        let shifted = Vec::from_iter(score_blocks.iter().map(shift));
        let (width, swept) = (width(&shifted), self.rows_to_sweep(&score_blocks[0].rows));
        let (by_lane, _) = self.summarise(&swept, chosen, width, executor, || {
            let mut readers = Vec::from_iter(shifted.iter().map(ScoreBlock::reader));
            move |block, lanes: &mut LaneReader, sums: &mut [Lanes]| {
                if lanes.set() == 0 {
                    readers.iter_mut().for_each(|reader| reader.read_with_gaps(block));
                }
                scatter(&Vec::from_iter(readers.iter().flat_map(|own| &own.entries)), lanes, sums);
            }
        })?;
        for (k, mut row) in totals.outer_iter_mut().enumerate() {
            let sums = &by_lane[k / LANES * width..][..width];
            row.iter_mut()
                .skip(first)
                .zip(sums)
                .for_each(|(total, sums)| *total += sums[k % LANES]);
        }
        Ok(())
    }

    /// Supplied weights are read several times faster in unbroken runs, so a domain with most of
    /// the rows sweeps them all. Adjustments may be undefined outside their own rows.
    fn rows_to_sweep(&self, rows: &Rows) -> Rows {
        // Below a third of the rows, reading the others costs more than the runs save.
        let is_in_place = matches!(self.base, Base::Columns { factors: false, .. });
        if is_in_place && self.adjustments.is_empty() && 3 * rows.len() >= self.weights.len() {
            Rows::All(self.weights.len())
        } else {
            rows.clone()
        }
    }

    fn totals_from_units(
        &self,
        units: ArrayView2<f64>,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<Array2<f64>> {
        let mut totals = zeros((chosen.len(), units.ncols()))?;
        if let Base::Jackknife { deleted, first, end, .. } = &self.base {
            let whole = units.sum_axis(Axis(0));
            let (mut stratum, mut stratum_total) = (0..0, whole.clone());
            for (mut total, &replicate) in totals.outer_iter_mut().zip(chosen) {
                let members = first[replicate] as usize..end[replicate] as usize;
                if members != stratum {
                    stratum_total = units.slice(s![members.clone(), ..]).sum_axis(Axis(0));
                    stratum = members;
                }
                // In this order a domain inside the deleted unit gets exactly zero.
                let rest = &stratum_total - &units.row(deleted[replicate] as usize);
                let size = stratum.len() as f64;
                total.assign(&(&whole - &stratum_total + rest * (size / (size - 1.0))));
            }
            return Ok(totals);
        }
        let all: Vec<u32> = (0..units.nrows() as u32).collect();
        let sets = totals.axis_chunks_iter_mut(Axis(0), LANES).zip(chosen.chunks(LANES));
        executor.map(sets, |(mut totals, chosen)| {
            let mut factors = Array2::zeros((chosen.len(), all.len()));
            for (mut row, &replicate) in factors.outer_iter_mut().zip(chosen) {
                self.base.unit_factors(
                    replicate,
                    &all,
                    row.as_slice_mut().expect("standard layout"),
                );
            }
            totals.assign(&factors.dot(&units));
        })?;
        Ok(totals)
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn scatter(entries: &[&Entries], lanes: &mut LaneReader, table: &mut [Lanes]) {
    // Files are often sorted by group. A block within one needs only dot products.
    if let Some(weights) = lanes.in_place()
        && entries.len() <= MOST_DOTS
        && entries.iter().all(|entry| are_alike(&entry.columns))
    {
        for entry in entries {
            table[entry.columns[0] as usize].add_scaled(1.0, &weights.dots(&entry.values));
        }
        return;
    }
    for first in lanes.runs() {
        let weights = lanes.run(first);
        for entry in entries {
            let (columns, values) =
                (&entry.columns[first..][..weights.len()], &entry.values[first..]);
            if are_alike(columns) {
                // A sum in registers need not wait on memory.
                let mut sum = Lanes::ZERO;
                for (weights, &value) in weights.iter().zip(values) {
                    vectorise_within_rows();
                    sum.add_scaled(value, weights);
                }
                table[columns[0] as usize].add_scaled(1.0, &sum);
                continue;
            }
            for (weights, (&column, &value)) in weights.iter().zip(columns.iter().zip(values)) {
                table[column as usize].add_scaled(value, weights);
            }
        }
    }
}
