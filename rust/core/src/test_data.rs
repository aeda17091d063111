//! Small models for the kernels' tests.

use std::sync::Arc;

use arrow_array::Float64Array;
use ndarray::Array2;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::data::{Codes, Column};
use crate::design::{Base, Replicates};
use crate::terms::{Factor, Term, Terms};

/// Uniform from -1 to 1.
pub fn noise(count: usize, seed: u64) -> Vec<f64> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| random.random_range(-1.0..1.0)).collect()
}

pub fn column(values: Vec<f64>) -> Column {
    Column::new(vec![Arc::new(Float64Array::from(values))]).unwrap()
}

pub fn supplied(main: &Column, columns: Vec<Column>) -> Replicates {
    let (count, base) = (columns.len(), Base::Columns { columns, factors: false });
    Replicates { weights: main.clone(), base, count, adjustments: Vec::new() }
}

/// An intercept, some numbers, factors of 3 and 40 levels, and the first number times the first
/// factor; and the same written out. A row's levels are its number modulo theirs.
pub fn terms_and_matrix(rows: usize, numbers: usize) -> (Terms, Array2<f64>) {
    let values: Vec<_> = (0..numbers as u64).map(|seed| noise(rows, seed)).collect();
    let levels = [3, 40];
    let factor = |levels: usize| {
        let codes =
            Codes { values: (0..rows).map(|row| (row % levels) as u32).collect(), count: levels };
        Factor { codes, level_of_code: None, levels }
    };
    let plain = (0..numbers).map(|number| (vec![number], None));
    let with_factors = [(vec![], Some(0)), (vec![], Some(1)), (vec![0], Some(0))];
    let (mut terms, mut columns) = (Vec::new(), Vec::<Vec<f64>>::new());
    for (own, factor) in [(vec![], None)].into_iter().chain(plain).chain(with_factors) {
        let count = factor.map_or(1, |factor: usize| levels[factor]);
        let mut coefficients = vec![None; count];
        for (level, coefficient) in coefficients.iter_mut().enumerate().skip(usize::from(count > 1))
        {
            *coefficient = Some(columns.len());
            let product = |row: usize| own.iter().map(|&k: &usize| values[k][row]).product::<f64>();
            columns.push(
                (0..rows).map(|row| f64::from(row % count == level) * product(row)).collect(),
            );
        }
        terms.push(Term { numbers: own, factors: factor.into_iter().collect(), coefficients });
    }
    let numbers = values.into_iter().map(column).collect();
    let matrix = Array2::from_shape_fn((rows, columns.len()), |(row, k)| columns[k][row]);
    (Terms { numbers, factors: levels.map(factor).into(), terms }, matrix)
}

#[track_caller]
pub fn assert_close(
    found: impl IntoIterator<Item = f64>,
    wanted: impl IntoIterator<Item = f64>,
    tolerance: f64,
) {
    let (found, wanted) = (Vec::from_iter(found), Vec::from_iter(wanted));
    assert!(!found.is_empty() && found.len() == wanted.len());
    for (k, (a, b)) in found.into_iter().zip(wanted).enumerate() {
        assert!((a - b).abs() <= tolerance * (1.0 + b.abs()), "entry {k}: {a} and {b}");
    }
}
