//! Rows sorted once, for statistics that depend on their order under any number of weights.
//!
//! A step is one distinct value in one group. Weights are read in the rows' own order and added to
//! their steps, so all groups share the pass. Replicates are vector lanes, and share its cache misses.

use arrow_buffer::ScalarBuffer;
use multiversion::multiversion;
use ndarray::{Array2, Array3, ArrayViewMut3, Axis};

use super::inequality::{Curve, Summary};
use crate::Result;
use crate::data::{Codes, Column, Number, Rows};
use crate::design::Replicates;
use crate::memory::{require_room, zeros};
use crate::parallel::Executor;
use crate::simd::{VECTOR, prefetch, vectorise_within_rows};
use crate::terms::LANES;

/// Threads each take a table of steps by lanes, unless together those would pass these 1 GB.
const MOST_CELLS: usize = 1 << 27;
/// Enough rows to hide a fetch from memory.
const AHEAD: usize = 16;

pub struct Steps {
    pub rows: Rows,
    /// The step of each of those rows.
    pub places: ScalarBuffer<u32>,
    /// Increasing within each group.
    pub values: ScalarBuffer<f64>,
    /// Each group's first step, and then their number.
    pub starts: ScalarBuffer<u32>,
}

impl Steps {
    /// The values and the groups must be known in `rows`.
    pub fn new(
        values: &Column,
        rows: Rows,
        groups: Option<&Codes>,
        executor: Executor,
    ) -> Result<Self> {
        require_room(&[rows.len(), 5])?;
        let own = values.at(&rows);
        // One integer sorts by group, then by value, and says where it came from.
        let mut keys = Vec::from_iter(own.iter().enumerate().map(|(position, value)| {
            let group = groups.map_or(0, |groups| groups.values[rows.get(position)]);
            u128::from(group) << 96 | u128::from(value.key()) << 32 | position as u128
        }));
        executor.sort(&mut keys)?;

        let (mut places, mut values) = (vec![0; rows.len()], Vec::new());
        let mut starts = vec![0; groups.map_or(1, |groups| groups.count) + 1];
        for tied in keys.chunk_by(|a, b| a >> 32 == b >> 32) {
            tied.iter().for_each(|&key| places[key as u32 as usize] = values.len() as u32);
            values.push(own[tied[0] as u32 as usize]);
            starts[(tied[0] >> 96) as usize + 1] += 1;
        }
        (1..starts.len()).for_each(|group| starts[group] += starts[group - 1]);
        Ok(Self { rows, places: places.into(), values: values.into(), starts: starts.into() })
    }

    /// By group and estimate.
    pub fn summarise(&self, summary: &Summary, weights: &Column) -> Result<Array2<f64>> {
        let mut found = zeros((1, self.starts.len() - 1, summary.width()))?;
        self.write(summary, &self.weigh(weights), 0, found.view_mut());
        Ok(found.remove_axis(Axis(0)))
    }

    /// By replicate, group and estimate.
    pub fn replicate(
        &self,
        summary: &Summary,
        replicates: &Replicates,
        executor: Executor,
    ) -> Result<Array3<f64>> {
        let (count, cells) = (replicates.count(), self.values.len() * LANES);
        let tables = executor.threads().min(count.div_ceil(LANES));
        let (tables, executor) =
            if tables * cells > MOST_CELLS { (1, executor.serial()) } else { (tables, executor) };
        require_room(&[tables, cells])?;
        let mut found = zeros((count, self.starts.len() - 1, summary.width()))?;
        executor.map(found.axis_chunks_iter_mut(Axis(0), LANES).enumerate(), |(set, found)| {
            summarise_lanes(self, summary, replicates, set * LANES, found)
        })?;
        Ok(found)
    }

    /// For each of the rows, what `by_step` appends for its step.
    pub fn by_row(&self, weights: &Column, by_step: impl Fn(&Curve<1>, &mut Vec<f64>)) -> Vec<f64> {
        let (weights, mut found) = (self.weigh(weights), Vec::new());
        (0..self.starts.len() - 1)
            .for_each(|group| by_step(&self.curve(group, &weights), &mut found));
        self.places.iter().map(|&place| found[place as usize]).collect()
    }

