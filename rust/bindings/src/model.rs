//! The one binding for models: any sum over rows, or Cox's partial likelihood.

use std::sync::{Arc, OnceLock};

use numpy::{IntoPyArray, PyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::design::{Replicates, Weights};
use surveyfit_core::durations::{Cox, CoxScores, RiskSets};
use surveyfit_core::model::{
    Cells, Likelihood, Model, ModelScores, Outcome, Pass, Quantity, Response,
};
use surveyfit_core::solve::{Fit, Information, Objective, Refits};
use surveyfit_core::terms::{Matrix, Terms};

use crate::batches::PythonBatches;
use crate::convert::{Arg, Record, field, from_fields, record, stack};
use crate::design::PyScoreBlock;
use crate::runtime::run;
use crate::terms::basis_record;

type Numbers<'py> = PyResult<Bound<'py, PyArray1<f64>>>;

enum Given {
    Sum(Outcome),
    Cox { sets: RiskSets, efron: bool },
}

fn read(outcome: &Bound<PyAny>, rows: Rows) -> PyResult<Given> {
    let likelihood = outcome.getattr("likelihood")?;
    if field::<String>(&likelihood, "name")? == "cox" {
        return Ok(Given::Cox {
            sets: field(&likelihood, "sets")?,
            efron: field(&likelihood, "efron")?,
        });
    }
    Ok(Given::Sum(Outcome {
        likelihood: field(outcome, "likelihood")?,
        columns: field(outcome, "columns")?,
        offsets: field(outcome, "offsets")?,
        rows,
        batches: None,
    }))
}

pub fn information(observed: bool) -> Information {
    if observed { Information::Observed } else { Information::Expected }
}

from_fields!(Cells { columns, observations });

/// A scan gives its rows' `cells`, or a function that makes `passes` over them. The other
/// arguments then give only the model's shape.
#[pyfunction]
#[expect(clippy::too_many_arguments)]
pub fn fit_model<'py>(
    terms: Arg<Terms>,
    outcome: &Bound<'py, PyAny>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
    replicates: Arg<Option<Replicates>>,
    refinements: Arg<Vec<Arc<dyn Likelihood>>>,
    cells: Arg<Option<Cells>>,
    passes: Option<Py<PyAny>>,
) -> Record<'py> {
    let (py, terms, weights, replicates) =
        (outcome.py(), terms.0, weights.0, replicates.0.as_ref());
    let mut outcome = match read(outcome, rows.0)? {
        Given::Sum(outcome) => outcome,
        Given::Cox { sets, efron } => {
            let fit =
                run(py, |executor| Cox::fit(&terms, sets, efron, &weights, replicates, executor))?;
            return fit_record(py, &fit, &fit.model.matrix, fit.model.active.clone());
        }
    };
    let batches =
        passes.map(|function| Arc::new(PythonBatches { function, failure: OnceLock::new() }));
    outcome.batches = batches.clone().map(|batches| batches as _);
    let fit = run(py, |executor| {
        if let Some(cells) = &cells.0 {
            let is_replicated = replicates.is_some();
            return Model::fit_cells(
                &terms,
                outcome,
                &refinements.0,
                cells,
                is_replicated,
                executor,
            );
        }
        // One pass at a time keeps one batch in memory. Each has all the threads to itself.
        let executor = if batches.is_some() { executor.serial() } else { executor };
        Model::fit(&terms, outcome, &refinements.0, &weights, replicates, executor)
    });
    if let Some(error) = batches.as_ref().and_then(|batches| batches.failure.get()) {
        return Err(error.clone_ref(py));
    }
    let fit = fit?;
    fit_record(py, &fit, &fit.model.matrix, (0..fit.model.matrix.width()).collect())
}

fn fit_record<'py, M>(
    py: Python<'py>,
    fit: &Fit<M>,
    matrix: &Matrix,
    active: Vec<usize>,
) -> Record<'py> {
    let solution = &fit.solution;
    record!(
        py,
        basis = basis_record(py, &matrix.basis, &matrix.terms)?,
        active = active,
        coefficients = PyArray1::from_slice(py, &solution.coefficients),
        flat_directions =
            stack(&solution.flat_directions(), solution.coefficients.len()).into_pyarray(py),
        deviance = solution.deviance,
        iterations = solution.iterations,
        bread = fit.bread.clone().into_pyarray(py),
        aliases = stack(&fit.aliases, fit.scales.len()).into_pyarray(py),
        scales = PyArray1::from_slice(py, &fit.scales),
        refits = fit.refits.as_ref().map(|refits| refits_record(py, refits)).transpose()?,
    )
}

