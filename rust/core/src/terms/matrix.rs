//! Loading a block of the model matrix, and its products with coefficient vectors.

use multiversion::multiversion;

use super::layout::Part;
use super::{Basis, Terms};
use crate::Result;
use crate::data::{BLOCK, Block, Rows};
use crate::design::{Entries, Filler, Scores};
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, add_scaled};

/// A model's columns in a working [`Basis`].
pub struct Matrix {
    pub terms: Terms,
    pub basis: Basis,
    /// Dense features after the constant: the numbers multiplied, and the shift subtracted.
    products: Vec<(Vec<usize>, f64)>,
    /// Further dense features, as combinations of the features that are not derived.
    derived: Vec<Vec<f64>>,
    pub(super) parts: Vec<Part>,
    /// The feature of each part's first cell, and then the number of features.
    pub(super) part_starts: Vec<usize>,
    /// The features that sum to each of the model's shifted columns.
    features_of_coefficient: Vec<Vec<usize>>,
    /// The features that sum to each working column.
    pub(super) features_of_column: Vec<Vec<usize>>,
    /// For each term with factors: its part, and its working column in each cell.
    column_of_cell: Vec<(usize, Vec<u32>)>,
}

/// One block of the matrix, feature by feature.
pub struct Tile {
    pub(super) len: usize,
    pub(super) dense: Vec<Strip>,
    pub(crate) cells: Vec<[u32; BLOCK]>,
    /// Ones for a part without numbers.
    pub(super) multipliers: Vec<Strip>,
}

const NO_COLUMN: u32 = u32::MAX;

impl Matrix {
    pub fn new(terms: Terms, basis: Basis) -> Self {
        let mut features_of_coefficient = vec![Vec::new(); terms.width()];
        let mut products = Vec::new();
        for term in terms.terms.iter().filter(|term| term.factors.is_empty()) {
            let Some(coefficient) = term.coefficients[0] else { continue };
            if !term.numbers.is_empty() {
                products.push((term.numbers.clone(), basis.shifts[coefficient]));
            }
            let feature = if term.numbers.is_empty() { 0 } else { products.len() };
            features_of_coefficient[coefficient].push(feature);
        }

        let mut column_of_coefficient = vec![NO_COLUMN; terms.width()];
        for (column, &coefficient) in basis.kept.iter().enumerate() {
            if basis.combination(column).is_none() {
                column_of_coefficient[coefficient] = column as u32;
            }
        }
        let parts = Part::group(&terms);
        let mut part_starts = vec![1 + products.len() + basis.replaced.len()];
        let mut column_of_cell = Vec::new();
        for (index, part) in parts.iter().enumerate() {
            for term in part.terms.iter().map(|&term| &terms.terms[term]) {
                let mut columns = vec![NO_COLUMN; part.cells];
                for (cell, column) in columns.iter_mut().enumerate() {
                    if let Some(coefficient) = part.coefficient(&terms, term, cell) {
                        features_of_coefficient[coefficient].push(part_starts[index] + cell);
                        *column = column_of_coefficient[coefficient];
                    }
                }
                column_of_cell.push((index, columns));
            }
            part_starts.push(part_starts[index] + part.cells);
        }

        let mut features_of_column: Vec<_> =
            basis.kept.iter().map(|&kept| features_of_coefficient[kept].clone()).collect();
        let mut derived = Vec::new();
        for (&column, combination) in &basis.replaced {
            features_of_column[column] = vec![1 + products.len() + derived.len()];
            derived.push(spread(&features_of_coefficient, combination, part_starts[parts.len()]));
        }
        Self {
            terms,
            basis,
            products,
            derived,
            parts,
            part_starts,
            features_of_coefficient,
            features_of_column,
            column_of_cell,
        }
    }

    /// The number of working columns.
    pub fn width(&self) -> usize {
        self.features_of_column.len()
    }

