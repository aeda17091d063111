//! The variance that one stage of stratified sampling adds to a vector of totals.

use std::ops::Range;

use arrow_buffer::ScalarBuffer;
use ndarray::{Axis, s};

use super::products::{HalfProducts, SparseTotal};
use super::{Products, ScoreBlock, cell_totals, width};
use crate::Result;
use crate::data::{Codes, Rows};
use crate::memory::require_room;
use crate::parallel::{Executor, Merge};

/// Up to this many numbers, unit totals are held as a dense table.
const DENSE_CELLS: usize = 1 << 21;
/// Otherwise units are taken in runs with about this many entries.
const ENTRIES_PER_RUN: usize = 1 << 19;
/// The other routes subtract sums of squares, so a smaller share of them is rounding error.
const ROUNDING: f64 = 1e-13;

pub struct Stage {
    /// Units are numbered stratum by stratum.
    pub units: Codes,
    /// Each stratum's first unit, and then the number of units.
    pub starts: ScalarBuffer<u32>,
    /// What multiplies each stratum's sum of squared deviations.
    pub multipliers: ScalarBuffer<f64>,
}

/// What a run of units adds. A stratum that runs over its edge is finished after the merge.
pub(super) struct Run {
    pub products: Products,
    /// The diagonal before stratum means were removed.
    pub squares: Vec<f64>,
    pub open_strata: Vec<(usize, Vec<(u32, f64)>)>,
}

impl Run {
    pub fn new(width: usize, lead: usize) -> Self {
        Self {
            products: Products::zeros(width, lead),
            squares: vec![0.0; width],
            open_strata: Vec::new(),
        }
    }
}

impl Merge for Run {
    fn merge(&mut self, later: Self) {
        self.products.merge(later.products);
        self.squares.merge(later.squares);
        self.open_strata.extend(later.open_strata);
    }
}

impl Stage {
    pub(super) fn units_of(&self, stratum: usize) -> Range<usize> {
        self.starts[stratum] as usize..self.starts[stratum + 1] as usize
    }

    pub(super) fn stratum_of(&self, unit: usize) -> usize {
        self.starts.partition_point(|&start| start as usize <= unit) - 1
    }

    /// Σₕ mₕ Σⱼ (tₕⱼ − t̄ₕ)(tₕⱼ − t̄ₕ)′, where a unit with no rows in the score blocks has a zero total.
    pub fn covariance(
        &self,
        score_blocks: &[ScoreBlock],
        lead: usize,
        executor: Executor,
    ) -> Result<Products> {
        // Each thread has a matrix, and the total has another.
        require_room(&[width(score_blocks), width(score_blocks) - lead, executor.threads() + 1])?;
        if self.units.count.saturating_mul(width(score_blocks)) <= DENSE_CELLS {
            self.dense_covariance(score_blocks, lead, executor)
        } else if score_blocks.iter().any(|score_block| score_block.scores.adder().is_some()) {
            Ok(self.finish(self.banded_runs(score_blocks, lead, executor)?))
        } else {
            Ok(self.finish(self.sparse_runs(score_blocks, lead, ENTRIES_PER_RUN, executor)?))
        }
    }

    fn dense_covariance(
        &self,
        score_blocks: &[ScoreBlock],
        lead: usize,
        executor: Executor,
    ) -> Result<Products> {
        let units = &self.units.values[..];
        let mut totals =
            cell_totals(score_blocks, self.units.count, |row| units[row] as usize, executor)?;
        for (stratum, multiplier) in self.multipliers.iter().enumerate() {
            let mut totals = totals.slice_mut(s![self.units_of(stratum), ..]);
            let mean = totals.sum_axis(Axis(0)) / totals.nrows() as f64;
            let root = multiplier.sqrt();
            totals.zip_mut_with(&mean, |total, mean| *total = (*total - mean) * root);
        }
        let runs = totals.axis_chunks_iter(Axis(0), 4096);
        executor.reduce(runs, |totals| Products::of_rows(totals, lead))
    }

    fn sparse_runs(
        &self,
        score_blocks: &[ScoreBlock],
        lead: usize,
        entries_per_run: usize,
        executor: Executor,
    ) -> Result<Run> {
        let (width, units) = (width(score_blocks), &self.units.values[..]);
        let entries: usize =
            score_blocks.iter().map(|p| p.rows.len() * p.scores.entries_per_row()).sum();
        let wanted = entries.div_ceil(entries_per_run.max(width * (width - lead))).max(1);
        let length = self.units.count.div_ceil(wanted);
        let count = self.units.count.div_ceil(length);
        let buckets = executor.map(score_blocks.iter(), |score_block| {
            (count > 1).then(|| {
                score_block.rows.bucketed(count, |row| (units[row] / length as u32) as usize)
            })
        })?;
        executor.reduce(0..count, |run| {
            let rows =
                score_blocks.iter().zip(&buckets).map(|(score_block, buckets)| match buckets {
                    Some(buckets) => buckets.get(run),
                    None => score_block.rows.clone(),
                });
            let units = run * length..self.units.count.min((run + 1) * length);
            self.run(score_blocks, &rows.collect::<Vec<_>>(), units, lead)
        })
    }

