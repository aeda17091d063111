use arrow_buffer::ScalarBuffer;

use numpy::{IntoPyArray, PyArray2, PyArray3};
use pyo3::prelude::*;
use surveyfit_core::bayes::{Discrete, Likelihood, Patterns, Prior, Quadratic, Sampler};
use surveyfit_core::selection::{self, Chance, Population};

use crate::convert::{Arg, FromPython, from_fields, from_names, with_fields};
use crate::runtime::run;

from_names!(Chance: name {
    "exponential" => Chance::Exponential,
    "linear" => Chance::Linear,
    "logit" => Chance::Logit,
    "probit" => Chance::Probit,
});

#[pyfunction]
pub fn sample_moments(
    py: Python,
    variance: Option<f64>,
    chance: Arg<Chance>,
    means: Arg<ScalarBuffer<f64>>,
    intercepts: Arg<ScalarBuffer<f64>>,
    slopes: Arg<ScalarBuffer<f64>>,
) -> PyResult<Bound<PyArray2<f64>>> {
    let population =
        variance.map_or(Population::Poisson, |variance| Population::Gaussian { variance });
    let rows = [&means.0[..], &intercepts.0, &slopes.0];
    Ok(run(py, |executor| selection::sample_moments(population, chance.0, rows, executor))?
        .into_pyarray(py))
}

from_fields!(Quadratic { information, score });
from_names!(Discrete: name {
    "binomial" => Discrete::Logistic,
    "poisson" => Discrete::Poisson,
});

from_fields!(Patterns { family, columns, offsets, counts, totals });

impl FromPython for Likelihood {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        if !object.hasattr("squares")? {
            return FromPython::from_python(object).map(Likelihood::Discrete);
        }
        Ok(with_fields!(object, Likelihood::Gaussian { strata, squares, rows }))
    }
}

from_fields!(Prior { basis, deviations, correlated, autoregressive, half_t_scale, df, scatter });

#[pyclass(name = "Sampler", module = "surveyfit._core")]
pub struct PySampler(Sampler);

#[pymethods]
impl PySampler {
    #[new]
    fn new(
        likelihood: Arg<Likelihood>,
        prior: Arg<Prior>,
        weights: Arg<Vec<f64>>,
        chains: u64,
        seed: u64,
    ) -> Self {
        Self(Sampler::new(likelihood.0, prior.0, weights.0, chains, seed))
    }

    fn warm_up(&mut self, py: Python, steps: usize) -> PyResult<()> {
        run(py, |executor| self.0.warm_up(steps, executor))
    }

    fn draw<'py>(&mut self, py: Python<'py>, count: usize) -> PyResult<Bound<'py, PyArray3<f64>>> {
        Ok(run(py, |executor| self.0.draw(count, executor))?.into_pyarray(py))
    }
}
