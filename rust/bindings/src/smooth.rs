use numpy::{IntoPyArray, PyArray3, PyReadonlyArray2};
use pyo3::prelude::*;
use surveyfit_core::data::{Column, Rows};
use surveyfit_core::smooth::{
    self, Banded, Influence, Kernel, Lattice, LocalFits, MomentScores, Orders, Plane,
};

use crate::convert::{Arg, field, from_fields, from_names};
use crate::design::PyScoreBlock;
use crate::runtime::run;

from_names!(Kernel: object.kind {
    "epanechnikov" => Kernel::Epanechnikov,
    "gaussian" => Kernel::Gaussian { sharpening: field(object, "parameter")? },
    "twiced_gaussian" => Kernel::TwicedGaussian { spread: field(object, "parameter")? },
});

from_fields!(Lattice { width, firsts, starts });
from_fields!(MomentScores { lattice, orders, x, y, centre, factor, layers });
from_fields!(LocalFits { points, bandwidth, loadings, coefficients });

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
