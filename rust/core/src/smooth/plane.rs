//! A product kernel on a grid of points. Bins fine enough for two dimensions would outnumber the
//! rows, so the kernel is evaluated exactly.

use std::ops::Range;

use multiversion::multiversion;

use super::Kernel;
use super::bands::Band;
use crate::simd::add_scaled;

/// Points are numbered with the second axis varying fastest.
pub struct Plane {
    pub kernel: Kernel,
    /// Each in increasing order.
    pub axes: [Vec<f64>; 2],
    pub bandwidths: [f64; 2],
}

impl Plane {
    fn between(&self, axis: usize, low: f64, high: f64) -> Range<usize> {
        let points = &self.axes[axis];
        points.partition_point(|&point| point < low)..points.partition_point(|&point| point <= high)
    }

    fn radius(&self, axis: usize) -> f64 {
        self.kernel.reach() * self.bandwidths[axis]
    }

    fn window(&self, axis: usize, value: f64) -> Range<usize> {
        self.between(axis, value - self.radius(axis), value + self.radius(axis))
    }
}

impl Band for Plane {
    fn width(&self) -> usize {
        self.axes[0].len() * self.axes[1].len()
    }

    fn entries_per_row(&self) -> usize {
        let widest = |axis: usize| {
            let from =
                |&point: &f64| self.between(axis, point, point + 2.001 * self.radius(axis)).len();
            self.axes[axis].iter().map(from).max().unwrap_or(0)
        };
        widest(0) * widest(1)
    }

    fn spans(&self, x: f64, y: f64) -> impl Iterator<Item = Range<usize>> {
        let (stride, inner) = (self.axes[1].len(), self.window(1, y));
        self.window(0, x).map(move |outer| outer * stride + inner.start..outer * stride + inner.end)
    }

    fn add(&self, x: &[f64], y: &[f64], weights: &[f64], starts: &[usize], sums: &mut [f64]) {
        add(self, x, y, weights, starts, sums);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add(plane: &Plane, x: &[f64], y: &[f64], weights: &[f64], starts: &[usize], sums: &mut [f64]) {
    let mut kernels = [Vec::new(), Vec::new()];
    for (k, &start) in starts.iter().enumerate() {
        for (axis, value) in [x[k], y[k]].into_iter().enumerate() {
            let points = &plane.axes[axis][plane.window(axis, value)];
            let scale = 1.0 / plane.bandwidths[axis];
            kernels[axis].resize(points.len(), 0.0);
            for (kernel, point) in kernels[axis].iter_mut().zip(points) {
                *kernel = scale * plane.kernel.at((value - point) * scale);
            }
        }
        for (span, outer) in plane.spans(x[k], y[k]).zip(&kernels[0]) {
            add_scaled(&mut sums[start..][span], weights[k] * outer, &kernels[1]);
        }
    }
}
