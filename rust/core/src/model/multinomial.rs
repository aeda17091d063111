//! The multinomial logit: predictor k is the log odds of class k + 1 against class 0.

use multiversion::multiversion;

use super::likelihood::{Wanted, weighted};
use super::{Likelihood, Moments, Shape, Start};
use crate::simd::{exp, ln};
use crate::terms::{Buffer, EMPTY, flat, flat_mut};

/// Log odds are held within this, which keeps their sum finite and every chance above zero.
const MOST_LOG_ODDS: f64 = 330.0;

/// An observation is a class, from zero.
pub struct Multinomial {
    /// Of the classes, roughly.
    pub shares: Vec<f64>,
}

impl Likelihood for Multinomial {
    fn shape(&self) -> Shape {
        let predictors = self.shares.len() - 1;
        Shape { linear: predictors, constants: 0, ..Shape::of(predictors) }
    }

    fn start(&self, _: Moments, _: usize) -> Start {
        let log_odds = self.shares[1..].iter().map(|share| (share / self.shares[0]).ln());
        Start { values: log_odds.collect(), unit: 1.0 }
    }

    fn scores(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64]) {
        softmax(eta, &mut flat_mut(&mut { EMPTY })[..weights.len()]);
        residuals(flat(&y[0]), eta, weights);
    }

    fn derivatives(&self, y: &[Buffer; 3], eta: &mut [Buffer], weights: &[f64], mut out: Wanted) {
        softmax(eta, &mut out.deviances[..weights.len()]);
        deviances_and_information(flat(&y[0]), eta, weights, &mut out);
        residuals(flat(&y[0]), eta, weights);
    }
}

/// Replaces log odds by chances, and writes those of class 0.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
pub fn softmax(log_odds: &mut [Buffer], first: &mut [f64]) {
    first.fill(1.0);
    for odds in &mut *log_odds {
        for (odds, sum) in flat_mut(odds).iter_mut().zip(&mut *first) {
            *odds = exp(odds.clamp(-MOST_LOG_ODDS, MOST_LOG_ODDS));
            *sum += *odds;
        }
    }
    first.iter_mut().for_each(|sum| *sum = 1.0 / *sum);
    for odds in log_odds {
        flat_mut(odds).iter_mut().zip(&*first).for_each(|(odds, scale)| *odds *= scale);
    }
}

/// Replaces chances by weighted scores.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn residuals(classes: &[f64], chances: &mut [Buffer], weights: &[f64]) {
    for (class, chances) in (1..).zip(chances) {
        for (chance, (&own, &weight)) in
            flat_mut(chances).iter_mut().zip(classes.iter().zip(weights))
        {
            *chance = weighted(weight, f64::from(own == f64::from(class)) - *chance);
        }
    }
}

/// The information is diag(p) − pp′. The deviances begin as the chances of class 0.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn deviances_and_information(
    classes: &[f64],
    chances: &[Buffer],
    weights: &[f64],
    out: &mut Wanted,
) {
    for (a, own) in chances.iter().map(flat).enumerate() {
        for (observed, (&class, &chance)) in out.deviances.iter_mut().zip(classes.iter().zip(own)) {
            *observed = if class == (a + 1) as f64 { chance } else { *observed };
        }
        for (b, other) in chances[..=a].iter().map(flat).enumerate() {
            let rows = own.iter().zip(other).zip(weights);
            for (out, ((p, q), &weight)) in
                out.information[a * chances.len() + b].iter_mut().zip(rows)
            {
                *out = weighted(weight, p * (f64::from(a == b) - q));
            }
        }
    }
    for (chance, &weight) in out.deviances.iter_mut().zip(weights) {
        *chance = weighted(weight, -2.0 * ln(*chance));
    }
}
