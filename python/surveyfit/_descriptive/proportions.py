"""The share of each level of a variable."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import by_row
from surveyfit._data.coding import MISSING, Categories, Codes, labels
from surveyfit._data.groups import By, Groups
from surveyfit._data.plans import all_of
from surveyfit._descriptive.intervals import INTERVALS, Shares
from surveyfit._descriptive.statistic import GroupedRows, Measure, plan_means
from surveyfit._descriptive.tabulation import (
    Summary,
    Tabulation,
    Variables,
    read_variables,
    variable_labels,
)
from surveyfit._design.base import BaseDesign
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._types import Floats, Indices

MOST_LEVELS = 1_000


def proportion(
    design: BaseDesign,
    y: Variables,
    *,
    by: By = None,
    interval: str = "logit",
    reliability: bool = False,
) -> "Proportions":
    """Estimate the share of each level, among the rows where the variable is known.

    Every group gets a row for every level in the whole sample, or of an Enum.

    Args:
        design: The sample, or a domain of it.
        y: A column, or a list of them.
        by: Columns whose combinations are the groups.
        interval: "logit", "korn_graubard", "wilson" or "wald". A share of exactly 0 or 1 always
            gets the one-sided Korn-Graubard interval.
        reliability: Add the verdict of the NCHS Data Presentation Standards for Proportions.
    """
    one_of("interval", interval, INTERVALS)
    columns = read_variables(design, y)
    groups = Groups.of(design._data, by)
    coded = [all_levels(each) for each in Categories.of_each(columns)]
    shares = all_of(
        plan_means(GroupedRows.of(design, groups, [], [codes]), [Measure("levels", codes)])
        for codes, _ in coded
    ).result()
    levels = [each for _, each in coded]
    if len({each.dtype for each in levels}) > 1:
        levels = [pl.Series(labels(each), dtype=pl.String) for each in levels]
    keys = [
        *variable_labels(y, columns, [len(each) for each in levels]),
        pl.concat(levels).alias("level"),
    ]
    names = [column.name for column in columns]
    title = f"Proportions of {listing(names)} ({interval} intervals)"
    return Proportions(Tabulation.of(shares, names, keys), title, interval, reliability)


def all_levels(factor: Categories) -> tuple[Codes, pl.Series]:
    """Codes and their levels, with those that the type declares but no row has."""
    column, codes = factor.series, factor.codes
    levels = codes.labels_in(column)
    if isinstance(column.dtype, pl.Enum | pl.Boolean):
        every = column.dtype.categories if isinstance(column.dtype, pl.Enum) else [False, True]
        if len(every) > codes.count:
            levels = pl.Series(every, dtype=column.dtype)
            codes = replace(codes, values=by_row(_declared_codes, column), count=len(levels))
    if not 0 < codes.count <= MOST_LEVELS:
        raise SurveyError(
            f"Column {column.name!r} has {codes.count:,} levels, and a table takes 1 to "
            f"{MOST_LEVELS:,}. If it is a measurement, bin it or estimate its mean."
        )
    return codes, levels


def _declared_codes(column: pl.Series) -> Indices:
    return column.to_physical().cast(pl.UInt32).fill_null(MISSING).to_numpy()


class Proportions(Summary):
    """Shares of levels."""

    def __init__(
        self, tabulation: Tabulation, title: str, interval: str, reliability: bool
    ) -> None:
        self._interval, self._has_verdicts = interval, reliability
        p = tabulation.findings.estimates
        super().__init__(tabulation, title, p * (1 - p))

    def _shares(self) -> Shares:
        return Shares(self._estimates, self._errors, self._df, self._sizes)

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        return self._shares().limits(self._interval, confidence)

    def _extra_columns(self) -> list[pl.Series]:
        verdicts = [self._shares().reliability()] if self._has_verdicts else []
        return [*super()._extra_columns(), *verdicts]

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._shares().extreme,
            "The share of {} is exactly 0 or 1, so its standard error is unreliable. It has a "
            "one-sided Korn-Graubard interval, from the group's own number of rows.",
        )
        self._report(
            notes,
            np.abs(self._estimates - 0.5) > 0.5,
            "Negative weights put the share of {} outside 0 to 1, so only a Wald interval exists.",
        )
