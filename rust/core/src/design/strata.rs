//! The algebra that all of a stage's routes share. For unit totals tₕⱼ, with nₕ units in stratum h
//! that sum to Tₕ, the stage adds to a covariance
//!
//! ```text
//! Σₕ mₕ Σⱼ (tₕⱼ − t̄ₕ)(tₕⱼ − t̄ₕ)′  =  Σₕ (mₕ Σⱼ tₕⱼtₕⱼ′ − mₕ/nₕ · TₕTₕ′).
//! ```
//!
//! The left side is the more accurate, and the right needs only the totals that are not zero.

use std::ops::Range;

use arrow_buffer::ScalarBuffer;
use ndarray::{Array2, Axis, s};

use super::Products;
use crate::Result;
use crate::parallel::Executor;

/// Enough for a matrix product to reach its speed, and few enough to share among threads.
const UNITS_PER_TASK: usize = 4096;

pub struct Strata {
    /// Each stratum's first unit, and then the number of units.
    pub starts: ScalarBuffer<u32>,
    /// The mₕ.
    pub multipliers: ScalarBuffer<f64>,
}

/// On the right side, what multiplies the square of a unit's total, and of its stratum's.
pub(super) struct Scales {
    pub unit: f64,
    pub stratum: f64,
}

impl Strata {
    pub(super) fn count(&self) -> usize {
        self.multipliers.len()
    }

    pub(super) fn units(&self) -> usize {
        self.starts[self.count()] as usize
    }

    pub(super) fn units_of(&self, stratum: usize) -> Range<usize> {
        self.starts[stratum] as usize..self.starts[stratum + 1] as usize
    }

    pub(super) fn of_unit(&self, unit: usize) -> usize {
        self.starts.partition_point(|&start| start as usize <= unit) - 1
    }

    pub(super) fn of_each_unit(&self) -> Vec<u32> {
        let mut strata = vec![0; self.units()];
        (0..self.count()).for_each(|stratum| strata[self.units_of(stratum)].fill(stratum as u32));
        strata
    }

    pub(super) fn scales(&self, stratum: usize) -> Scales {
        let unit = self.multipliers[stratum];
        Scales { unit, stratum: -unit / self.units_of(stratum).len() as f64 }
    }

    /// The left side, from a row of `totals` for every unit.
    pub(super) fn between_units(
        &self,
        mut totals: Array2<f64>,
        leading: usize,
        executor: Executor,
    ) -> Result<Products> {
        for (stratum, multiplier) in self.multipliers.iter().enumerate() {
            let mut totals = totals.slice_mut(s![self.units_of(stratum), ..]);
            let mean = totals.sum_axis(Axis(0)) / totals.nrows() as f64;
            let root = multiplier.sqrt();
            totals.zip_mut_with(&mean, |total, mean| *total = (*total - mean) * root);
        }
        let tasks = totals.axis_chunks_iter(Axis(0), UNITS_PER_TASK);
        executor.reduce(tasks, |totals| Products::of_rows(totals, leading))
    }
}
