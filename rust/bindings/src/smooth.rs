use numpy::{IntoPyArray, PyArray3, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::smooth::{
    self, Banded, Influence, Kernel, Lattice, LocalFits, MomentScores, Orders, Plane,
};

use crate::convert::{Arg, FromPython, field, unknown};
use crate::design::PyScoreBlock;
use crate::runtime::run;

impl FromPython for Kernel {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(match field::<String>(object, "kind")?.as_str() {
            "epanechnikov" => Kernel::Epanechnikov,
            "gaussian" => Kernel::Gaussian { sharpening: field(object, "parameter")? },
            "twiced_gaussian" => Kernel::TwicedGaussian { spread: field(object, "parameter")? },
            other => return unknown(other),
        })
    }
}

impl FromPython for Lattice {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Lattice {
            width: field(object, "width")?,
            firsts: field(object, "firsts")?,
            starts: field(object, "starts")?,
        })
    }
}

impl FromPython for MomentScores {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(MomentScores {
            lattice: field(object, "lattice")?,
            orders: object.getattr("orders")?.extract()?,
            x: field(object, "x")?,
            y: field(object, "y")?,
            centre: field(object, "centre")?,
            factor: field(object, "factor")?,
            layers: field(object, "layers")?,
        })
    }
}

impl FromPython for LocalFits {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(LocalFits {
            points: field(object, "points")?,
            bandwidth: field(object, "bandwidth")?,
            loadings: field(object, "loadings")?,
            coefficients: field(object, "coefficients")?,
        })
    }
}

#[pyfunction]
pub fn moment_scores(
    moments: Arg<MomentScores>,
    rows: Arg<Rows>,
    weights: Arg<Option<Column>>,
) -> PyScoreBlock {
    PyScoreBlock::new(moments.0, rows.0, weights.0)
}

#[pyfunction]
pub fn local_sums<'py>(
    py: Python<'py>,
    lattice: Arg<Lattice>,
    orders: Orders,
    moments: PyReadonlyArray2<f64>,
    points: Arg<Vec<f64>>,
    kernel: Arg<Kernel>,
    bandwidth: f64,
) -> PyResult<Bound<'py, PyArray3<f64>>> {
    let moments = moments.as_array();
    let sums = run(py, |executor| {
        smooth::local_sums(&lattice.0, orders, moments, &points.0, kernel.0, bandwidth, executor)
    })?;
    Ok(sums.into_pyarray(py))
}

#[pyfunction]
pub fn curve_scores(
    lattice: Arg<Lattice>,
    kernel: Arg<Kernel>,
    fits: Arg<LocalFits>,
    x: Arg<Column>,
    y: Arg<Column>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
) -> PyScoreBlock {
    let band = Influence::new(lattice.0, kernel.0, fits.0);
    PyScoreBlock::new(Banded { band, x: x.0, y: y.0 }, rows.0, Some(weights.0))
}

#[pyfunction]
pub fn plane_scores(
    kernel: Arg<Kernel>,
    axes: [Vec<f64>; 2],
    bandwidths: [f64; 2],
    x: Arg<Column>,
    y: Arg<Column>,
    rows: Arg<Rows>,
    weights: Arg<Column>,
) -> PyScoreBlock {
    let band = Plane { kernel: kernel.0, axes, bandwidths };
    PyScoreBlock::new(Banded { band, x: x.0, y: y.0 }, rows.0, Some(weights.0))
}
