//! One replicate's steps: limited-memory BFGS from the full sample's information
//! (Nocedal and Wright, 2006, algorithm 7.4).

use std::collections::VecDeque;

use crate::linalg::Ldl;

/// Most replicates settle within this many corrections.
const MEMORY: usize = 4;

/// A step, how far the score fell over it, and the product of the two.
struct Secant {
    step: Vec<f64>,
    fall: Vec<f64>,
    curvature: f64,
}

pub(super) struct Iterate {
    pub replicate: usize,
    pub coefficients: Vec<f64>,
    /// Of the last step, in the metric of the information.
    pub length: f64,
    /// Its ratio to the step before.
    pub rate: Option<f64>,
    /// The last step, and the score that it answered.
    last: Option<(Vec<f64>, Vec<f64>)>,
    secants: VecDeque<Secant>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(out: &mut [f64], scale: f64, values: &[f64]) {
    out.iter_mut().zip(values).for_each(|(out, value)| *out += scale * value);
}

impl Iterate {
    /// The most vectors of coefficients that it holds.
    pub const VECTORS: usize = 3 + 2 * MEMORY;

    pub fn new(replicate: usize, coefficients: Vec<f64>) -> Self {
        Self {
            replicate,
            coefficients,
            length: 0.0,
            rate: None,
            last: None,
            secants: VecDeque::new(),
        }
    }

    pub fn last_step(&self) -> &[f64] {
        self.last.as_ref().map_or(&[], |(step, _)| step)
    }

    pub fn earlier_step(&self) -> Option<&[f64]> {
        self.secants.front().map(|secant| &secant.step[..])
    }

    pub fn step(&mut self, score: Vec<f64>, information: &Ldl) {
        let has_stepped = self.last.is_some();
        if let Some((step, mut fall)) = self.last.take() {
            add_scaled(&mut fall, -1.0, &score);
            let curvature = dot(&step, &fall);
            if curvature > 0.0 {
                self.secants.truncate(MEMORY - 1);
                self.secants.push_front(Secant { step, fall, curvature });
            }
        }
        let (mut rest, mut shares) = (score.clone(), Vec::new());
        for secant in &self.secants {
            shares.push(dot(&secant.step, &rest) / secant.curvature);
            add_scaled(&mut rest, -shares[shares.len() - 1], &secant.fall);
        }
        let mut step = information.solve(&rest);
        for (secant, share) in self.secants.iter().zip(shares).rev() {
            let taken = dot(&secant.fall, &step) / secant.curvature;
            add_scaled(&mut step, share - taken, &secant.step);
        }
        add_scaled(&mut self.coefficients, 1.0, &step);
        let length = dot(&step, &score).abs().sqrt();
        (self.rate, self.length) = (has_stepped.then(|| length / self.length), length);
        self.last = Some((step, score));
    }
}
