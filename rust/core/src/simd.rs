//! Branch-free arithmetic for the compiler to vectorise.
//!
//! Kernels marked `#[multiversion]` are compiled once per instruction set and chosen at run time.
//! These helpers are inlined into each copy, and fix their own order of summation.
//! Anywhere else, each of their multiply-adds becomes a slow library call.

use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E};
use std::ops::{Deref, DerefMut};

use multiversion::multiversion;

use crate::data::BLOCK;
use crate::parallel::Merge;

/// The floats in a cache line, and in the widest register.
pub const VECTOR: usize = 8;

/// Numbers that start on a cache line. A vector that straddles two takes twice as long to move.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Vector<const N: usize>(pub [f64; N]);

/// A number for each row of a block.
pub type Strip = Vector<BLOCK>;

impl<const N: usize> Vector<N> {
    pub const ZERO: Self = Self([0.0; N]);

    pub fn flatten(vectors: &[Self]) -> &[f64] {
        const { assert!(size_of::<Self>() == 8 * N) };
        // SAFETY: the layout is that of C, and there is no padding.
        unsafe { std::slice::from_raw_parts(vectors.as_ptr().cast(), vectors.len() * N) }
    }

    pub fn flatten_mut(vectors: &mut [Self]) -> &mut [f64] {
        let len = Self::flatten(vectors).len();
        // SAFETY: as in `flatten`.
        unsafe { std::slice::from_raw_parts_mut(vectors.as_mut_ptr().cast(), len) }
    }

    pub fn slices<const COUNT: usize>(vectors: &[Self; COUNT]) -> [&[f64]; COUNT] {
        vectors.each_ref().map(|vector| &vector[..])
    }

    /// Adds one number to all the lanes of each row.
    #[inline(always)]
    pub fn add_by_row(rows: &mut [Self], values: &[f64]) {
        for (row, value) in rows.iter_mut().zip(values) {
            vectorise_within_rows();
            row.iter_mut().for_each(|lane| *lane += value);
        }
    }

    /// `self += scale * values`
    #[inline(always)]
    pub fn add_scaled(&mut self, scale: f64, values: &Self) {
        let (old, values) = (self.0, values.0);
        self.0 = std::array::from_fn(|k| values[k].mul_add(scale, old[k]));
    }
}

impl<const N: usize> Deref for Vector<N> {
    type Target = [f64; N];

    #[inline(always)]
    fn deref(&self) -> &[f64; N] {
        &self.0
    }
}

impl<const N: usize> DerefMut for Vector<N> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64; N] {
        &mut self.0
    }
}

impl<const N: usize> Merge for Vector<N> {
    fn merge(&mut self, later: Self) {
        self.iter_mut().zip(later.0).for_each(|(sum, value)| *sum += value);
    }
}

const LN_2_HIGH: f64 = 0.693_147_180_369_123_8;
const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding 1.5·2⁵² rounds to an integer and leaves it in the low bits.
pub const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// Put in a loop over rows of lanes, this stops the compiler from vectorising across the rows,
/// with gathers and scatters that are several times slower.
#[inline(always)]
pub fn vectorise_within_rows() {
    std::hint::black_box(());
}

/// Whether 64 sums fit in the registers with room to spare. It never changes an answer.
#[inline(always)]
pub fn has_many_registers() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512f");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Starts loading the cache lines of `values`.
#[inline(always)]
pub fn prefetch<T>(values: &[T]) {
    prefetch_ahead(values, 0);
}

/// Starts loading what lies `distance` items after `values`. That may be past their buffer's end.
#[inline(always)]
pub fn prefetch_ahead<T>(values: &[T], distance: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..size_of_val(values).div_ceil(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        let address = values.as_ptr().wrapping_add(distance).wrapping_byte_add(64 * line);
        // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes memory.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (values, distance);
}

#[inline(always)]
fn horner<const N: usize>(x: f64, coefficients: [f64; N]) -> f64 {
    let mut sum = coefficients[N - 1];
    for k in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[k]);
    }
    sum
}

/// eˣ to about one ulp. It saturates at e⁻⁷⁰⁸ and e⁷⁰⁹, and keeps a NaN.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    const INVERSE_FACTORIALS: [f64; 14] = {
        let (mut terms, mut k) = ([1.0; 14], 1);
        while k < 14 {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    let (rest, power) = reduced(x.clamp(-708.0, 709.0));
    horner(rest, INVERSE_FACTORIALS) * power
}

/// The r and 2ᵏ for which eˣ = eʳ·2ᵏ, with |r| at most ½ ln 2.
#[inline(always)]
fn reduced(x: f64) -> (f64, f64) {
    let shifted = x.mul_add(LOG2_E, ROUNDER);
    let k = shifted - ROUNDER;
    let rest = k.mul_add(-LN_2_LOW, k.mul_add(-LN_2_HIGH, x));
    (rest, f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52))
}

