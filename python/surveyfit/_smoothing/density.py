"""Kernel density estimates (Chambers and Skinner, 2003, chapter 10)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_numbers, number, one_of, positive, read_points
from surveyfit._data.batches import MaybeLazy, plain
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display import canvas
from surveyfit._display.charts import draw_contours
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.statistics.variables import as_labelled, read_numbers
from surveyfit._errors import Notes, SurveyError
from surveyfit._smoothing.bandwidths import central_range, density_bandwidth
from surveyfit._smoothing.binning import Lattice, Moments, Scatter, in_replicates
from surveyfit._smoothing.curves import Curve, Curves, position_label
from surveyfit._smoothing.inputs import GRID_POINTS
from surveyfit._smoothing.kernel_means import KernelLinearisation, at_points
from surveyfit._smoothing.kernels import Kernel, KernelName
from surveyfit._smoothing.local import LocalFits
from surveyfit._smoothing.smoothed_quantiles import smoothed_quantiles
from surveyfit._types import Column, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BiasAdjustment = Literal["analytic", "bootstrap"]

PLANE_POINTS = 51
MOST_PLANE_CELLS = 65_536


def density(
    design: BaseDesign,
    x: Column | Sequence[Column],
    *,
    bandwidth: float | Sequence[float] | None = None,
    kernel: KernelName = "gaussian",
    at: Any = None,
    by: By = None,
    bias_adjustment: BiasAdjustment | None = None,
    bin_width: float = 0.0,
) -> "Density":
    """Estimate a population density, with standard errors.

    Args:
        design: The sample, or a domain of it.
        x: One column, or two.
        bandwidth: As for `smooth`; for two columns, one each. By default Silverman's rule, with
            weighted spreads and Kish's effective size.
        kernel: "gaussian" or "epanechnikov".
        at: Where to estimate; by default a grid. For two columns, a list of pairs, or a mapping
            from each column to its axis of a grid.
        by: Columns whose combinations are the groups, each with a density of its own.
        bias_adjustment: "analytic" subtracts an estimate of the leading bias term, and
            "bootstrap" the smoothed bootstrap's, in its exact limit. Both need one column and
            the Gaussian kernel, and may go below zero in the tails.
        bin_width: For a bias adjustment, the width of the classes if x holds their midpoints.
    """
    sample, notes = LoadedRows.of(design), Notes()
    described = read_numbers(sample, x)
    columns, names = as_labelled(x, described), [column.name for column in described]
    if len(columns) > 2 or len({column.name for column in columns}) < len(columns):
        raise SurveyError(f"A density takes one column or two different ones, not {x!r}.")
    named = Kernel.named(kernel)
    widths = _read_bandwidths(bandwidth, len(columns))
    classes = number("bin_width", bin_width, "0 or more", lambda b: 0 <= b < math.inf)
    if bias_adjustment is not None:
        one_of("bias_adjustment", bias_adjustment, get_args(BiasAdjustment))
        if named.is_compact or len(columns) > 1:
            raise SurveyError("bias_adjustment needs one column and kernel='gaussian'.")
    points = _read_pairs(at, columns) if len(columns) == 2 else [read_points(at)]
    sample = sample.complete(columns, by)

    def estimate(group: LoadedRows) -> Curve:
        scatters = [Scatter(group, column) for column in columns]
        chosen = [
            _resolve(*each, named, len(columns))
            for each in zip(scatters, points, widths, strict=True)
        ]
        (first, width), (second, second_width) = chosen[0], chosen[-1]
        if len(columns) == 1:
            adjusted = _adjusted(named, bias_adjustment, classes / width)
            return Curve(
                _block(scatters, [first], _on_line(scatters[0], first, adjusted, width)), width
            )
        if at is None:
            first, second = _grid(first, second)
        sums = _on_plane(scatters, (first, second), named, (width, second_width))
        return Curve(_block(scatters, [first, second], sums), (width, second_width))

    adjustment = "" if bias_adjustment is None else f", {bias_adjustment} bias adjustment"
    title = f"Density of {' and '.join(names)} ({kernel} kernel{adjustment})"
    result = Density(sample, sample.each(estimate, notes, threaded=True), title, "density", notes)
    return result._with(
        _columns=described, _kernel=named, _inherited_settings={"Kernel": kernel + adjustment}
    )


class Density(Curves):
    """A density for each group, with a row for each point."""

    _columns: list[pl.Series]
    _kernel: Kernel

    def quantiles(self, quantiles: float | Sequence[float]) -> Summary:
        """Quantiles of the smoothed distribution, without any bias adjustment.

        A variance is that of the smoothed share below the quantile, over the squared density.
        """
        if len(self._columns) > 1:
            raise SurveyError("Quantiles need the density of one column, not two.")
        widths = np.full(self._sample.groups.count, np.nan)
        for group, curve in self._curves.items():
            widths[group] = np.nan if curve is None else np.ravel(curve.bandwidth or np.nan)[0]
        return smoothed_quantiles(
            self._sample.loaded, self._columns[0], self._kernel, widths, quantiles
        )

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each density with its band, or as contours for two columns, and return the Axes."""
        return super().plot(ax=ax, confidence=confidence)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        if len(self._columns) == 1:
            ax = super()._draw(table, confidence, ax)
        else:
            *groups, x, y = self._keys.columns
            ax = draw_contours(table, groups, x, y, ax)
            ax.set_ylabel(canvas.plain(self._columns[1].name))
        ax.set_xlabel(canvas.plain(self._columns[0].name))
        return ax


