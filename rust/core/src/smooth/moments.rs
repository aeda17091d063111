//! Moments by bin, and the kernel-weighted sums that follow from them.

use multiversion::multiversion;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Array3, ArrayView2, Axis, s};

use super::{Kernel, Lattice};
use crate::Result;
use crate::data::{BLOCK, Block, Codes, Column};
use crate::design::{Entries, Filler, Scores};
use crate::memory::zeros;
use crate::parallel::Executor;
use crate::simd::Strip;

/// How many powers of position go with y⁰, y¹ and y², in that order.
pub type Orders = [usize; 3];

/// For each layer and bin, the products of powers of y and of the position across the bin.
pub struct MomentScores {
    pub lattice: Lattice,
    pub orders: Orders,
    pub x: Column,
    pub y: Option<Column>,
    /// Subtracted from y.
    pub centre: f64,
    /// Multiplies every moment of a row.
    pub factor: Option<Column>,
    pub layers: Option<Codes>,
}

impl Scores for MomentScores {
    fn width(&self) -> usize {
        self.layers.as_ref().map_or(1, |layers| layers.count)
            * self.lattice.bins()
            * self.entries_per_row()
    }

    fn entries_per_row(&self) -> usize {
        self.orders.iter().sum()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let mut scratch = [Strip::ZERO; 3];
        Box::new(move |block, slots| fill(self, block, offset, slots, &mut scratch))
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn fill(
    moments: &MomentScores,
    block: Block,
    offset: u32,
    slots: &mut [Entries],
    scratch: &mut [Strip; 3],
) {
    let ([across, y, base], mut layers, mut firsts) = (scratch, [0; BLOCK], [0; BLOCK]);
    moments.x.read(block, &mut across.0);
    match &moments.factor {
        Some(factor) => factor.read(block, &mut base.0),
        None => base.fill(1.0),
    }
    if let Some(codes) = &moments.layers {
        codes.read(block, &mut layers);
    }
    if let Some(column) = &moments.y {
        column.read(block, &mut y.0);
    }
    moments.lattice.locate_all(across, &mut firsts);
    let (bins, per_bin) = (moments.lattice.bins() as u32, slots.len() as u32);
    for ((first, base), layer) in firsts.iter_mut().zip(&mut base.0).zip(layers) {
        *base = if *first < bins { *base } else { 0.0 };
        *first = offset + (layer * bins + (*first).min(bins - 1)) * per_bin;
    }
    let mut slots = (0..).zip(slots);
    for order in moments.orders {
        let mut values = *base;
        for (place, slot) in slots.by_ref().take(order) {
            slot.values = values;
            slot.columns
                .iter_mut()
                .zip(&firsts)
                .for_each(|(column, first)| *column = first + place);
            values.iter_mut().zip(&across.0).for_each(|(value, u)| *value *= u);
        }
        base.iter_mut().zip(&y.0).for_each(|(value, y)| *value *= y - moments.centre);
    }
}

/// Σ K(u)·uᵏ·yʲ with u = (x − point)/bandwidth, by point, sum and row of `moments`. There is one
/// power of u fewer than `orders` gives, since the kernel's slope takes one.
pub fn local_sums(
    lattice: &Lattice,
    orders: Orders,
    moments: ArrayView2<f64>,
    points: &[f64],
    kernel: Kernel,
    bandwidth: f64,
    executor: Executor,
) -> Result<Array3<f64>> {
    let per_bin: usize = orders.iter().sum();
    let outputs: usize = orders.iter().map(|order| order.saturating_sub(1)).sum();
    let (step, highest) = (lattice.width / bandwidth, orders.into_iter().max().unwrap_or(0));
    let mut sums = zeros((points.len(), outputs, moments.nrows()))?;
    executor.map(sums.axis_iter_mut(Axis(0)).zip(points), |(mut sums, &point)| {
        let (bins, edge) = lattice.around(point, kernel.reach() * bandwidth);
        let mut mixing = Array2::zeros((outputs, bins.len() * per_bin));
        let mut polynomial = vec![0.0; highest + 1];
        for bin in 0..bins.len() {
            let left = edge / bandwidth + bin as f64 * step;
            let (value, rise) = kernel.across(left, step);
            // K·uᵏ as a polynomial in the position across the bin, for k = 0, 1, ...
            polynomial.fill(0.0);
            (polynomial[0], polynomial[1]) = (value.into(), rise.into());
            for power in 0..highest - 1 {
                let (mut output, mut first) = (power, bin * per_bin);
                for order in orders {
                    if power + 1 < order {
                        (0..power + 2).for_each(|k| mixing[[output, first + k]] = polynomial[k]);
                    }
                    (output, first) = (output + order.saturating_sub(1), first + order);
                }
                for k in (1..=power + 2).rev() {
                    polynomial[k] = polynomial[k] * left + polynomial[k - 1] * step;
                }
                polynomial[0] *= left;
            }
        }
        let window = moments.slice(s![.., bins.start * per_bin..bins.end * per_bin]);
        general_mat_mul(1.0, &mixing, &window.t(), 0.0, &mut sums);
    })?;
    Ok(sums)
}
