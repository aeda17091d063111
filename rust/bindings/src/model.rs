//! One binding for every likelihood that is a sum over rows.

use std::sync::Arc;

use pyo3::prelude::*;
use surveyfit_core::data::Column;
use surveyfit_core::design::Replicates;
use surveyfit_core::model::{
    Accelerated, Interval, Likelihood, Model, ModelScores, NegativeBinomial, Outcome, Start,
};
use surveyfit_core::terms::{Matrix, Terms};

use crate::convert::{Arg, FromPython, Record, field, unknown};
use crate::design::PyScoreBlock;
use crate::runtime::run;
use crate::solve::{evaluation_record, fit_record};

impl FromPython for Outcome {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let likelihood: Arc<dyn Likelihood> = match field::<String>(object, "name")?.as_str() {
            "exponential" => Arc::new(Accelerated::Exponential),
            "weibull" => Arc::new(Accelerated::Weibull),
            "lognormal" => Arc::new(Accelerated::LogNormal),
            "loglogistic" => Arc::new(Accelerated::LogLogistic),
            "interval" => Arc::new(Interval),
            "negative_binomial" => Arc::new(NegativeBinomial),
            other => return unknown(other),
        };
        Ok(Outcome {
            likelihood,
            columns: field(object, "columns")?,
            offset: field(object, "offset")?,
            rows: field(object, "rows")?,
        })
    }
}

impl FromPython for Start {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Start {
            constant: field(object, "constant")?,
            log_scale: field(object, "log_scale")?,
            unit: field(object, "unit")?,
        })
    }
}

#[pyfunction]
pub fn fit_model(
    py: Python,
    terms: Arg<Terms>,
    likelihood: Arg<Outcome>,
    start: Arg<Start>,
    weights: Arg<Column>,
    replicates: Arg<Option<Replicates>>,
) -> Record {
    let fit = run(py, |executor| {
        Model::fit(&terms.0, likelihood.0, start.0, &weights.0, replicates.0.as_ref(), executor)
    })?;
    fit_record(py, fit, |model| &model.matrix)
}

/// A likelihood in a known working basis.
#[pyclass(name = "Model", module = "surveyfit._core", frozen)]
pub struct PyModel(Arc<Model>);

#[pymethods]
impl PyModel {
    #[new]
    fn new(matrix: Arg<Matrix>, likelihood: Arg<Outcome>) -> Self {
        Self(Arc::new(Model { matrix: matrix.0, outcome: likelihood.0 }))
    }

    fn scores(&self, coefficients: Arg<Vec<f64>>, weights: Arg<Column>) -> PyScoreBlock {
        let scores = ModelScores { model: self.0.clone(), coefficients: coefficients.0 };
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
}
