//! A stage's covariance for scores that are wide and dense, such as those of a curve. Units are
//! taken a few at a time, so that their totals stay in the cache.

use multiversion::multiversion;
use ndarray::{ArrayView2, s};

use super::stage::PartialSums;
use super::{ScoreBlock, Stage, width};
use crate::Result;
use crate::data::{BLOCK, Buckets};
use crate::parallel::Executor;
use crate::simd::{VECTOR, Vector};

/// The totals of a tile with this many units, each some hundreds wide, fit the second-level cache.
const UNITS_AT_ONCE: usize = 64;
/// A small domain touches few units, so its tiles may be up to this many times as long.
const MOST_STRETCH: usize = 16;
/// Each task has a matrix of its own to merge.
const MOST_TASKS: usize = 16;
const UNTOUCHED: usize = usize::MAX;

impl Stage {
    pub(super) fn banded_sums(
        &self,
        score_blocks: &[ScoreBlock],
        leading: usize,
        executor: Executor,
    ) -> Result<PartialSums> {
        let rows: usize =
            score_blocks.iter().map(|score_block| score_block.rows.len()).max().unwrap_or(0);
        let length = (UNITS_AT_ONCE * self.units.count.div_ceil(rows.max(1)).min(MOST_STRETCH))
            .next_power_of_two();
        let (tiles, shift) = (self.units.count.div_ceil(length), length.trailing_zeros());
        let buckets = executor.map(score_blocks.iter(), |score_block| {
            score_block.rows.bucketed(tiles, |row| (self.units.values[row] >> shift) as usize)
        })?;
        let per_task = tiles.div_ceil(MOST_TASKS);
        executor.reduce((0..tiles).step_by(per_task), |first| {
            let tiles =
                (first..tiles.min(first + per_task)).take_while(|_| executor.check().is_ok());
            self.sums_of_tiles(score_blocks, &buckets, tiles, length, leading)
        })
    }

    fn sums_of_tiles(
        &self,
        score_blocks: &[ScoreBlock],
        buckets: &[Buckets],
        tiles: impl Iterator<Item = usize>,
        length: usize,
        leading: usize,
    ) -> PartialSums {
        // Each unit's totals start on a cache line.
        let (width, stride) = (width(score_blocks), width(score_blocks).next_multiple_of(VECTOR));
        let mut sums = PartialSums::new(width, leading);
        let mut readers = Vec::from_iter(score_blocks.iter().map(ScoreBlock::reader));
        let (mut totals, mut places, mut starts) =
            (Vec::new(), vec![UNTOUCHED; length], [0; BLOCK]);
        let (mut stratum, mut stratum_total) = (None, vec![0.0; width]);
        let close = |stratum: Option<usize>, total: &mut [f64], sums: &mut PartialSums| {
            let entries = (0..).zip(total.iter_mut().map(std::mem::take));
            let entries: Vec<_> = entries.filter(|entry| entry.1 != 0.0).collect();
            sums.open_strata.extend(stratum.map(|stratum| (stratum, entries)));
        };
        for tile in tiles {
            totals.clear();
            for (reader, buckets) in readers.iter_mut().zip(buckets) {
                for block in buckets.get(tile).all_blocks() {
                    block.for_each(|k, row| {
                        let place = &mut places[self.units.values[row] as usize % length];
                        if *place == UNTOUCHED {
                            *place = totals.len() * VECTOR;
                            totals.resize((*place + stride) / VECTOR, Vector::<VECTOR>::ZERO);
                        }
                        starts[k] = *place;
                    });
                    reader.add_to(block, &starts[..block.len()], Vector::flatten_mut(&mut totals));
                }
            }
            let totals = Vector::flatten_mut(&mut totals);
            for (unit, place) in
                (tile * length..).zip(&mut places).filter(|(_, place)| **place != UNTOUCHED)
            {
                let own = self.strata.of_unit(unit);
                if stratum != Some(own) {
                    close(stratum.replace(own), &mut stratum_total, &mut sums);
                }
                let total = &mut totals[std::mem::replace(place, UNTOUCHED)..][..width];
                let root = self.strata.scales(own).unit.sqrt();
                absorb(total, root, &mut stratum_total, &mut sums.squares);
            }
            let totals = ArrayView2::from_shape((totals.len() / stride, stride), &*totals);
            sums.products.add_half_columns(totals.expect("whole rows").slice(s![.., ..width]));
        }
        close(stratum, &mut stratum_total, &mut sums);
        sums.products.diagonal.assign(&ndarray::aview1(&sums.squares[..leading]));
        sums
    }
}

/// Adds a unit's total to its stratum's, and scales it for the sums of squares.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn absorb(total: &mut [f64], scale: f64, stratum_total: &mut [f64], squares: &mut [f64]) {
    for ((value, sum), square) in total.iter_mut().zip(stratum_total).zip(squares) {
        *sum += *value;
        *value *= scale;
        *square += *value * *value;
    }
}
