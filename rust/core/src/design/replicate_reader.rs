//! Reading a block's replicate weights, with their adjustments applied.

use multiversion::multiversion;
use ndarray::Axis;

use super::{Adjustment, Base, Replicates};
use crate::Result;
use crate::data::{Alike, BLOCK, Block, Column, Rows};
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, vectorise_within_rows};
use crate::terms::{LANES, Lanes, RUN, Tile};
use crate::transpose::transpose;

/// The weights of one fit.
#[derive(Clone, Copy)]
pub enum Weights<'a> {
    Main(&'a Column),
    Replicate(&'a Replicates, usize),
    /// Each row's least weight in any replicate, before adjustments.
    Least(&'a Replicates),
}

/// Writes a block's weights.
pub type WeightReader<'a> = Box<dyn FnMut(Block, &mut Strip) + 'a>;

impl<'a> Weights<'a> {
    pub fn in_rows(self, rows: &Rows, executor: Executor) -> Result<Vec<f64>> {
        let mut weights = vec![0.0; rows.len()];
        executor.fill(rows, &mut weights, 1, |blocks| {
            let (mut read, mut own) = (self.reader(), Strip::ZERO);
            for (block, out) in blocks {
                read(block, &mut own);
                out.copy_from_slice(&own[..block.len()]);
            }
        })?;
        Ok(weights)
    }

    pub fn reader(self) -> WeightReader<'a> {
        let (replicates, replicate) = match self {
            Weights::Main(column) => return Box::new(|block, out| column.read(block, &mut out.0)),
            Weights::Replicate(replicates, replicate) => (replicates, replicate),
            Weights::Least(replicates) => {
                return Box::new(|block, out| read_least(replicates, block, out));
            }
        };
        let prepare = |step: &'a Adjustment| {
            (
                step,
                step.matrix.tile(),
                step.matrix.effects(&step.coefficients.row(replicate).to_vec()),
            )
        };
        let mut steps: Vec<_> = replicates.adjustments.iter().map(prepare).collect();
        Box::new(move |block, out| {
            read_unadjusted(replicates, block, &[replicate], std::slice::from_mut(out));
            for (step, tile, effects) in &mut steps {
                let mut predictors = Strip::ZERO;
                step.matrix.load(block, tile);
                step.matrix.predict(tile, effects, &mut predictors.0);
                step.ratio.apply(&predictors[..block.len()], &mut out.0);
            }
        })
    }
}

/// Reads some replicates, [`LANES`] at a time.
pub struct LaneReader<'a> {
    replicates: &'a Replicates,
    chosen: &'a [usize],
    /// For each adjustment, its block and its effects in each set of lanes.
    steps: Vec<(Tile, Vec<Vec<Lanes>>)>,
    len: usize,
    set: usize,
    /// The block's weights where they lie. If they cannot be read there, `copies` has them.
    originals: Option<Alike<'a, LANES>>,
    copies: Box<[Strip; LANES]>,
    run: Box<[Lanes; RUN]>,
    predictors: Box<[Lanes; RUN]>,
    /// The least unadjusted weight in each lane, among the runs that were watched.
    lowest: Vec<Lanes>,
    watching: bool,
}

impl<'a> LaneReader<'a> {
    pub(super) fn new(replicates: &'a Replicates, chosen: &'a [usize]) -> Self {
        let prepare = |step: &Adjustment| {
            (
                step.matrix.tile(),
                step.matrix.lane_effects(step.coefficients.select(Axis(0), chosen).view()),
            )
        };
        Self {
            replicates,
            chosen,
            steps: replicates.adjustments.iter().map(prepare).collect(),
            len: 0,
            set: 0,
            originals: None,
            copies: [Strip::ZERO; LANES].into(),
            run: [Lanes::ZERO; RUN].into(),
            predictors: [Lanes::ZERO; RUN].into(),
            lowest: vec![Vector([f64::INFINITY; LANES]); chosen.len().div_ceil(LANES)],
            watching: false,
        }
    }

