use numpy::IntoPyArray;
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::design::{Adjustment, Ratio, Replicates};
use surveyfit_core::terms::Terms;

use crate::convert::{Arg, Record, from_fields, from_names, record, with_fields};
use crate::runtime::run;
use crate::terms::basis_record;

from_names!(Ratio: object.kind {
    "linear" => with_fields!(object, Ratio::Linear { low, high }),
    "raking" => with_fields!(object, Ratio::Raking { low, high }),
    "logit" => with_fields!(object, Ratio::Logit { low, high }),
    "floored" => with_fields!(object, Ratio::Floored { low }),
    "inverse_floored" => with_fields!(object, Ratio::InverseFloored { low }),
});

from_fields!(Adjustment { matrix, ratio, coefficients });

#[pyfunction]
pub fn calibrate(
    py: Python,
    terms: Arg<Terms>,
    totals: Arg<Vec<f64>>,
    ratio: Arg<Ratio>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
    replicates: Arg<Option<Replicates>>,
) -> Record {
    let found = run(py, |executor| {
        surveyfit_core::calibrate::calibrate(
            &terms.0,
            &totals.0,
            ratio.0,
            &rows.0,
            &weights.0,
            replicates.0.as_ref(),
            executor,
        )
    })?;
    record!(
        py,
        basis = basis_record(py, &found.matrix.basis, &terms.0)?,
        ratios = found.ratios.into_pyarray(py),
        inverse = found.inverse.into_pyarray(py),
        by_replicate = found.refits.map(|refits| refits.coefficients.into_pyarray(py)),
    )
}
