use arrow_buffer::ScalarBuffer;
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::terms::spline::Spline;
use surveyfit_core::terms::{Basis, Factor, Matrix, Term, Terms};

use crate::convert::{Arg, FromPython, Record, field, from_fields, record, stack};
use crate::design::PyScoreBlock;
use crate::runtime::run;

from_fields!(Factor { codes, level_of_code, levels });

impl FromPython for Term {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let coefficients: ScalarBuffer<i64> = field(object, "coefficients")?;
        Ok(Term {
            numbers: field(object, "numbers")?,
            factors: field(object, "factors")?,
            coefficients: coefficients.iter().map(|&index| usize::try_from(index).ok()).collect(),
        })
    }
}

from_fields!(Terms { numbers, factors, terms });

impl FromPython for Basis {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let replaced: Vec<usize> = field(object, "replaced")?;
        let combinations: Vec<ScalarBuffer<f64>> = field(object, "combinations")?;
        let replaced = replaced.into_iter().zip(combinations.into_iter().map(Vec::from)).collect();
        Ok(Basis { shifts: field(object, "shifts")?, kept: field(object, "kept")?, replaced })
    }
}

/// Anything with `terms`, and a `basis` or None for the model's own columns.
impl FromPython for Matrix {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let (terms, basis): (Terms, Option<Basis>) =
            (field(object, "terms")?, field(object, "basis")?);
        let basis = basis.unwrap_or_else(|| Basis::identity(&terms));
        Ok(Matrix::new(terms, basis))
    }
}

#[pyfunction]
pub fn term_scores(
    matrix: Arg<Matrix>,
    rows: Arg<Rows>,
    weights: Arg<Option<Column>>,
) -> PyScoreBlock {
    PyScoreBlock::new(matrix.0, rows.0, weights.0)
}

pub fn basis_record<'py>(py: Python<'py>, basis: &Basis, terms: &Terms) -> Record<'py> {
    let combinations: Vec<_> = basis.replaced.values().cloned().collect();
    record!(
        py,
        shifts = &basis.shifts,
        kept = &basis.kept,
        replaced = basis.replaced.keys().collect::<Vec<_>>(),
        combinations = stack(&combinations, basis.shifts.len()).into_pyarray(py),
        transform = basis.transform(terms).into_pyarray(py),
    )
}

#[pyfunction]
pub fn spline_basis<'py>(
    py: Python<'py>,
    x: Arg<Column>,
    knots: Vec<f64>,
    degree: usize,
    linear_tails: bool,
    mixing: PyReadonlyArray2<f64>,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (spline, mixing) = (Spline { knots, degree, linear_tails }, mixing.as_array());
    Ok(run(py, |executor| spline.evaluate(&x.0, mixing, executor))?.into_pyarray(py))
}

#[pyfunction]
pub fn spline_curvature(
    py: Python,
    x: f64,
    knots: Vec<f64>,
    degree: usize,
) -> Bound<PyArray1<f64>> {
    let spline = Spline { knots, degree, linear_tails: false };
    let (mut local, mut all) = (vec![0.0; degree + 1], vec![0.0; spline.width()]);
    let first = spline.derivative(x, 2, &mut local);
    all[first..=first + degree].copy_from_slice(&local);
    all.into_pyarray(py)
}
