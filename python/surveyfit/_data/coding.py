"""Labels as integer codes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import (
    HoldsLazy,
    LazyColumn,
    MaybeLazy,
    first_row,
    is_every_row,
    lazy_columns,
    map_batches,
    plain,
    with_count,
)
from surveyfit._data.frames import is_borrowable_number
from surveyfit._data.labels import label as label
from surveyfit._data.labels import warn_of_lookalikes
from surveyfit._data.plans import Plan, all_of, collecting, known, summing
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Indices, Integers, Rows

MISSING = np.iinfo(np.uint32).max
# More labels than this are identifiers, and too slow to read one by one.
_MOST_LABELS_READ = 5_000


@dataclass(frozen=True)
class Codes(HoldsLazy, lazy=("values",)):
    """A code below `count` for every row, or `MISSING`. Codes follow the labels' order."""

    values: MaybeLazy[Indices]
    count: int
    examples: Indices
    """For each code, a row that has it."""
    has_missing: bool = False

    @staticmethod
    def constant(rows: MaybeLazy[Rows]) -> "Codes":
        """`rows` are all of them."""
        return Codes(map_batches(np.zeros, rows, np.uint32), 1, np.zeros(1, np.uint32))

    def labels_in(self, series: MaybeLazy[pl.Series]) -> pl.Series:
        """A column's value for each code."""
        # Polars plans a query for `gather`, which shows on small data, and not for indexing.
        rows = self.examples
        return series[pl.Series(rows)] if isinstance(series, pl.Series) else series.gather(rows)

    def check_labels(self, series: MaybeLazy[pl.Series]) -> None:
        if self.may_have_lookalikes(series):
            warn_of_lookalikes(self.labels_in(series))

    def may_have_lookalikes(self, series: MaybeLazy[pl.Series]) -> bool:
        is_text = isinstance(series.dtype, pl.String | pl.Categorical)
        return is_text and self.count <= _MOST_LABELS_READ

    def tally(self, rows: MaybeLazy[Rows]) -> Integers:
        return self.plan_tally(rows).result()

    def plan_tally(self, rows: MaybeLazy[Rows]) -> Plan[Integers]:
        return summing(_core.tally, self, rows)

    def present(self, rows: MaybeLazy[Rows]) -> Integers:
        """The codes that occur in `rows`."""
        return self.plan_present(rows).result()

    def plan_present(self, rows: MaybeLazy[Rows]) -> Plan[Integers]:
        if is_every_row(rows):
            return known(np.arange(self.count))
        return Plan(np.flatnonzero, self.plan_tally(rows))

    def restricted(self, present: Integers) -> "Codes":
        """Coded by their places among `present`. Other rows get an arbitrary code."""
        if len(present) == self.count and not self.has_missing:
            return self
        places = np.zeros(self.count, np.uint32)
        places[present] = np.arange(len(present))
        return Codes(places.take(plain(self.values), mode="clip"), len(present), places[:0])

    def split(self, rows: MaybeLazy[Rows]) -> Sequence[MaybeLazy[Rows]]:
        """The rows with each code."""
        if isinstance(rows, LazyColumn):
            return [
                with_count(map_batches(_rows_with_code, self.values, rows, code), count)
                for code, count in enumerate(self.tally(rows).tolist())
            ]
        buckets = _core.bucket(self, rows)
        return np.split(buckets.rows, buckets.starts[1:-1])


@dataclass(frozen=True)
class Categories(HoldsLazy, lazy=("series", "codes")):
    """A column taken as a factor."""

    series: MaybeLazy[pl.Series]
    codes: Codes

    @staticmethod
    def of(series: MaybeLazy[pl.Series]) -> "Categories":
        return Categories(series, plan_codes([series]).result())

    @staticmethod
    def of_each(columns: Sequence[MaybeLazy[pl.Series]]) -> list["Categories"]:
        """In one pass."""
        coded = all_of(plan_codes([column]) for column in columns).result()
        factors = [Categories(*pair) for pair in zip(columns, coded, strict=True)]
        for factor in factors:
            if factor.codes.may_have_lookalikes(factor.series):
                warn_of_lookalikes(factor.levels())
        return factors

    def levels(self, codes: Integers | None = None) -> pl.Series:
        if codes is None or np.array_equal(codes, np.arange(self.codes.count)):
            return self._all_levels
        return self.series.gather(self.codes.examples[codes])

    @cached_property
    def _all_levels(self) -> pl.Series:
        return self.codes.labels_in(self.series)


def _rows_with_code(values: Indices, rows: Rows, code: int) -> Indices:
    if isinstance(rows, int):
        numbers = pl.int_range(rows, dtype=pl.UInt32, eager=True)
        return numbers.filter(pl.Series(values) == code).to_numpy()
    return pl.Series(rows).filter(pl.Series(values)[rows] == code).to_numpy()


def encode(series: pl.Series) -> Codes:
    return _codes(_core.encode(_sortable(series)))


