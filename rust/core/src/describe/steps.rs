//! Rows sorted once, for statistics that depend on their order under any number of weights.
//!
//! A step is one distinct value in one group. Each set of weights is read in the rows' own order
//! and added to its steps, so all groups share the pass and no replicate is copied or sorted.

use arrow_buffer::ScalarBuffer;
use ndarray::Array3;

use super::inequality::{Curve, Summary};
use crate::Result;
use crate::data::{Codes, Column, Number, Rows};
use crate::design::Weights;
use crate::memory::{require_room, zeros};
use crate::parallel::Executor;
use crate::simd::Strip;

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

    /// By set of weights, group and estimate.
    pub fn summarise(
        &self,
        summary: &Summary,
        sets: &[Weights],
        executor: Executor,
    ) -> Result<Array3<f64>> {
        require_room(&[self.values.len(), executor.threads().min(sets.len())])?;
        let mut found = zeros((sets.len(), self.starts.len() - 1, summary.width()))?;
        executor.map(found.outer_iter_mut().enumerate(), |(set, mut found)| {
            let weights = self.weigh(sets[set]);
            for (curve, mut out) in self.curves(&weights).zip(found.outer_iter_mut()) {
                summary.write(&curve, set, out.as_slice_mut().expect("standard layout"));
            }
        })?;
        Ok(found)
    }

    /// For each of the rows, what `by_step` appends for its step.
    pub fn by_row(&self, weights: &Column, by_step: impl Fn(&Curve, &mut Vec<f64>)) -> Vec<f64> {
        let (weights, mut found) = (self.weigh(Weights::Main(weights)), Vec::new());
        self.curves(&weights).for_each(|curve| by_step(&curve, &mut found));
        self.places.iter().map(|&place| found[place as usize]).collect()
    }

    fn weigh(&self, weights: Weights) -> Vec<f64> {
        let mut totals = vec![0.0; self.values.len()];
        let (mut read, mut own, mut places) = (weights.reader(), Strip::ZERO, &self.places[..]);
        for block in self.rows.all_blocks() {
            read(block, &mut own);
            let places = places.split_off(..block.len()).expect("a place for each row");
            places.iter().zip(&own.0).for_each(|(&place, w)| totals[place as usize] += w);
        }
        totals
    }

    fn curves<'a>(&'a self, weights: &'a [f64]) -> impl Iterator<Item = Curve<'a>> {
        // The most by which a sum over the rows can be rounded.
        let rounding = self.rows.len() as f64 * f64::EPSILON;
        self.starts.windows(2).map(move |ends| {
            let own = ends[0] as usize..ends[1] as usize;
            Curve { values: &self.values[own.clone()], weights: &weights[own], rounding }
        })
    }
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
        let found = steps.summarise(&median, &[Weights::Main(&weights)], executor).unwrap();
        assert_eq!(found[[0, 0, 0]], 499.0);
    }
}
