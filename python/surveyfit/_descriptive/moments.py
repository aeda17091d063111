"""Totals, means, ratios and variances."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import Plan, all_of
from surveyfit._descriptive.averages import Averages, plan_within_0_and_1
from surveyfit._descriptive.standardizing import Standard, Standardize, as_standardized, mean_of
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate, tabulate
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.sums import Sums, find_sums
from surveyfit._engine.statistics.totals import Influence, OfTotals, Ratio, Total, divide
from surveyfit._engine.statistics.variables import Variables, read_numbers, variable_labels
from surveyfit._errors import listing
from surveyfit._types import Column, Floats, Integers

# Of a mean or a mean square, relative to its size: a sum of millions of terms keeps 14 digits.
_ROUNDING = 1e-14


def total(design: BaseDesign, y: Variables, *, by: By = None, overall: bool = False) -> Summary:
    """Estimate population totals.

    Args:
        design: The sample, or a domain of it.
        y: A numeric or Boolean column, or a list of them. Each uses all its own rows.
        by: Columns whose combinations are the groups.
        overall: Add rows for every subset of the `by` columns. A column that is averaged over is
            null there, and prints as "All".
    """
    sample = AnalysisRows.of(design)
    columns = read_numbers(sample, y)
    totals = [Total(column.name, [Measure("value", column)]) for column in columns]
    found = estimate(sample, totals, by=by, labels=variable_labels(y, columns), overall=overall)
    return Averages(found, _title("Total", columns))._with(_kind="Total")


def mean(
    design: BaseDesign,
    y: Variables,
    *,
    by: By = None,
    overall: bool = False,
    standardize: Standardize = None,
) -> Summary:
    """Estimate population means, with design effects.

    `standardize` gives a standard population's count in each level of a factor. A group's estimate
    is then the average of its means in those levels. The other arguments are those of `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> older = design.with_columns(older=pl.col("age") >= 50)
        >>> standard = {"older": {False: 0.6, True: 0.4}}
        >>> adjusted = sf.mean(older, "bmi", by="sex", overall=True, standardize=standard)
    """
    sample = AnalysisRows.of(design)
    return means_in(sample, y, by, overall, Standard.read(sample, standardize))


def means_in(
    sample: AnalysisRows, y: Variables, by: By, overall: bool, standard: Standard | None
) -> Averages:
    """Without `by`, the groups are the sample's."""
    columns = read_numbers(sample, y)
    # The two halves of `estimate`, so that the spreads about the means share its second pass.
    statistics = [mean_of(c.name, Measure("value", c), standard) for c in columns]
    means = find_sums(sample, statistics, by, overall)
    squares = all_of(map(_plan_squares, means, columns))
    bounded = all_of(map(plan_within_0_and_1, columns))
    found = tabulate(means, variable_labels(y, columns), alongside=[squares, bounded])
    found = as_standardized(found, means, standard)
    spreads = list(map(_spread_about, means, cycle(squares.result())))
    return Averages.of_means(found, _title("Mean", columns), spreads, bounded)


def variance(design: BaseDesign, y: Variables, *, by: By = None, overall: bool = False) -> Summary:
    """Estimate population variances, with the factor n/(n-1). Arguments are those of `total`."""
    return _spread("Variance", Variance, design, y, by, overall)


def standard_deviation(
    design: BaseDesign, y: Variables, *, by: By = None, overall: bool = False
) -> Summary:
    """Estimate population standard deviations: the roots of `variance`, with its arguments.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> spread = sf.standard_deviation(design, "bmi", by="sex")
    """
    return _spread("Standard deviation", StandardDeviation, design, y, by, overall)


def _spread(
    kind: str, statistic: "type[Variance]", design: BaseDesign, y: Variables, by: By, overall: bool
) -> Summary:
    sample = AnalysisRows.of(design)
    columns = read_numbers(sample, y)
    statistics = [statistic(column) for column in columns]
    found = estimate(sample, statistics, by=by, labels=variable_labels(y, columns), overall=overall)
    return Summary(found, _title(kind, columns))._with(_kind=kind)


def ratio(
    design: BaseDesign,
    numerator: Variables,
    denominator: Column,
    *,
    by: By = None,
    overall: bool = False,
) -> Summary:
    """Estimate ratios of totals, on the rows where both are known.

    Args:
        design: The sample, or a domain of it.
        numerator: A column, or a list of them.
        denominator: One column.
        by: Columns whose combinations are the groups.
        overall: As for `total`.
    """
    sample = AnalysisRows.of(design)
    columns, below = read_numbers(sample, numerator), sample.numbers(denominator, "the denominator")
    ratios = [Ratio(c.name, [Measure("value", c)], Measure("value", below)) for c in columns]
    labels = variable_labels(numerator, columns)
    found = estimate(sample, ratios, by=by, labels=labels, overall=overall)
    return Averages(found, f"{_title('Ratio', columns)} to {below.name}")._with(_kind="Ratio")


class Variance(OfTotals):
    """(Σwd²/N - (Σwd/N)²)·n/(n - 1), for deviations d from the mean under the main weights.

    The second term puts each replicate's squares about its own mean.
    """

    def __init__(self, y: MaybeLazy[pl.Series]) -> None:
        super().__init__(y.name, [Measure("deviation", y), Measure("squared_deviation", y), ONE])

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        shift, square = np.split(divide(totals[..., :2], totals[..., 2:]), 2, axis=-1)
        spread = square - shift**2
        is_constant = np.abs(spread) < _ROUNDING * square
        return np.where(is_constant, 0.0, spread) * divide(sizes, sizes - 1)

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        """That of the mean square alone, as Σwd is zero."""
        factors = divide(sizes, sizes - 1)[:, 0]
        return Influence.of_ratios(self.measures[1:], totals[:, 1:], factors)


class StandardDeviation(Variance):
    def value(self, totals: Floats, sizes: Integers) -> Floats:
        variances = super().value(totals, sizes)
        return np.sqrt(np.where(variances < 0, np.nan, variances))

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        """That of the variance, over twice the root."""
        factors = divide(divide(sizes, sizes - 1), 2 * self.value(totals, sizes))[:, 0]
        return Influence.of_ratios(self.measures[1:], totals[:, 1:], factors)


def _centres(means: Sums) -> Floats:
    """Each group's mean, as a column."""
    return np.nan_to_num(means.estimates)


def _plan_squares(means: Sums, y: MaybeLazy[pl.Series]) -> Plan[Floats]:
    """By group and any strata, the sums of squared deviations from the group's mean."""
    centres = np.repeat(_centres(means), means.totals.shape[1] // 2)
    return means.plan_sum([Measure("squared_deviation", y, centres)])


def _spread_about(means: Sums, finest_squares: Floats) -> Floats:
    """The mean squared deviation in each group, weighted and standardised as its mean is."""
    totals, groups = means.totals.copy(), means.sample.groups
    if (finest := means.finest) is not None:
        # Σw(y - c)² = Σw(y - m)² + (m - c)(2Σw(y - m) + (m - c)Σw), for a finer group's mean m.
        sums, sizes, own = finest.totals[:, ::2], finest.totals[:, 1::2], _centres(finest)
        gaps = own - _centres(means)[groups.of_finest]
        finest_squares = finest_squares + gaps * (2 * (sums - own * sizes) + gaps * sizes)
    totals[:, ::2] = groups.summed(finest_squares)
    found = means.value(totals)
    # A constant has only the rounding error of its mean as a spread.
    return np.where(found > (_ROUNDING * means.estimates) ** 2, found, 0.0)


def _title(what: str, columns: Sequence[MaybeLazy[pl.Series]]) -> str:
    return f"{what} of {listing(column.name for column in columns)}"
