//! Well-conditioned working columns that span the model, and the aliased columns left over.

use std::collections::BTreeMap;

use ndarray::Array2;

use super::matrix::read_product;
use super::{Gram, Matrix, Terms};
use crate::data::Rows;
use crate::linalg::Ldl;
use crate::parallel::Executor;
use crate::simd::{Strip, add_scaled};
use crate::{Error, Result};

/// A column is replaced by its residual on earlier ones when that keeps less than this share of
/// its sum of squares. Normal equations would otherwise lose the digits of a raw polynomial.
const ILL_CONDITIONED: f64 = 1e-5;
/// A residual with less than this share of its raw column's sum of squares is rounding error.
/// R's `glm` draws the line at the same place, 1e-11 of the norm.
const ALIASED: f64 = 1e-22;
/// Indicators depend on other columns exactly or not at all, so they need no second look.
const ALIASED_INDICATOR: f64 = 1e-11;
/// The share of a column's own sum of squares to which its pivot is known, after rounding.
const PRECISION: f64 = 1e-13;
/// Their mean is within about a twentieth of a standard deviation, and any centre is valid.
const ROWS_FOR_A_CENTRE: usize = 512;

/// How the working columns are made from a model's own.
#[derive(Clone, Debug, Default)]
pub struct Basis {
    /// What is subtracted from each of the model's columns.
    pub shifts: Vec<f64>,
    /// The model's coefficient that each working column stands for.
    pub kept: Vec<usize>,
    /// Working columns that are combinations of the shifted columns.
    pub replaced: BTreeMap<usize, Vec<f64>>,
}

impl Basis {
    /// The model's own columns.
    pub fn identity(terms: &Terms) -> Self {
        let width = terms.width();
        Self { shifts: vec![0.0; width], kept: (0..width).collect(), replaced: BTreeMap::new() }
    }

    /// Centres the numeric columns, if the model has an intercept to absorb the shift.
    pub fn centred(terms: &Terms, rows: &Rows) -> Self {
        let mut basis = Self::identity(terms);
        if terms.intercept().is_none() || rows.is_empty() {
            return basis;
        }
        let (sample, mut values) = (rows.thinned(ROWS_FOR_A_CENTRE), Strip::ZERO);
        for term in terms.terms.iter().filter(|t| t.factors.is_empty() && !t.numbers.is_empty()) {
            let mut sum = 0.0;
            for block in sample.all_blocks() {
                read_product(terms, &term.numbers, block, &mut values);
                sum += values[..block.len()].iter().sum::<f64>();
            }
            term.coefficients
                .iter()
                .flatten()
                .for_each(|&k| basis.shifts[k] = sum / sample.len() as f64);
        }
        basis
    }

    pub(super) fn combination(&self, column: usize) -> Option<&Vec<f64>> {
        self.replaced.get(&column)
    }

    /// Coefficients of the shifted columns, from working ones.
    fn to_shifted(&self, working: &[f64]) -> Vec<f64> {
        let mut shifted = vec![0.0; self.shifts.len()];
        for (column, &value) in working.iter().enumerate().filter(|(_, value)| **value != 0.0) {
            match self.combination(column) {
                Some(combination) => add_scaled(&mut shifted, value, combination),
                None => shifted[self.kept[column]] += value,
            }
        }
        shifted
    }

    fn unshift(&self, terms: &Terms, mut shifted: Vec<f64>) -> Vec<f64> {
        if let Some(intercept) = terms.intercept() {
            shifted[intercept] -= shifted.iter().zip(&self.shifts).map(|(a, b)| a * b).sum::<f64>();
        }
        shifted
    }

    /// The model's own coefficients, from working ones.
    pub fn to_model(&self, terms: &Terms, working: &[f64]) -> Vec<f64> {
        self.unshift(terms, self.to_shifted(working))
    }