def nest(levels: Sequence[Codes]) -> Codes:
    """Codes in memory for the combinations that occur, sorted by the first and then by the next."""
    nested = levels[0]
    for inner in levels[1:]:
        nested = _codes(_core.combine(nested, inner))
    return nested


def _encode_together(columns: Sequence[MaybeLazy[pl.Series]]) -> Codes:
    return nest([encode(plain(column)) for column in columns])


def plan_codes(columns: Sequence[MaybeLazy[pl.Series]]) -> Plan[Codes]:
    """For the combinations of the columns' labels."""
    if not lazy_columns(columns):
        return Plan(lambda: _encode_together(columns))
    return Plan(Combinations.codes, Combinations.plan(columns))


@dataclass(frozen=True)
class Combinations(HoldsLazy, lazy=("columns",)):
    """The distinct rows of some streamed columns, sorted: a small table to work on in memory."""

    columns: Sequence[MaybeLazy[pl.Series]]
    table: list[pl.Series]
    examples: Indices
    has_missing: bool
    sums: Floats
    """A row for each combination."""

    @staticmethod
    def plan(
        columns: Sequence[MaybeLazy[pl.Series]],
        summarise: Callable[..., Any] | None = None,
        *arguments: Any,
    ) -> "Plan[Combinations]":
        """`summarise` gets a batch's own codes and the `arguments`, and gives sums by code."""
        parts = collecting(
            _combinations_of_batch, columns, first_row(columns), summarise, arguments
        )
        return Plan(lambda parts: Combinations._merged(columns, parts), parts)

    @staticmethod
    def _merged(columns: Sequence[Any], parts: "list[Combinations]") -> "Combinations":
        seen = [pl.concat(each) for each in zip(*(part.table for part in parts), strict=True)]
        codes = _encode_together(seen)
        examples = np.concatenate([part.examples for part in parts])[codes.examples]
        sums = np.zeros((codes.count, parts[0].sums.shape[1]))
        np.add.at(sums, plain(codes.values), np.concatenate([part.sums for part in parts]))
        table = [codes.labels_in(each) for each in seen]
        for column, values in zip(columns, table, strict=True):
            column.remember(examples, values)
        return Combinations(columns, table, examples, any(p.has_missing for p in parts), sums)

    def codes(self) -> Codes:
        values = map_batches(_codes_among, self.columns, self.table)
        return Codes(values, len(self.examples), self.examples, self.has_missing)

    def for_all_rows(self, codes: Codes, used: Sequence[int]) -> Codes:
        """From `codes` of the table's rows, which are those of the `used` columns' combinations."""
        columns = [self.columns[k] for k in used]
        levels = [codes.labels_in(self.table[k]) for k in used]
        return Codes(
            map_batches(_codes_among, columns, levels), codes.count, self.examples[codes.examples]
        )


def _combinations_of_batch(
    columns: Sequence[pl.Series],
    start: int,
    summarise: Callable[..., Any] | None,
    arguments: Sequence[Any],
) -> Combinations:
    codes = _encode_together(columns)
    # A gathered text would keep all of its batch's bytes alive.
    table = [
        pl.Series(each.name, each.to_list(), each.dtype) if each.dtype == pl.String else each
        for each in map(codes.labels_in, columns)
    ]
    sums = np.zeros((codes.count, 0)) if summarise is None else summarise(codes, *arguments)
    return Combinations((), table, codes.examples + np.uint32(start), codes.has_missing, sums)


def _codes_among(columns: Sequence[pl.Series], levels: Sequence[pl.Series]) -> Indices:
    """A batch that is given every level codes its rows as the whole table would."""
    completed = [pl.concat(pair) for pair in zip(columns, levels, strict=True)]
    return plain(_encode_together(completed).values)[: len(columns[0])]


def _codes(coding: "_core.Coding") -> Codes:
    return Codes(coding.codes, len(coding.examples), coding.examples, coding.has_missing)


def _sortable(series: pl.Series) -> pl.Series:
    dtype = series.dtype
    if isinstance(dtype, pl.String | pl.Boolean) or is_borrowable_number(dtype):
        return series
    if isinstance(dtype, pl.Categorical | pl.Null):
        return series.cast(pl.String)
    if isinstance(dtype, pl.Enum) or dtype.is_temporal():
        return series.to_physical()
    if isinstance(dtype, pl.List | pl.Array | pl.Object):
        raise SurveyError(
            f"Column {series.name!r} holds {dtype.base_type()} values, which cannot be labels. "
            "Convert it to text or numbers."
        )
    return series.rank("dense")


def labels(levels: pl.Series) -> list[str]:
    if levels.dtype == pl.Float32:
        # Through text, so that 0.1 does not become 0.10000000149.
        levels = levels.cast(pl.String).cast(pl.Float64)
    return [label(value) for value in levels.to_list()]


def describe_rows(keys: pl.DataFrame) -> list[str]:
    """Each row as `name=value, name=value`."""
    columns = [[f"{column.name}={text}" for text in labels(column)] for column in keys]
    return [", ".join(row) for row in zip(*columns, strict=True)]
