"""The groups that `overall=True` adds: those of every subset of the `by` columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import polars as pl

from surveyfit._data.batches import map_batches, plain
from surveyfit._data.coding import MISSING, Codes, encode, labels, nest
from surveyfit._data.groups import Groups
from surveyfit._errors import SurveyError
from surveyfit._types import Indices, Integers

ALL = "All"
# Each further column doubles the subsets, and every subset takes its own variances.
_MOST_COLUMNS = 6


@dataclass(frozen=True)
class Groupings:
    """Some groups, then any coarser ones. Their groups are numbered through them all."""

    each: Sequence[Groups]

    @staticmethod
    def of(groups: Groups, overall: bool) -> "Groupings":
        if not isinstance(overall, bool | np.bool_):
            raise SurveyError(f"overall={overall!r} is not allowed. It must be True or False.")
        if not overall or groups.codes is None:
            return Groupings([groups])
        if (count := len(groups.columns)) > _MOST_COLUMNS:
            raise SurveyError(
                f"overall=True takes up to {_MOST_COLUMNS} by columns, and there are {count}. "
                "Drop some, or estimate the margins that you need separately."
            )
        ranks = _ranks(groups)
        subsets = (own for size in range(count) for own in combinations(range(count), size + 1))
        return Groupings([groups, *(_coarser(groups, ranks, averaged) for averaged in subsets)])

    @property
    def starts(self) -> Integers:
        return np.cumsum([0, *(groups.count for groups in self.each)])

    def in_order(self, present: Integers) -> Integers:
        """The groups that hold any of the finest ones `present`, with "All" after the others."""
        if len(self.each) == 1:
            return present
        finest = np.array([plain(each.values)[present] for each in _ranks(self.each[0])])
        numbers, ranks = [present], [finest]
        for groups, start in zip(self.each[1:], self.starts[1:-1], strict=True):
            assert groups.of_finest is not None
            own, examples = np.unique(groups.of_finest[present], return_index=True)
            numbers.append(start + own)
            ranks.append(finest[:, examples])
            ranks[-1][list(groups.averaged)] = MISSING
        return np.concatenate(numbers)[np.lexsort(np.hstack(ranks)[::-1])]

    def keys(self, numbers: Integers, taken: Collection[str] = ()) -> list[pl.Series]:
        """As for `Groups`, with null where a column is averaged over."""
        if len(self.each) == 1:
            return self.each[0].keys(numbers, taken)
        every = (groups.keys(np.arange(groups.count), taken) for groups in self.each)
        return [pl.concat(column).gather(numbers) for column in zip(*every, strict=True)]


def with_all(table: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Names the rows that average over a `by` column. No other row has a null there."""
    columns = [table[name] for name in by if name in table.columns and table[name].has_nulls()]
    texts = (pl.Series(each.name, labels(each)).set(each.is_null(), ALL) for each in columns)
    return table.with_columns(texts) if columns else table


def _ranks(groups: Groups) -> list[Codes]:
    """Of each group's label in each column."""
    return [encode(column) for column in groups.keys(np.arange(groups.count))]


def _coarser(groups: Groups, ranks: Sequence[Codes], averaged: tuple[int, ...]) -> Groups:
    assert groups.codes is not None
    kept = [codes for place, codes in enumerate(ranks) if place not in averaged]
    if not kept:
        return replace(
            groups, codes=None, averaged=averaged, of_finest=np.zeros(groups.count, np.uint32)
        )
    merged = nest(kept)
    of_finest = plain(merged.values)
    codes = Codes(
        map_batches(_recoded, groups.codes.values, of_finest),
        merged.count,
        groups.codes.examples[merged.examples],
        groups.codes.has_missing,
    )
    return replace(groups, codes=codes, averaged=averaged, of_finest=of_finest)


def _recoded(codes: Indices, new: Indices) -> Indices:
    """A missing code stays so."""
    return np.append(new, np.uint32(MISSING)).take(codes, mode="clip")
