//! Sums of outer products, whole or in part.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayView2, Axis, s};

use crate::outer_products::OuterProducts;
use crate::parallel::Merge;

/// Part of a symmetric matrix: the diagonal of its first `leading` columns, and the other columns
/// whole. Thousands of groups then need no square matrix; with `leading` zero it is all there.
pub struct Products {
    pub diagonal: Array1<f64>,
    pub full_columns: Array2<f64>,
}

impl Merge for Products {
    fn merge(&mut self, later: Self) {
        self.diagonal.merge(later.diagonal);
        self.full_columns.merge(later.full_columns);
    }
}

impl Products {
    pub fn zeros(width: usize, leading: usize) -> Self {
        Self {
            diagonal: Array1::zeros(leading),
            full_columns: Array2::zeros((width, width - leading)),
        }
    }

    /// The sum of the outer products of the rows.
    pub fn of_rows(rows: ArrayView2<f64>, leading: usize) -> Self {
        let mut products = Self::zeros(rows.ncols(), leading);
        for row in rows.slice(s![.., ..leading]).axis_iter(Axis(0)) {
            products.diagonal.zip_mut_with(&row, |sum, value| *sum += value * value);
        }
        general_mat_mul(
            1.0,
            &rows.t(),
            &rows.slice(s![.., leading..]),
            0.0,
            &mut products.full_columns,
        );
        products
    }

    /// Adds `scale` times a vector's outer product, but each pair in the square part only once:
    /// [`Products::symmetrise`] completes it.
    #[inline]
    pub(super) fn add_half(&mut self, scale: f64, entries: &[(u32, f64)]) {
        let (leading, columns) = (self.diagonal.len(), self.full_columns.ncols());
        let full_columns = self.full_columns.as_slice_mut().expect("standard layout");
        for (position, &(a, value)) in entries.iter().enumerate() {
            let (a, scaled) = (a as usize, scale * value);
            if a < leading {
                self.diagonal[a] += scaled * value;
            }
            if columns == 0 {
                continue;
            }
            let partners = if a < leading { entries } else { &entries[..=position] };
            let row = &mut full_columns[a * columns..][..columns];
            for &(b, other) in partners {
                if let Some(sum) = row.get_mut((b as usize).wrapping_sub(leading)) {
                    *sum += scaled * other;
                }
            }
        }
    }

    /// Like [`Products::add_half`] for each of some dense rows, but leaving out the diagonal part.
    pub(super) fn add_half_columns(&mut self, rows: ArrayView2<f64>) {
        let leading = self.diagonal.len();
        let (first, rest) = rows.split_at(Axis(1), leading);
        let (mut cross, mut square) = self.full_columns.view_mut().split_at(Axis(0), leading);
        general_mat_mul(1.0, &first.t(), &rest, 1.0, &mut cross);
        general_mat_mul(0.5, &rest.t(), &rest, 1.0, &mut square);
        for (sum, column) in square.diag_mut().into_iter().zip(rest.columns()) {
            *sum += 0.5 * column.dot(&column);
        }
    }

    pub(super) fn symmetrise(&mut self) {
        let mut square = self.full_columns.slice_mut(s![self.diagonal.len().., ..]);
        for a in 0..square.nrows() {
            for b in 0..a {
                square[[a, b]] += square[[b, a]];
                square[[b, a]] = square[[a, b]];
            }
        }
    }

    pub(super) fn variance_mut(&mut self, column: usize) -> &mut f64 {
        match column.checked_sub(self.diagonal.len()) {
            None => &mut self.diagonal[column],
            Some(among_full) => &mut self.full_columns[[column, among_full]],
        }
    }
}

/// Collects [`Products::add_half`] for many vectors, and writes out in full those that are dense.
pub(super) struct HalfProducts {
    products: Products,
    dense: Option<OuterProducts>,
}

impl HalfProducts {
    /// Vector instructions make up for this many columns to each entry.
    const SPARSEST: usize = 8;

    pub fn new(products: Products) -> Self {
        Self { products, dense: None }
    }

    #[inline]
    pub fn add(&mut self, scale: f64, entries: &[(u32, f64)]) {
        let width = self.products.full_columns.nrows();
        if self.products.diagonal.is_empty() && entries.len() * Self::SPARSEST > width {
            self.dense.get_or_insert_with(|| OuterProducts::new(width)).add_entries(scale, entries);
        } else {
            self.products.add_half(scale, entries);
        }
    }

    pub fn finish(mut self) -> Products {
        if let Some(whole) = self.dense.map(OuterProducts::finish) {
            for (a, mut row) in self.products.full_columns.outer_iter_mut().enumerate() {
                row.slice_mut(s![..=a]).scaled_add(1.0, &whole.slice(s![a, ..=a]));
            }
        }
        self.products
    }
}

/// A total over a few of many columns, which clears in time proportional to those few.
pub(super) struct SparseTotal {
    /// One more than each column's position in `entries`, or zero.
    places: Vec<u32>,
    pub entries: Vec<(u32, f64)>,
}

impl SparseTotal {
    pub fn new(width: usize) -> Self {
        Self { places: vec![0; width], entries: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, entries: &[(u32, f64)]) {
        for &(column, value) in entries.iter().filter(|entry| entry.1 != 0.0) {
            let place = &mut self.places[column as usize];
            if *place == 0 {
                self.entries.push((column, value));
                *place = self.entries.len() as u32;
            } else {
                self.entries[*place as usize - 1].1 += value;
            }
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.drain(..).for_each(|(column, _)| self.places[column as usize] = 0);
    }
}