    fn weigh(&self, weights: &Column) -> Vec<[f64; 1]> {
        let mut totals = vec![[0.0]; self.values.len()];
        for (&place, weight) in self.places.iter().zip(weights.at(&self.rows)) {
            totals[place as usize][0] += weight;
        }
        totals
    }

    fn curve<'a, const N: usize>(&'a self, group: usize, weights: &'a [[f64; N]]) -> Curve<'a, N> {
        let own = self.starts[group] as usize..self.starts[group + 1] as usize;
        // The most by which a sum over the rows can be rounded.
        let rounding = self.rows.len() as f64 * f64::EPSILON;
        Curve { values: &self.values[own.clone()], weights: &weights[own], rounding }
    }

    /// The lanes are the sets of weights from `first`. Any beyond those of `found` are junk.
    #[inline(always)]
    fn write<const N: usize>(
        &self,
        summary: &Summary,
        weights: &[[f64; N]],
        first: usize,
        mut found: ArrayViewMut3<f64>,
    ) {
        let mut by_lane = vec![[0.0; N]; summary.width()];
        for (group, mut found) in found.axis_iter_mut(Axis(1)).enumerate() {
            summary.write(&self.curve(group, weights), first, &mut by_lane);
            found.indexed_iter_mut().for_each(|((lane, k), out)| *out = by_lane[k][lane]);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn summarise_lanes(
    steps: &Steps,
    summary: &Summary,
    replicates: &Replicates,
    first: usize,
    found: ArrayViewMut3<f64>,
) {
    // Plain zeros come from the system without being written. The table starts on a cache line.
    let mut room = vec![0.0; steps.values.len() * LANES + VECTOR];
    let start = room.as_ptr().align_offset(size_of::<[f64; VECTOR]>());
    let table = room[start..].as_chunks_mut::<LANES>().0;
    let (chosen, mut position) = (Vec::from_iter(first..first + found.dim().0), 0);
    replicates.for_each_run(
        &steps.rows,
        &chosen,
        #[inline(always)]
        |run| {
            for weights in run {
                vectorise_within_rows();
                if let Some(&later) = steps.places.get(position + AHEAD) {
                    prefetch(&table[later as usize]);
                }
                let sums = &mut table[steps.places[position] as usize];
                *sums = std::array::from_fn(|lane| sums[lane] + weights[lane]);
                position += 1;
            }
        },
    );
    steps.write(summary, table, first, found);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ties_share_a_step_within_their_group() {
        let values = Column::from(vec![3.0, -0.0, f64::NAN, 3.0, 0.0, -2.0, 3.0]);
        let groups = Codes { values: vec![2, 0, 0, 0, 0, 2, 2].into(), count: 3 };
        let rows = Rows::Picked(vec![0, 1, 3, 4, 5, 6].into());
        let steps = Steps::new(&values, rows, Some(&groups), Executor::uninterruptible(1)).unwrap();
        assert_eq!(steps.values[..], [0.0, 3.0, -2.0, 3.0]);
        assert_eq!(steps.starts[..], [0, 2, 2, 4]);
        let ranks = steps.by_row(&vec![1.0, 1.0, 9.0, 2.0, 1.0, 2.0, 1.0].into(), Curve::mid_ranks);
        assert_eq!(ranks, [0.75, 0.25, 0.75, 0.25, 0.25, 0.75]);
    }

    #[test]
    fn rounding_does_not_move_a_median_that_splits_the_weight_exactly() {
        let rows = 200_000;
        let values = Vec::from_iter((0..rows).map(|row| (row * 7919 % 1000) as f64));
        let (weights, executor) = (vec![0.1; rows].into(), Executor::uninterruptible(3));
        let steps = Steps::new(&values.into(), Rows::All(rows), None, executor).unwrap();
        let median = Summary::Quantiles(vec![0.5].into());
        assert_eq!(steps.summarise(&median, &weights).unwrap()[[0, 0]], 499.0);
    }
}
