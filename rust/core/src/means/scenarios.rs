//! A model's means under several sets of coefficients at once, one set to a vector lane.
//!
//! Setting a factor to each of its levels in turn is such a change of coefficients, so all of a
//! factor's predictive margins take one pass.

use multiversion::multiversion;
use ndarray::{Array2, Array4, ArrayView3, Axis, s};

use super::Mapping;
use super::mapping::Means;
use crate::Result;
use crate::data::{Block, Column, Rows};
use crate::design::{Filler, LaneReader, Replicates, Scores};
use crate::memory::zeros;
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, vectorise_within_rows};
use crate::terms::{Buffer, EMPTY, LANES, Lanes, Matrix, RUN, Tile, flat_mut};

/// With twice the mapping's predictors, the second half are the derivatives of the first by some
/// variable, and "means" below stands for the means' derivatives by it.
pub struct Scenarios {
    matrix: Matrix,
    mapping: Mapping,
    /// For each half of the predictors.
    offsets: Vec<Option<Column>>,
    count: usize,
    /// By predictor, set of lanes and feature.
    effects: Vec<Vec<Vec<Lanes>>>,
}

struct Workspace<'a> {
    scenarios: &'a Scenarios,
    tile: Tile,
    offsets: [Strip; 2],
    rows: Means,
    /// The second half of the predictors, and the means' derivatives; or nothing.
    tangents: Vec<Buffer>,
    rates: Vec<Buffer>,
}

impl Workspace<'_> {
    fn load(&mut self, block: Block) {
        self.scenarios.matrix.load(block, &mut self.tile);
        for (column, out) in self.scenarios.offsets.iter().zip(&mut self.offsets) {
            column.iter().for_each(|column| column.read(block, &mut out.0));
        }
    }

    #[inline(always)]
    fn compute(&mut self, set: usize, first: usize, len: usize) {
        let (Scenarios { matrix, offsets, effects, .. }, half) =
            (self.scenarios, self.rows.eta.len());
        for (k, eta) in self.rows.eta.iter_mut().chain(&mut self.tangents).enumerate() {
            matrix.predict_lanes(&self.tile, first, &effects[k][set], eta);
            if offsets[k / half].is_some() {
                Lanes::add_by_row(eta, &self.offsets[k / half][first..]);
            }
        }
        self.rows.compute(len * LANES);
        self.rows.rates(&self.tangents, &mut self.rates);
    }

    #[inline(always)]
    fn means(&mut self) -> &mut [Buffer] {
        if self.rates.is_empty() { &mut self.rows.means } else { &mut self.rates }
    }

    #[inline(always)]
    fn slope(&self, mean: usize, predictor: usize, out: &mut Buffer) {
        match self.tangents.get(predictor) {
            Some(tangent) => self.rows.rate_slope(&self.rates, mean, predictor, tangent, out),
            None => self.rows.slope(mean, predictor - self.tangents.len(), out),
        }
    }
}

impl Scenarios {
    /// `coefficients` are by scenario, predictor and working column.
    pub fn new(
        matrix: Matrix,
        mapping: Mapping,
        offsets: Vec<Option<Column>>,
        coefficients: ArrayView3<f64>,
    ) -> Self {
        let effects = coefficients.axis_iter(Axis(1)).map(|own| matrix.lane_effects(own)).collect();
        Self { matrix, mapping, offsets, count: coefficients.len_of(Axis(0)), effects }
    }

    fn workspace(&self) -> Workspace<'_> {
        let tangents = self.effects.len() - self.mapping.predictors();
        Workspace {
            scenarios: self,
            tile: self.matrix.tile(),
            offsets: [Strip::ZERO; 2],
            rows: Means::new(self.mapping),
            tangents: vec![EMPTY; tangents],
            rates: vec![EMPTY; if tangents > 0 { self.mapping.means() } else { 0 }],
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
        let predictors = self.effects.len();
        let features = self.matrix.features();
        let (sets, per_set) = (self.count.div_ceil(LANES), means * (1 + predictors * features));
        let sums = executor.summarise(rows, sets * per_set * LANES, |blocks| {
            let (mut sums, mut work) = (vec![Lanes::ZERO; sets * per_set], self.workspace());
            let mut own = Strip::ZERO;
            for block in blocks {
                work.load(block);
                weights.read(block, &mut own.0);
                for (set, sums) in sums.chunks_exact_mut(per_set).enumerate() {
                    add_totals(&mut work, set, &own[..block.len()], sums);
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
                    work.load(block);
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
fn add_totals(work: &mut Workspace, set: usize, weights: &[f64], sums: &mut [Lanes]) {
    let (matrix, mapping) = (&work.scenarios.matrix, work.scenarios.mapping);
    let (totals, tables) = sums.split_at_mut(mapping.means());
    let mut slopes: Buffer = EMPTY;
    let predictors = work.scenarios.effects.len();
    for (first, scales) in (0..).step_by(RUN).zip(weights.chunks(RUN)) {
        let len = scales.len();
        work.compute(set, first, len);
        work.means()
            .iter()
            .zip(&mut *totals)
            .for_each(|(means, total)| add_rows(means, scales, total));
        for (table, sums) in tables.chunks_exact_mut(matrix.features()).enumerate() {
            work.slope(table / predictors, table % predictors, &mut slopes);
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
        for (means, sum) in work.means().iter_mut().zip(&mut *sums) {
            flat_mut(means)
                .iter_mut()
                .zip(Lanes::flatten(weights))
                .for_each(|(mean, weight)| *mean *= weight);
            add_rows(&means[..weights.len()], &[1.0; RUN], sum);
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
            work.load(block);
            (offset..).zip(&mut *slots).for_each(|(column, slot)| slot.columns.fill(column));
            for (set, slots) in slots.chunks_mut(LANES * means).enumerate() {
                for first in (0..block.len()).step_by(RUN) {
                    compute(&mut work, set, first, RUN.min(block.len() - first));
                    for (place, slot) in slots.iter_mut().enumerate() {
                        let rows = work.means()[place % means].iter();
                        let lane = place / means;
                        slot.values[first..]
                            .iter_mut()
                            .zip(rows)
                            .for_each(|(out, row)| *out = row[lane]);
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