    /// Moves to a set of lanes in a block; a block's sets must come in order. Spare lanes are junk.
    pub(super) fn load(&mut self, block: Block, set: usize) {
        if set == 0 {
            for (step, (tile, _)) in self.replicates.adjustments.iter().zip(&mut self.steps) {
                step.matrix.load(block, tile);
            }
        }
        let in_lanes = &self.chosen[set * LANES..self.chosen.len().min((set + 1) * LANES)];
        self.originals = match &self.replicates.base {
            Base::Columns { columns, factors: false } => Alike::of(
                std::array::from_fn(|lane| &columns[in_lanes[lane.min(in_lanes.len() - 1)]]),
                block,
            ),
            _ => None,
        };
        if self.originals.is_none() {
            read_unadjusted(self.replicates, block, in_lanes, &mut self.copies[..]);
        }
        (self.len, self.set) = (block.len(), set);
    }

    pub fn set(&self) -> usize {
        self.set
    }

    /// The first row of each run in the block.
    pub fn runs(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.len).step_by(RUN)
    }

    /// The weights of the run of rows from `first`.
    pub fn run(&mut self, first: usize) -> &[Lanes] {
        let len = RUN.min(self.len - first);
        match &self.originals {
            Some(originals) => originals.rows(first, &mut self.run),
            None => transpose(Strip::slices(&self.copies), first, &mut self.run),
        }
        if self.watching {
            lower(&mut self.lowest[self.set], &self.run[..len]);
        }
        if !self.steps.is_empty() {
            adjust_run(self, first);
        }
        &self.run[..len]
    }

    /// The block's weights where they lie, if those are final.
    pub(super) fn in_place(&self) -> Option<&Alike<'a, LANES>> {
        self.originals.as_ref().filter(|_| self.steps.is_empty())
    }

    /// From now on, note which replicates give a row a weight of zero or less.
    pub fn watch_for_lost_rows(&mut self) {
        self.watching = true;
    }

    pub(super) fn loses_rows(&self) -> Vec<bool> {
        Lanes::flatten(&self.lowest)[..self.chosen.len()].iter().map(|&low| low <= 0.0).collect()
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn lower(lowest: &mut Lanes, rows: &[Lanes]) {
    let mut least = lowest.0;
    for row in rows {
        vectorise_within_rows();
        least = std::array::from_fn(|k| if row[k] < least[k] { row[k] } else { least[k] });
    }
    lowest.0 = least;
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn read_least(replicates: &Replicates, block: Block, least: &mut Strip) {
    let mut own = [Strip::ZERO];
    least.fill(f64::INFINITY);
    for replicate in 0..replicates.varied() {
        read_unadjusted(replicates, block, &[replicate], &mut own);
        for (least, &weight) in least.iter_mut().zip(&own[0].0) {
            *least = if weight < *least { weight } else { *least };
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn adjust_run(reader: &mut LaneReader, first: usize) {
    for (step, (tile, effects)) in reader.replicates.adjustments.iter().zip(&reader.steps) {
        step.matrix.predict_lanes(tile, first, &effects[reader.set], &mut reader.predictors);
        step.ratio
            .apply(Lanes::flatten(&reader.predictors[..]), Lanes::flatten_mut(&mut reader.run[..]));
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn read_unadjusted(replicates: &Replicates, block: Block, chosen: &[usize], out: &mut [Strip]) {
    let out = &mut out[..chosen.len()];
    match &replicates.base {
        Base::Columns { columns, factors } => {
            chosen
                .iter()
                .zip(&mut *out)
                .for_each(|(&replicate, out)| columns[replicate].read(block, &mut out.0));
            if !factors {
                return;
            }
        }
        Base::Jackknife { units, .. } | Base::Counts { units, .. } => {
            let (mut codes, varied) = ([0; BLOCK], replicates.varied());
            units.read(block, &mut codes);
            for (&replicate, out) in chosen.iter().zip(&mut *out) {
                if replicate < varied {
                    replicates.base.unit_factors(replicate, &codes[..block.len()], &mut out.0);
                } else {
                    out.fill(1.0);
                }
            }
        }
    }
    let mut main = Strip::ZERO;
    replicates.weights.read(block, &mut main.0);
    for out in out {
        out.iter_mut().zip(&main.0).for_each(|(factor, weight)| *factor *= weight);
    }
}