    pub fn features(&self) -> usize {
        self.part_starts[self.parts.len()]
    }

    pub(super) fn dense_features(&self) -> usize {
        self.part_starts[0]
    }

    /// The working column that is the constant.
    pub fn intercept_column(&self) -> Option<usize> {
        self.features_of_column.iter().position(|features| features[0] == 0)
    }

    /// Whether each of the model's columns holds only zeros and ones.
    pub fn indicators(&self) -> Vec<bool> {
        let mut indicators = vec![false; self.features_of_coefficient.len()];
        for term in self.terms.terms.iter().filter(|term| term.numbers.is_empty()) {
            term.coefficients.iter().flatten().for_each(|&k| indicators[k] = true);
        }
        indicators
    }

    /// Working coefficients as one effect per feature. The first feature is the constant.
    pub fn effects(&self, coefficients: &[f64]) -> Vec<f64> {
        spread(&self.features_of_column, coefficients, self.features())
    }

    /// Totals by working column from totals by feature.
    pub fn collapse(&self, total_of_feature: impl Fn(usize) -> f64) -> Vec<f64> {
        let sum = |features: &Vec<usize>| features.iter().map(|&f| total_of_feature(f)).sum();
        self.features_of_column.iter().map(sum).collect()
    }

    pub fn tile(&self) -> Tile {
        Tile {
            len: 0,
            dense: vec![Vector([1.0; BLOCK]); self.dense_features()],
            cells: vec![[0; BLOCK]; self.parts.len()],
            multipliers: vec![Vector([1.0; BLOCK]); self.parts.len()],
        }
    }

    pub fn load(&self, block: Block, tile: &mut Tile) {
        load(self, block, tile);
    }

    /// The numbers in a tile that vary from row to row.
    pub fn numbers_in<'a>(&self, tile: &'a Tile) -> impl Iterator<Item = &'a Strip> {
        let parts = self.parts.iter().zip(&tile.multipliers);
        tile.dense[1..]
            .iter()
            .chain(parts.filter(|(part, _)| !part.numbers.is_empty()).map(|pair| pair.1))
    }

    /// Adds the linear predictor to `out`.
    pub fn predict(&self, tile: &Tile, effects: &[f64], out: &mut [f64]) {
        predict(self, tile, effects, out);
    }

    /// The linear predictor in each of `rows`.
    pub fn predictions(
        &self,
        coefficients: &[f64],
        rows: &Rows,
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let (effects, mut predictions) = (self.effects(coefficients), vec![0.0; rows.len()]);
        executor.fill(rows, &mut predictions, 1, |blocks| {
            let mut tile = self.tile();
            for (block, out) in blocks {
                self.load(block, &mut tile);
                self.predict(&tile, &effects, out);
            }
        })?;
        Ok(predictions)
    }

    /// The most non-zero entries that a row can have.
    pub fn entries_per_row(&self) -> usize {
        self.dense_columns().count() + self.column_of_cell.len()
    }

    /// Each working column that is a dense feature, with that feature.
    fn dense_columns(&self) -> impl Iterator<Item = (usize, usize)> {
        let firsts = self.features_of_column.iter().map(|features| features[0]).enumerate();
        firsts.filter(|&(_, feature)| feature < self.dense_features())
    }

    /// Writes the tile's rows, each times its `scale`, with columns numbered from `offset`.
    pub fn write_entries(&self, tile: &Tile, scale: &[f64], offset: u32, out: &mut [Entries]) {
        write_entries(self, tile, &scale[..tile.len], offset, out);
    }
}

/// The working columns themselves.
impl Scores for Matrix {
    fn width(&self) -> usize {
        Matrix::width(self)
    }

    fn entries_per_row(&self) -> usize {
        self.entries_per_row()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let mut tile = self.tile();
        Box::new(move |block, entries| {
            self.load(block, &mut tile);
            self.write_entries(&tile, &[1.0; BLOCK], offset, entries);
        })
    }
}

