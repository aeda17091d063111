use std::sync::Arc;

use arrow_buffer::ScalarBuffer;
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::design::{self, Base, Replicates, ScoreBlock, Scores, Stage};

use crate::convert::{Arg, FromPython, Record, field, record};
use crate::runtime::run;

type Table<'py, T = f64> = PyResult<Bound<'py, PyArray2<T>>>;

#[pyclass(name = "ScoreBlock", module = "surveyfit._core", frozen)]
pub struct PyScoreBlock {
    score_block: ScoreBlock,
    /// Its derivatives by the logarithms of the design's weights, if they are not its own values.
    sensitivity: Option<ScoreBlock>,
}

impl From<ScoreBlock> for PyScoreBlock {
    fn from(score_block: ScoreBlock) -> Self {
        Self { score_block, sensitivity: None }
    }
}

impl PyScoreBlock {
    pub fn new(scores: impl Scores + 'static, rows: Rows, weights: Option<Column>) -> Self {
        ScoreBlock { scores: Arc::new(scores), rows, weights, offset: 0 }.into()
    }
}

#[pymethods]
impl PyScoreBlock {
    #[getter]
    fn end(&self) -> usize {
        self.score_block.offset + self.score_block.scores.width()
    }

    fn reweighted(&self, weights: Arg<Option<Column>>) -> Self {
        ScoreBlock { weights: weights.0, ..self.score_block.clone() }.into()
    }

    fn shifted(&self, columns: usize) -> Self {
        let score_block =
            ScoreBlock { offset: self.score_block.offset + columns, ..self.score_block.clone() };
        Self { score_block, sensitivity: self.sensitivity.clone() }
    }

    fn with_sensitivity(&self, other: Arg<Option<ScoreBlock>>) -> Self {
        let none = || ScoreBlock { rows: Rows::All(0), ..self.score_block.clone() };
        Self {
            score_block: self.score_block.clone(),
            sensitivity: Some(other.0.unwrap_or_else(none)),
        }
    }

    fn sensitivity(&self) -> Self {
        let own = self.sensitivity.as_ref().unwrap_or(&self.score_block);
        ScoreBlock { offset: self.score_block.offset, ..own.clone() }.into()
    }

    fn row_values<'py>(&self, py: Python<'py>, map: PyReadonlyArray2<f64>) -> Table<'py> {
        let map = map.as_array();
        Ok(run(py, |executor| design::row_values(&self.score_block, map, executor))?
            .into_pyarray(py))
    }
}

impl FromPython for ScoreBlock {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(object.cast::<PyScoreBlock>()?.get().score_block.clone())
    }
}

impl FromPython for Stage {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Stage {
            units: field(object, "units")?,
            starts: field(object, "starts")?,
            multipliers: field(object, "multipliers")?,
        })
    }
}

impl FromPython for Base {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(if object.hasattr("columns")? {
            Base::Columns { columns: field(object, "columns")?, factors: field(object, "factors")? }
        } else if object.hasattr("deleted")? {
            Base::Jackknife {
                units: field(object, "units")?,
                deleted: field(object, "deleted")?,
                first: field(object, "first")?,
                end: field(object, "end")?,
            }
        } else {
            Base::Counts {
                units: field(object, "units")?,
                low: field(object, "low")?,
                step: field(object, "step")?,
                counts: field(object, "counts")?,
            }
        })
    }
}

impl FromPython for Replicates {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Replicates {
            weights: field(object, "weights")?,
            base: field(object, "base")?,
            count: field(object, "count")?,
            adjustments: field(object, "adjustments")?,
        })
    }
}

#[pyfunction]
pub fn stage_covariance(
    py: Python,
    stage: Arg<Stage>,
    score_blocks: Arg<Vec<ScoreBlock>>,
    lead: usize,
) -> Record {
    let products = run(py, |executor| stage.0.covariance(&score_blocks.0, lead, executor))?;
    record!(
        py,
        diagonal = products.diagonal.into_pyarray(py),
        full_columns = products.border.into_pyarray(py)
    )
}

#[pyfunction]
#[pyo3(signature = (score_blocks, cells=None))]
pub fn cell_totals(
    py: Python,
    score_blocks: Arg<Vec<ScoreBlock>>,
    cells: Option<Arg<Codes>>,
) -> Table {
    let totals = run(py, |executor| match &cells {
        Some(Arg(cells)) => design::cell_totals(
            &score_blocks.0,
            cells.count,
            |row| cells.values[row] as usize,
            executor,
        ),
        None => design::cell_totals(&score_blocks.0, 1, |_| 0, executor),
    })?;
    Ok(totals.into_pyarray(py))
}

#[pyfunction]
pub fn row_products(
    py: Python,
    other: Arg<ScoreBlock>,
    score_blocks: Arg<Vec<ScoreBlock>>,
) -> Table {
    Ok(run(py, |executor| design::row_products(&other.0, &score_blocks.0, executor))?
        .into_pyarray(py))
}

#[pyfunction]
pub fn coverage(
    py: Python,
    stage: Arg<Stage>,
    rows: Arg<Rows>,
    groups: Arg<Option<Codes>>,
) -> Record {
    let found =
        run(py, |executor| design::coverage(&stage.0, &rows.0, groups.0.as_ref(), executor))?;
    record!(
        py,
        units = found.units.into_pyarray(py),
        strata = found.strata.into_pyarray(py),
        stratum_units = found.stratum_units.into_pyarray(py),
        single_unit_strata = ndarray::Array2::from(found.single_unit_strata).into_pyarray(py),
    )
}

#[pyfunction]
pub fn replicate_totals(
    py: Python,
    replicates: Arg<Replicates>,
    score_blocks: Arg<Vec<ScoreBlock>>,
    chosen: Arg<Vec<usize>>,
) -> Table {
    Ok(run(py, |executor| replicates.0.totals(&score_blocks.0, &chosen.0, executor))?
        .into_pyarray(py))
}

#[pyfunction]
pub fn replicate_weights(
    py: Python,
    replicates: Arg<Replicates>,
    replicate: usize,
    rows: Arg<Rows>,
) -> PyResult<Bound<PyArray1<f64>>> {
    let weights = design::Weights::Replicate(&replicates.0, replicate);
    Ok(run(py, |executor| weights.in_rows(&rows.0, executor))?.into_pyarray(py))
}

#[pyfunction]
pub fn bootstrap_counts(
    py: Python,
    starts: Arg<ScalarBuffer<u32>>,
    count: usize,
    seed: u64,
) -> Table<u8> {
    Ok(run(py, |executor| design::bootstrap_counts(&starts.0, count, seed, executor))?
        .into_pyarray(py))
}
