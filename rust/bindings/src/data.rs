use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use surveyfit_core::data::{self, Codes, Coding, Column, Rows};

use crate::convert::{Arg, Record, record};
use crate::runtime::run;

fn coding_record(py: Python, coding: Coding) -> Record {
    record!(
        py,
        codes = coding.codes.into_pyarray(py),
        examples = coding.examples.into_pyarray(py),
        has_missing = coding.has_missing
    )
}

#[pyfunction]
pub fn encode(py: Python, column: Arg<Column>) -> Record {
    coding_record(py, run(py, |executor| data::encode(&column.0, executor))?)
}

#[pyfunction]
pub fn combine(py: Python, outer: Arg<Codes>, inner: Arg<Codes>) -> Record {
    coding_record(py, run(py, |executor| data::combine(&outer.0, &inner.0, executor))?)
}

#[pyfunction]
pub fn tally(py: Python, codes: Arg<Codes>, rows: Arg<Rows>) -> PyResult<Bound<PyArray1<i64>>> {
    let counts = run(py, |executor| codes.0.tally(&rows.0, executor))?;
    Ok(PyArray1::from_iter(py, counts.into_iter().map(|count| count as i64)))
}

#[pyfunction]
pub fn bucket(py: Python, codes: Arg<Codes>, rows: Arg<Rows>) -> Record {
    let buckets =
        run(py, |_| Ok(rows.0.bucketed(codes.0.count, |row| codes.0.values[row] as usize)))?;
    let starts = PyArray1::from_iter(py, buckets.starts.into_iter().map(|start| start as u32));
    record!(py, starts = starts, rows = Vec::from(buckets.rows).into_pyarray(py))
}

#[pyfunction]
pub fn screen(
    py: Python,
    rows: Arg<Rows>,
    numbers: Arg<Vec<Column>>,
    codes: Arg<Vec<Codes>>,
) -> Record {
    let (complete, infinite) = run(py, |executor| {
        let found = data::screen(&rows.0, &numbers.0, &codes.0, executor)?;
        Ok((found.complete_rows(&rows.0, executor)?, found.infinite))
    })?;
    record!(py, complete = complete.map(|rows| rows.into_pyarray(py)), infinite = infinite)
}

#[pyfunction]
pub fn column_range(py: Python, column: Arg<Column>, rows: Arg<Rows>) -> Record {
    let range = run(py, |executor| data::column_range(&column.0, &rows.0, executor))?;
    record!(py, min = range.min, max = range.max, sum = range.sum)
}
