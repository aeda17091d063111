"""The share of each level of a variable."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import Categories, Codes, labels
from surveyfit._data.groups import By
from surveyfit._data.measures import Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.shares import INTERVALS, Interval, Proportions
from surveyfit._engine.statistics.totals import Ratio
from surveyfit._engine.statistics.variables import (
    Variables,
    all_levels,
    read_variables,
    variable_labels,
)
from surveyfit._errors import listing

Missing = Literal["drop", "level"]


def proportion(
    design: BaseDesign,
    y: Variables,
    *,
    by: By = None,
    interval: Interval = "logit",
    missing: Missing = "drop",
    reliability: bool = False,
) -> Proportions:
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
    counts_missing = one_of("missing", missing, get_args(Missing)) == "level"
    sample = AnalysisRows.of(design)
    columns = read_variables(sample, y)
    coded = [_levels(each, counts_missing) for each in Categories.of_each(columns)]
    names = [column.name for column in columns]
    shares = [
        Ratio(name, [Measure("levels", codes)])
        for name, (codes, _) in zip(names, coded, strict=True)
    ]
    levels = _in_one_type([each for _, each in coded])
    keys = [
        *variable_labels(y, columns, [len(each) for each in levels]),
        pl.concat(levels).alias("level"),
    ]
    title = f"Proportions of {listing(names)} ({interval} intervals)"
    return Proportions(estimate(sample, shares, by=by, labels=keys), title, interval, reliability)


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


def _declares_levels(column: MaybeLazy[pl.Series]) -> bool:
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
