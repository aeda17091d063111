"""Totals, means, ratios and variances."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.frames import evaluate_described, numeric
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import Plan, all_of
from surveyfit._descriptive.averages import Averages, plan_within_0_and_1
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.tabulation import (
    Summary,
    Tabulation,
    Variables,
    read_numbers,
    variable_labels,
)
from surveyfit._engine.statistics.totals import (
    Statistic,
    divide,
    plan_means,
    ratio_from,
    total_from,
    totals_by_group,
)
from surveyfit._errors import listing
from surveyfit._types import Column, Floats, Integers


def total(design: BaseDesign, y: Variables, *, by: By = None) -> Summary:
    """Estimate population totals.

    Args:
        design: The sample, or a domain of it.
        y: A numeric or Boolean column, or a list of them. Each uses all its own rows.
        by: Columns whose combinations are the groups.
    """
    columns = read_numbers(design, y)
    measures = [[Measure("value", column)] for column in columns]
    found = zip(totals_by_group(design, by, measures), measures, strict=True)
    totals = [total_from(where, own[0], sums) for (where, sums), own in found]
    return Averages(_tabulate(totals, y, columns), _title("Total", columns))._with(_kind="Total")


def mean(design: BaseDesign, y: Variables, *, by: By = None) -> Summary:
    """Estimate population means, with design effects. The arguments are those of `total`."""
    columns = read_numbers(design, y)
    means = _ratios(design, by, columns, ONE)
    planned = all_of(map(_plan_spread, means))
    bounded = all_of(map(plan_within_0_and_1, columns))
    tabulation = _tabulate(means, y, columns, planned, bounded)
    spreads = [
        # A constant has only the rounding error of its mean as a spread.
        np.where(spread.estimates > (1e-14 * each.estimates) ** 2, spread.estimates, 0.0)
        for each, spread in zip(means, planned.result(), strict=True)
    ]
    return Averages.of_means(
        tabulation, _title("Mean", columns), tabulation.arrange(spreads), bounded
    )


def variance(design: BaseDesign, y: Variables, *, by: By = None) -> Summary:
    """Estimate population variances, with the factor n/(n-1). Arguments are those of `total`."""
    columns = read_numbers(design, y)
    means = _ratios(design, by, columns, ONE)
    planned = (Plan(_variance, _plan_spread(each), each.where.plan_sizes()) for each in means)
    variances = all_of(planned).result()
    return Summary(_tabulate(variances, y, columns), _title("Variance", columns))._with(
        _kind="Variance"
    )


def ratio(
    design: BaseDesign, numerator: Variables, denominator: Column, *, by: By = None
) -> Summary:
    """Estimate ratios of totals, on the rows where both are known.

    Args:
        design: The sample, or a domain of it.
        numerator: A column, or a list of them.
        denominator: One column.
        by: Columns whose combinations are the groups.
    """
    columns = read_numbers(design, numerator)
    below = numeric(
        evaluate_described(design._data, denominator, "the denominator"), "the denominator"
    )
    ratios = _ratios(design, by, columns, Measure("value", below))
    return Averages(
        _tabulate(ratios, numerator, columns), f"{_title('Ratio', columns)} to {below.name}"
    )._with(_kind="Ratio")


def _ratios(
    design: BaseDesign, by: By, columns: list[pl.Series], denominator: Measure
) -> list[Statistic]:
    measures = [[Measure("value", column), denominator] for column in columns]
    found = zip(totals_by_group(design, by, measures), measures, strict=True)
    return [ratio_from(where, own, totals) for (where, totals), own in found]


def _plan_spread(means: Statistic) -> Plan[Statistic]:
    centres = np.nan_to_num(means.estimates[:, 0])
    return plan_means(
        means.where, [Measure("squared_deviation", means.measures[0].values, centres)]
    )


def _variance(spread: Statistic, sizes: Integers) -> Statistic:
    factors = divide(sizes, sizes - 1)
    squares = spread.measures[0]
    shifts = Measure("deviation", squares.values, squares.parameters)
    return spread.scaled(factors, [squares, shifts, ONE], partial(_replicate_variances, factors))


def _replicate_variances(factors: Floats, totals: Floats) -> Floats:
    """Each replicate's squares are taken about its own mean."""
    second, first = (divide(totals[..., k], totals[..., 2]) for k in (0, 1))
    return (second - first**2) * factors


def _tabulate(
    statistics: list[Statistic], y: Variables, columns: list[pl.Series], *alongside: Plan[Any]
) -> Tabulation:
    names = [column.name for column in columns]
    return Tabulation.of(statistics, names, variable_labels(y, columns), *alongside)


def _title(what: str, columns: list[pl.Series]) -> str:
    return f"{what} of {listing(column.name for column in columns)}"
