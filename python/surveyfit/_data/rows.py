"""Selections of rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import AnyRows, LazyColumn, MaybeLazy, by_batch, map_batches, plain
from surveyfit._data.coding import MISSING, Codes
from surveyfit._data.frames import is_borrowable_number
from surveyfit._data.plans import Plan, all_of, known, summing
from surveyfit._errors import SurveyError, counted
from surveyfit._types import Flags, Floats, Indices, Numbers, Rows


def count_rows(rows: MaybeLazy[Rows]) -> int:
    if isinstance(rows, LazyColumn):
        return plan_count(rows).result()
    return rows if isinstance(rows, int) else len(rows)


def plan_count(rows: MaybeLazy[Rows]) -> Plan[int]:
    if not isinstance(rows, LazyColumn):
        return known(count_rows(rows))
    if rows.count is not None:
        return known(rows.count)

    def remembered(count: int) -> int:
        rows.count = count
        return count

    return Plan(remembered, summing(count_rows, rows))


def row_numbers(rows: Rows) -> Indices:
    return np.arange(rows, dtype=np.uint32) if isinstance(rows, int) else rows


def indexer(rows: Rows) -> slice | Indices:
    return slice(rows) if isinstance(rows, int) else rows


def every_nth(rows: Rows, step: int) -> Indices:
    return (
        np.arange(0, rows, step, dtype=np.uint32) if isinstance(rows, int) else rows[::step].copy()
    )


def rows_where(flags: Flags) -> Rows:
    return len(flags) if flags.all() else np.flatnonzero(flags).astype(np.uint32)


def take(values: MaybeLazy[Numbers], rows: MaybeLazy[Rows]) -> Floats:
    """The values in some rows, with NaN for missing. Lazy ones are loaded."""
    if isinstance(values, LazyColumn) or isinstance(rows, LazyColumn):
        return np.concatenate(list(by_batch(take, values, rows)))
    if isinstance(values, pl.Series):
        picked = values if isinstance(rows, int) else values.gather(rows)
        if picked.n_chunks() > 1 and is_borrowable_number(picked.dtype) and not picked.has_nulls():
            # Polars would copy once to cast, and again to join the chunks.
            return np.concatenate([each.to_numpy() for each in picked.get_chunks()], dtype=float)
        return picked.cast(pl.Float64).to_numpy()
    return values[indexer(rows)]


def complete_rows(
    rows: AnyRows, numbers: Sequence[MaybeLazy[pl.Series]], codes: Sequence[Codes] = ()
) -> AnyRows:
    """The rows with no missing value. An infinite value among them is an error."""
    codes = [each for each in codes if each.has_missing]
    if isinstance(rows, LazyColumn):
        complete = map_batches(complete_rows, rows, numbers, codes)
        before, after = all_of([plan_count(rows), plan_count(complete)]).result()
        # Where nothing is missing, later passes need not look again.
        return rows if after == before else complete
    columns = [plain(each) for each in numbers]
    found = _core.screen(rows, columns, codes)
    if found.infinite is not None:
        position, row = found.infinite
        raise SurveyError(
            f"{columns[position].name!r} is {columns[position][row]} in row {row}. "
            "Recode infinite values, set them to null, or filter those rows out."
        )
    return rows if found.complete is None else found.complete


def refuse_rows(series: pl.Series, bad: Flags, rows: Rows, problem: str, remedy: str) -> None:
    """Raise an error that shows the first of the `bad` ones among `rows`, if there is one."""
    if bad.any():
        row = int(row_numbers(rows)[bad.argmax()])
        value = "null" if series[row] is None else repr(series[row])
        raise SurveyError(
            f"Column {series.name!r} {problem} in {counted(int(bad.sum()), 'row')}, "
            f"first {value} in row {row}. {remedy}"
        )


def zeros_and_ones(series: pl.Series, rows: Rows, role: str, remedy: str) -> Floats:
    """The values in some rows, which must all be 0 or 1."""
    values = take(series, rows)
    refuse_rows(series, (values != 0) & (values != 1), rows, f"(for {role}) is not 0 or 1", remedy)
    return values


def require_known(column: pl.Series, rows: Rows, role: str, codes: Codes | None = None) -> None:
    if codes is None:
        if count_rows(complete_rows(rows, [column])) == count_rows(rows):
            return
        missing = np.isnan(take(column, rows))
    elif codes.has_missing:
        missing = plain(codes.values)[indexer(rows)] == MISSING
    else:
        return
    remedy = "Impute it, make missing a level of its own, or filter the design to the other rows."
    refuse_rows(column, missing, rows, f"(for {role}) is missing", remedy)


def in_all_rows(values: Floats, rows: Rows, height: int, others: float = 0.0) -> Floats:
    """The reverse of `take`."""
    if count_rows(rows) == height:
        return np.ascontiguousarray(values)
    spread = np.full(height, others)
    spread[indexer(rows)] = values
    return spread
