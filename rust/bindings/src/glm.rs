use std::sync::Arc;

use ndarray::Array2;
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use surveyfit_core::data::Column;
use surveyfit_core::design::{Replicates, Weights};
use surveyfit_core::glm::{self, Family, Glm, GlmScores, Link, Outcome, Quantity, Response};
use surveyfit_core::solve::Objective;
use surveyfit_core::terms::{Basis, Matrix, Terms};

use crate::convert::{Arg, FromPython, Record, field, record, unknown};
use crate::design::PyScoreBlock;
use crate::runtime::run;
use crate::solve::{evaluation_record, fit_record, information};

impl FromPython for Link {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(match String::from_python(object)?.as_str() {
            "identity" => Link::Identity,
            "log" => Link::Log,
            "logit" => Link::Logit,
            "probit" => Link::Probit,
            "cloglog" => Link::Cloglog,
            "inverse" => Link::Inverse,
            "inverse_squared" => Link::InverseSquared,
            "sqrt" => Link::Sqrt,
            other => return unknown(other),
        })
    }
}

impl FromPython for Response {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let family = match field::<String>(object, "family")?.as_str() {
            "gaussian" => Family::Gaussian,
            "binomial" => Family::Binomial,
            "poisson" => Family::Poisson,
            "gamma" => Family::Gamma,
            "inverse_gaussian" => Family::InverseGaussian,
            "negative_binomial" => Family::NegativeBinomial { theta: field(object, "theta")? },
            "quantile" => {
                Family::Quantile { share: field(object, "share")?, width: field(object, "width")? }
            }
            other => return unknown(other),
        };
        Ok(Response { family, link: field(object, "link")? })
    }
}

impl FromPython for Quantity {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(match String::from_python(object)?.as_str() {
            "linear" => Quantity::Predictor,
            "mean" => Quantity::Mean,
            "response" => Quantity::ResponseResidual,
            "pearson" => Quantity::PearsonResidual,
            "deviance" => Quantity::DevianceResidual,
            "working" => Quantity::WorkingResidual,
            other => return unknown(other),
        })
    }
}

impl FromPython for Outcome {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Outcome {
            values: field(object, "values")?,
            offset: field(object, "offset")?,
            response: field(object, "response")?,
            rows: field(object, "rows")?,
            batches: None,
        })
    }
}

#[pyfunction]
pub fn fit_glm(
    py: Python,
    terms: Arg<Terms>,
    outcome: Arg<Outcome>,
    refinements: Arg<Vec<Response>>,
    weights: Arg<Column>,
    replicates: Arg<Option<Replicates>>,
) -> Record {
    let fit = run(py, |executor| {
        glm::fit(&terms.0, outcome.0, &refinements.0, &weights.0, replicates.0.as_ref(), executor)
    })?;
    fit_record(py, fit, |model| &model.matrix)
}

/// A GLM in a known working basis.
#[pyclass(name = "Glm", module = "surveyfit._core", frozen)]
pub struct PyGlm(Arc<Glm>);

#[pymethods]
impl PyGlm {
    #[new]
    fn new(matrix: Arg<Matrix>, outcome: Arg<Outcome>) -> Self {
        Self(Arc::new(Glm { matrix: matrix.0, outcome: outcome.0 }))
    }

    fn scores(&self, coefficients: Arg<Vec<f64>>, weights: Arg<Column>) -> PyScoreBlock {
        let scores = GlmScores::new(self.0.clone(), &coefficients.0);
        PyScoreBlock::new(scores, self.0.outcome.rows.clone(), Some(weights.0))
    }

    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        coefficients: Arg<Vec<f64>>,
        weights: Arg<Column>,
        observed: bool,
    ) -> Record<'py> {
        evaluation_record(py, &*self.0, &coefficients.0, &weights.0, observed)
    }

    fn shifts<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        Basis::centred(&self.0.matrix.terms, &self.0.outcome.rows).shifts.into_pyarray(py)
    }

    fn start_sums<'py>(
        &self,
        py: Python<'py>,
        weights: Arg<Column>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(run(py, |executor| self.0.outcome.start_sums(&weights.0, executor))?.into_pyarray(py))
    }

    fn flat_summary<'py>(
        &self,
        py: Python<'py>,
        effects: Arg<Vec<f64>>,
        weights: Arg<Column>,
        replicates: Arg<Option<Replicates>>,
        replicate: usize,
        observed: bool,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let weights = replicates
            .0
            .as_ref()
            .map_or(Weights::Main(&weights.0), |all| Weights::Replicate(all, replicate));
        Ok(run(py, |executor| {
            self.0.flat_summary(&effects.0, weights, information(observed), executor)
        })?
        .into_pyarray(py))
    }

    fn replicate_scores<'py>(
        &self,
        py: Python<'py>,
        coefficients: Arg<Array2<f64>>,
        replicates: Arg<Replicates>,
        chosen: Arg<Vec<usize>>,
    ) -> Record<'py> {
        let found = run(py, |executor| {
            self.0.replicate_scores(coefficients.0.view(), &replicates.0, &chosen.0, executor)
        })?;
        record!(py, scores = found.scores.into_pyarray(py), loses_rows = found.loses_rows)
    }

    fn row_values<'py>(
        &self,
        py: Python<'py>,
        coefficients: Arg<Vec<f64>>,
        quantity: Arg<Quantity>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(run(py, |executor| self.0.row_values(&coefficients.0, quantity.0, executor))?
            .into_pyarray(py))
    }
}
