use arrow_buffer::ScalarBuffer;
use numpy::{IntoPyArray, PyArray1, PyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::design::{Replicates, Stage, Weights};
use surveyfit_core::durations::{RiskSets, survival};
use surveyfit_core::memory::require_room;

use crate::convert::{Arg, FromPython, Record, field, record, stack};
use crate::runtime::run;

impl FromPython for RiskSets {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(RiskSets::from_slots(
            field(object, "rows")?,
            field(object, "events")?,
            field(object, "entries")?,
            field(object, "exits")?,
            field(object, "counts")?,
        ))
    }
}

#[pyfunction]
pub fn risk_sets(
    py: Python,
    rows: Arg<Rows>,
    times: Arg<Column>,
    events: Arg<Column>,
    entry_times: Arg<Option<Column>>,
    strata: Arg<Option<Codes>>,
) -> Record {
    let (sets, times) = run(py, |executor| {
        RiskSets::new(
            rows.0,
            &times.0,
            events.0,
            entry_times.0.as_ref(),
            strata.0.as_ref(),
            executor,
        )
    })?;
    record!(
        py,
        entries = Vec::from(sets.entries).into_pyarray(py),
        exits = Vec::from(sets.exits).into_pyarray(py),
        counts = Vec::from(sets.counts).into_pyarray(py),
        times = times.into_pyarray(py),
    )
}

#[pyfunction]
pub fn product_limit(py: Python, sets: Arg<RiskSets>, weights: Arg<Column>) -> Record {
    let (at_risk, events) = run(py, |executor| sets.0.totals(Weights::Main(&weights.0), executor))?;
    let survival = survival(&at_risk, &events);
    record!(
        py,
        at_risk = at_risk.into_pyarray(py),
        events = events.into_pyarray(py),
        survival = survival.into_pyarray(py)
    )
}

#[pyfunction]
pub fn replicate_survival(
    py: Python,
    sets: Arg<RiskSets>,
    replicates: Arg<Replicates>,
    intervals: Arg<ScalarBuffer<i64>>,
) -> PyResult<Bound<PyArray2<f64>>> {
    let curves: Vec<Vec<f64>> = run(py, |executor| {
        require_room(&[replicates.0.count(), intervals.0.len(), 2])?;
        let curve = |replicate| {
            let (at_risk, events) =
                sets.0.totals(Weights::Replicate(&replicates.0, replicate), executor.serial())?;
            let all = survival(&at_risk, &events);
            Ok(intervals.0.iter().map(|&interval| all[interval as usize]).collect())
        };
        executor.map(0..replicates.0.count(), curve)?.into_iter().collect()
    })?;
    Ok(stack(&curves, intervals.0.len()).into_pyarray(py))
}

#[pyfunction]
pub fn log_survival_variances(
    py: Python,
    sets: Arg<RiskSets>,
    stage: Arg<Stage>,
    weights: Arg<Column>,
    jumps: Arg<ScalarBuffer<f64>>,
    drifts: Arg<ScalarBuffer<f64>>,
) -> PyResult<Bound<PyArray1<f64>>> {
    Ok(run(py, |executor| {
        sets.0.log_variances(&stage.0, &weights.0, &jumps.0, &drifts.0, executor)
    })?
    .into_pyarray(py))
}