/// 1/(1 + e⁻ˣ) and its complement, each to a few ulps. Padé's approximant of degree 6 to eʳ has
/// half the terms of a polynomial, and shares the one division.
#[inline(always)]
pub fn logistic(x: f64) -> (f64, f64) {
    let (rest, power) = reduced(x.clamp(-700.0, 700.0));
    let even = horner(rest * rest, [1.0, 5.0 / 44.0, 1.0 / 792.0, 1.0 / 665_280.0]);
    let odd = rest * horner(rest * rest, [0.5, 1.0 / 66.0, 1.0 / 15_840.0]);
    let (above, below) = (power * (even + odd), even - odd);
    let inverse = 1.0 / (above + below);
    (above * inverse, below * inverse)
}

/// Replaces each number by its exponential, for callers that are compiled only once.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
pub fn exponentiate(values: &mut [f64]) {
    values.iter_mut().for_each(|value| *value = exp(*value));
}

/// ln x to about two ulps for a positive normal number, and NaN for one that is not positive.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    // ln m = 2 atanh s with s = (m - 1)/(m + 1), and m in [√½, √2).
    const ATANH: [f64; 11] = {
        let (mut terms, mut k) = ([0.0; 11], 0);
        while k < 11 {
            terms[k] = 2.0 / (2 * k + 1) as f64;
            k += 1;
        }
        terms
    };
    let offset = x.to_bits().wrapping_add(1f64.to_bits() - FRAC_1_SQRT_2.to_bits());
    let power = f64::from_bits(ROUNDER.to_bits() | (offset >> 52)) - (ROUNDER + 1023.0);
    let mantissa = f64::from_bits((offset & ((1 << 52) - 1)) + FRAC_1_SQRT_2.to_bits());
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let log = power.mul_add(LN_2_HIGH, power.mul_add(LN_2_LOW, s * horner(s * s, ATANH)));
    if x > 0.0 { log } else { f64::NAN }
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    dot_by(a, b, |x| x)
}

#[inline(always)]
pub fn dot_by<T: Copy>(a: &[T], b: &[f64], value: impl Fn(T) -> f64) -> f64 {
    const WAYS: usize = 32;
    let (a_chunks, a_rest) = a.as_chunks::<WAYS>();
    let (b_chunks, b_rest) = b[..a.len()].as_chunks::<WAYS>();
    let mut sums = [0.0; WAYS];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for k in 0..WAYS {
            sums[k] = value(a[k]).mul_add(b[k], sums[k]);
        }
    }
    // Without this barrier the compiler sizes the loop's vectors by the last additions below.
    let sums = std::hint::black_box(Vector(sums));
    let eight: [f64; 8] =
        std::array::from_fn(|k| (sums[k] + sums[k + 8]) + (sums[k + 16] + sums[k + 24]));
    let four: [f64; 4] = std::array::from_fn(|k| eight[k] + eight[k + 4]);
    let sum = (four[0] + four[2]) + (four[1] + four[3]);
    a_rest.iter().zip(b_rest).fold(sum, |sum, (&a, b)| value(a).mul_add(*b, sum))
}

/// Of at most a block.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
pub fn sum(values: &[f64]) -> f64 {
    dot(values, &const { Vector([1.0; BLOCK]) }.0)
}

/// Of one or more codes. Unlike `all`, this has no branch to keep it from being vectorised.
#[inline(always)]
pub fn are_alike(codes: &[u32]) -> bool {
    codes.iter().fold(0, |differences, code| differences | (code ^ codes[0])) == 0
}

/// `out += scale * values`
#[inline(always)]
pub fn add_scaled(out: &mut [f64], scale: f64, values: &[f64]) {
    for (out, value) in out.iter_mut().zip(values) {
        *out = value.mul_add(scale, *out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_the_standard_library() {
        for step in -70_000..70_000 {
            let x = f64::from(step) * 0.010_07;
            assert!((exp(x) / x.exp() - 1.0).abs() < 5e-16, "exp({x})");
            for y in [x.exp(), 1.0 + x * 1e-9] {
                assert!((ln(y) - y.ln()).abs() <= 7e-16 * y.ln().abs(), "ln({y})");
            }
        }
    }

    #[test]
    fn logistic_is_exact_in_both_tails() {
        for x in (-69_000..69_000).map(|step| f64::from(step) * 0.010_07) {
            let (value, complement) = logistic(x);
            assert!((value * (1.0 + (-x).exp()) - 1.0).abs() < 1e-15, "logistic({x})");
            assert!((complement * (1.0 + x.exp()) - 1.0).abs() < 1e-15, "logistic({x})");
            assert!(value <= 1.0 && complement <= 1.0);
        }
    }

    #[test]
    fn invalid_arguments_give_nan() {
        assert!(exp(f64::NAN).is_nan());
        assert!([0.0, -1.0, f64::NAN].iter().all(|&x| ln(x).is_nan()));
    }

    #[test]
    fn dot_covers_the_remainder() {
        let values: Vec<f64> = (1..=70).map(f64::from).collect();
        assert_eq!(dot(&values, &values), 70.0 * 71.0 * 141.0 / 6.0);
    }
}
