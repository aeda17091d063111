//! Newton's method with step-halving, which carries on when some directions diverge.
//!
//! Under separation the information along a diverging direction falls about threefold a step.
//! Once it has all but vanished, that column is frozen and the others converge to their limits.

use super::{Evaluation, Information, Objective};
use crate::design::Weights;
use crate::linalg::Ldl;
use crate::parallel::Executor;
use crate::simd::dot;
use crate::{Error, Result};

/// Separation takes about fifty steps to freeze a column.
const MAX_ITERATIONS: usize = 100;
/// After these, a step is below the rounding of any coefficient.
const MAX_HALVINGS: usize = 60;
/// A step this small in the linear predictor ends the search. The information is then stale by
/// no more than this share.
const TOLERANCE: f64 = 1e-8;
/// Shares of a column's first pivot, and of its present diagonal, that make a pivot negligible.
#[derive(Clone, Copy)]
struct Shares {
    of_first: f64,
    of_diagonal: f64,
}
/// A column freezes only this late, so that those diverging with it have fallen far too.
const FROZEN: Shares = Shares { of_first: 1e-21, of_diagonal: 2e-14 };
/// A column that ends this low has no estimate.
const VANISHED: Shares = Shares { of_first: 1e-10, of_diagonal: 1e-10 };
/// A step that leaves less than this share of a pivot has overshot into a flat region, where it
/// would pass for separation.
const COLLAPSE: f64 = 1e-3;
/// A diverging column stalls once a companion freezes, but by then it has less information than
/// this many average rows.
const STALLED_ROWS: f64 = 1e-3;
/// Fisher scoring is safer from afar, but converges only linearly. After a step that moves the
/// linear predictor by less than this, the observed information is tried.
const CLOSE: f64 = 0.5;
/// The share of its terms' sizes that rounding may add to a sum over rows.
const ROUNDING: f64 = 1e-14;
/// A deviance that rises by a smaller share has not risen: millions of terms round by as much.
const DEVIANCE_NOISE: f64 = 1e-11;
/// At an interior solution, one coefficient's step gains under this share of a row's deviance...
const NEGLIGIBLE_GAIN: f64 = 1e-8;
/// ...or is shorter than this, which is what remains where the model fits exactly.
const NEGLIGIBLE_STEP: f64 = 1e-9;

#[derive(Clone)]
pub struct Newton {
    /// How far a unit change in each coefficient moves a typical linear predictor.
    pub(super) sizes: Vec<f64>,
    /// The pivots that later ones are judged against; zero if nothing can diverge.
    references: Vec<f64>,
    /// Scores must end below these, which they cannot on the edge of the valid region.
    score_limits: Vec<f64>,
    /// How much rounding can raise the deviance, whose terms cancel for large counts.
    rounding: f64,
    rows: usize,
}

pub struct Solution {
    pub coefficients: Vec<f64>,
    pub deviance: f64,
    pub iterations: usize,
    /// The information at the solution. Its dropped columns diverge or are undetermined.
    pub factor: Ldl,
    pub information: Information,
}

impl Solution {
    /// Directions along which the fit is no worse, so that coefficients in them have no estimate.
    pub fn flat_directions(&self) -> Vec<Vec<f64>> {
        self.factor.dropped().map(|column| self.factor.residual_combination(column)).collect()
    }
}

struct Point {
    coefficients: Vec<f64>,
    evaluation: Evaluation,
    factor: Ldl,
    information: Information,
}

impl Newton {
    /// Takes its scales from an evaluation at a neutral start, where no column is aliased.
    pub fn new(
        objective: &dyn Objective,
        start: &Evaluation,
        sizes: Vec<f64>,
        rows: usize,
        executor: Executor,
    ) -> Result<Self> {
        let (mut references, mut score_limits) =
            (vec![0.0; sizes.len()], vec![f64::INFINITY; sizes.len()]);
        if objective.traits().can_diverge {
            let pivots = Ldl::new(start.information.view(), executor, |_, _| true)?.pivots;
            references = pivots.iter().map(|pivot| pivot.abs()).collect();
            let slack = start.deviance.abs() * (NEGLIGIBLE_GAIN / rows as f64 + ROUNDING);
            let limit = |square: &f64| {
                (square.abs() * (slack + NEGLIGIBLE_STEP.powi(2) * square.abs())).sqrt()
            };
            score_limits = start.information.diag().iter().map(limit).collect();
        }
        let weights = start.information.diag().into_iter().zip(&sizes).map(|(h, r)| h / (r * r));
        let rounding = ROUNDING * weights.fold(start.deviance.abs(), f64::max);
        Ok(Self { sizes, references, score_limits, rounding, rows })
    }

    /// For refits, in which a column is also lost if little is left of its pivot in `solution`.
    pub(super) fn near(&self, solution: &Solution) -> Self {
        let mut near = self.clone();
        for (column, reference) in near.references.iter_mut().enumerate() {
            let pivot = solution.factor.pivots[column].abs();
            *reference =
                if solution.factor.kept[column] { reference.max(pivot) } else { f64::INFINITY };
        }
        near
    }

    fn floor(&self, evaluation: &Evaluation, column: usize, shares: Shares) -> f64 {
        let diagonal = evaluation.information[[column, column]].abs();
        (shares.of_first * self.references[column]).max(shares.of_diagonal * diagonal)
    }

