"""Plug-in smoothers (Chambers and Skinner, 2003, equations 11.11 to 11.19).

Each averages an unweighted smooth g(x, z) over the population's z given x, in which a value of z
counts as its population mass times the sample density f(x | z).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import positive
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories, Codes, encode, labels, nest
from surveyfit._data.frames import as_loaded_frame, evaluate, numeric
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import require_known
from surveyfit._data.scanned_frame import LoadedFrame
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import Replicates
from surveyfit._design.sampling_design import replicates_of
from surveyfit._design.variance import Replicated
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._engine.statistics.totals import divide
from surveyfit._errors import Notes, SurveyError
from surveyfit._smoothing.bandwidths import central_range, density_bandwidth
from surveyfit._smoothing.binning import Scatter, in_replicates
from surveyfit._smoothing.curves import Curve, Curves, position_label
from surveyfit._smoothing.inputs import Settings, read_curve
from surveyfit._smoothing.kernels import Kernel, KernelName
from surveyfit._smoothing.local import Smoother, solve
from surveyfit._smoothing.twicing import unweighted_moments
from surveyfit._types import Column, Floats, Rows

MOST_LAYERS = 1_000
_LAYERS_PER_BANDWIDTH = (12, 6, 3)
_FEW_LAYERS = 150
_NUMBERS_AT_ONCE = 1 << 18


def plug_in_smooth(
    design: BaseDesign,
    formula: str,
    *,
    covariate: Column | None = None,
    strata: Column | None = None,
    population: Any = None,
    bandwidth: float | None = None,
    covariate_bandwidth: float | None = None,
    degree: int = 1,
    kernel: KernelName = "gaussian",
    at: Sequence[float] | Floats | None = None,
    by: By = None,
    seed: int | None = 0,
) -> Curves:
    """Smooth y on x by averaging unweighted smooths over a design variable.

    With no `covariate` or `strata`, that variable is the inclusion probability 1/weight (11.11).
    Otherwise sampling must be ignorable given them (11.12, or 11.14 with strata).

    Args:
        covariate: A numeric design variable.
        strata: A factor, within whose levels everything is smoothed.
        population: A frame with the covariate and strata of every population unit, to be used in
            place of the weights (11.18, or 11.19 with strata).
        covariate_bandwidth: By default, that of a density of the covariate.
        degree: 0 or 1, in x and the covariate alike.

    The other arguments are those of `smooth`.
    """
    settings = Settings.of(kernel, degree, bandwidth, at, highest_degree=1)
    sample, notes = LoadedRows.of(design), Notes()
    x, y = read_curve(sample, formula)
    if population is not None and (by is not None or (covariate is None and strata is None)):
        raise SurveyError("population= needs covariate= or strata=, and takes no by=.")
    given = _Given.of(sample.data, covariate, strata, sample.weights)
    census = None
    if population is not None:
        census = _Given.of(as_loaded_frame(population), covariate, strata, None)
    sample = sample.complete([x, y, given.z, Categories(given.strata, given.codes)], by)
    replicates = replicates_of(sample.design, seed)

    def estimate(group: LoadedRows) -> Curve:
        rows, width = group.rows, 1.0
        if covariate_bandwidth is not None:
            width = positive("covariate_bandwidth", covariate_bandwidth)
        elif (extent := _core.column_range(given.z, rows)).min < extent.max:
            along = Scatter(group, given.z)
            width = density_bandwidth(along, central_range(along, 0), settings.kernel, 2)
        layers = given.layers(rows, width, settings.kernel)
        masses = layers if census is None else census.whole(width, settings.kernel)
        return _curve(Scatter(group, x, y), settings, layers, masses, replicates, notes)

    title = f"Plug-in smooth of {y.name} on {x.name} ({kernel} kernel)"
    return Curves(sample, sample.each(estimate, notes), title, y.name, notes)


@dataclass(frozen=True)
class _Layers:
    """Narrow bins of the covariate within strata."""

    codes: Codes
    strata: list[str]
    z: Floats
    """Each layer's mean, in bandwidths."""
    sizes: Floats


