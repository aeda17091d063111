"""Variables whose levels are the rows of a table."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import Categories, Codes, labels
from surveyfit._data.plans import Plan
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.sums import Sums
from surveyfit._engine.statistics.variables import (
    Variables,
    all_levels,
    read_variables,
    variable_labels,
)
from surveyfit._types import Integers

Missing = Literal["drop", "level"]


@dataclass(frozen=True)
class Factors:
    names: list[str]
    codes: list[Codes]
    levels: list[pl.Series]
    keys: list[pl.Series]
    """A row for each level of each variable."""

    @staticmethod
    def read(sample: AnalysisRows, y: Variables, missing: Missing = "drop") -> "Factors":
        counts_missing = one_of("missing", missing, get_args(Missing)) == "level"
        columns = read_variables(sample, y)
        coded = [_levels(each, counts_missing) for each in Categories.of_each(columns)]
        levels = _in_one_type([each for _, each in coded])
        keys = [
            *variable_labels(y, columns, [len(each) for each in levels]),
            pl.concat(levels).alias("level"),
        ]
        return Factors([each.name for each in columns], [codes for codes, _ in coded], levels, keys)


def plan_cell_sizes(sums: Sums, cells: Codes | None) -> Plan[Integers]:
    """The rows in each group and level, from the two `crossed`."""
    assert cells is not None
    shape = len(sums.totals), -1
    return Plan(lambda flat: flat.reshape(shape), cells.plan_tally(sums.sample.weighted))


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
