//! B-spline bases.

use ndarray::{Array2, ArrayView2};

use crate::Result;
use crate::data::{BLOCK, Column, Rows};
use crate::memory::zeros;
use crate::parallel::{Executor, SEGMENT};

/// B-splines on a non-decreasing knot sequence whose ends are each repeated `degree + 1` times.
pub struct Spline {
    pub knots: Vec<f64>,
    pub degree: usize,
    /// Beyond the end knots, follow the tangent instead of the last polynomial piece.
    pub linear_tails: bool,
}

impl Spline {
    pub fn width(&self) -> usize {
        self.knots.len() - self.degree - 1
    }

    /// Writes a derivative of the `degree + 1` splines that are non-zero at `x`, by de Boor's
    /// recurrence, and returns the index of the first.
    pub fn derivative(&self, x: f64, order: usize, out: &mut [f64]) -> usize {
        let knots = &self.knots;
        let end = knots[knots.len() - 1];
        let inside = x.max(knots[0]);
        let span = knots.partition_point(|&knot| knot <= inside && knot < end) - 1;
        out[0] = 1.0;
        for degree in 1..=self.degree {
            let mut carried = 0.0;
            for (k, out) in out[..degree].iter_mut().enumerate() {
                let (low, high) = (knots[span + 1 + k - degree], knots[span + 1 + k]);
                let share = *out / (high - low);
                let (down, up) = if degree + order > self.degree {
                    (-(degree as f64), degree as f64)
                } else {
                    (high - x, x - low)
                };
                *out = carried + down * share;
                carried = up * share;
            }
            out[degree] = carried;
        }
        span - self.degree
    }

    /// The splines at every row, combined by the columns of `mixing`: one output row for each.
    pub fn evaluate(
        &self,
        x: &Column,
        mixing: ArrayView2<f64>,
        executor: Executor,
    ) -> Result<Array2<f64>> {
        let (rows, mut basis) = (Rows::All(x.len()), zeros((mixing.ncols(), x.len()))?);
        let segments = basis.axis_chunks_iter_mut(ndarray::Axis(1), SEGMENT).enumerate();
        executor.map(segments, |(segment, mut out)| {
            let (start, mut values) = (segment * SEGMENT, [0.0; BLOCK]);
            let (mut splines, mut slopes) =
                (vec![0.0; self.degree + 1], vec![0.0; self.degree + 1]);
            for block in rows.blocks(start..start + out.ncols()) {
                x.read(block, &mut values);
                block.for_each(|k, row| {
                    let first = self.value(values[k], &mut splines, &mut slopes);
                    for column in 0..mixing.ncols() {
                        let mixed = splines
                            .iter()
                            .enumerate()
                            .map(|(j, b)| b * mixing[[first + j, column]]);
                        out[[column, row - start]] = mixed.sum();
                    }
                });
            }
        })?;
        Ok(basis)
    }

    fn value(&self, x: f64, out: &mut [f64], slopes: &mut [f64]) -> usize {
        let nearest = x.clamp(self.knots[0], self.knots[self.knots.len() - 1]);
        if !self.linear_tails || nearest == x {
            return self.derivative(x, 0, out);
        }
        self.derivative(nearest, 1, slopes);
        let first = self.derivative(nearest, 0, out);
        out.iter_mut().zip(slopes).for_each(|(out, slope)| *out += *slope * (x - nearest));
        first
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_inner_knots_cubic_splines_are_bernstein_polynomials() {
        let knots = vec![0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0];
        let (spline, mut out) = (Spline { knots, degree: 3, linear_tails: false }, [0.0; 4]);
        assert_eq!(spline.derivative(0.5, 0, &mut out), 0);
        assert_eq!(out, [0.125, 0.375, 0.375, 0.125]);
        spline.derivative(1.0, 2, &mut out);
        assert_eq!(out, [0.0, 6.0, -12.0, 6.0]);
    }
}