    fn finish(&self, mut all: Run) -> Products {
        let mut total = SparseTotal::new(all.squares.len());
        let mut halves = HalfProducts::new(all.products);
        for parts in all.open_strata.chunk_by(|a, b| a.0 == b.0) {
            parts.iter().for_each(|(_, entries)| total.add(entries));
            self.remove_mean(parts[0].0, &total, &mut halves);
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

    fn remove_mean(&self, stratum: usize, total: &SparseTotal, products: &mut HalfProducts) {
        let scale = -self.multipliers[stratum] / self.units_of(stratum).len() as f64;
        products.add(scale, &total.entries);
    }

    fn run(
        &self,
        score_blocks: &[ScoreBlock],
        rows: &[Rows],
        units: Range<usize>,
        lead: usize,
    ) -> Run {
        let (starts, entries) = self.entries_by_unit(score_blocks, rows, &units);
        let width = width(score_blocks);
        let mut run = Run::new(width, lead);
        let mut halves = HalfProducts::new(run.products);
        let mut unit_total = SparseTotal::new(width);
        let mut stratum_total = SparseTotal::new(width);
        for stratum in self.stratum_of(units.start)..=self.stratum_of(units.end - 1) {
            let (whole, multiplier) = (self.units_of(stratum), self.multipliers[stratum]);
            let inside = whole.start.max(units.start)..whole.end.min(units.end);
            for unit in inside.clone().map(|unit| unit - units.start) {
                unit_total.add(&entries[starts[unit]..starts[unit + 1]]);
                halves.add(multiplier, &unit_total.entries);
                for &(column, value) in &unit_total.entries {
                    run.squares[column as usize] += multiplier * value * value;
                }
                stratum_total.add(&unit_total.entries);
                unit_total.clear();
            }
            if inside == whole {
                self.remove_mean(stratum, &stratum_total, &mut halves);
            } else {
                run.open_strata.push((stratum, stratum_total.entries.clone()));
            }
            stratum_total.clear();
        }
        Run { products: halves.finish(), ..run }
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
            let slots = score_block.scores.entries_per_row();
            rows.all_blocks()
                .for_each(|block| block.for_each(|_, row| starts[place(row) + 1] += slots));
        }
        (0..units.len()).for_each(|unit| starts[unit + 1] += starts[unit]);
        let (mut next, mut entries) = (starts.clone(), vec![(0, 0.0); starts[units.len()]]);
        for (score_block, rows) in score_blocks.iter().zip(rows) {
            let mut reader = score_block.reader();
            for block in rows.all_blocks() {
                let slots = reader.read(block);
                block.for_each(|k, row| {
                    let next = &mut next[place(row)];
                    for (entry, slot) in entries[*next..].iter_mut().zip(slots) {
                        *entry = (slot.columns[k], slot.values[k]);
                    }
                    *next += slots.len();
                });
            }
        }
        (starts, entries)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::super::{Filler, Scores};
    use super::*;

    struct Scattered;

    impl Scores for Scattered {
        fn width(&self) -> usize {
            5
        }

        fn entries_per_row(&self) -> usize {
            2
        }

        fn filler(&self, offset: u32) -> Filler<'_> {
            Box::new(move |block, slots| {
                for (step, slot) in (1..).zip(slots) {
                    block.for_each(|k, row| {
                        slot.columns[k] = offset + (row * step / 3 % 5) as u32;
                        slot.values[k] = ((row * step) as f64).sin();
                    });
                }
            })
        }
    }

    #[test]
    fn all_routes_agree() {
        let units = Codes { values: (0..900).map(|row| row * 7 % 40).collect(), count: 40 };
        let stage = Stage {
            units,
            starts: vec![0, 2, 31, 40].into(),
            multipliers: vec![2.0, 1.1, 0.4].into(),
        };
        let score_block =
            |rows, offset| ScoreBlock { scores: Arc::new(Scattered), rows, weights: None, offset };
        let score_blocks = [
            score_block(Rows::All(900), 0),
            score_block(Rows::Picked((0..300).map(|k| 3 * k).collect()), 3),
        ];
        let executor = Executor::uninterruptible(2);
        for (lead, entries_per_run) in [(0, 200), (3, 200), (8, 100_000)] {
            let dense = stage.dense_covariance(&score_blocks, lead, executor).unwrap();
            let sparse = stage.sparse_runs(&score_blocks, lead, entries_per_run, executor);
            for runs in [sparse, stage.banded_runs(&score_blocks, lead, executor)] {
                let other = stage.finish(runs.unwrap());
                let diagonal = other.diagonal - &dense.diagonal;
                let border = other.border - &dense.border;
                assert!(diagonal.iter().chain(&border).all(|gap| gap.abs() < 1e-10));
            }
        }
    }
}
