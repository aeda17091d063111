//! Refitting every replicate to convergence.
//!
//! All replicates start at the full-sample fit and step with its information, corrected by their
//! own earlier steps, so a pass needs scores alone. One that is slow, diverges or may have lost
//! rank gets its own Newton steps.

use ndarray::{Array1, Array2, aview1};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::jackknife::expand;
use super::secant::Iterate;
use super::{Information, Newton, Objective, Solution};
use crate::design::{Base, Replicates, Weights};
use crate::linalg::Ldl;
use crate::memory::require_room;
use crate::parallel::Executor;
use crate::terms::LANES;
use crate::{Error, Result};

/// The error left in a replicate, as a share of the typical distance of one from the full fit.
const TOLERANCE: f64 = 2e-8;
/// The same for an expansion, whose error a real step measures. A pass for every replicate would
/// cost ten times the rest, to gain a digit.
const EXPANSION_TOLERANCE: f64 = 1e-7;
/// No coefficient errs by more than this share of its own spread. The distances above alone
/// would miss one whose spread is small beside the others'.
const MOST_ERROR: f64 = 1e-7;
/// The slowest convergence, as a ratio of successive steps, that beats Newton's method.
const SLOWEST_RATE: f64 = 0.5;
/// At the slowest rate, these are enough for the tolerance.
const MAX_PASSES: usize = 40;
/// Replicates in one pass. More would push their tables out of the cache.
pub(super) const PER_PASS: usize = 128;
/// A random nudge has about a unit along any direction; less than this left means none is flat.
const NUDGE_LEFT: f64 = 1e-4;
/// A nudge is this share of a replicate's typical distance, so that steps still contract it.
const NUDGE: f64 = 0.1;
/// If the replicates hardly move, the nudge is by this share of the coefficients, above rounding.
const LEAST_NUDGE: f64 = 1e-6;
/// A nudge that a step leaves more of is not returning. It is above the slowest rate.
const SLOWEST_RETURN: f64 = 0.7;
/// A step shorter than this share of the root deviance is rounding in the scores.
const ROUNDING: f64 = 1e-12;
/// Weights that leave every pivot this share of the full sample's have plainly kept their rank.
const FULL_RANK: f64 = 1e-2;

pub struct Refits {
    /// A row for each replicate, all NaN if it has no solution.
    pub coefficients: Array2<f64>,
    /// Each direction that a replicate leaves undetermined, with the replicate.
    pub flat_directions: Vec<(usize, Vec<f64>)>,
}

/// When a replicate is solved.
struct Limits {
    /// Of its estimated error, in the metric of the information.
    error: f64,
    spreads: Array1<f64>,
    rounding: f64,
}

impl Limits {
    fn hold_for_each_coefficient(&self, iterate: &Iterate) -> bool {
        let in_spreads = |step: &[f64]| {
            let shares = step.iter().zip(&self.spreads).map(|(step, spread)| step.abs() / spread);
            shares.fold(0.0, f64::max)
        };
        let last = in_spreads(iterate.last_step());
        let rate = iterate.earlier_step().map(|earlier| last / in_spreads(earlier));
        iterate.length <= self.rounding || error_after(last, rate) <= MOST_ERROR
    }
}

/// What is left after a step of this length, if steps go on shrinking at this rate.
fn error_after(length: f64, rate: Option<f64>) -> f64 {
    length * rate.filter(|&rate| rate < SLOWEST_RATE).map_or(1.0, |rate| rate / (1.0 - rate))
}

/// Each coefficient's root mean square distance from the full fit.
fn spreads<'a>(iterates: impl Iterator<Item = &'a Iterate>, start: &[f64]) -> Array1<f64> {
    let (mut squares, mut count) = (Array1::zeros(start.len()), 0.0_f64);
    for each in iterates.filter(|each| each.length.is_finite()) {
        squares += &(&aview1(&each.coefficients) - &aview1(start)).pow2();
        count += 1.0;
    }
    (squares / count.max(1.0)).sqrt()
}

pub(super) struct Refitter<'a> {
    pub objective: &'a dyn Objective,
    pub solution: &'a Solution,
    pub replicates: &'a Replicates,
    pub executor: Executor<'a>,
}