fn refits_record<'py>(py: Python<'py>, refits: &Refits) -> Record<'py> {
    let (replicates, directions): (Vec<_>, Vec<_>) = refits.flat_directions.iter().cloned().unzip();
    record!(
        py,
        flat_replicates = replicates,
        flat_directions = stack(&directions, refits.coefficients.ncols()).into_pyarray(py),
        coefficients = refits.coefficients.clone().into_pyarray(py),
    )
}

enum Kernel {
    Sum(Arc<Model>),
    Cox(Box<Cox>),
}

/// A model in a known working basis, with its weights.
#[pyclass(name = "Model", module = "surveyfit._core", frozen)]
pub struct PyModel {
    kernel: Kernel,
    rows: Rows,
    weights: Column,
}

impl PyModel {
    fn as_sum(&self) -> PyResult<&Model> {
        match &self.kernel {
            Kernel::Sum(model) => Ok(model),
            Kernel::Cox(_) => Err(PyValueError::new_err("a Cox model is no sum over rows")),
        }
    }
}

#[pymethods]
impl PyModel {
    #[new]
    fn new(
        matrix: Arg<Matrix>,
        outcome: &Bound<PyAny>,
        rows: Arg<Rows>,
        weights: Arg<Column>,
        active: Vec<usize>,
    ) -> PyResult<Self> {
        let (matrix, rows, weights) = (matrix.0, rows.0, weights.0);
        let kernel = match read(outcome, rows.clone())? {
            Given::Sum(outcome) => Kernel::Sum(Arc::new(Model { matrix, outcome })),
            Given::Cox { sets, efron } => {
                let cox = run(outcome.py(), |executor| {
                    Cox::new(&matrix, active, sets, efron, &weights, executor)
                })?;
                Kernel::Cox(Box::new(cox))
            }
        };
        Ok(Self { kernel, rows, weights })
    }

    fn scores(&self, py: Python, parameters: Arg<Vec<f64>>) -> PyResult<PyScoreBlock> {
        let (parameters, rows, weights) =
            (parameters.0, self.rows.clone(), Some(self.weights.clone()));
        Ok(match &self.kernel {
            Kernel::Sum(model) => {
                PyScoreBlock::new(ModelScores { model: model.clone(), parameters }, rows, weights)
            }
            Kernel::Cox(cox) => {
                let scores =
                    run(py, |executor| CoxScores::new(cox, &parameters, &self.weights, executor))?;
                PyScoreBlock::new(scores, rows, weights)
            }
        })
    }

    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        parameters: Arg<Vec<f64>>,
        observed: bool,
    ) -> Record<'py> {
        let objective: &dyn Objective = match &self.kernel {
            Kernel::Sum(model) => &**model,
            Kernel::Cox(cox) => &**cox,
        };
        let (weights, kind) = (Weights::Main(&self.weights), information(observed));
        let found = run(py, |executor| objective.evaluate(&parameters.0, weights, kind, executor))?;
        record!(
            py,
            deviance = found.deviance,
            score = found.score.into_pyarray(py),
            information = found.information.into_pyarray(py)
        )
    }

    fn answer<'py>(
        &self,
        py: Python<'py>,
        request: Arg<Pass>,
        replicates: Arg<Option<Replicates>>,
    ) -> Numbers<'py> {
        let (model, replicates) = (self.as_sum()?, replicates.0.as_ref());
        Ok(run(py, |executor| model.answer(&request.0, &self.weights, replicates, executor))?
            .into_pyarray(py))
    }

    fn cells<'py>(
        &self,
        py: Python<'py>,
        replicates: Arg<Option<Replicates>>,
        most: usize,
    ) -> PyResult<Option<Vec<Bound<'py, PyArray1<f64>>>>> {
        let (Model { matrix, outcome }, replicates) = (self.as_sum()?, replicates.0.as_ref());
        let table = run(py, |executor| {
            Cells::table(&matrix.terms, outcome, &self.weights, replicates, most, executor)
        })?;
        Ok(table.map(|table| table.into_iter().map(|column| column.into_pyarray(py)).collect()))
    }

    fn row_values<'py>(
        &self,
        py: Python<'py>,
        parameters: Arg<Vec<f64>>,
        response: Arg<Response>,
        quantity: Arg<Quantity>,
    ) -> Numbers<'py> {
        let model = self.as_sum()?;
        Ok(run(py, |executor| model.row_values(&parameters.0, response.0, quantity.0, executor))?
            .into_pyarray(py))
    }
}
