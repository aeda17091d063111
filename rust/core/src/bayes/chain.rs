//! Markov chains for the hierarchical model.
//!
//! All effects are drawn in one block. That draw is exact for a Gaussian outcome. For the others
//! it comes from a quadratic likelihood, and an elliptical slice step (Murray, Adams and MacKay,
//! 2010) corrects it to the true one.

use std::f64::consts::TAU;

use ndarray::{Array2, Array3, ArrayViewMut2, s};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::likelihood::Projection;
use super::prior::{Spread, chi_squared};
use super::{Likelihood, Patterns, Prior, Quadratic, factorise};
use crate::Result;
use crate::memory::zeros;
use crate::parallel::Executor;

/// In the warm-up, the quadratic moves to the mean of the draws after this many, then twice as
/// many, and so on.
const FIRST_WINDOW: usize = 8;
/// By then a slice has shrunk to the current point.
const MOST_SHRINKS: usize = 100;
/// Slice steps for each factorisation, as one moves less far than an exact draw.
const SLICES: usize = 2;

struct Model {
    likelihood: Likelihood,
    prior: Prior,
    weights: Vec<f64>,
}

struct Chain {
    random: ChaCha8Rng,
    spread: Spread,
    effects: Array2<f64>,
    variance: f64,
    expansions: Vec<Quadratic>,
    /// The quadratic likelihood of the flattened effects.
    joint: Quadratic,
    warmed: usize,
    window_sum: Array2<f64>,
    window_len: usize,
}

pub struct Sampler {
    model: Model,
    chains: Vec<Chain>,
}

impl Sampler {
    /// Coefficients are measured from the unweighted fit, where every chain starts.
    pub fn new(
        likelihood: Likelihood,
        prior: Prior,
        weights: Vec<f64>,
        chains: u64,
        seed: u64,
    ) -> Self {
        let model = Model { likelihood, prior, weights };
        Self { chains: (0..chains).map(|stream| Chain::new(&model, seed, stream)).collect(), model }
    }

    pub fn warm_up(&mut self, steps: usize, executor: Executor) -> Result<()> {
        let model = &self.model;
        let run = |chain: &mut Chain| {
            (0..steps).try_for_each(|_| chain.warm_up(model, executor.serial()))
        };
        executor.map(self.chains.iter_mut(), run)?.into_iter().collect()
    }

    /// Population coefficients, by chain and draw.
    pub fn draw(&mut self, count: usize, executor: Executor) -> Result<Array3<f64>> {
        let model = &self.model;
        let mut draws = zeros((self.chains.len(), count, model.likelihood.width()))?;
        let tasks = self.chains.iter_mut().zip(draws.outer_iter_mut());
        let run = |(chain, out): (&mut Chain, _)| chain.draw(model, out, executor.serial());
        executor.map(tasks, run)?.into_iter().collect::<Result<()>>()?;
        Ok(draws)
    }
}

fn join(strata: &[Quadratic], basis: &Array2<f64>) -> Quadratic {
    let width = strata[0].score.len();
    let (size, span) = (basis.ncols() * width, |k: usize| k * width..(k + 1) * width);
    let mut joint =
        Quadratic { information: Array2::zeros((size, size)), score: ndarray::Array1::zeros(size) };
    for (own, loadings) in strata.iter().zip(basis.outer_iter()) {
        let loadings = || loadings.iter().enumerate().filter(|(_, loading)| **loading != 0.0);
        for (a, &first) in loadings() {
            joint.score.slice_mut(s![span(a)]).scaled_add(first, &own.score);
            for (b, second) in loadings() {
                let mut block = joint.information.slice_mut(s![span(a), span(b)]);
                block.scaled_add(first * second, &own.information);
            }
        }
    }
    joint
}

impl Chain {
    fn new(model: &Model, seed: u64, stream: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(stream);
        let ((strata, effects), width) = (model.prior.basis.dim(), model.likelihood.width());
        let window_sum = Array2::zeros((strata, width));
        let expansions = model.likelihood.expansions(window_sum.view());
        Self {
            spread: Spread::dispersed(width, &mut random),
            random,
            effects: Array2::zeros((effects, width)),
            variance: match model.likelihood {
                Likelihood::Gaussian { squares, rows, .. } => squares / rows,
                Likelihood::Discrete(_) => 1.0,
            },
            joint: join(&expansions, &model.prior.basis),
            expansions,
            warmed: 0,
            window_sum,
            window_len: 0,
        }
    }

