//! The variance that one stage of stratified sampling adds to a vector of totals: the formula
//! in `strata.rs`, from a dense table of unit totals or from their entries that are not zero.

use std::ops::Range;

use super::products::{HalfProducts, SparseTotal};
use super::{Products, ScoreBlock, Strata, cell_totals, width};
use crate::Result;
use crate::data::{Codes, Rows};
use crate::memory::require_room;
use crate::parallel::{Executor, Merge};

/// Up to this many numbers, unit totals are held as a dense table of 16 MB for each thread.
const DENSE_CELLS: usize = 1 << 21;
/// Otherwise a task takes a range of units with about this many entries, or 8 MB, to sort.
const ENTRIES_PER_TASK: usize = 1 << 19;
/// The other routes subtract sums of squares, so a smaller share of them is rounding error.
const ROUNDING: f64 = 1e-13;

pub struct Stage {
    /// Units are numbered stratum by stratum.
    pub units: Codes,
    pub strata: Strata,
}

/// What a range of units adds. A stratum that crosses its edge is finished after the merge.
pub(super) struct PartialSums {
    pub products: Products,
    /// The diagonal before stratum means were removed.
    pub squares: Vec<f64>,
    pub open_strata: Vec<(usize, Vec<(u32, f64)>)>,
}

impl PartialSums {
    pub fn new(width: usize, leading: usize) -> Self {
        Self {
            products: Products::zeros(width, leading),
            squares: vec![0.0; width],
            open_strata: Vec::new(),
        }
    }
}

impl Merge for PartialSums {
    fn merge(&mut self, later: Self) {
        self.products.merge(later.products);
        self.squares.merge(later.squares);
        self.open_strata.extend(later.open_strata);
    }
}

impl Stage {
    /// By the route that suits the scores. A unit with no rows in them has a total of zero.
    pub(super) fn covariance(
        &self,
        score_blocks: &[ScoreBlock],
        leading: usize,
        executor: Executor,
    ) -> Result<Products> {
        // Each thread has a matrix, and the total has another.
        require_room(&[
            width(score_blocks),
            width(score_blocks) - leading,
            executor.threads() + 1,
        ])?;
        if self.units.count.saturating_mul(width(score_blocks)) <= DENSE_CELLS {
            self.dense_covariance(score_blocks, leading, executor)
        } else if score_blocks.iter().any(|score_block| score_block.scores.adder().is_some()) {
            Ok(self.finish(self.banded_sums(score_blocks, leading, executor)?))
        } else {
            Ok(self.finish(self.sparse_sums(score_blocks, leading, ENTRIES_PER_TASK, executor)?))
        }
    }

    pub(super) fn dense_covariance(
        &self,
        score_blocks: &[ScoreBlock],
        leading: usize,
        executor: Executor,
    ) -> Result<Products> {
        let units = &self.units.values[..];
        let unit_of_row = |row: usize| units[row] as usize;
        let totals = cell_totals(score_blocks, self.units.count, unit_of_row, executor)?;
        self.strata.between_units(totals, leading, executor)
    }

    pub(super) fn sparse_sums(
        &self,
        score_blocks: &[ScoreBlock],
        leading: usize,
        entries_per_task: usize,
        executor: Executor,
    ) -> Result<PartialSums> {
        let (width, units) = (width(score_blocks), &self.units.values[..]);
        let entries: usize =
            score_blocks.iter().map(|each| each.rows.len() * each.scores.entries_per_row()).sum();
        let wanted = entries.div_ceil(entries_per_task.max(width * (width - leading))).max(1);
        let length = self.units.count.div_ceil(wanted);
        let count = self.units.count.div_ceil(length);
        let buckets = executor.map(score_blocks.iter(), |score_block| {
            (count > 1).then(|| {
                score_block.rows.bucketed(count, |row| (units[row] / length as u32) as usize)
            })
        })?;
        executor.reduce(0..count, |task| {
            let rows =
                score_blocks.iter().zip(&buckets).map(|(score_block, buckets)| match buckets {
                    Some(buckets) => buckets.get(task),
                    None => score_block.rows.clone(),
                });
            let units = task * length..self.units.count.min((task + 1) * length);
            self.sums_of_range(score_blocks, &rows.collect::<Vec<_>>(), units, leading)
        })
    }