@dataclass(frozen=True)
class _Given:
    z: pl.Series
    strata: pl.Series
    codes: Codes

    @staticmethod
    def of(
        frame: LoadedFrame, covariate: Column | None, strata: Column | None, weights: Floats | None
    ) -> "_Given":
        z = evaluate(frame, pl.lit(0.0) if covariate is None else covariate, "covariate")
        z = numeric(z, "covariate")
        if covariate is None and strata is None and weights is not None:
            z = pl.Series("1/weight", np.nan_to_num(divide(1.0, weights)))
        levels = evaluate(frame, pl.lit(0) if strata is None else strata, "strata")
        return _Given(z, levels, encode(levels))

    def whole(self, width: float, kernel: Kernel) -> _Layers:
        require_known(self.z, len(self.z), "the population")
        require_known(self.strata, len(self.z), "the population", self.codes)
        return self.layers(len(self.z), width, kernel)

    def layers(self, rows: Rows, width: float, kernel: Kernel) -> _Layers:
        scaled = self.z.cast(pl.Float64) / width
        for fineness in _LAYERS_PER_BANDWIDTH:
            codes = nest([self.codes, encode((scaled * fineness * kernel.equivalence).floor())])
            if codes.count <= _FEW_LAYERS:
                break
        if codes.count > MOST_LAYERS:
            raise SurveyError(
                f"The strata and covariate make {codes.count:,} layers; the limit is "
                f"{MOST_LAYERS:,}. Merge strata, or widen covariate_bandwidth."
            )
        measures = [Measure("value", scaled), ONE]
        scores = _core.group_scores(codes, measures, None, rows, np.ones(len(scaled)))
        sums, sizes = _core.cell_totals([scores]).reshape(codes.count, -1).T
        strata = labels(codes.labels_in(self.strata))
        return _Layers(codes, strata, sums / np.maximum(sizes, 1), sizes)


@dataclass(frozen=True)
class _Average:
    """The curve as a function of each layer's weight, row count and moments."""

    smoother: Smoother
    points: Floats
    kernels: Floats
    """L(v)·vᵏ for k = 0, 1, 2, by population layer and sample layer."""
    masses: Floats | None
    """None to use the sample's weights."""

    def __call__(self, totals: Floats) -> Floats:
        batch = max(1, _NUMBERS_AT_ONCE // (len(self.points) * self.kernels.shape[1]))
        batches = (totals[k : k + batch] for k in range(0, len(totals), batch))
        return np.vstack([self._values(each) for each in batches])

    def _values(self, totals: Floats) -> Floats:
        count, degree = self.kernels.shape[2], self.smoother.degree
        weights, rows, moments = np.split(totals, [count, 2 * count], axis=1)
        sums = self.smoother.sums(moments.reshape(len(totals) * count, -1), self.points)
        plain, with_y = (each.reshape(len(each), len(totals), count, -1) for each in sums)
        terms, kernels = [(0, 0), (1, 0), (0, 1)][: 1 + 2 * degree], self.kernels
        gram = np.array([[kernels[b + d] @ plain[a + c] for c, d in terms] for a, b in terms])
        right = np.array([[kernels[b] @ with_y[a]] for a, b in terms])
        floors = np.concatenate([self.smoother.floors(gram[0, 0]), 1e6 * gram[0, :1]])
        fitted = solve(gram, right, floors)[0][0, 0]
        masses = weights if self.masses is None else self.masses
        shares = gram[0, 0] * np.nan_to_num(divide(masses, rows @ self.kernels[0].T))[..., None]
        return divide((shares * fitted).sum(axis=1), shares.sum(axis=1))


def _curve(
    scatter: Scatter,
    settings: Settings,
    layers: _Layers,
    masses: _Layers,
    replicates: Replicates,
    notes: Notes,
) -> Curve:
    at, bandwidth = settings.resolve(scatter)
    points, place = np.unique(at, return_inverse=True)
    kernel, weights = settings.kernel, scatter.sample.loaded.weights
    lattice = scatter.lattice(points, kernel, bandwidth)
    smoother = Smoother(lattice, kernel, bandwidth, settings.degree)
    distances = layers.z - masses.z[:, None]
    near = kernel.shape(distances) * (np.abs(distances) < kernel.radius)
    near *= np.equal.outer(masses.strata, layers.strata)
    if lost := masses.sizes[near @ layers.sizes == 0].sum():
        notes.warn(
            f"{lost:,.0f} population units have no sampled row near their covariate in their "
            "stratum, so the curve leaves them out. Widen covariate_bandwidth, or merge strata."
        )
    kernels = np.array([near * distances**power for power in range(3)])
    average = _Average(smoother, points, kernels, None if masses is layers else masses.sizes)

    moments = replace(unweighted_moments(scatter, smoother), layers=layers.codes)
    score_blocks = [
        _core.group_scores(layers.codes, [measure], None, plain(scatter.rows), weights)
        for measure in (ONE, Measure("value", moments.factor))
    ]
    score_blocks.append(plain(scatter.score_block(moments)))
    sizes = scatter.counts_near(smoother.lattice, at, kernel.support * bandwidth)

    def arranged(values: Floats) -> Floats:
        return np.where(sizes > 0, values[..., place] + scatter.centre, np.nan)

    totals = np.hstack([_core.cell_totals([each]) for each in score_blocks])
    estimates = arranged(average(totals)[0])
    replicated = arranged(in_replicates(replicates, score_blocks, average, weights))
    uncertainty, domain = Replicated(replicates, estimates, replicated), scatter.sample.domain
    unmeasured = (sizes <= 1 + 2 * settings.degree) | domain.within_one_psu()
    keys = [position_label(scatter.x.name, at)]
    return Curve(GroupEstimates(keys, estimates, domain, uncertainty, None, unmeasured), bandwidth)
