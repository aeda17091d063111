use std::sync::Arc;

use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchOptions};
use arrow_schema::{Field, Schema};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use surveyfit_core::delimited::{
    self, Batch, Conventions, Dialect, Fault, Malformed, Mark, Reader,
};

use crate::convert::{Arg, FromPython, Record, field, from_fields, record};
use crate::runtime::{KernelError, run};

impl FromPython for Dialect {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let separator: String = field(object, "separator")?;
        let &[separator] = separator.as_bytes() else {
            return Err(PyValueError::new_err("a separator is one byte"));
        };
        Ok(Dialect { separator, aligned: field(object, "aligned")? })
    }
}

impl FromPython for Mark {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(if object.eq(",")? { Mark::Comma } else { Mark::Point })
    }
}

from_fields!(Conventions { decimal, missing_texts, missing_numbers, quotes_protect, keep_zeros });

#[pyfunction]
pub fn first_records(text: &str, dialect: Arg<Dialect>, most: usize) -> Vec<(usize, Vec<String>)> {
    let whole_lines = &text[..text.rfind('\n').map_or(0, |at| at + 1)];
    delimited::first_records(whole_lines, dialect.0, most)
}

/// Columns that Polars takes through Arrow's C stream interface.
#[pyclass(name = "ArrowBatch", module = "surveyfit._core", frozen)]
pub struct PyArrowBatch(RecordBatch);

#[pymethods]
impl PyArrowBatch {
    #[getter]
    fn height(&self) -> usize {
        self.0.num_rows()
    }

    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The interface lets a producer ignore the request.
        drop(requested_schema);
        let batches = RecordBatchIterator::new([Ok(self.0.clone())], self.0.schema());
        let stream = FFI_ArrowArrayStream::new(Box::new(batches));
        PyCapsule::new_with_value(py, stream, c"arrow_array_stream")
    }
}

#[pyclass(name = "DelimitedReader", module = "surveyfit._core")]
pub struct PyDelimitedReader(Reader);

#[pymethods]
impl PyDelimitedReader {
    #[new]
    fn new(
        dialect: Arg<Dialect>,
        width: usize,
        conventions: Arg<Conventions>,
        columns: Vec<(usize, bool)>,
        lines_to_skip: usize,
    ) -> PyResult<Self> {
        if columns.iter().any(|&(place, _)| place >= width) {
            return Err(PyValueError::new_err("a column lies beyond the record"));
        }
        Ok(Self(Reader::new(dialect.0, width, conventions.0, &columns, lines_to_skip)))
    }

    fn read(&mut self, py: Python, block: Option<&str>) -> PyResult<PyArrowBatch> {
        let Batch { rows, columns } =
            run(py, |executor| self.0.read(block, executor))?.map_err(refusal)?;
        let fields = columns
            .iter()
            .enumerate()
            .map(|(k, column)| Field::new(k.to_string(), column.data_type().clone(), true));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(schema, columns, &options)
            .map(PyArrowBatch)
            .map_err(|error| PyValueError::new_err(error.to_string()))
    }

    fn evidence<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let each = |(seen, misread): (&delimited::Evidence, &bool)| -> Record<'py> {
            record!(
                py,
                values = seen.values,
                numbers = seen.numbers,
                integers = seen.integers,
                booleans = seen.booleans,
                quoted = seen.quoted,
                rules_out = seen.rules_out,
                has_code = seen.has_code,
                has_quoted_code = seen.has_quoted_code,
                has_protected_label = seen.has_protected_label,
                missing_seen = &seen.missing_seen,
                marked = &seen.marked,
                stray = &seen.stray,
                misread = misread,
            )
        };
        self.0.evidence.iter().zip(&self.0.misread).map(each).collect()
    }

    #[getter]
    fn last_label(&self) -> Option<&str> {
        self.0.last_label.as_deref()
    }
}

fn refusal(found: Malformed) -> PyErr {
    let (cause, fields) = match found.fault {
        Fault::Ragged(fields) => ("ragged", fields),
        Fault::TextAfterQuote => ("text_after_quote", 0),
        Fault::UnclosedQuote => ("unclosed_quote", 0),
    };
    KernelError::new_err((cause, found.line, fields, found.excerpt))
}
