"""Quantiles of a kernel-smoothed distribution (Chambers and Skinner, 2003, section 10.2)."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import probability
from surveyfit._data.batches import plain
from surveyfit._data.measures import Measure
from surveyfit._data.rows import in_all_rows, indexer, take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.totals import Ratio, divide
from surveyfit._engine.statistics.variables import read_quantiles
from surveyfit._results.combining import rescaled
from surveyfit._results.distributions import special
from surveyfit._smoothing.kernels import Kernel
from surveyfit._types import Floats

_BINS_PER_BANDWIDTH = 2_000
# For the density, in bandwidths: well inside a bin, and far above the root's tolerance.
_STEP = 1e-4


def smoothed_quantiles(
    sample: LoadedRows, x: pl.Series, kernel: Kernel, bandwidths: Floats, quantiles: object
) -> Summary:
    wanted = [probability("quantiles", share) for share in read_quantiles(quantiles).tolist()]
    groups = sample.groups
    steps = _core.distributions(x, sample.weights, sample.rows, groups.codes)
    raw = _core.invert_distributions(steps, np.tile(wanted, (groups.count, 1)), "lower")
    estimates, densities = np.full((2, *raw.shape), np.nan)
    for group, k in np.argwhere(~np.isnan(raw * bandwidths[:, None])).tolist():
        own, width = slice(*steps.starts[group : group + 2]), bandwidths[group]
        offset, height = _solve(
            (steps.values[own] - raw[group, k]) / width, steps.shares[own], kernel, wanted[k]
        )
        estimates[group, k], densities[group, k] = raw[group, k] + offset * width, height / width

    # Each row's part in the smoothed distribution function is its kernel's mass below the point.
    own_group = 0 if groups.codes is None else plain(groups.codes.values)[indexer(sample.rows)]
    values, masses = take(x, sample.rows), []
    for points in estimates.T:
        distances = np.nan_to_num((points[own_group] - values) / bandwidths[own_group])
        masses.append(in_all_rows(_mass_below(kernel, distances), sample.rows, len(x)))
    shares = Ratio(x.name, [Measure("value", each) for each in masses])
    tabulation = estimate(sample, shares, labels=[pl.Series("quantile", wanted)])
    slopes, found = tabulation.arrange([divide(1.0, densities)]), tabulation.estimation
    uncertainty = rescaled(found.uncertainty, slopes, found.uncertainty.variances() * slopes**2)
    estimation = replace(found, estimates=tabulation.arrange([estimates]), uncertainty=uncertainty)
    return Summary(
        replace(tabulation, estimation=estimation), f"Smoothed quantiles of {x.name}"
    )._with(_kind="Smoothed quantiles")


def _mass_below(kernel: Kernel, distances: Floats) -> Floats:
    u = np.clip(distances, -kernel.radius, kernel.radius)
    return (2 + 3 * u - u**3) / 4 if kernel.is_compact else special().ndtr(u)


def _solve(values: Floats, shares: Floats, kernel: Kernel, wanted: float) -> tuple[float, float]:
    """The quantile and the density there, in bandwidths from the unsmoothed quantile.

    Smoothing moves no mass beyond the kernel's radius, so the answer lies within it.
    """
    from scipy.optimize import brentq

    radius = kernel.radius
    edges = np.linspace(-2 * radius, 2 * radius, int(4 * radius * _BINS_PER_BANDWIDTH))
    below = np.concatenate([[0.0], shares])[np.searchsorted(values, edges, "right")]
    masses = np.diff(below)
    middles, masses = ((edges[1:] + edges[:-1]) / 2)[masses > 0], masses[masses > 0]

    def excess(point: float) -> float:
        return float(below[0] + (masses * _mass_below(kernel, point - middles)).sum() - wanted)

    low, high = -1.01 * radius, 1.01 * radius
    point = brentq(excess, low, high, xtol=1e-10) if excess(low) < 0 < excess(high) else 0.0
    return point, (excess(point + _STEP) - excess(point - _STEP)) / (2 * _STEP)