    fn factor(
        &self,
        evaluation: &Evaluation,
        allowed: Option<&Ldl>,
        shares: Shares,
        executor: Executor,
    ) -> Result<Ldl> {
        let information = evaluation.information.view();
        Ldl::new(information, executor, |column, pivot| {
            allowed.is_none_or(|earlier| earlier.kept[column])
                && pivot.abs() > self.floor(evaluation, column, shares)
        })
    }

    /// `first` is the evaluation at `coefficients` with the expected information.
    pub fn solve(
        &self,
        objective: &dyn Objective,
        weights: Weights,
        coefficients: Vec<f64>,
        first: Evaluation,
        executor: Executor,
    ) -> Result<Solution> {
        if !first.deviance.is_finite() {
            return Err(Error::NoValidStart);
        }
        let traits = objective.traits();
        let factor = self.factor(&first, None, FROZEN, executor)?;
        let mut point =
            Point { coefficients, evaluation: first, factor, information: Information::Expected };
        let mut observed_usable = !traits.canonical;
        for iteration in 1..=MAX_ITERATIONS {
            let step = point.factor.solve(&point.evaluation.score);
            let size =
                step.iter().zip(&self.sizes).fold(0.0, |size, (s, r)| (s * r).abs().max(size));
            let gain = dot(&step, &point.evaluation.score);
            let lost_in_noise = gain.abs()
                <= TOLERANCE.powi(2) * point.evaluation.deviance.abs() / self.rows as f64;
            let mut scores = point.evaluation.score.iter().zip(&self.score_limits);
            let interior = scores.all(|(score, limit)| score.abs() <= *limit);
            if traits.quadratic || (interior && (size <= TOLERANCE || lost_in_noise)) {
                return self.finish(point, &step, gain, iteration, executor);
            }
            let close = size < CLOSE && iteration > 1;
            let next =
                self.search(objective, weights, &point, &step, close && observed_usable, executor)?;
            observed_usable &=
                !close || next.as_ref().is_some_and(|p| p.information == Information::Observed);
            point = match next {
                Some(next) => next,
                None => {
                    return Err(Error::NoConvergence {
                        iterations: iteration,
                        last: point.coefficients,
                    });
                }
            };
        }
        Err(Error::NoConvergence { iterations: MAX_ITERATIONS, last: point.coefficients })
    }

    /// Halves `step` until it improves on `from`.
    fn search(
        &self,
        objective: &dyn Objective,
        weights: Weights,
        from: &Point,
        step: &[f64],
        try_observed: bool,
        executor: Executor,
    ) -> Result<Option<Point>> {
        let mut information =
            if try_observed { Information::Observed } else { Information::Expected };
        let mut halvings = 0;
        while halvings < MAX_HALVINGS {
            let length = 0.5f64.powi(halvings as i32);
            let coefficients: Vec<_> =
                from.coefficients.iter().zip(step).map(|(c, s)| c + length * s).collect();
            let evaluation = objective.evaluate(&coefficients, weights, information, executor)?;
            if self.improves(&evaluation, from) {
                let factor = self.factor(&evaluation, Some(&from.factor), FROZEN, executor)?;
                let collapsed = (0..step.len()).any(|column| {
                    let (old, new) = (from.factor.pivots[column], factor.pivots[column]);
                    let matters = old.abs() > self.floor(&from.evaluation, column, VANISHED);
                    from.factor.kept[column] && matters && new.abs() < COLLAPSE * old.abs()
                });
                if information == Information::Observed && (collapsed || !factor.is_positive()) {
                    information = Information::Expected;
                    continue;
                }
                if !collapsed || from.information != information {
                    return Ok(Some(Point { coefficients, evaluation, factor, information }));
                }
            }
            halvings += 1;
        }
        Ok(None)
    }

    fn improves(&self, trial: &Evaluation, from: &Point) -> bool {
        if !trial.deviance.is_finite() {
            return false;
        }
        let before = &from.evaluation;
        if from.factor.is_positive() {
            return trial.deviance
                <= before.deviance + DEVIANCE_NOISE * before.deviance.abs() + self.rounding;
        }
        // Negative weights can make the solution a saddle point, so ask for smaller scores.
        let norm = |score: &[f64]| -> f64 {
            from.factor.solve(score).iter().zip(&self.sizes).map(|(s, r)| (s * r).powi(2)).sum()
        };
        norm(&trial.score) <= norm(&before.score)
    }

    fn finish(
        &self,
        mut point: Point,
        step: &[f64],
        gain: f64,
        iterations: usize,
        executor: Executor,
    ) -> Result<Solution> {
        point.coefficients.iter_mut().zip(step).for_each(|(c, s)| *c += s);
        let mut pivots = point.factor.pivots.iter().enumerate();
        if pivots
            .any(|(column, pivot)| pivot.abs() <= self.floor(&point.evaluation, column, VANISHED))
        {
            let of_first = VANISHED.of_first.max(STALLED_ROWS / self.rows as f64);
            let shares = Shares { of_first, ..VANISHED };
            point.factor = self.factor(&point.evaluation, Some(&point.factor), shares, executor)?;
        }
        Ok(Solution {
            coefficients: point.coefficients,
            deviance: point.evaluation.deviance - gain,
            iterations,
            factor: point.factor,
            information: point.information,
        })
    }
}