fn spread(features_of: &[Vec<usize>], values: &[f64], features: usize) -> Vec<f64> {
    let mut effects = vec![0.0; features];
    for (features, value) in features_of.iter().zip(values) {
        features.iter().for_each(|&feature| effects[feature] += value);
    }
    effects
}

#[inline(always)]
pub(super) fn read_product(terms: &Terms, numbers: &[usize], block: Block, out: &mut Strip) {
    terms.numbers[numbers[0]].read(block, &mut out.0);
    for &number in &numbers[1..] {
        let mut values = Strip::ZERO;
        terms.numbers[number].read(block, &mut values.0);
        out.iter_mut().zip(&values.0).for_each(|(out, value)| *out *= value);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn load(matrix: &Matrix, block: Block, tile: &mut Tile) {
    tile.len = block.len();
    for ((numbers, shift), out) in matrix.products.iter().zip(&mut tile.dense[1..]) {
        read_product(&matrix.terms, numbers, block, out);
        out.iter_mut().for_each(|value| *value -= shift);
    }
    for (index, part) in matrix.parts.iter().enumerate() {
        let (cells, mut levels) = (&mut tile.cells[index], [0; BLOCK]);
        cells.fill(0);
        for factor in part.factors.iter().rev().map(|&factor| &matrix.terms.factors[factor]) {
            factor.codes.read(block, &mut levels);
            if let Some(level_of_code) = factor.level_of_code.as_deref() {
                levels[..block.len()]
                    .iter_mut()
                    .for_each(|code| *code = level_of_code[*code as usize]);
            }
            let count = factor.levels as u32;
            for (cell, level) in cells[..block.len()].iter_mut().zip(&levels) {
                *cell = *cell * count + level;
            }
        }
        if !part.numbers.is_empty() {
            read_product(&matrix.terms, &part.numbers, block, &mut tile.multipliers[index]);
        }
    }
    for (index, combination) in matrix.derived.iter().enumerate() {
        let mut values = Strip::ZERO;
        matrix.predict(tile, combination, &mut values.0);
        tile.dense[1 + matrix.products.len() + index] = values;
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn predict(matrix: &Matrix, tile: &Tile, effects: &[f64], out: &mut [f64]) {
    let out = &mut out[..tile.len];
    for (values, &effect) in tile.dense.iter().zip(effects) {
        if effect != 0.0 {
            add_scaled(out, effect, &values.0);
        }
    }
    for (index, &start) in matrix.part_starts[..matrix.parts.len()].iter().enumerate() {
        let effects = &effects[start..];
        let rows = tile.cells[index].iter().zip(&tile.multipliers[index].0);
        for (out, (&cell, multiplier)) in out.iter_mut().zip(rows) {
            *out = effects[cell as usize].mul_add(*multiplier, *out);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn write_entries(matrix: &Matrix, tile: &Tile, scale: &[f64], offset: u32, out: &mut [Entries]) {
    let mut slots = out.iter_mut();
    for ((column, feature), slot) in matrix.dense_columns().zip(&mut slots) {
        slot.columns.fill(offset + column as u32);
        for ((out, x), scale) in slot.values.iter_mut().zip(&tile.dense[feature].0).zip(scale) {
            *out = x * scale;
        }
    }
    for ((part, columns), slot) in matrix.column_of_cell.iter().zip(slots) {
        let columns = &columns[..];
        for (out, &cell) in slot.columns.iter_mut().zip(&tile.cells[*part][..scale.len()]) {
            *out = columns[cell as usize];
        }
        let rows = tile.multipliers[*part].iter().zip(scale);
        for ((column, value), (multiplier, scale)) in
            slot.columns.iter_mut().zip(&mut slot.values.0).zip(rows)
        {
            let present = *column != NO_COLUMN;
            *column = if present { offset + *column } else { offset };
            *value = if present { multiplier * scale } else { 0.0 };
        }
    }
}
