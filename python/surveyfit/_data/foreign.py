"""pandas frames and Arrow tables as Polars frames, with their meaning kept."""

import sys
import zlib
from collections.abc import Callable, Iterable
from decimal import Decimal
from importlib.util import find_spec
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.labels import label
from surveyfit._errors import SurveyError, listing

Orders = dict[str, list[str]]
"""The categories of unordered columns that list them out of sorted order."""

# So many evenly spaced labels tell an index from a sorted or shuffled copy, at no cost by row.
_MARKED_LABELS = 1024
# What pandas, Arrow and Polars raise for values that they cannot hold.
_UNCONVERTIBLE = (
    TypeError,
    ValueError,
    OverflowError,
    NotImplementedError,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)
# Beyond this, floats merge neighbouring whole numbers, which are then more likely identifiers.
_LARGEST_EXACT = 2**53


class _InUse:
    """A pandas column's memory. Whatever borrows it keeps a column alive that pandas can see."""

    def __init__(self, column: Any) -> None:
        self._column = column.copy(deep=False)
        self.__array_interface__ = self._column.to_numpy().__array_interface__


def from_pandas(data: Any) -> tuple[pl.DataFrame, Orders]:
    """No later edit through pandas reaches it."""
    columns, orders = [], {}
    for name, column in data.items():
        try:
            columns.append(_from_pandas(column).alias(str(name)))
        except ImportError as error:
            raise SurveyError(
                f"Column {name!r} of this pandas frame needs pyarrow. Install surveyfit with its "
                "'pandas' extra."
            ) from error
        if columns[-1].dtype == pl.Categorical:
            orders[str(name)] = list(column.dtype.categories)
    return _assembled(columns, len(data)), _unsorted(orders)


def index_mark(index: Any) -> int | None:
    """A checksum by which a pandas index is known again. None for 0, 1, 2 and so on."""
    step = len(index) // _MARKED_LABELS + 1
    labels = index[::step].tolist()
    is_default = all(isinstance(label, int) and label == k * step for k, label in enumerate(labels))
    return None if is_default else zlib.crc32(repr(labels).encode())


def from_arrow(data: Any) -> tuple[pl.DataFrame, Orders]:
    if not find_spec("pyarrow"):
        return pl.DataFrame(data), {}
    import pyarrow

    try:
        table = pyarrow.table(data)
    except _UNCONVERTIBLE as error:
        raise SurveyError(f"The Arrow data is not a table: {error}") from error
    columns = [
        _from_arrow(each).alias(name)
        for name, each in zip(table.column_names, table.columns, strict=True)
    ]
    # Other sources list an unordered dictionary as its values happen to come.
    listed = zip(columns, table.columns, strict=True) if table.schema.pandas_metadata else ()
    orders = {
        series.name: dictionary_levels(each.chunks)
        for series, each in listed
        if series.dtype == pl.Categorical
    }
    return _assembled(columns, table.num_rows), _unsorted(orders)


def dictionary_levels(arrays: Iterable[Any]) -> list[Any]:
    """In order of first listing."""
    levels = (each for array in arrays for each in array.dictionary.drop_null().to_pylist())
    return list(dict.fromkeys(levels))


def _assembled(columns: list[pl.Series], height: int) -> pl.DataFrame:
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        twice = listing(dict.fromkeys(repr(name) for name in names if names.count(name) > 1))
        raise SurveyError(f"The data has several columns named {twice}. Rename or drop them.")
    if not columns:
        return pl.DataFrame(height=height)
    return pl.DataFrame(dict(zip(names, columns, strict=True)))


def _unsorted(orders: Orders) -> Orders:
    return {name: levels for name, levels in orders.items() if levels != sorted(levels)}


def _from_pandas(column: Any) -> pl.Series:
    pandas, dtype = sys.modules["pandas"], column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8:
        # From version 3, pandas copies an array that is in use elsewhere before it edits it.
        if dtype.isnative and int(pandas.__version__.partition(".")[0]) >= 3:
            return pl.Series(np.asarray(_InUse(column)), nan_to_null=True)
        return pl.Series(column.to_numpy().astype(dtype.newbyteorder("=")), nan_to_null=True)
    if isinstance(dtype, pandas.SparseDtype):
        return _from_pandas(column.sparse.to_dense())
    if isinstance(dtype, pandas.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__())
    if isinstance(dtype, pandas.PeriodDtype | pandas.IntervalDtype):
        return _from_pandas(column.astype("category"))
    if isinstance(dtype, pandas.CategoricalDtype):
        levels = list(dtype.categories)
        is_text = all(isinstance(level, str) for level in levels)
        codes = pl.Series(column.cat.codes.to_numpy()).replace(-1, None)
        return _factor(levels, codes, dtype.ordered or not is_text)
    return _or_as_values(
        lambda: pl.Series(pl.from_pandas(column.copy().rename(""))),
        lambda: column.astype(object).where(column.notna(), None).tolist(),
    )


def _from_arrow(column: Any) -> pl.Series:
    if getattr(column.type, "extension_name", "").startswith("pandas.") and find_spec("pandas"):
        return _from_pandas(column.to_pandas())
    if getattr(column.type, "ordered", False):
        levels = dictionary_levels(column.chunks)
        places = {level: k for k, level in enumerate(levels)}
        codes = [pl.Series(dtype=pl.Int64)]
        for chunk in column.chunks:
            own = pl.Series(
                [places.get(each) for each in chunk.dictionary.to_pylist()], dtype=pl.Int64
            )
            codes.append(own.gather(pl.Series(chunk.indices)))
        return _factor(levels, pl.concat(codes), True)
    if str(column.type).startswith("decimal256"):
        # Polars would panic.
        return _from_values(column.to_pylist())
    return _or_as_values(lambda: pl.Series(column), column.to_pylist)


def _factor(levels: list[Any], codes: pl.Series, keeps_order: bool) -> pl.Series:
    texts = [label(level) for level in levels]
    dtype = pl.Enum(list(dict.fromkeys(texts))) if keeps_order else pl.Categorical()
    return pl.Series(texts, dtype=dtype).gather(codes)


def _or_as_values(convert: Callable[[], pl.Series], values: Callable[[], list[Any]]) -> pl.Series:
    try:
        series = convert()
        if not isinstance(series.dtype, pl.Object | pl.BaseExtension):
            return series
    except _UNCONVERTIBLE:
        pass
    return _from_values(values())


def _from_values(given: list[Any]) -> pl.Series:
    """What has no common type is numbers or text, as if read from a CSV file."""
    if all(each is None or _is_exact_number(each) for each in given):
        return pl.Series(
            [None if each is None else float(each) for each in given], dtype=pl.Float64
        )
    return pl.Series([None if each is None else label(each) for each in given], dtype=pl.String)


def _is_exact_number(value: Any) -> bool:
    if isinstance(value, int | Decimal):
        return abs(float(Decimal(value))) < _LARGEST_EXACT
    return isinstance(value, Real)
