//! A symmetric factorisation that leaves out columns instead of failing on them.

use multiversion::multiversion;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, s};

use crate::Result;
use crate::parallel::Executor;
use crate::simd::{add_scaled, dot};

const PANEL: usize = 64;
/// The rows of a panel in one task: enough to repay packing the other matrix again.
const BAND: usize = 2 * PANEL;

/// A = LDL′ over the kept columns, in their given order.
///
/// There is no pivoting, because a column is aliased when *earlier* columns determine it.
/// Pivots may be negative, which negative weights can cause.
pub struct Ldl {
    /// Strictly lower triangle of L. A dropped column is zero there, but keeps its row.
    lower: Array2<f64>,
    /// What each column's diagonal came to after eliminating the kept columns before it.
    pub pivots: Vec<f64>,
    pub kept: Vec<bool>,
}

impl Ldl {
    /// `keep` is asked about each column and its pivot in turn.
    pub fn new(
        matrix: ArrayView2<f64>,
        executor: Executor,
        mut keep: impl FnMut(usize, f64) -> bool,
    ) -> Result<Self> {
        let size = matrix.nrows();
        let mut lower = matrix.as_standard_layout().into_owned();
        let (mut pivots, mut kept) = (vec![0.0; size], vec![false; size]);
        for start in (0..size).step_by(PANEL) {
            executor.check()?;
            let end = (start + PANEL).min(size);
            let (done, mut panel) =
                lower.multi_slice_mut((s![start.., ..start], s![start.., start..end]));
            let scaled = &done.slice(s![..end - start, ..]) * &ndarray::aview1(&pivots[..start]);
            let bands =
                done.axis_chunks_iter(Axis(0), BAND).zip(panel.axis_chunks_iter_mut(Axis(0), BAND));
            executor.map(bands, |(done, mut panel)| {
                general_mat_mul(-1.0, &done, &scaled.t(), 1.0, &mut panel)
            })?;
            let cells = lower.as_slice_mut().expect("standard layout");
            for column in start..end {
                pivots[column] = eliminate(cells, &pivots, start, column);
                kept[column] = pivots[column] != 0.0 && keep(column, pivots[column]);
                for row in column + 1..size {
                    let cell = &mut cells[row * size + column];
                    *cell = if kept[column] { *cell / pivots[column] } else { 0.0 };
                }
                cells[column * size + column..(column + 1) * size].fill(0.0);
            }
        }
        Ok(Self { lower, pivots, kept })
    }

    pub fn is_positive(&self) -> bool {
        self.pivots.iter().zip(&self.kept).all(|(&pivot, &kept)| !kept || pivot > 0.0)
    }

    pub fn dropped(&self) -> impl Iterator<Item = usize> {
        (0..self.kept.len()).filter(|&column| !self.kept[column])
    }

    fn inverse_pivots(&self) -> Array1<f64> {
        let pivots = self.pivots.iter().zip(&self.kept);
        pivots.map(|(pivot, &kept)| if kept { pivot.recip() } else { 0.0 }).collect()
    }

    fn cells(&self) -> &[f64] {
        self.lower.as_slice().expect("standard layout")
    }

    /// Solves Ax = b on the kept columns, with zeros for the others.
    pub fn solve(&self, b: &[f64]) -> Vec<f64> {
        let mut x = b.to_vec();
        substitute_forward(self.cells(), &mut x);
        x.iter_mut().zip(&self.inverse_pivots()).for_each(|(x, scale)| *x *= scale);
        substitute_back(self.cells(), &mut x);
        x
    }

    /// The combination that gives `column` less its regression on the kept columns before it.
    pub fn residual_combination(&self, column: usize) -> Vec<f64> {
        let mut x = vec![0.0; self.kept.len()];
        x[column] = 1.0;
        substitute_back(self.cells(), &mut x);
        x
    }

    /// √(x′|A|x) on the kept columns.
    pub fn norm(&self, x: &[f64]) -> f64 {
        let rotated = self.lower.t().dot(&ndarray::aview1(x)) + ndarray::aview1(x);
        let kept = (0..x.len()).filter(|&column| self.kept[column]);
        kept.map(|column| self.pivots[column].abs() * rotated[column].powi(2)).sum::<f64>().sqrt()
    }

    /// Maps a vector to one whose [`Ldl::norm`] is its length, so that independent standard
    /// normals become a draw with the inverse as its covariance.
    pub fn unwhiten(&self, white: &[f64]) -> Vec<f64> {
        let scales = self.inverse_pivots();
        let mut x: Vec<_> =
            white.iter().zip(&scales).map(|(z, scale)| z * scale.abs().sqrt()).collect();
        substitute_back(self.cells(), &mut x);
        x
    }

    /// The inverse on the kept columns, with zeros for the others.
    pub fn inverse(&self) -> Array2<f64> {
        let mut inverse_lower = self.lower.clone();
        invert_unit_lower(inverse_lower.view_mut());
        (&inverse_lower.t() * &self.inverse_pivots()).dot(&inverse_lower)
    }
}

/// Subtracts columns `start..column` from `column`, and returns its pivot.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn eliminate(cells: &mut [f64], pivots: &[f64], start: usize, column: usize) -> f64 {
    let size = pivots.len();
    let scaled: Vec<f64> = (start..column).map(|k| cells[column * size + k] * pivots[k]).collect();
    for row in cells.chunks_exact_mut(size).skip(column) {
        row[column] -= dot(&scaled, &row[start..column]);
    }
    cells[column * size + column]
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn substitute_forward(lower: &[f64], x: &mut [f64]) {
    for row in 1..x.len() {
        x[row] -= dot(&x[..row], &lower[row * x.len()..]);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn substitute_back(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    for row in (1..size).rev() {
        let value = x[row];
        if value != 0.0 {
            add_scaled(&mut x[..row], -value, &lower[row * size..]);
        }
    }
}

fn invert_unit_lower(mut lower: ArrayViewMut2<f64>) {
    let half = lower.nrows() / 2;
    if half == 0 {
        return lower.fill(1.0);
    }
    let (mut first, mut below, mut second) =
        lower.multi_slice_mut((s![..half, ..half], s![half.., ..half], s![half.., half..]));
    invert_unit_lower(first.view_mut());
    invert_unit_lower(second.view_mut());
    let product = below.dot(&first);
    general_mat_mul(-1.0, &second, &product, 0.0, &mut below);
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    fn factor(matrix: &Array2<f64>) -> Ldl {
        Ldl::new(matrix.view(), Executor::uninterruptible(1), |_, pivot| pivot.abs() > 1e-9)
            .unwrap()
    }

    #[test]
    fn inverts_across_panels() {
        let matrix = Array2::from_shape_fn((150, 150), |(i, j)| 0.6f64.powi(i.abs_diff(j) as i32));
        let ldl = factor(&matrix);
        assert!(
            (ldl.inverse().dot(&matrix) - Array2::<f64>::eye(150)).iter().all(|e| e.abs() < 1e-12)
        );
        let solution = ldl.solve(&matrix.column(70).to_vec());
        assert!(solution.iter().enumerate().all(|(i, x)| (x - f64::from(i == 70)).abs() < 1e-12));
    }

    #[test]
    fn drops_the_later_of_two_dependent_columns() {
        let ldl = factor(&array![[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, -2.0]]);
        assert_eq!(ldl.kept, [true, false, true]);
        assert_eq!(ldl.residual_combination(1), [-2.0, 1.0, 0.0]);
        assert_eq!(ldl.solve(&[3.0, 6.0, 4.0]), [3.0, 0.0, -2.0]);
        assert!(!ldl.is_positive());
    }
}
