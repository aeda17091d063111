//! Products of a tile with many coefficient vectors at once, one replicate to a vector lane.

use ndarray::{Array2, ArrayView2};

use super::{Matrix, Tile};
use crate::simd::{Strip, Vector, has_many_registers};

pub const LANES: usize = 16;
pub type Lanes = Vector<LANES>;
/// Rows of a tile that go through all the steps together, to stay in the first-level cache.
pub const RUN: usize = 32;

/// Room for a block of rows, or for a run of rows in every lane.
pub type Buffer = [Lanes; RUN];
pub const EMPTY: Buffer = [Lanes::ZERO; RUN];

#[inline(always)]
pub fn flat(buffer: &Buffer) -> &[f64] {
    Lanes::flatten(buffer)
}

#[inline(always)]
pub fn flat_mut(buffer: &mut Buffer) -> &mut [f64] {
    Lanes::flatten_mut(buffer)
}

/// Vectors of one length side by side: for each set of them, their entries. Spare lanes are zero.
pub fn in_lanes(vectors: &[Vec<f64>]) -> Vec<Vec<Lanes>> {
    let entry = |set: &[Vec<f64>], k| {
        Vector(std::array::from_fn(|lane| set.get(lane).map_or(0.0, |own| own[k])))
    };
    vectors.chunks(LANES).map(|set| (0..set[0].len()).map(|k| entry(set, k)).collect()).collect()
}

impl Matrix {
    /// Effects by feature for each set of lanes, from a row of working coefficients per lane.
    pub fn lane_effects(&self, coefficients: ArrayView2<f64>) -> Vec<Vec<Lanes>> {
        in_lanes(&Vec::from_iter(coefficients.outer_iter().map(|row| self.effects(&row.to_vec()))))
    }

    /// A row of totals by working column for each of `count` lanes. `totals` holds the totals by
    /// feature of each set of lanes in turn.
    pub fn collapse_lanes(&self, totals: &[Lanes], count: usize) -> Array2<f64> {
        let mut collapsed = Array2::zeros((count, self.width()));
        for (lane, mut row) in collapsed.outer_iter_mut().enumerate() {
            let totals = &totals[lane / LANES * self.features()..];
            row.assign(&ndarray::aview1(&self.collapse(|feature| totals[feature][lane % LANES])));
        }
        collapsed
    }

    /// The linear predictors of the run of rows from `first`. Those past the tile's end are junk.
    #[inline(always)]
    pub fn predict_lanes(
        &self,
        tile: &Tile,
        first: usize,
        effects: &[Lanes],
        out: &mut [Lanes; RUN],
    ) {
        match has_many_registers() {
            true => self.predict_rows::<4>(tile, first, effects, out),
            false => self.predict_rows::<2>(tile, first, effects, out),
        }
    }

    /// `ROWS` advance together, so that their chains of multiply-adds overlap.
    #[inline(always)]
    fn predict_rows<const ROWS: usize>(
        &self,
        tile: &Tile,
        first: usize,
        effects: &[Lanes],
        out: &mut [Lanes; RUN],
    ) {
        for (group, out) in (first / ROWS..).zip(out.as_chunks_mut::<ROWS>().0) {
            let mut sums = [effects[0]; ROWS];
            for (values, effect) in tile.dense[1..].iter().zip(&effects[1..]) {
                let values = &values.as_chunks::<ROWS>().0[group];
                for k in 0..ROWS {
                    sums[k].add_scaled(values[k], effect);
                }
            }
            for ((cells, multipliers), &start) in
                tile.cells.iter().zip(&tile.multipliers).zip(&self.part_starts)
            {
                let (cells, effects) = (&cells.as_chunks::<ROWS>().0[group], &effects[start..]);
                let multipliers = &multipliers.as_chunks::<ROWS>().0[group];
                for k in 0..ROWS {
                    sums[k].add_scaled(multipliers[k], &effects[cells[k] as usize]);
                }
            }
            *out = sums;
        }
    }

    /// Adds X′v to the totals by feature, for each lane of the `values` of the rows from `first`.
    #[inline(always)]
    pub fn accumulate_lanes(
        &self,
        tile: &Tile,
        first: usize,
        values: &[Lanes],
        totals: &mut [Lanes],
    ) {
        accumulate_columns(&tile.dense, first, values, totals);
        for ((cells, multipliers), &start) in
            tile.cells.iter().zip(&tile.multipliers).zip(&self.part_starts)
        {
            let totals = &mut totals[start..];
            let rows = cells[first..].iter().zip(&multipliers[first..]);
            for (value, (&cell, &multiplier)) in values.iter().zip(rows) {
                totals[cell as usize].add_scaled(multiplier, value);
            }
        }
    }
}

/// Adds to each column's totals its products with the `values` of the rows from `first`.
#[inline(always)]
pub(super) fn accumulate_columns(
    columns: &[Strip],
    first: usize,
    values: &[Lanes],
    totals: &mut [Lanes],
) {
    let together = if has_many_registers() { 4 } else { 3 };
    for (columns, totals) in columns.chunks(together).zip(totals.chunks_mut(together)) {
        match columns.len() {
            1 => accumulate_dense::<1>(columns, first, values, totals),
            2 => accumulate_dense::<2>(columns, first, values, totals),
            3 => accumulate_dense::<3>(columns, first, values, totals),
            _ => accumulate_dense::<4>(columns, first, values, totals),
        }
    }
}

#[inline(always)]
fn accumulate_dense<const N: usize>(
    columns: &[Strip],
    first: usize,
    values: &[Lanes],
    out: &mut [Lanes],
) {
    let columns: [&[f64]; N] = std::array::from_fn(|k| &columns[k][first..][..values.len()]);
    let mut sums: [Lanes; N] = std::array::from_fn(|k| out[k]);
    for (row, value) in values.iter().enumerate() {
        for k in 0..N {
            sums[k].add_scaled(columns[k][row], value);
        }
    }
    out[..N].copy_from_slice(&sums);
}
