"""Lorenz curves, and the ratio of the top's share of a total to the bottom's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import probability
from surveyfit._data.batches import Scores
from surveyfit._data.coding import Codes
from surveyfit._data.groups import By
from surveyfit._data.measures import Measure
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.distributions import draw_lorenz
from surveyfit._engine.statistics.steps import OfSteps, Steps, Sweep, estimate_sorted
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.sums import plan_totals
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.statistics.variables import MOST_LEVELS, read_quantiles
from surveyfit._errors import Notes, SurveyError
from surveyfit._types import Column, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Relative to its estimate, an error that is only the rounding of a zero.
_NO_ERROR = 1e-12


def lorenz(
    design: BaseDesign,
    y: Column,
    quantiles: float | Sequence[float],
    *,
    by: By = None,
    overall: bool = False,
) -> Summary:
    """Estimate the share of a total that is held by those below each quantile.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column. Some values may be negative, but their total must be positive.
        quantiles: From 0 to 1. Where one falls among equal values, their weight is split.
        by: Columns whose combinations are the groups.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> curves = sf.lorenz(design, "income", [0.2, 0.4, 0.6, 0.8], by="sex")
    """
    shares = read_quantiles(quantiles)
    if len(shares) > MOST_LEVELS:
        raise SurveyError(f"quantiles has {len(shares):,} values. Give up to {MOST_LEVELS:,}.")
    sample = LoadedRows.of(design)
    column, labels = sample.numbers(y, "the variable"), pl.Series("quantile", shares)
    found = estimate_sorted(sample.complete([column], by), column, _Lorenz(shares), overall, labels)
    gap = "The total is not positive for {}, so its share is null."
    curves = LorenzCurves(replace(found, gap=gap), f"Lorenz curve of {column.name}")
    return curves._with(_variable=column.name, _kind="Lorenz curve")


def share_ratio(
    design: BaseDesign,
    y: Column,
    *,
    bottom: float = 0.2,
    top: float = 0.2,
    by: By = None,
    overall: bool = False,
) -> Summary:
    """Estimate the total of the `top` share of the population over that of the `bottom` share.

    The default is the quintile share ratio, S80/S20. Palma's ratio has `bottom=0.4, top=0.1`. The
    other arguments are those of `lorenz`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> palma = sf.share_ratio(design, "income", bottom=0.4, top=0.1)
    """
    bottom, top = probability("bottom", bottom), probability("top", top)
    sample = LoadedRows.of(design)
    column = sample.numbers(y, "the variable")
    statistic = _ShareRatio(np.array([bottom, 1 - top]))
    found = estimate_sorted(sample.complete([column], by), column, statistic, overall)
    gap = "For {}, the bottom holds nothing or the total is not positive, so the ratio is null."
    ends = f"top {100 * top:g}% to bottom {100 * bottom:g}%"
    ratios = _ShareRatios(replace(found, gap=gap), f"Share ratio of {column.name}, {ends}")
    return ratios._with(_kind=f"Share ratio, {ends}")


@dataclass(frozen=True)
class _LorenzScores:
    """`level + slope * y + bend * max(quantile - y, 0)`, with each by group and ordinate."""

    groups: Codes | None
    values: pl.Series
    quantiles: Floats
    levels: Floats
    slopes: Floats
    bends: Floats


def _ordinate_scores(steps: Steps, shares: Floats, factors: Floats | float = 1.0) -> Scores:
    """(pq - max(q - y, 0) - yL)/Y for each share p, times each group's factor."""
    sample, curve = steps.sample, _Lorenz(shares)
    ordinates = curve.value(steps.read(curve.sweep))
    quantiles = curve.value(steps.read(replace(curve.sweep, kind="quantiles")))
    totals = plan_totals(sample, [Measure("value", steps.column)]).result()
    # The ends of the curve are the same in any sample.
    scales = divide(factors, totals) * ((shares > 0) & (shares < 1) & ~np.isnan(ordinates))
    parts = quantiles, scales * shares * quantiles, -scales * ordinates, -scales
    finite = (np.ascontiguousarray(np.nan_to_num(part)) for part in parts)
    scores = _LorenzScores(sample.groups.codes, steps.column, *finite)
    return _core.lorenz_scores(scores, sample.rows, sample.weights)


class _Lorenz(OfSteps):
    def __init__(self, shares: Floats) -> None:
        increasing, self.places = np.unique(shares, return_inverse=True)
        self.shares, self.sweep = shares, Sweep("lorenz", increasing)

    def value(self, swept: Floats) -> Floats:
        return swept.take(self.places, axis=-1)

    def scores(self, steps: Steps) -> list[Scores]:
        return [_ordinate_scores(steps, self.shares)]


class _ShareRatio(_Lorenz):
    """(1 - L₂)/L₁, of two ordinates."""

    def value(self, swept: Floats) -> Floats:
        ordinates = super().value(swept)
        return divide(1 - ordinates[..., 1:], ordinates[..., :1])

    def scores(self, steps: Steps) -> list[Scores]:
        swept = steps.read(self.sweep)
        slope = divide(-1.0, super().value(swept)[:, :1])
        return [
            _ordinate_scores(steps, self.shares[:1], slope * self.value(swept)),
            _ordinate_scores(steps, self.shares[1:], slope),
        ]


class LorenzCurves(Summary):
    """Lorenz ordinates. They plot as curves, below the diagonal of equality."""

    _variable: str

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        return draw_lorenz(table, self._keys.columns[:-1], self._variable, confidence, ax)


class _ShareRatios(Summary):
    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._estimates < 0,
            "The bottom's total is negative for {}, so the ratio does not measure inequality. "
            "Use a larger bottom, or recode the negative values.",
        )
        is_sampled = not LoadedRows.of(self._estimation.domains.design).is_census
        self._report(
            notes,
            (self._errors <= _NO_ERROR * np.abs(self._estimates)) & is_sampled,
            "The top and the bottom each have a single value for {}, so the standard error of "
            "zero says nothing. Use larger shares, or gini.",
        )