    pub(super) fn finish(&self, mut all: PartialSums) -> Products {
        let mut total = SparseTotal::new(all.squares.len());
        let mut halves = HalfProducts::new(all.products);
        for parts in all.open_strata.chunk_by(|a, b| a.0 == b.0) {
            parts.iter().for_each(|(_, entries)| total.add(entries));
            halves.add(self.strata.scales(parts[0].0).stratum, &total.entries);
            total.clear();
        }
        all.products = halves.finish();
        all.products.symmetrise();
        for (column, square) in all.squares.iter().enumerate() {
            let variance = all.products.variance_mut(column);
            if *variance < ROUNDING * square {
                *variance = 0.0;
            }
        }
        all.products
    }

    fn sums_of_range(
        &self,
        score_blocks: &[ScoreBlock],
        rows: &[Rows],
        units: Range<usize>,
        leading: usize,
    ) -> PartialSums {
        let (starts, entries) = self.entries_by_unit(score_blocks, rows, &units);
        let width = width(score_blocks);
        let mut sums = PartialSums::new(width, leading);
        let mut halves = HalfProducts::new(sums.products);
        let mut unit_total = SparseTotal::new(width);
        let mut stratum_total = SparseTotal::new(width);
        for stratum in self.strata.of_unit(units.start)..=self.strata.of_unit(units.end - 1) {
            let (whole, scales) = (self.strata.units_of(stratum), self.strata.scales(stratum));
            let inside = whole.start.max(units.start)..whole.end.min(units.end);
            for unit in inside.clone().map(|unit| unit - units.start) {
                unit_total.add(&entries[starts[unit]..starts[unit + 1]]);
                halves.add(scales.unit, &unit_total.entries);
                for &(column, value) in &unit_total.entries {
                    sums.squares[column as usize] += scales.unit * value * value;
                }
                stratum_total.add(&unit_total.entries);
                unit_total.clear();
            }
            if inside == whole {
                halves.add(scales.stratum, &stratum_total.entries);
            } else {
                sums.open_strata.push((stratum, stratum_total.entries.clone()));
            }
            stratum_total.clear();
        }
        PartialSums { products: halves.finish(), ..sums }
    }

    /// The entries of all the score blocks sorted by unit, and where each unit's begin.
    fn entries_by_unit(
        &self,
        score_blocks: &[ScoreBlock],
        rows: &[Rows],
        units: &Range<usize>,
    ) -> (Vec<usize>, Vec<(u32, f64)>) {
        let place = |row: usize| self.units.values[row] as usize - units.start;
        let mut starts = vec![0; units.len() + 1];
        for (score_block, rows) in score_blocks.iter().zip(rows) {
            let count = score_block.scores.entries_per_row();
            rows.all_blocks()
                .for_each(|block| block.for_each(|_, row| starts[place(row) + 1] += count));
        }
        (0..units.len()).for_each(|unit| starts[unit + 1] += starts[unit]);
        let (mut next, mut entries) = (starts.clone(), vec![(0, 0.0); starts[units.len()]]);
        for (score_block, rows) in score_blocks.iter().zip(rows) {
            let mut reader = score_block.reader();
            for block in rows.all_blocks() {
                let read = reader.read(block);
                block.for_each(|k, row| {
                    let next = &mut next[place(row)];
                    for (entry, own) in entries[*next..].iter_mut().zip(read) {
                        *entry = (own.columns[k], own.values[k]);
                    }
                    *next += read.len();
                });
            }
        }
        (starts, entries)
    }
}
