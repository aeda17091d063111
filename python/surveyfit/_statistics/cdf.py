"""The distribution function."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import read_points
from surveyfit._data.batches import HoldsLazy, MaybeLazy, Scores, loaded, map_batches, plain
from surveyfit._data.coding import Codes
from surveyfit._data.frames import output_name
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.distributions import draw_distribution
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.shares import Proportions
from surveyfit._engine.statistics.steps import ScoredSums
from surveyfit._engine.statistics.summary import OWN_COLUMNS, Summary
from surveyfit._engine.statistics.sums import Sums, find_sums
from surveyfit._engine.statistics.totals import Influence, OfTotals, divide
from surveyfit._engine.statistics.variables import MOST_LEVELS
from surveyfit._errors import Notes, SurveyError
from surveyfit._types import Column, Floats, Indices, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Every quarter of a percent, which is finer than a plot shows.
_DEFAULT_POINTS = 401
# With more groups, holding all of a PSU's totals is slower than sorting those that are not zero.
_FEW_GROUPS = 24


def cdf(
    design: BaseDesign, y: Column, *, at: Any = None, by: By = None, overall: bool = False
) -> Summary:
    """Estimate the share at or below each point, with the logit intervals of `proportion`.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column.
        at: The points, which all groups share. By default they are the distinct values, or 401
            quantiles if there are more.
        by: Columns whose combinations are the groups.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> shares = sf.cdf(design, "bmi", at=[18.5, 25, 30], by="sex")
    """
    points = read_points(at)
    if points is not None and len(points) > MOST_LEVELS:
        raise SurveyError(f"at has {len(points):,} points. Give up to {MOST_LEVELS:,}.")
    sample = AnalysisRows.of(design)
    column = sample.numbers(y, "the variable")
    sample = sample.complete([column], by)
    points = _default_points(sample, column) if points is None else points
    name = output_name(y, column)
    labels = [pl.Series(f"{name}_at" if name in OWN_COLUMNS else name, points)]
    statistic = _SharesBelow(column, points)
    sums = find_sums(sample, [statistic], overall=overall)
    found = tabulate(sums if sample.replicates else statistic.with_scores(sums), labels)
    kind = _WholeDistribution if at is None else Distribution
    title = f"Distribution function of {column.name} (logit intervals)"
    return kind(found, title, "logit", False)._with(_kind="Distribution function")


def _default_points(sample: AnalysisRows, column: MaybeLazy[pl.Series]) -> Floats:
    y, weights, rows = loaded((column, sample.weights, sample.rows))
    whole = _core.distributions(plain(y), plain(weights), plain(rows), None)
    if len(whole.values) <= _DEFAULT_POINTS:
        return whole.values
    shares = np.linspace(0, 1, _DEFAULT_POINTS)[None]
    return np.unique(_core.invert_distributions(whole, shares, "lower"))


def _intervals(y: pl.Series, points: Floats) -> Indices:
    """How many of the points are below each value."""
    return np.searchsorted(points, y.cast(pl.Float64).to_numpy()).astype(np.uint32)


class _SharesBelow(OfTotals):
    """It sums the weight between the points, so that a row adds to one total and not to each."""

    def __init__(self, y: MaybeLazy[pl.Series], points: Floats) -> None:
        increasing, self.places = np.unique(points, return_inverse=True)
        values = map_batches(_intervals, y, increasing)
        intervals = Codes(values, len(increasing) + 1, np.empty(0, np.uint32))
        super().__init__(y.name, [Measure("levels", intervals), ONE])
        self.y, self.points = y, points

    def _running(self, totals: Floats) -> Floats:
        """The weight up to each point, and then all of it, so that a share can be exactly 1."""
        return np.cumsum(totals[..., :-1], axis=-1).take(np.append(self.places, -1), axis=-1)

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        running = self._running(totals)
        return divide(running[..., :-1], running[..., -1:])

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        """Only its columns: see `with_scores`."""
        return Influence([], np.arange(len(totals) * len(self.points)).reshape(len(totals), -1))

    def with_scores(self, sums: list[Sums]) -> list[Sums]:
        is_dense = sum(len(each.sizes) for each in sums) <= _FEW_GROUPS
        return [
            ScoredSums(s.sample, self, s.totals, s.sizes, blocks=partial(self._scores, s, is_dense))
            for s in sums
        ]

    def _scores(self, sums: Sums, is_dense: bool) -> list[Scores]:
        sample, shares = sums.sample, np.nan_to_num(sums.estimates)
        scales = np.nan_to_num(divide(1.0, sums.totals[:, -1]))
        scores = _DistributionScores(
            sample.groups.codes, self.y, self.points, shares, scales, is_dense
        )
        return [map_batches(_core.distribution_scores, scores, sample.rows, sample.weights)]


@dataclass(frozen=True)
class _DistributionScores(HoldsLazy, lazy=("groups", "values")):
    """`scale * (1[y <= point] - share)`, with a scale and shares for each group."""

    groups: Codes | None
    values: MaybeLazy[pl.Series]
    points: Floats
    shares: Floats
    scales: Floats
    is_dense: bool


class Distribution(Proportions):
    """Shares at or below some points. They plot as steps."""

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        *lines, x = self._keys.columns
        return draw_distribution(table, lines, x, confidence, ax)


class _WholeDistribution(Distribution):
    def _report_gaps(self, notes: Notes) -> None:
        """It always reaches a share of 1, which deserves no warning."""
        Summary._report_gaps(self, notes)
