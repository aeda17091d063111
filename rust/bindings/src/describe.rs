use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::describe::{Centring, Distributions, GroupScores, Measure, Rule};

use crate::convert::{Arg, Record, field, from_fields, from_names, record};
use crate::design::PyScoreBlock;
use crate::runtime::run;

from_names!(Measure: object.kind {
    "one" => Measure::One,
    "value" => Measure::Value(field(object, "values")?),
    "deviation" => Measure::Deviation(field(object, "values")?, field(object, "parameters")?),
    "squared_deviation" =>
        Measure::SquaredDeviation(field(object, "values")?, field(object, "parameters")?),
    "at_most" => Measure::AtMost(field(object, "values")?, field(object, "parameters")?),
    "levels" => Measure::Levels(field(object, "values")?),
});

from_fields!(Centring { denominator, ratios, scales, merged });
from_fields!(Distributions { values, shares, starts });
from_names!(Rule: name {
    "lower" => Rule::Lower,
    "midpoint" => Rule::Midpoint,
    "linear" => Rule::Linear,
});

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
    rule: Arg<Rule>,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let mut values = quantiles.as_array().to_owned();
    for ((group, _), value) in values.indexed_iter_mut() {
        *value = distributions.0.invert(group, *value, rule.0);
    }
    Ok(values.into_pyarray(py))
}