    /// [`Basis::to_model`] as a matrix.
    pub fn transform(&self, terms: &Terms) -> Array2<f64> {
        let mut transform = Array2::zeros((self.shifts.len(), self.kept.len()));
        for (column, mut out) in transform.columns_mut().into_iter().enumerate() {
            let mut unit = vec![0.0; self.kept.len()];
            unit[column] = 1.0;
            out.assign(&ndarray::aview1(&self.to_model(terms, &unit)));
        }
        transform
    }
}

pub struct Conditioned<T> {
    pub matrix: Matrix,
    /// The last summary taken, which is in the working basis of `matrix`.
    pub gram: Gram,
    pub extra: T,
    /// For each aliased column, a combination of the model's columns that is zero in every row.
    pub aliases: Vec<Vec<f64>>,
    /// The typical size of each of the model's columns, once centred.
    pub scales: Vec<f64>,
    /// Each working column's weighted sum of squares.
    squares: Vec<f64>,
}

impl<T> Conditioned<T> {
    /// How far a unit change in each working coefficient moves a typical predictor, in `unit`s.
    pub fn column_sizes(&self, unit: f64) -> Vec<f64> {
        let indicators = self.matrix.indicators();
        let size = |(square, &coefficient): (&f64, &usize)| {
            if indicators[coefficient] { 1.0 } else { (square / self.gram.weight()).abs().sqrt() }
        };
        self.squares.iter().zip(&self.matrix.basis.kept).map(|column| size(column) / unit).collect()
    }
}

/// Finds a basis for `terms`. `summarise` is a pass that gives a Gram matrix with positive
/// weights; one pass is enough unless columns are aliased or nearly so.
pub fn condition<T>(
    terms: &Terms,
    centred: Basis,
    executor: Executor,
    summarise: impl Fn(&Matrix) -> Result<(Gram, T)>,
) -> Result<Conditioned<T>> {
    let mut matrix = Matrix::new(terms.clone(), centred);
    let indicators = matrix.indicators();
    let (mut raw_squares, mut scales, mut aliases) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        let (gram, extra) = summarise(&matrix)?;
        let (information, basis) = (gram.information(&matrix), &matrix.basis);
        let squares = information.diag().to_vec();
        if squares.iter().any(|square| !square.is_finite()) {
            return Err(Error::Overflow);
        }
        if raw_squares.is_empty() {
            for (k, (square, shift)) in squares.iter().zip(&basis.shifts).enumerate() {
                raw_squares.push(square.abs() + shift * shift * gram.weight().abs());
                scales.push(if indicators[k] {
                    1.0
                } else {
                    (square / gram.weight()).abs().sqrt()
                });
            }
        }
        let is_aliased = |column: usize, pivot: f64| {
            let coefficient = basis.kept[column];
            let replaced = basis.combination(column).is_some();
            let noise =
                if indicators[coefficient] && !replaced { ALIASED_INDICATOR } else { ALIASED };
            // A pivot far below the column's own sum of squares is known only to that precision.
            let known = indicators[coefficient]
                || PRECISION * squares[column].abs() <= ALIASED * raw_squares[coefficient];
            known && pivot.abs() <= noise * raw_squares[coefficient]
        };
        let ldl = Ldl::new(information.view(), executor, |column, pivot| {
            pivot.abs() > ILL_CONDITIONED * squares[column].abs() && !is_aliased(column, pivot)
        })?;
        if ldl.dropped().next().is_none() {
            return Ok(Conditioned { matrix, gram, extra, aliases, scales, squares });
        }

        let mut next = Basis { shifts: basis.shifts.clone(), ..Basis::default() };
        for (column, &coefficient) in basis.kept.iter().enumerate() {
            let combination = if ldl.kept[column] {
                basis.combination(column).cloned()
            } else {
                let residual = basis.to_shifted(&ldl.residual_combination(column));
                if is_aliased(column, ldl.pivots[column]) {
                    aliases.push(basis.unshift(terms, residual));
                    continue;
                }
                Some(residual)
            };
            next.replaced.extend(combination.map(|combination| (next.kept.len(), combination)));
            next.kept.push(coefficient);
        }
        matrix = Matrix::new(terms.clone(), next);
    }
}
