"""The share of each level of a variable."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import map_batches
from surveyfit._data.coding import MISSING, Categories, Codes, labels
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import Measure
from surveyfit._data.plans import all_of
from surveyfit._descriptive.intervals import INTERVALS, Shares
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.tabulation import (
    Summary,
    Tabulation,
    Variables,
    read_variables,
    variable_labels,
)
from surveyfit._engine.statistics.totals import GroupedRows, plan_means
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._types import Flags, Floats, Indices

MOST_LEVELS = 1_000


def proportion(
    design: BaseDesign,
    y: Variables,
    *,
    by: By = None,
    interval: str = "logit",
    missing: str = "drop",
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
        missing: "drop" leaves out the rows where the variable is null or NaN. "level" counts
            them as a last, null level, if the sample has any.
        reliability: Add the verdict of the NCHS Data Presentation Standards for Proportions.
    """
    one_of("interval", interval, INTERVALS)
    counts_missing = one_of("missing", missing, ("drop", "level")) == "level"
    columns = read_variables(design, y)
    groups = Groups.of(design._data, by)
    coded = [_levels(each, counts_missing) for each in Categories.of_each(columns)]
    shares = all_of(
        plan_means(GroupedRows.of(design, groups, [], [codes]), [Measure("levels", codes)])
        for codes, _ in coded
    ).result()
    levels = _in_one_type([each for _, each in coded])
    keys = [
        *variable_labels(y, columns, [len(each) for each in levels]),
        pl.concat(levels).alias("level"),
    ]
    names = [column.name for column in columns]
    title = f"Proportions of {listing(names)} ({interval} intervals)"
    return Proportions(Tabulation.of(shares, names, keys), title, interval, reliability)


def _levels(factor: Categories, counts_missing: bool) -> tuple[Codes, pl.Series]:
    """An item that nobody answered still gets a row, with a null level."""
    column = factor.series
    if factor.codes.count or isinstance(column.dtype, pl.Boolean) or _declares_levels(column):
        codes, levels = all_levels(factor)
        if not (counts_missing and codes.has_missing):
            return codes, levels
    else:
        codes, levels = factor.codes, pl.Series(dtype=column.dtype)
    if counts_missing:
        # The code of a missing value is the largest.
        values = map_batches(np.minimum, codes.values, np.uint32(codes.count))
        codes = replace(codes, values=values, has_missing=False)
    return replace(codes, count=codes.count + 1), levels.extend_constant(None, 1)


def _declares_levels(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.Enum) and len(column.dtype.categories) > 0


def _in_one_type(levels: list[pl.Series]) -> list[pl.Series]:
    """Text, if the items' types differ."""
    dtypes = {each.dtype for each in levels if each.count()} or {levels[0].dtype}
    if len(dtypes) == 1:
        [dtype] = dtypes
        return [each if each.count() else pl.Series([None], dtype=dtype) for each in levels]
    texts = [pl.Series(labels(each.drop_nulls()), dtype=pl.String) for each in levels]
    return [
        t.extend_constant(None, each.null_count()) for t, each in zip(texts, levels, strict=True)
    ]


def all_levels(factor: Categories) -> tuple[Codes, pl.Series]:
    """Codes and their levels, with those that the type declares but no row has."""
    column, codes = factor.series, factor.codes
    levels = codes.labels_in(column)
    if isinstance(column.dtype, pl.Enum | pl.Boolean):
        every = column.dtype.categories if isinstance(column.dtype, pl.Enum) else [False, True]
        if len(every) > codes.count:
            levels = pl.Series(every, dtype=column.dtype)
            codes = replace(codes, values=map_batches(_declared_codes, column), count=len(levels))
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
        self._method, self._has_verdicts = interval, reliability
        p = tabulation.estimation.estimates
        super().__init__(tabulation, title, p * (1 - p))

    def _shares(self) -> Shares:
        return Shares(self._estimates, self._errors, self._df, self._sizes)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        return Shares(estimates, errors, df, self._sizes).limits(self._method, confidence)

    def _lacks_events(self) -> Flags:
        return self._shares().extreme

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"Interval": self._method}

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