impl Refitter<'_> {
    /// Moves each by one step, and returns the replicates that were seen to lose rows.
    fn step(&self, mut iterates: Vec<&mut Iterate>) -> Result<Vec<usize>> {
        let pass = |lot: &mut [&mut Iterate]| -> Result<Vec<usize>> {
            let chosen = Vec::from_iter(lot.iter().map(|each| each.replicate));
            let shape = (lot.len(), self.solution.coefficients.len());
            let at = Array2::from_shape_fn(shape, |(row, k)| lot[row].coefficients[k]);
            let found = self.objective.replicate_scores(
                at.view(),
                self.replicates,
                &chosen,
                self.executor,
            )?;
            for (iterate, score) in lot.iter_mut().zip(found.scores.rows()) {
                iterate.step(score.to_vec(), &self.solution.factor);
            }
            Ok(chosen
                .into_iter()
                .zip(found.loses_rows)
                .filter(|pair| pair.1)
                .map(|pair| pair.0)
                .collect())
        };
        let lots: Result<Vec<_>> =
            self.executor.map(iterates.chunks_mut(PER_PASS), pass)?.into_iter().collect();
        Ok(lots?.concat())
    }

    /// Steps until each one is within the `limits`, and returns the replicates that
    /// will not get there. Each has taken a step already.
    fn converge(&self, mut active: Vec<&mut Iterate>, limits: &Limits) -> Result<Vec<usize>> {
        let mut slow = Vec::new();
        for pass in 0..=MAX_PASSES {
            active.retain(|each| {
                let contracting = each.rate.is_none_or(|rate| rate < SLOWEST_RATE);
                let settled = error_after(each.length, each.rate) <= limits.error
                    && limits.hold_for_each_coefficient(each);
                let goes_on = !settled && contracting && pass < MAX_PASSES;
                slow.extend((!settled && !goes_on).then_some(each.replicate));
                goes_on
            });
            self.step(active.iter_mut().map(|each| &mut **each).collect())?;
        }
        Ok(slow)
    }

    /// Whether each row's least weight is enough to determine the fit, as every replicate's then
    /// is. Supplied weights often drop just a few light rows, and this saves nudging them all.
    fn none_loses_rank(&self) -> Result<bool> {
        let Replicates { base, adjustments, .. } = self.replicates;
        let are_supplied = matches!(base, Base::Columns { .. }) && adjustments.is_empty();
        if !are_supplied || self.objective.as_sum().is_none() {
            return Ok(false);
        }
        let (at, least) = (&self.solution.coefficients, Weights::Least(self.replicates));
        let found = self.objective.evaluate(at, least, Information::Expected, self.executor)?;
        Ok(self.if_of_full_rank(&found.information)?.is_some())
    }

    pub(super) fn if_of_full_rank(&self, information: &Array2<f64>) -> Result<Option<Ldl>> {
        let full = &self.solution.factor;
        let factor = Ldl::new(information.view(), self.executor, |column, pivot| {
            full.kept[column] && pivot / full.pivots[column] > FULL_RANK
        })?;
        Ok((factor.kept == full.kept).then_some(factor))
    }

    /// Those of the `solved` that do not come back from a nudge. Steps never move a replicate along
    /// a direction in which it has no information, so converging does not show that it has none.
    fn not_returning(&self, solved: &[&Iterate], size: f64) -> Result<Vec<usize>> {
        let (factor, mut random) = (&self.solution.factor, ChaCha8Rng::seed_from_u64(0));
        let draws =
            Vec::from_iter(factor.kept.iter().map(|_| size * random.random_range(-2.0..2.0)));
        let nudge = factor.unwhiten(&draws);
        let nudged = |each: &Iterate| (&aview1(&each.coefficients) + &aview1(&nudge)).to_vec();
        let start =
            |&each: &&'_ Iterate| (Iterate::new(each.replicate, nudged(each)), factor.norm(&nudge));
        let mut away: Vec<_> = solved.iter().map(start).zip(solved).collect();
        let mut stuck = Vec::new();
        while !away.is_empty() {
            self.step(away.iter_mut().map(|((iterate, _), _)| iterate).collect())?;
            away.retain_mut(|((iterate, last), home)| {
                let gap = &aview1(&iterate.coefficients) - &aview1(&home.coefficients);
                let left = factor.norm(&gap.to_vec());
                let returning = left < SLOWEST_RETURN * std::mem::replace(last, left);
                let back = left <= NUDGE_LEFT * size;
                stuck.extend((!back && !returning).then_some(iterate.replicate));
                returning && !back
            });
        }
        Ok(stuck)
    }

    /// Solves what can be solved together, and returns the replicates that cannot.
    fn together(&self, newton: &Newton, coefficients: &mut Array2<f64>) -> Result<Vec<usize>> {
        let Solution { coefficients: start, factor, deviance, .. } = self.solution;
        let (count, width) = coefficients.dim();
        let mut expanded = expand(self, newton)?;
        let mut is_expanded = vec![false; count];
        expanded.iter().for_each(|each| is_expanded[each.replicate] = true);
        let others = (0..count).filter(|&replicate| !is_expanded[replicate]);
        let mut others =
            Vec::from_iter(others.map(|replicate| Iterate::new(replicate, start.clone())));
        let mut suspects = self.step(others.iter_mut().collect())?;

        let squares = others.iter().chain(&expanded).map(|each| each.length.powi(2));
        let mean_square = squares.filter(|square| square.is_finite()).sum::<f64>() / count as f64;
        let rounding = ROUNDING * deviance.abs().sqrt();
        let typical = mean_square.sqrt().max(rounding / TOLERANCE);
        let limits = Limits {
            error: if self.objective.traits().exact {
                rounding / 10.0
            } else {
                TOLERANCE * typical
            },
            spreads: spreads(others.iter().chain(&expanded), start),
            rounding,
        };

        // Expansions are checked from the furthest on, until a whole lot needs no correction.
        let is_exact = |each: &Iterate| {
            each.length <= typical * EXPANSION_TOLERANCE && limits.hold_for_each_coefficient(each)
        };
        let (mut checked, mut are_exact) = (0, false);
        while checked < expanded.len() && !are_exact {
            let lot = checked..expanded.len().min(2 * checked + LANES);
            self.step(expanded[lot.clone()].iter_mut().collect())?;
            (checked, are_exact) = (lot.end, expanded[lot].iter().all(is_exact));
        }
        let moving =
            others.iter_mut().filter(|each| each.length > rounding || each.length.is_nan());
        let mut alone = self.converge(moving.chain(&mut expanded[..checked]).collect(), &limits)?;

        alone.sort_unstable();
        suspects.retain(|replicate| alone.binary_search(replicate).is_err());
        if !suspects.is_empty() && !self.none_loses_rank()? {
            let distance = typical.max(LEAST_NUDGE * factor.norm(start));
            let size = NUDGE * distance.max(f64::MIN_POSITIVE.cbrt()) / (width as f64).sqrt();
            let solved =
                others.iter().filter(|each| suspects.binary_search(&each.replicate).is_ok());
            alone.extend(self.not_returning(&Vec::from_iter(solved), size)?);
        }
        for each in others.iter().chain(&expanded) {
            coefficients.row_mut(each.replicate).assign(&aview1(&each.coefficients));
        }
        Ok(alone)
    }
}

