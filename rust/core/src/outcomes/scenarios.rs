//! A model's means under several sets of coefficients at once, one set to a vector lane.
//!
//! Setting a factor to each of its levels in turn is such a change of coefficients, so all of a
//! factor's predictive margins take one pass.

use multiversion::multiversion;
use ndarray::{Array2, Array4, ArrayView3, Axis, s};

use super::Mapping;
use super::mapping::{Buffer, EMPTY, Means, flat_mut};
use crate::Result;
use crate::data::{Block, Column, Rows};
use crate::design::{Filler, LaneReader, Replicates, Scores};
use crate::memory::zeros;
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, vectorise_within_rows};
use crate::terms::{LANES, Lanes, Matrix, RUN, Tile};

pub struct Scenarios {
    matrix: Matrix,
    mapping: Mapping,
    offset: Option<Column>,
    /// Multiplies every mean of a row.
    factor: Option<Column>,
    count: usize,
    /// By predictor, set of lanes and feature.
    effects: Vec<Vec<Vec<Lanes>>>,
}

struct Workspace<'a> {
    scenarios: &'a Scenarios,
    tile: Tile,
    offset: Strip,
    /// The factor, times any weights.
    scale: Strip,
    rows: Means,
}

impl Workspace<'_> {
    fn load(&mut self, block: Block, weights: Option<&Column>) {
        self.scenarios.matrix.load(block, &mut self.tile);
        if let Some(offset) = &self.scenarios.offset {
            offset.read(block, &mut self.offset.0);
        }
        self.scale.fill(1.0);
        for column in self.scenarios.factor.iter().chain(weights) {
            let mut values = Strip::ZERO;
            column.read(block, &mut values.0);
            self.scale.iter_mut().zip(&values.0).for_each(|(scale, value)| *scale *= value);
        }
    }

    #[inline(always)]
    fn compute(&mut self, set: usize, first: usize, len: usize) {
        for (eta, effects) in self.rows.eta.iter_mut().zip(&self.scenarios.effects) {
            self.scenarios.matrix.predict_lanes(&self.tile, first, &effects[set], eta);
            if self.scenarios.offset.is_some() {
                Lanes::add_by_row(eta, &self.offset[first..]);
            }
        }
        self.rows.compute(len * LANES);
    }
}

impl Scenarios {
    /// `coefficients` are by scenario, predictor and working column.
    pub fn new(
        matrix: Matrix,
        mapping: Mapping,
        offset: Option<Column>,
        factor: Option<Column>,
        coefficients: ArrayView3<f64>,
    ) -> Self {
        let effects = coefficients.axis_iter(Axis(1)).map(|own| matrix.lane_effects(own)).collect();
        Self { matrix, mapping, offset, factor, count: coefficients.len_of(Axis(0)), effects }
    }

    fn workspace(&self) -> Workspace<'_> {
        Workspace {
            scenarios: self,
            tile: self.matrix.tile(),
            offset: Strip::ZERO,
            scale: Strip::ZERO,
            rows: Means::new(self.mapping),
        }
    }

    /// Weighted totals of the means by scenario and mean, and their derivatives by predictor and
    /// working column.
    pub fn totals(
        &self,
        rows: &Rows,
        weights: &Column,
        executor: Executor,
    ) -> Result<(Array2<f64>, Array4<f64>)> {
        let means = self.mapping.means();
        let predictors = self.mapping.predictors();
        let features = self.matrix.features();
        let (sets, per_set) = (self.count.div_ceil(LANES), means * (1 + predictors * features));
        let sums = executor.summarise(rows, sets * per_set * LANES, |blocks| {
            let (mut sums, mut work) = (vec![Lanes::ZERO; sets * per_set], self.workspace());
            for block in blocks {
                work.load(block, Some(weights));
                for (set, sums) in sums.chunks_exact_mut(per_set).enumerate() {
                    add_totals(&mut work, set, block.len(), sums);
                }
            }
            sums
        })?;
        let totals = Array2::from_shape_fn((self.count, means), |(k, mean)| {
            sums[k / LANES * per_set + mean][k % LANES]
        });
        let mut slopes = zeros((self.count, means, predictors, self.matrix.width()))?;
        for table in 0..means * predictors {
            let own = sums
                .chunks_exact(per_set)
                .flat_map(|sums| &sums[means + table * features..][..features]);
            let collapsed =
                self.matrix.collapse_lanes(&own.copied().collect::<Vec<_>>(), self.count);
            slopes.slice_mut(s![.., table / predictors, table % predictors, ..]).assign(&collapsed);
        }
        Ok((totals, slopes))
    }

    /// Totals of the means by scenario and mean, where scenario k has the weights of `chosen[k]`.
    pub fn replicate_totals(
        &self,
        rows: &Rows,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<Array2<f64>> {
        let means = self.mapping.means();
        let (sums, _) = replicates.summarise(rows, chosen, means, executor, || {
            let mut work = self.workspace();
            move |block, lanes: &mut LaneReader, sums: &mut [Lanes]| {
                if lanes.set() == 0 {
                    work.load(block, None);
                }
                add_replicate_totals(&mut work, lanes, sums);
            }
        })?;
        Ok(Array2::from_shape_fn((chosen.len(), means), |(k, mean)| {
            sums[k / LANES * means + mean][k % LANES]
        }))
    }
}

