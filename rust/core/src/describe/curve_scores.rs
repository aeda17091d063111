//! Influence values at the points of a Lorenz curve or a distribution function. Every row has one
//! at each point, so they are computed as they are read.

use arrow_buffer::ScalarBuffer;
use multiversion::multiversion;

use crate::data::{BLOCK, Codes, Column};
use crate::design::{Adder, Filler, Scores};
use crate::simd::Strip;

/// Influence values of Lorenz ordinates, `level + slope * y + bend * max(quantile - y, 0)`.
/// Each of those four is by group and then by ordinate, as the columns are.
pub struct LorenzScores {
    pub groups: Option<Codes>,
    pub values: Column,
    pub quantiles: ScalarBuffer<f64>,
    pub levels: ScalarBuffer<f64>,
    pub slopes: ScalarBuffer<f64>,
    pub bends: ScalarBuffer<f64>,
}

impl Scores for LorenzScores {
    fn width(&self) -> usize {
        self.quantiles.len()
    }

    fn entries_per_row(&self) -> usize {
        self.width() / self.groups.as_ref().map_or(1, |groups| groups.count)
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        by_point(self.groups.as_ref(), &self.values, offset, |y, _, own, _| {
            let shortfall = (self.quantiles[own] - y).max(0.0);
            self.levels[own] + self.slopes[own] * y + self.bends[own] * shortfall
        })
    }
}

/// Influence values of the shares at or below some points, `scale * (1[y <= point] - share)`.
pub struct DistributionScores {
    pub groups: Option<Codes>,
    pub values: Column,
    pub points: ScalarBuffer<f64>,
    /// By group and then by point, as the columns are.
    pub shares: ScalarBuffer<f64>,
    /// For each group.
    pub scales: ScalarBuffer<f64>,
    /// Whether the table has so few groups that a unit's totals are best held whole.
    pub is_dense: bool,
}

impl Scores for DistributionScores {
    fn width(&self) -> usize {
        self.shares.len()
    }

    fn entries_per_row(&self) -> usize {
        self.points.len()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        by_point(self.groups.as_ref(), &self.values, offset, |y, group, own, point| {
            self.scales[group] * (f64::from(y <= self.points[point]) - self.shares[own])
        })
    }

    fn adder(&self) -> Option<Adder<'_>> {
        let (mut values, count) = (Strip::ZERO, self.points.len());
        self.is_dense.then(|| -> Adder {
            Box::new(move |block, weights, starts, sums| {
                self.values.read(block, &mut values.0);
                block.for_each(|k, row| {
                    let group = self.groups.as_ref().map_or(0, |codes| codes.values[row] as usize);
                    let (scale, first) = (weights[k] * self.scales[group], group * count);
                    let sums = &mut sums[starts[k] + first..];
                    add_below(values[k], scale, &self.points, &self.shares[first..], sums);
                });
            })
        })
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_below(y: f64, scale: f64, points: &[f64], shares: &[f64], sums: &mut [f64]) {
    for ((sum, &point), share) in sums.iter_mut().zip(points).zip(shares) {
        *sum += scale * (f64::from(y <= point) - share);
    }
}

/// Fills a slot for each point, with the `score` of a row's value, group, column and point.
fn by_point<'a>(
    codes: Option<&'a Codes>,
    column: &'a Column,
    offset: u32,
    score: impl Fn(f64, usize, usize, usize) -> f64 + 'a,
) -> Filler<'a> {
    let (mut groups, mut values) = ([0; BLOCK], Strip::ZERO);
    Box::new(move |block, slots| {
        if let Some(codes) = codes {
            codes.read(block, &mut groups);
        }
        column.read(block, &mut values.0);
        let count = slots.len();
        for (point, slot) in slots.iter_mut().enumerate() {
            for (k, (&y, &group)) in values[..block.len()].iter().zip(&groups).enumerate() {
                let own = group as usize * count + point;
                slot.columns[k] = offset + own as u32;
                slot.values[k] = score(y, group as usize, own, point);
            }
        }
    })
}