pub fn refit(
    objective: &dyn Objective,
    newton: &Newton,
    solution: &Solution,
    replicates: &Replicates,
    executor: Executor,
) -> Result<Refits> {
    let (count, width) = (replicates.count(), solution.coefficients.len());
    require_room(&[count, width, Iterate::VECTORS + 1])?;
    let mut coefficients = Array2::from_shape_fn((count, width), |(_, k)| solution.coefficients[k]);
    if count == 0 || !solution.factor.kept.contains(&true) {
        return Ok(Refits { coefficients, flat_directions: Vec::new() });
    }
    let refitter = Refitter { objective, solution, replicates, executor };
    let (alone, near) = (refitter.together(newton, &mut coefficients)?, newton.near(solution));
    let solve_alone = |&replicate: &usize| {
        let weights = Weights::Replicate(replicates, replicate);
        let start = solution.coefficients.clone();
        let first = objective.evaluate(&start, weights, Information::Expected, executor)?;
        let solved = near.solve(objective, weights, start, first, executor)?;
        Ok((solved.flat_directions(), solved.coefficients))
    };
    let mut flat_directions = Vec::new();
    for (&replicate, solved) in alone.iter().zip(executor.map(alone.iter(), solve_alone)?) {
        match solved {
            Ok((flat, solved)) => {
                coefficients.row_mut(replicate).assign(&Array1::from(solved));
                flat_directions.extend(flat.into_iter().map(|direction| (replicate, direction)));
            }
            Err(Error::NoConvergence { .. } | Error::NoValidStart) => {
                coefficients.row_mut(replicate).fill(f64::NAN)
            }
            Err(error) => return Err(error),
        }
    }
    Ok(Refits { coefficients, flat_directions })
}