#[inline(always)]
fn add_rows(values: &[Lanes], scales: &[f64], sum: &mut Lanes) {
    let mut total = *sum;
    for (values, &scale) in values.iter().zip(scales) {
        vectorise_within_rows();
        total.add_scaled(scale, values);
    }
    *sum = total;
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_totals(work: &mut Workspace, set: usize, rows: usize, sums: &mut [Lanes]) {
    let (matrix, mapping) = (&work.scenarios.matrix, work.scenarios.mapping);
    let (totals, tables) = sums.split_at_mut(mapping.means());
    let mut slopes: Buffer = EMPTY;
    for first in (0..rows).step_by(RUN) {
        let len = RUN.min(rows - first);
        work.compute(set, first, len);
        let scales = &work.scale[first..first + len];
        work.rows
            .means
            .iter()
            .zip(&mut *totals)
            .for_each(|(means, total)| add_rows(means, scales, total));
        for (table, sums) in tables.chunks_exact_mut(matrix.features()).enumerate() {
            work.rows.slope(
                table / mapping.predictors(),
                table % mapping.predictors(),
                &mut slopes,
            );
            for (slopes, &scale) in slopes.iter_mut().zip(scales) {
                vectorise_within_rows();
                *slopes = Vector(std::array::from_fn(|lane| slopes[lane] * scale));
            }
            matrix.accumulate_lanes(&work.tile, first, &slopes[..len], sums);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_replicate_totals(work: &mut Workspace, lanes: &mut LaneReader, sums: &mut [Lanes]) {
    let set = lanes.set();
    for first in lanes.runs() {
        let weights = lanes.run(first);
        work.compute(set, first, weights.len());
        for (means, sum) in work.rows.means.iter_mut().zip(&mut *sums) {
            flat_mut(means)
                .iter_mut()
                .zip(Lanes::flatten(weights))
                .for_each(|(mean, weight)| *mean *= weight);
            add_rows(&means[..weights.len()], &work.scale[first..], sum);
        }
    }
}

/// Each row's means, for each scenario in turn.
impl Scores for Scenarios {
    fn width(&self) -> usize {
        self.count * self.mapping.means()
    }

    fn entries_per_row(&self) -> usize {
        self.width()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut work, means) = (self.workspace(), self.mapping.means());
        Box::new(move |block, slots| {
            work.load(block, None);
            (offset..).zip(&mut *slots).for_each(|(column, slot)| slot.columns.fill(column));
            for (set, slots) in slots.chunks_mut(LANES * means).enumerate() {
                for first in (0..block.len()).step_by(RUN) {
                    compute(&mut work, set, first, RUN.min(block.len() - first));
                    for (place, slot) in slots.iter_mut().enumerate() {
                        let rows = work.rows.means[place % means].iter().zip(&work.scale[first..]);
                        let lane = place / means;
                        slot.values[first..]
                            .iter_mut()
                            .zip(rows)
                            .for_each(|(out, (row, scale))| *out = row[lane] * scale);
                    }
                }
            }
        })
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn compute(work: &mut Workspace, set: usize, first: usize, len: usize) {
    work.compute(set, first, len);
}
