//! Passes that are Python's to make, a batch at a time.

use std::sync::OnceLock;

use arrow_buffer::ScalarBuffer;
use numpy::IntoPyArray;
use pyo3::prelude::*;
use surveyfit_core::model::{Batches, Pass};
use surveyfit_core::terms::Matrix;
use surveyfit_core::{Error, Result};

use crate::convert::{FromPython, Record, field, record, with_fields};
use crate::model::information;
use crate::terms::basis_record;

pub struct PythonBatches {
    /// Takes a basis and a pass, and adds up the answers of the batches.
    pub function: Py<PyAny>,
    /// The first exception, which stops the fit and is raised in its place.
    pub failure: OnceLock<PyErr>,
}

impl Batches for PythonBatches {
    fn sum(&self, matrix: &Matrix, pass: Pass) -> Result<Vec<f64>> {
        if self.failure.get().is_some() {
            return Err(Error::Interrupted);
        }
        let call = |py: Python| {
            let arguments =
                (basis_record(py, &matrix.basis, &matrix.terms)?, pass_record(py, pass)?);
            Ok(ScalarBuffer::from_python(&self.function.bind(py).call1(arguments)?)?.to_vec())
        };
        Python::attach(call).map_err(|error| {
            self.failure.get_or_init(|| error);
            Error::Interrupted
        })
    }
}

/// It must pickle, to reach a cluster's workers.
fn pass_record(py: Python, pass: Pass) -> Record {
    match pass {
        Pass::Start => Ok(py.None().into_bound(py)),
        Pass::Derivatives { effects, replicate, kind } => record!(
            py,
            effects = effects.into_pyarray(py),
            replicate = replicate,
            observed = kind == information(true)
        ),
        Pass::Scores { parameters, chosen } => {
            record!(py, parameters = parameters.into_pyarray(py), chosen = chosen)
        }
    }
}

impl FromPython for Pass {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(if object.is_none() {
            Pass::Start
        } else if object.hasattr("chosen")? {
            with_fields!(object, Pass::Scores { parameters, chosen })
        } else {
            Pass::Derivatives {
                effects: field::<ScalarBuffer<f64>>(object, "effects")?.to_vec(),
                replicate: field(object, "replicate")?,
                kind: information(field(object, "observed")?),
            }
        })
    }
}
