use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::describe::{Centring, Distributions, GroupScores, Measure, Rule};

use crate::convert::{Arg, FromPython, Record, field, record, unknown};
use crate::design::PyScoreBlock;
use crate::runtime::run;

impl FromPython for Measure {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let (values, parameters) = (|| field(object, "values"), || field(object, "parameters"));
        Ok(match field::<String>(object, "kind")?.as_str() {
            "one" => Measure::One,
            "value" => Measure::Value(values()?),
            "deviation" => Measure::Deviation(values()?, parameters()?),
            "squared_deviation" => Measure::SquaredDeviation(values()?, parameters()?),
            "at_most" => Measure::AtMost(values()?, parameters()?),
            "levels" => Measure::Levels(field(object, "values")?),
            other => return unknown(other),
        })
    }
}

impl FromPython for Centring {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Centring {
            denominator: field(object, "denominator")?,
            ratios: field(object, "ratios")?,
            scales: field(object, "scales")?,
        })
    }
}

impl FromPython for Distributions {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Distributions {
            values: field(object, "values")?,
            shares: field(object, "shares")?,
            starts: field(object, "starts")?,
        })
    }
}

#[pyfunction]
pub fn group_scores(
    groups: Arg<Option<Codes>>,
    measures: Arg<Vec<Measure>>,
    centring: Arg<Option<Centring>>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
) -> PyScoreBlock {
    let scores = GroupScores { groups: groups.0, measures: measures.0, centring: centring.0 };
    PyScoreBlock::new(scores, rows.0, Some(weights.0))
}

#[pyfunction]
pub fn distributions(
    py: Python,
    values: Arg<Column>,
    weights: Arg<Column>,
    rows: Arg<Rows>,
    groups: Arg<Option<Codes>>,
) -> Record {
    let found = run(py, |executor| {
        Distributions::new(&values.0, &weights.0, &rows.0, groups.0.as_ref(), executor)
    })?;
    record!(
        py,
        values = Vec::from(found.values).into_pyarray(py),
        shares = Vec::from(found.shares).into_pyarray(py),
        starts = Vec::from(found.starts).into_pyarray(py),
    )
}

#[pyfunction]
pub fn invert_distributions<'py>(
    py: Python<'py>,
    distributions: Arg<Distributions>,
    quantiles: PyReadonlyArray2<f64>,
    rule: &str,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let rule = match rule {
        "lower" => Rule::Lower,
        "midpoint" => Rule::Midpoint,
        "linear" => Rule::Linear,
        other => return unknown(other),
    };
    let mut values = quantiles.as_array().to_owned();
    for ((group, _), value) in values.indexed_iter_mut() {
        *value = distributions.0.invert(group, *value, rule);
    }
    Ok(values.into_pyarray(py))
}
