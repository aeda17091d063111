"""Local polynomial regression."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._arguments import one_of, random_seed
from surveyfit._data.batches import MaybeLazy, Scores, loaded, map_batches
from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import Replicates
from surveyfit._design.sampling_design import replicates_of
from surveyfit._errors import Notes
from surveyfit._smoothing.binning import Scatter, in_replicates
from surveyfit._smoothing.curves import Curve, Curves, position_label
from surveyfit._smoothing.inputs import Settings, read_curve
from surveyfit._smoothing.kernel_means import KernelLinearisation, at_points
from surveyfit._smoothing.kernels import KernelName
from surveyfit._smoothing.local import LocalFits, Smoother
from surveyfit._smoothing.twicing import twiced_values
from surveyfit._types import Flags, Floats, Rows

Band = Literal["pointwise", "simultaneous"]

DEGREE_NAMES = ("constant", "linear", "quadratic", "cubic")


def smooth(
    design: BaseDesign,
    formula: str,
    *,
    bandwidth: float | None = None,
    degree: int = 1,
    kernel: KernelName = "gaussian",
    at: Sequence[float] | Floats | None = None,
    by: By = None,
    band: Band = "pointwise",
    twiced: bool = False,
    seed: int | None = 0,
) -> Curves:
    """Smooth y on x by weighted local polynomials, with a design-based band.

    Args:
        design: The sample, or a domain of it.
        formula: "y ~ x".
        bandwidth: The Gaussian kernel's standard deviation, or the Epanechnikov's half-width.
            By default each group gets a plug-in value that allows for the weights.
        degree: 0 to 3.
        kernel: "gaussian" or "epanechnikov".
        at: Where to estimate. By default, 401 points over each group's data.
        by: Columns whose combinations are the groups.
        band: "pointwise", or "simultaneous" along each curve.
        twiced: Smooth without the weights, then add a weighted smooth of the residuals.
        seed: For a simultaneous band, and for the bootstrap of a twiced smooth.
    """
    settings = Settings.of(kernel, degree, bandwidth, at)
    simultaneous = one_of("band", band, get_args(Band)) == "simultaneous"
    design = loaded(design) if twiced else design
    sample, notes = AnalysisRows.of(design), Notes()
    x, y = read_curve(sample, formula, by)
    sample = sample.complete([x, y], by)
    replicates = replicates_of(design, seed) if twiced else sample.replicates

    def estimate(group: AnalysisRows) -> Curve:
        return _curve(Scatter(group, x, y), settings, replicates, bool(twiced))

    kind = f"{'Twiced local' if twiced else 'Local'} {DEGREE_NAMES[degree]}"
    title = f"{kind} smooth of {y.name} on {x.name} ({kernel} kernel)"
    band_seed = random_seed(seed) if simultaneous else None
    curves = sample.each(estimate, notes, threaded=True)
    probabilities = _is_a_probability(y, sample.rows, curves)
    return Curves(sample, curves, title, y.name, notes, band_seed, probabilities)._with(
        _kind=f"{kind} smooth", _inherited_settings={"Kernel": kernel}
    )


def _is_a_probability(
    y: MaybeLazy[pl.Series], rows: MaybeLazy[Rows], curves: dict[int, Curve | None]
) -> bool:
    """Whether y runs from 0 to 1. Most curves show that it does not, which saves a pass."""
    estimates = np.concatenate([curve.block.estimates for curve in curves.values() if curve])
    if not (np.abs(estimates - 0.5) <= 0.5).any():
        return False
    extent = _kernels.column_range(y, rows)
    return (extent.min, extent.max) == (0, 1)


def _curve(
    scatter: Scatter, settings: Settings, replicates: Replicates | None, twiced: bool
) -> Curve:
    at, bandwidth = settings.resolve(scatter)
    points, place = np.unique(at, return_inverse=True)
    kernel, weights = settings.kernel, scatter.sample.weights
    lattice = scatter.lattice(points, kernel, bandwidth, 2 if twiced else 1)
    smoother = Smoother(lattice, kernel, bandwidth, settings.degree)
    moments = scatter.moments(lattice, smoother.orders)
    counts, totals = scatter.bin_counts(lattice), scatter.totals(moments, weights)
    sizes = lattice.counts_near(counts, at, kernel.support * bandwidth)
    plain, with_y = smoother.sums(totals.reshape(1, -1), points)
    coefficients, loadings, kept = smoother.fit_sums(plain, with_y)
    fitted = np.where(kept.all(axis=0), coefficients[0], np.nan)[0]
    effective = smoother.effective_rows(totals, counts, points, loadings[:, 0], plain[0, 0])[place]
    known = sizes > 0
    if settings.bandwidth is None:
        known &= ~_strays(scatter, fitted[place] + scatter.centre, effective)
    labels = [position_label(scatter.x.name, at)]
    unmeasured = (sizes <= settings.degree + 1) | scatter.sample.domain.within_one_psu()

    def arranged(values: Floats) -> Floats:
        return np.where(known, values[..., place] + scatter.centre, np.nan)

    score_blocks, values = [scatter.score_block(moments)], partial(smoother.values, points=points)
    if twiced:
        score_blocks, values = twiced_values(scatter, smoother, points)
        [fitted] = values(np.hstack([_kernels.cell_totals([each]) for each in score_blocks]))

    def replicated(replicates: Replicates) -> Floats:
        divided_by = weights if twiced else None
        return arranged(in_replicates(replicates, score_blocks, values, divided_by))

    estimates = arranged(fitted)
    # A twiced smooth always has replicates, so only a plain one is linearised.
    coefficients[0] += scatter.centre
    fits = LocalFits(points, bandwidth, loadings[:, 0], coefficients[:, 0])
    linearised = KernelLinearisation(
        partial(_scores, smoother, fits, scatter), place, scatter.sample
    )
    found = at_points(labels, estimates, unmeasured, replicates, linearised, replicated)
    return Curve(found, bandwidth, effective)


def _strays(scatter: Scatter, fitted: Floats, effective_rows: Floats) -> Flags:
    """Where a polynomial extrapolates across a gap: it is less precise than a single row and
    leaves the range of y, or it has twice a single row's error."""
    loose = effective_rows < 1
    if not loose.any():
        return loose
    assert scatter.y is not None
    extent = _kernels.column_range(scatter.y, scatter.rows)
    return (loose & ((fitted < extent.min) | (fitted > extent.max))) | (effective_rows < 1 / 4)


def _scores(smoother: Smoother, fits: LocalFits, scatter: Scatter) -> Scores:
    assert scatter.y is not None
    columns = scatter.x, scatter.y, scatter.rows, scatter.sample.weights
    return map_batches(_core.curve_scores, smoother.lattice, smoother.kernel, fits, *columns)
