use numpy::{IntoPyArray, PyArray1, PyArray2, PyArray3};
use pyo3::prelude::*;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::describe::{Curve, DistributionScores, LorenzScores, Steps, Summary};
use surveyfit_core::design::Replicates;

use crate::convert::{Arg, Record, field, from_fields, from_names, record, with_fields};
use crate::design::PyScoreBlock;
use crate::runtime::run;

from_fields!(Steps { rows, places, values, starts });
from_fields!(LorenzScores { groups, values, quantiles, levels, slopes, bends });
from_fields!(DistributionScores { groups, values, points, shares, scales, is_dense });
from_names!(Summary: object.kind {
    "gini" => Summary::Gini,
    "quantiles" => Summary::Quantiles(field(object, "shares")?),
    "lorenz" => Summary::Lorenz(field(object, "shares")?),
    "poverty" => with_fields!(object, Summary::Poverty { lines, alpha }),
});

#[pyfunction]
pub fn sort_steps(
    py: Python,
    values: Arg<Column>,
    rows: Arg<Rows>,
    groups: Arg<Option<Codes>>,
) -> Record {
    let steps = run(py, |executor| Steps::new(&values.0, rows.0, groups.0.as_ref(), executor))?;
    record!(
        py,
        places = Vec::from(steps.places).into_pyarray(py),
        values = Vec::from(steps.values).into_pyarray(py),
        starts = Vec::from(steps.starts).into_pyarray(py),
    )
}

#[pyfunction]
pub fn summarise_steps(
    py: Python,
    steps: Arg<Steps>,
    summary: Arg<Summary>,
    weights: Arg<Column>,
) -> PyResult<Bound<PyArray2<f64>>> {
    Ok(run(py, |_| steps.0.summarise(&summary.0, &weights.0))?.into_pyarray(py))
}

#[pyfunction]
pub fn replicate_steps(
    py: Python,
    steps: Arg<Steps>,
    summary: Arg<Summary>,
    replicates: Arg<Replicates>,
) -> PyResult<Bound<PyArray3<f64>>> {
    Ok(run(py, |executor| steps.0.replicate(&summary.0, &replicates.0, executor))?.into_pyarray(py))
}

#[pyfunction]
pub fn mid_ranks(
    py: Python,
    steps: Arg<Steps>,
    weights: Arg<Column>,
) -> PyResult<Bound<PyArray1<f64>>> {
    Ok(run(py, |_| Ok(steps.0.by_row(&weights.0, Curve::mid_ranks)))?.into_pyarray(py))
}

#[pyfunction]
pub fn gini_influence(
    py: Python,
    steps: Arg<Steps>,
    weights: Arg<Column>,
) -> PyResult<Bound<PyArray1<f64>>> {
    Ok(run(py, |_| Ok(steps.0.by_row(&weights.0, Curve::gini_influence)))?.into_pyarray(py))
}

#[pyfunction]
pub fn distribution_scores(
    scores: Arg<DistributionScores>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
) -> PyScoreBlock {
    PyScoreBlock::new(scores.0, rows.0, Some(weights.0))
}

#[pyfunction]
pub fn lorenz_scores(
    scores: Arg<LorenzScores>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
) -> PyScoreBlock {
    PyScoreBlock::new(scores.0, rows.0, Some(weights.0))
}
