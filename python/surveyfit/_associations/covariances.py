"""Covariances, correlations and Cronbach's alpha."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np
import polars as pl

from surveyfit._data.batches import LazyColumn, MaybeLazy, map_batches
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.sums import find_sums
from surveyfit._engine.statistics.totals import OfTotals, Ratio, divide
from surveyfit._engine.statistics.variables import as_labelled, read_numbers
from surveyfit._errors import SurveyError, listing
from surveyfit._memory import require_room
from surveyfit._types import Column, Floats, Integers

# A variance below this share of its mean square is the rounding of a constant.
_ROUNDING = 1e-12
# They make 4,950 pairs, each with passes of its own.
_MOST_COLUMNS = 100


def covariance(
    design: BaseDesign, columns: Sequence[Column], *, by: By = None, overall: bool = False
) -> Summary:
    """Estimate the covariance of each pair of columns, with the factor n/(n-1).

    Args:
        design: The sample, or a domain of it.
        columns: Two or more numeric columns. Each pair uses the rows where both are known.
        by: Columns whose combinations are the groups.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> pairs = sf.covariance(design, ["age", "bmi", "hours"])
    """
    found, names = _estimate_pairs(design, columns, _Covariance, by, overall)
    return Summary(found, f"Covariances of {names}")._with(_kind="Covariance")


def correlation(
    design: BaseDesign, columns: Sequence[Column], *, by: By = None, overall: bool = False
) -> Summary:
    """Estimate Pearson's correlation of each pair of columns, with limits from Fisher's z.

    The arguments are those of `covariance`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> pairs = sf.correlation(design, ["age", "bmi", "hours"], by="sex")
    """
    found, names = _estimate_pairs(design, columns, _Correlation, by, overall)
    gap = "A variable does not vary for {}, so the correlation is null."
    return Correlations(replace(found, gap=gap), f"Correlations of {names}")._with(
        _kind="Correlation"
    )


def cronbach_alpha(
    design: BaseDesign, columns: Sequence[Column], *, by: By = None, overall: bool = False
) -> Summary:
    """Estimate the reliability of the sum of some items, on the rows where all are known.

    Reverse any item that runs the other way first. The arguments are those of `covariance`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> reliability = sf.cronbach_alpha(design, ["age", "bmi", "hours"])
    """
    sample = AnalysisRows.of(design)
    items = _read_columns(sample, columns)
    statistic = _Alpha(items)
    found = estimate(sample, statistic, by=by, overall=overall)
    gap = "The items' sum does not vary for {}, so alpha is null."
    title = f"Cronbach's alpha of {statistic.name}"
    return Summary(replace(found, gap=gap), title)._with(_kind="Cronbach's alpha")


def _read_columns(
    sample: AnalysisRows, columns: Sequence[Column]
) -> Sequence[MaybeLazy[pl.Series]]:
    if not isinstance(columns, list | tuple) or len(columns) < 2:
        raise SurveyError(f"columns={columns!r} is not allowed. Give a list of two or more.")
    read = read_numbers(sample, columns)
    _require_distinct([column.name for column in read])
    return read


def _require_distinct(names: list[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise SurveyError(
            f"columns names {repeated[0]!r} twice. Drop one, or rename it with .alias()."
        )


def _estimate_pairs(
    design: BaseDesign,
    columns: Sequence[Column],
    statistic: "type[_Covariance]",
    by: By,
    overall: bool,
) -> tuple[Tabulation, str]:
    sample = AnalysisRows.of(design)
    read = _read_columns(sample, columns)
    if len(read) > _MOST_COLUMNS:
        raise SurveyError(f"There are {len(read):,} columns. Give up to {_MOST_COLUMNS} at a time.")
    names = [column.name for column in as_labelled(columns, read)]
    _require_distinct(names)
    if not isinstance(sample.rows, LazyColumn):
        lengths = [sample.data.height, len(read) * (len(read) + 3) // 2]
        require_room(lengths, "The columns' products", "Give fewer columns, or scan the file.")
    means = find_sums(sample, [Ratio(c.name, [Measure("value", c)]) for c in read])
    centred = [_Centred.of(c, mean.estimates.item()) for c, mean in zip(read, means, strict=True)]
    firsts, seconds = zip(*combinations(names, 2), strict=True)
    labels = [pl.Series("first", firsts), pl.Series("second", seconds)]
    pairs = [statistic(x, y) for x, y in combinations(centred, 2)]
    found = estimate(sample, pairs, by=by, labels=labels, overall=overall)
    return found, listing(column.name for column in read)


@dataclass(frozen=True)
class _Centred:
    """A column less its mean in the whole domain, which keeps the digits of its products."""

    values: MaybeLazy[pl.Series]
    squares: MaybeLazy[pl.Series]

    @staticmethod
    def of(column: MaybeLazy[pl.Series], mean: float) -> "_Centred":
        values = map_batches(_less, column, float(np.nan_to_num(mean)))
        return _Centred(values, map_batches(operator.mul, values, values))


def _less(column: pl.Series, mean: float) -> pl.Series:
    return column.cast(pl.Float64) - mean


def _sum(columns: Sequence[pl.Series]) -> pl.Series:
    return reduce(operator.add, (column.cast(pl.Float64) for column in columns))


def _variances(means: Floats, squares: Floats) -> Floats:
    variances = squares - means**2
    return np.where(np.abs(variances) <= _ROUNDING * np.abs(squares), 0.0, variances)


class _Covariance(OfTotals):
    def __init__(self, x: _Centred, y: _Centred) -> None:
        products = map_batches(operator.mul, x.values, y.values)
        summed = x.values, y.values, x.squares, y.squares, products
        name = f"{x.values.name} and {y.values.name}"
        super().__init__(name, [*(Measure("value", each) for each in summed), ONE])

    def _moments(self, totals: Floats) -> tuple[Floats, Floats]:
        """The covariance and the product of the variances, all with the divisor N."""
        x, y, xx, yy, xy = np.split(divide(totals[..., :-1], totals[..., -1:]), 5, axis=-1)
        spreads = _variances(x, xx) * _variances(y, yy)
        return np.where(spreads == 0, 0.0, xy - x * y), spreads

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        return self._moments(totals)[0] * divide(sizes, sizes - 1)


class _Correlation(_Covariance):
    def value(self, totals: Floats, sizes: Integers) -> Floats:
        covariances, spreads = self._moments(totals)
        with np.errstate(invalid="ignore"):
            r = divide(covariances, np.sqrt(spreads))
        return np.where(np.abs(np.abs(r) - 1) < _ROUNDING, np.sign(r.real), r)


class Correlations(Summary):
    """Correlations, whose limits come from the scale of atanh r."""

    def _around(self, estimates: Floats, errors: Floats, margins: Floats) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.array([[-1], [1]]) * margins
            limits = np.tanh(np.arctanh(estimates) + reach / (1 - estimates**2))
        low, high = np.where(np.abs(estimates) < 1, limits, estimates + reach)
        return low, high


class _Alpha(OfTotals):
    """The sum of the items' covariance matrix is the variance of their sum, so k + 1 variances
    are enough."""

    def __init__(self, items: Sequence[MaybeLazy[pl.Series]]) -> None:
        columns = [*items, map_batches(_sum, list(items))]
        kinds = "deviation", "squared_deviation"
        measures = [Measure(kind, column) for kind in kinds for column in columns]
        super().__init__(listing(item.name for item in items), [*measures, ONE])

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        variances = _variances(*np.split(divide(totals[..., :-1], totals[..., -1:]), 2, axis=-1))
        trace, whole = variances[..., :-1].sum(axis=-1, keepdims=True), variances[..., -1:]
        # Items that add up to a constant leave only rounding in their sum.
        whole = np.where(np.abs(whole) <= _ROUNDING * np.abs(trace), 0.0, whole)
        count = variances.shape[-1] - 1
        return np.asarray(count / (count - 1) * (1 - divide(trace, whole)))
