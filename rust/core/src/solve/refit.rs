//! Refitting every replicate to convergence.
//!
//! All replicates start at the full-sample fit and step with its information, so a pass needs
//! scores alone. One that is slow, diverges or may have lost rank gets its own Newton steps.

use ndarray::{Array1, Array2, ArrayView1, Axis};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Information, Newton, Objective, ReplicateScores, Solution};
use crate::design::{Replicates, Weights};
use crate::memory::require_room;
use crate::parallel::Executor;
use crate::{Error, Result};

/// The error left in a replicate, as a share of the typical distance of one from the full fit.
const TOLERANCE: f64 = 2e-8;
/// The slowest convergence, as a ratio of successive steps, that beats Newton's method.
const SLOWEST_RATE: f64 = 0.5;
/// At the slowest rate, these are enough for the tolerance.
const MAX_PASSES: usize = 40;
/// Replicates in one pass. More would push their tables out of the cache.
const PER_PASS: usize = 128;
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
/// With as many passes to make, threads take whole passes and not segments of rows.
const PASSES_TO_SHARE: usize = 4;

pub struct Refits {
    /// A row for each replicate, all NaN if it has no solution.
    pub coefficients: Array2<f64>,
    /// Each direction that a replicate leaves undetermined, with the replicate.
    pub flat_directions: Vec<(usize, Vec<f64>)>,
}

struct Stepper<'a> {
    objective: &'a dyn Objective,
    replicates: &'a Replicates,
    inverse: Array2<f64>,
    executor: Executor<'a>,
}

/// One step of one replicate.
struct Step {
    /// In the metric of the information.
    length: f64,
    loses_rows: bool,
}

impl Stepper<'_> {
    /// Moves the chosen rows of `coefficients` by one step each.
    fn step(&self, coefficients: &mut Array2<f64>, chosen: &[usize]) -> Result<Vec<Step>> {
        let pass = |chosen: &[usize], executor| -> Result<ReplicateScores> {
            let at = coefficients.select(Axis(0), chosen);
            self.objective.replicate_scores(at.view(), self.replicates, chosen, executor)
        };
        let lots = chosen.chunks(PER_PASS);
        let passes = if lots.len() >= PASSES_TO_SHARE {
            self.executor.map(lots.clone(), |lot| pass(lot, self.executor.serial()))?
        } else {
            lots.clone().map(|lot| pass(lot, self.executor)).collect()
        };
        let mut steps = Vec::with_capacity(chosen.len());
        for (lot, pass) in lots.zip(passes) {
            let ReplicateScores { scores, loses_rows } = pass?;
            let moves = scores.dot(&self.inverse);
            for (k, &replicate) in lot.iter().enumerate() {
                coefficients.row_mut(replicate).scaled_add(1.0, &moves.row(k));
                let length = moves.row(k).dot(&scores.row(k)).abs().sqrt();
                steps.push(Step { length, loses_rows: loses_rows[k] });
            }
        }
        Ok(steps)
    }

    /// Steps until each replicate's estimated error is below `allowed`, given the length of its
    /// last step, and returns those that will not get there.
    fn converge(
        &self,
        coefficients: &mut Array2<f64>,
        mut active: Vec<(usize, f64)>,
        allowed: f64,
    ) -> Result<Vec<usize>> {
        let mut slow = Vec::new();
        for _ in 0..MAX_PASSES {
            if active.is_empty() {
                break;
            }
            let chosen: Vec<_> = active.iter().map(|&(replicate, _)| replicate).collect();
            let mut steps = self.step(coefficients, &chosen)?.into_iter();
            active.retain_mut(|(replicate, last)| {
                let length = steps.next().expect("a step for each replicate").length;
                let rate = length / std::mem::replace(last, length);
                let contracting = rate < SLOWEST_RATE;
                let settled =
                    length <= allowed || (contracting && length * rate / (1.0 - rate) <= allowed);
                if !settled && !contracting {
                    slow.push(*replicate);
                }
                contracting && !settled
            });
        }
        slow.extend(active.iter().map(|&(replicate, _)| replicate));
        Ok(slow)
    }

    /// Those of `suspects` that do not come back from a nudge. Steps never move a replicate along
    /// a direction in which it has no information, so converging does not show that it has none.
    fn not_returning(
        &self,
        solved: &Array2<f64>,
        mut suspects: Vec<usize>,
        solution: &Solution,
        size: f64,
    ) -> Result<Vec<usize>> {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let draws: Vec<f64> =
            (0..solved.ncols()).map(|_| size * random.random_range(-2.0..2.0)).collect();
        let mut nudged = solved + &Array1::from(solution.factor.unwhiten(&draws));
        let distance =
            |a: ArrayView1<f64>, b: ArrayView1<f64>| solution.factor.norm(&(&a - &b).to_vec());
        let mut last = vec![distance(nudged.row(0), solved.row(0)); solved.nrows()];
        let mut stuck = Vec::new();
        while !suspects.is_empty() {
            self.step(&mut nudged, &suspects)?;
            suspects.retain(|&replicate| {
                let left = distance(nudged.row(replicate), solved.row(replicate));
                let returning =
                    left < SLOWEST_RETURN * std::mem::replace(&mut last[replicate], left);
                let back = left <= NUDGE_LEFT * size;
                if !back && !returning {
                    stuck.push(replicate);
                }
                returning && !back
            });
        }
        Ok(stuck)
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
    // The coefficients, their nudged copy, and the scores of a pass.
    require_room(&[count, width, 3])?;
    let mut coefficients = Array2::from_shape_fn((count, width), |(_, k)| solution.coefficients[k]);
    if count == 0 || !solution.factor.kept.contains(&true) {
        return Ok(Refits { coefficients, flat_directions: Vec::new() });
    }
    let stepper = Stepper { objective, replicates, inverse: solution.factor.inverse(), executor };
    let first = stepper.step(&mut coefficients, &(0..count).collect::<Vec<_>>())?;
    let squares = first.iter().map(|step| step.length.powi(2)).filter(|square| square.is_finite());
    let rounding = ROUNDING * solution.deviance.abs().sqrt();
    let typical = (squares.sum::<f64>() / count as f64).sqrt().max(rounding / TOLERANCE);

    let moving = first
        .iter()
        .map(|step| step.length)
        .enumerate()
        .filter(|&(_, length)| length > rounding || length.is_nan());
    let allowed = if objective.traits().exact { rounding / 10.0 } else { TOLERANCE * typical };
    let mut alone = stepper.converge(&mut coefficients, moving.collect(), allowed)?;
    alone.sort_unstable();
    let suspects = (0..count).filter(|r| first[*r].loses_rows && alone.binary_search(r).is_err());
    let distance = typical.max(LEAST_NUDGE * solution.factor.norm(&solution.coefficients));
    let size = NUDGE * distance.max(f64::MIN_POSITIVE.cbrt()) / (width as f64).sqrt();
    alone.extend(stepper.not_returning(&coefficients, suspects.collect(), solution, size)?);

    let near = newton.near(solution);
    let solve_alone = |&replicate: &usize| {
        let inner = if alone.len() > 1 { executor.serial() } else { executor };
        let weights = Weights::Replicate(replicates, replicate);
        let start = solution.coefficients.clone();
        let first = objective.evaluate(&start, weights, Information::Expected, inner)?;
        let solved = near.solve(objective, weights, start, first, inner)?;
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
