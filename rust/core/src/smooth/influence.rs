//! The influence of each row on a curve, at every point within its reach.

use std::ops::Range;

use multiversion::multiversion;
use ndarray::Array2;

use super::bands::Band;
use super::{Kernel, Lattice};
use crate::simd::{VECTOR, Vector, prefetch, vectorise_within_rows};

/// Each point's local polynomial in u = (x − point)/bandwidth, with a row for each power.
pub struct LocalFits {
    /// In increasing order.
    pub points: Vec<f64>,
    pub bandwidth: f64,
    /// The first row of the inverse of the local Gram matrix.
    pub loadings: Array2<f64>,
    pub coefficients: Array2<f64>,
}

/// The kernel at some points, for a row on a bin's left edge, and its rise across the bin.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Kernels {
    values: [f32; VECTOR],
    rises: [f32; VECTOR],
}

/// A row's score at a point is K(u) · loading(u) · (y − fit(u)). Points go in groups of a vector's
/// width, so that every load is aligned and no row has a scalar remainder.
pub struct Influence {
    lattice: Lattice,
    points: usize,
    terms: usize,
    /// For each group: its points, then its loadings and coefficients in powers of x − point.
    polynomials: Vec<Vector<VECTOR>>,
    /// For each bin, the groups that it reaches and where their kernels begin.
    windows: Vec<(Range<usize>, usize)>,
    kernels: Vec<Kernels>,
}

impl Influence {
    pub fn new(lattice: Lattice, kernel: Kernel, fits: LocalFits) -> Self {
        let (terms, points) = fits.loadings.dim();
        let mut polynomials = vec![Vector::ZERO; points.div_ceil(VECTOR) * (1 + 2 * terms)];
        for (k, &point) in fits.points.iter().enumerate() {
            let rescaled = [&fits.loadings, &fits.coefficients].into_iter().flat_map(|table| {
                (0..terms).map(move |power| table[[power, k]] / fits.bandwidth.powi(power as i32))
            });
            let group = &mut polynomials[k / VECTOR * (1 + 2 * terms)..];
            [point]
                .into_iter()
                .chain(rescaled)
                .zip(group)
                .for_each(|(value, out)| out[k % VECTOR] = value);
        }

        let (radius, step) = (kernel.reach() * fits.bandwidth, lattice.width / fits.bandwidth);
        let around: Vec<_> =
            fits.points.iter().map(|&point| lattice.around(point, radius)).collect();
        let (mut windows, mut kernels) = (Vec::new(), Vec::new());
        for bin in 0..lattice.bins() {
            let first = around.partition_point(|(bins, _)| bins.end <= bin);
            let end = around.partition_point(|(bins, _)| bins.start <= bin).max(first);
            let (groups, start) = (first / VECTOR..end.div_ceil(VECTOR), kernels.len());
            kernels.resize(start + groups.len(), Kernels::default());
            for (k, (bins, edge)) in (first..).zip(&around[first..end]) {
                let left = edge / fits.bandwidth + (bin as f64 - bins.start as f64) * step;
                let own = &mut kernels[start + k / VECTOR - groups.start];
                (own.values[k % VECTOR], own.rises[k % VECTOR]) = kernel.across(left, step);
            }
            windows.push((groups, start));
        }
        Self { lattice, points, terms, polynomials, windows, kernels }
    }

    #[inline(always)]
    fn kernels_of(&self, bin: usize) -> &[Kernels] {
        let (groups, start) = &self.windows[bin];
        &self.kernels[*start..][..groups.len()]
    }

    #[inline(always)]
    fn add_row<const TERMS: usize>(
        &self,
        (bin, across): (usize, f64),
        [x, y, weight]: [f64; 3],
        sums: &mut [f64],
    ) {
        let first = self.windows[bin].0.start;
        let polynomials = self.polynomials[first * (1 + 2 * TERMS)..].chunks_exact(1 + 2 * TERMS);
        let mut groups = polynomials.zip(self.kernels_of(bin));
        let (whole, last) = sums[first * VECTOR..].as_chunks_mut::<VECTOR>();
        for (sums, (polynomials, kernels)) in whole.iter_mut().zip(&mut groups) {
            vectorise_within_rows();
            *sums = plus_scores::<TERMS>(*sums, polynomials, kernels, [x, y, weight, across]);
        }
        // The last group's padding adds zeros, and may reach past the end of the sums.
        if let Some((polynomials, kernels)) = groups.next() {
            let scores =
                plus_scores::<TERMS>([0.0; VECTOR], polynomials, kernels, [x, y, weight, across]);
            last.iter_mut().zip(scores).for_each(|(sum, score)| *sum += score);
        }
    }
}

#[inline(always)]
fn plus_scores<const TERMS: usize>(
    mut sums: [f64; VECTOR],
    polynomials: &[Vector<VECTOR>],
    kernels: &Kernels,
    [x, y, weight, across]: [f64; 4],
) -> [f64; VECTOR] {
    let (loadings, coefficients) = (&polynomials[1..], &polynomials[1 + TERMS..]);
    for (k, sum) in sums.iter_mut().enumerate() {
        let distance = x - polynomials[0][k];
        let (mut loading, mut fit) = (loadings[TERMS - 1][k], coefficients[TERMS - 1][k]);
        for power in (0..TERMS - 1).rev() {
            loading = loading.mul_add(distance, loadings[power][k]);
            fit = fit.mul_add(distance, coefficients[power][k]);
        }
        let kernel = f64::from(kernels.rises[k]).mul_add(across, f64::from(kernels.values[k]));
        *sum = (kernel * loading).mul_add(weight * (y - fit), *sum);
    }
    sums
}

impl Band for Influence {
    fn width(&self) -> usize {
        self.points
    }

    fn entries_per_row(&self) -> usize {
        self.windows
            .iter()
            .map(|(groups, _)| groups.len() * VECTOR)
            .max()
            .unwrap_or(0)
            .min(self.points)
    }

    fn spans(&self, x: f64, _: f64) -> impl Iterator<Item = Range<usize>> {
        let groups = self.lattice.locate(x).map(|(bin, _)| &self.windows[bin].0);
        groups.map(|groups| groups.start * VECTOR..self.points.min(groups.end * VECTOR)).into_iter()
    }

    fn add(&self, x: &[f64], y: &[f64], weights: &[f64], starts: &[usize], sums: &mut [f64]) {
        add(self, &x[..starts.len()], y, weights, starts, sums);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add(
    influence: &Influence,
    x: &[f64],
    y: &[f64],
    weights: &[f64],
    starts: &[usize],
    sums: &mut [f64],
) {
    let mut next = x.first().and_then(|&x| influence.lattice.locate(x));
    for (k, &start) in starts.iter().enumerate() {
        let found = next;
        next = x.get(k + 1).and_then(|&x| influence.lattice.locate(x));
        if let Some((bin, _)) = next {
            prefetch(influence.kernels_of(bin));
        }
        let Some(place) = found else { continue };
        let (row, sums) = ([x[k], y[k], weights[k]], &mut sums[start..]);
        match influence.terms {
            1 => influence.add_row::<1>(place, row, sums),
            2 => influence.add_row::<2>(place, row, sums),
            3 => influence.add_row::<3>(place, row, sums),
            _ => influence.add_row::<4>(place, row, sums),
        }
    }
}
