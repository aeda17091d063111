use std::sync::Arc;

use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2, PyReadonlyArray3};
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::design::{Replicates, ScoreBlock};
use surveyfit_core::means::{Mapping, Scenarios};
use surveyfit_core::memory::require_room;
use surveyfit_core::terms::Matrix;

use crate::convert::{Arg, Record, field, from_names, record};
use crate::design::PyScoreBlock;
use crate::runtime::run;

from_names!(Mapping: object.kind {
    "single" => Mapping::Single(field(object, "link")?),
    "multinomial" => Mapping::Multinomial { classes: field(object, "means")? },
    "ordinal" =>
        Mapping::Ordinal { link: field(object, "link")?, classes: field(object, "means")? },
});

#[pyfunction]
pub fn apply_mapping<'py>(
    py: Python<'py>,
    mapping: Arg<Mapping>,
    predictors: PyReadonlyArray2<f64>,
) -> Record<'py> {
    let predictors = predictors.as_array();
    let (means, slopes) = run(py, |_| {
        require_room(&[predictors.nrows(), mapping.0.means(), predictors.ncols() + 1])?;
        Ok(mapping.0.apply(predictors))
    })?;
    record!(py, means = means.into_pyarray(py), slopes = slopes.into_pyarray(py))
}

#[pyclass(name = "Scenarios", module = "surveyfit._core", frozen)]
pub struct PyScenarios(Arc<Scenarios>);

#[pymethods]
impl PyScenarios {
    #[new]
    fn new(
        matrix: Arg<Matrix>,
        mapping: Arg<Mapping>,
        offsets: Arg<Vec<Option<Column>>>,
        coefficients: PyReadonlyArray3<f64>,
    ) -> Self {
        Self(Arc::new(Scenarios::new(matrix.0, mapping.0, offsets.0, coefficients.as_array())))
    }

    fn totals<'py>(&self, py: Python<'py>, rows: Arg<Rows>, weights: Arg<Column>) -> Record<'py> {
        let (means, slopes) = run(py, |executor| self.0.totals(&rows.0, &weights.0, executor))?;
        record!(py, means = means.into_pyarray(py), slopes = slopes.into_pyarray(py))
    }

    fn replicate_totals<'py>(
        &self,
        py: Python<'py>,
        rows: Arg<Rows>,
        replicates: Arg<Replicates>,
        chosen: Arg<Vec<usize>>,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        Ok(run(py, |executor| {
            self.0.replicate_totals(&rows.0, &replicates.0, &chosen.0, executor)
        })?
        .into_pyarray(py))
    }

    fn scores(&self, rows: Arg<Rows>, weights: Arg<Column>) -> PyScoreBlock {
        ScoreBlock { scores: self.0.clone(), rows: rows.0, weights: Some(weights.0), offset: 0 }
            .into()
    }
}