    fn warm_up(&mut self, model: &Model, executor: Executor) -> Result<()> {
        let coefficients = self.step(model, executor)?;
        self.window_sum += &coefficients;
        (self.warmed, self.window_len) = (self.warmed + 1, self.window_len + 1);
        if self.warmed >= FIRST_WINDOW && self.warmed.is_power_of_two() {
            let mean = &self.window_sum / std::mem::take(&mut self.window_len) as f64;
            self.expansions = model.likelihood.expansions(mean.view());
            self.joint = join(&self.expansions, &model.prior.basis);
            self.window_sum.fill(0.0);
        }
        Ok(())
    }

    fn draw(
        &mut self,
        model: &Model,
        mut out: ArrayViewMut2<f64>,
        executor: Executor,
    ) -> Result<()> {
        let expansions = self.expansions.clone();
        let projection = Projection::new(&model.likelihood, &expansions, &model.weights, executor)?;
        for mut row in out.outer_iter_mut() {
            row.assign(&projection.solve(self.step(model, executor)?.view(), executor)?);
        }
        Ok(())
    }

    /// Returns the strata's coefficients.
    fn step(&mut self, model: &Model, executor: Executor) -> Result<Array2<f64>> {
        let (prior, shape) = (&model.prior, self.effects.dim());
        let mut precision = &self.joint.information / self.variance;
        self.spread.add_precision(prior, &mut precision);
        let factor = factorise(&precision, executor)?;
        let shaped = |flat| Array2::from_shape_vec(shape, flat).expect("one value for each effect");
        let mean = shaped(factor.solve(&(&self.joint.score / self.variance).to_vec()));
        let noise = |random: &mut ChaCha8Rng| {
            let white: Vec<f64> = (0..mean.len()).map(|_| random.sample(StandardNormal)).collect();
            shaped(factor.unwhiten(&white))
        };
        match &model.likelihood {
            Likelihood::Gaussian { strata, squares, rows } => {
                self.effects = noise(&mut self.random) + &mean;
                let coefficients = prior.basis.dot(&self.effects);
                let gains =
                    strata.iter().zip(coefficients.outer_iter()).map(|(own, at)| own.at(at));
                let left = (squares - 2.0 * gains.sum::<f64>()).max(1e-14 * squares);
                self.variance = left / chi_squared(*rows, &mut self.random)?;
            }
            Likelihood::Discrete(strata) => {
                let mut excess = self.excess(strata, prior, &self.effects);
                for _ in 0..SLICES {
                    let noise = noise(&mut self.random);
                    excess = self.slice(strata, prior, [&mean, &noise], excess);
                }
            }
        }
        let deviations = self.effects.slice(s![..prior.deviations, ..]);
        self.spread.update(prior, deviations, &mut self.random, executor)?;
        Ok(prior.basis.dot(&self.effects))
    }

    /// The log-likelihood less its quadratic stand-in.
    fn excess(&self, strata: &[Patterns], prior: &Prior, effects: &Array2<f64>) -> f64 {
        let coefficients = prior.basis.dot(effects);
        let each = strata.iter().zip(&self.expansions).zip(coefficients.outer_iter());
        each.map(|((own, quadratic), at)| own.log_likelihood(at) - quadratic.at(at)).sum()
    }

    /// Moves along an ellipse through the effects, and returns their new excess.
    fn slice(
        &mut self,
        strata: &[Patterns],
        prior: &Prior,
        [mean, noise]: [&Array2<f64>; 2],
        excess: f64,
    ) -> f64 {
        let level = excess + self.random.random::<f64>().ln();
        let mut angle = TAU * self.random.random::<f64>();
        let (mut low, mut high) = (angle - TAU, angle);
        for _ in 0..MOST_SHRINKS {
            let effects = (&self.effects - mean) * angle.cos() + noise * angle.sin() + mean;
            let found = self.excess(strata, prior, &effects);
            if found >= level {
                self.effects = effects;
                return found;
            }
            (low, high) = if angle < 0.0 { (angle, high) } else { (low, angle) };
            angle = low + (high - low) * self.random.random::<f64>();
        }
        excess
    }
}