def _read_bandwidths(bandwidth: Any, count: int) -> Sequence[float | None]:
    widths = [positive("bandwidth", each) for each in as_numbers(bandwidth)]
    if len(widths) not in (0, 1, count):
        raise SurveyError(f"bandwidth has {len(widths)} values. Give one, or one for each column.")
    return (widths * count)[:count] or [None] * count


def _read_pairs(at: Any, columns: Sequence[MaybeLazy[pl.Series]]) -> Sequence[Floats | None]:
    names = [column.name for column in columns]
    if at is None:
        return [None, None]
    if isinstance(at, pl.DataFrame) and set(names) <= set(at.columns):
        return [read_points(at.get_column(name)) for name in names]
    if isinstance(at, Mapping) and set(at) == set(names):
        first, second = (read_points(as_numbers(at[name])) for name in names)
        assert first is not None
        assert second is not None
        _check_cells(len(first) * len(second))
        return _grid(first, second)
    pairs = [as_numbers(pair) for pair in as_numbers(at)]
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise SurveyError(
            f"For two columns, at is a list of pairs, or maps each of {names} to an axis."
        )
    return [read_points(each) for each in zip(*pairs, strict=True)]


def _grid(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    return np.repeat(first, len(second)), np.tile(second, len(first))


def _check_cells(count: int) -> None:
    if count > MOST_PLANE_CELLS:
        raise SurveyError(
            f"The points of at span a grid of {count:,} cells; the limit is {MOST_PLANE_CELLS:,}. "
            "Use fewer distinct coordinates."
        )


def _resolve(
    scatter: Scatter, at: Floats | None, width: float | None, kernel: Kernel, dimensions: int
) -> tuple[Floats, float]:
    if at is not None and width is not None:
        return at, width
    low, high = central_range(scatter, 0.0 if dimensions == 1 else 0.001)
    width = width or density_bandwidth(scatter, (low, high), kernel, dimensions)
    margin = width * (1 if kernel.is_compact else 3)
    count = GRID_POINTS if dimensions == 1 else PLANE_POINTS
    return np.linspace(low - margin, high + margin, count) if at is None else at, width


def _adjusted(kernel: Kernel, adjustment: BiasAdjustment | None, classes: float) -> Kernel:
    """Both adjustments amount to another kernel. `classes` is in bandwidths."""
    if adjustment == "analytic":
        # Equations 10.6 and 10.7: the bias is (h²/2 + b²/24) times the second derivative.
        return Kernel("gaussian", 1 / 2 + classes**2 / 24)
    if adjustment == "bootstrap":
        # Drawing from the estimate, binning and smoothing again adds three variances.
        return Kernel("twiced_gaussian", math.sqrt(2 + classes**2 / 12))
    return kernel


@dataclass(frozen=True)
class _KernelSums:
    """Σ w·K at distinct points, as a function of a score block's totals, and as scores."""

    score_block: _core.ScoreBlock
    from_totals: Callable[[Floats], Floats]
    scores: Callable[[float], _core.ScoreBlock]
    """Given the factor that multiplies them."""
    place: Integers


def _on_line(scatter: Scatter, at: Floats, kernel: Kernel, width: float) -> _KernelSums:
    points, place = np.unique(at, return_inverse=True)
    moments = Moments(scatter.lattice(points, kernel, width), (2, 0, 0), scatter.x)

    def from_totals(totals: Floats) -> Floats:
        sums = _core.local_sums(moments.lattice, moments.orders, totals, points, kernel, width)
        return sums[:, 0].T / width

    scores = partial(_line_scores, scatter, moments.lattice, kernel, points, width)
    return _KernelSums(plain(scatter.score_block(moments)), from_totals, scores, place)


def _line_scores(
    scatter: Scatter, lattice: Lattice, kernel: Kernel, points: Floats, width: float, factor: float
) -> _core.ScoreBlock:
    fits = LocalFits(
        points, width, np.full((1, len(points)), factor / width), np.zeros((1, len(points)))
    )
    x, sample = plain(scatter.x), scatter.sample.loaded
    ones = np.ones(len(x))
    return _core.curve_scores(lattice, kernel, fits, x, ones, sample.rows, sample.weights)


def _on_plane(
    scatters: list[Scatter], at: tuple[Floats, Floats], kernel: Kernel, widths: tuple[float, float]
) -> _KernelSums:
    (first, outer), (second, inner) = (np.unique(each, return_inverse=True) for each in at)
    _check_cells(len(first) * len(second))
    scores = partial(_plane_scores, scatters, [first.tolist(), second.tolist()], kernel, widths)
    return _KernelSums(scores(1.0), np.asarray, scores, outer * len(second) + inner)


def _plane_scores(
    scatters: list[Scatter],
    axes: list[list[float]],
    kernel: Kernel,
    widths: tuple[float, float],
    factor: float,
) -> _core.ScoreBlock:
    (x, y), sample = (plain(each.x) for each in scatters), scatters[0].sample.loaded
    return _core.plane_scores(kernel, axes, widths, x, y, sample.rows, factor * sample.weights)


def _ones(sample: LoadedRows) -> _core.ScoreBlock:
    return _core.group_scores(None, [ONE], None, sample.rows, sample.weights)


def _block(scatters: list[Scatter], at: list[Floats], sums: _KernelSums) -> GroupEstimates:
    sample = scatters[0].sample.loaded
    labels = [
        position_label(each.x.name, points) for each, points in zip(scatters, at, strict=True)
    ]

    def values(totals: Floats) -> Floats:
        return divide(sums.from_totals(totals[:, :-1])[:, sums.place], totals[:, -1:])

    score_blocks = [sums.score_block, _ones(sample)]
    totals = np.hstack([_core.cell_totals([each]) for each in score_blocks])
    estimates, weight = values(totals)[0], totals[0, -1]
    # A density is a ratio f = ΣwK/N, whose influence is (K - f)/N.
    shared = (partial(_ones, sample), estimates / weight)
    linearised = KernelLinearisation(partial(sums.scores, 1 / weight), sums.place, sample, shared)
    replicated = partial(in_replicates, score_blocks=score_blocks, estimate=values)
    unmeasured = sample.domain.within_one_psu().item()
    return at_points(labels, estimates, unmeasured, sample.replicates, linearised, replicated)
