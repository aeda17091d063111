use std::mem::take;
use std::sync::Arc;

use arrow_buffer::ScalarBuffer;
use ndarray::Array2;
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray2, ToPyArray};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::design::{
    self, Base, Products, Replicates, ScoreBlock, Scores, Stage, StageSummary, Strata,
};

use crate::convert::{Arg, FromPython, Record, field, from_fields, record, with_fields};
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

    fn combined(&self, map: Arg<ndarray::Array2<f64>>) -> Self {
        let scores =
            Arc::new(design::Combined { scores: self.score_block.scores.clone(), map: map.0 });
        ScoreBlock { scores, offset: 0, ..self.score_block.clone() }.into()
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

from_fields!(Strata { starts, multipliers });

impl FromPython for Stage {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Stage { units: field(object, "units")?, strata: Strata::from_python(object)? })
    }
}

impl FromPython for Base {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(if object.hasattr("columns")? {
            with_fields!(object, Base::Columns { columns, factors })
        } else if object.hasattr("deleted")? {
            with_fields!(object, Base::Jackknife { units, deleted, first, end })
        } else {
            with_fields!(object, Base::Counts { units, low, step, counts })
        })
    }
}

from_fields!(Replicates { weights, base, count, adjustments });

/// Merging and finishing move a summary's tables out of it, as they may be large.
#[pyclass(name = "StageSummary", module = "surveyfit._core")]
pub struct PyStageSummary(StageSummary);

#[pymethods]
impl PyStageSummary {
    /// From what `__getnewargs__` gives, so that a worker can send a summary back.
    #[new]
    fn new(
        products: Option<(Vec<f64>, Arg<Array2<f64>>)>,
        cells: Arg<ScalarBuffer<u32>>,
        sizes: Vec<usize>,
        totals: Arg<Array2<f64>>,
    ) -> Self {
        let products = products.map(|(diagonal, Arg(full_columns))| Products {
            diagonal: diagonal.into(),
            full_columns,
        });
        Self(StageSummary { products, cells: cells.0.to_vec(), sizes, totals: totals.0 })
    }

    fn __getnewargs__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let StageSummary { products, cells, sizes, totals } = &self.0;
        let products =
            products.as_ref().map(|own| (own.diagonal.to_vec(), own.full_columns.to_pyarray(py)));
        (products, cells.to_pyarray(py), sizes, totals.to_pyarray(py)).into_pyobject(py)
    }

    fn merge(&mut self, py: Python, later: &mut Self, strata: Arg<Strata>) -> PyResult<()> {
        run(py, |_| self.0.merge(take(&mut later.0), &strata.0))
    }

    fn finish<'py>(&mut self, py: Python<'py>, strata: Arg<Strata>, leading: usize) -> Record<'py> {
        let products = run(py, |executor| take(&mut self.0).finish(&strata.0, leading, executor))?;
        record!(
            py,
            diagonal = products.diagonal.into_pyarray(py),
            full_columns = products.full_columns.into_pyarray(py)
        )
    }
}

#[pyfunction]
pub fn stage_summary(
    stage: &Bound<PyAny>,
    score_blocks: Arg<Vec<ScoreBlock>>,
    leading: usize,
) -> PyResult<PyStageSummary> {
    let row_strata: Option<Codes> = field(stage, "row_strata")?;
    let (own, height) = (Stage::from_python(stage)?, field(stage, "height")?);
    run(stage.py(), |executor| {
        StageSummary::new(&own, row_strata.as_ref(), height, &score_blocks.0, leading, executor)
    })
    .map(PyStageSummary)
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
        single_unit_strata = Array2::from(found.single_unit_strata).into_pyarray(py),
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
