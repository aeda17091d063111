"""Turning what users pass into Polars frames and columns."""

import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, TypeVar, overload

import numpy as np
import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.batches import AnySeries, LazyColumn, MaybeLazy, Source, by_batch, map_batches
from surveyfit._data.descriptions import describe
from surveyfit._data.foreign import Orders, from_arrow, from_pandas, index_mark
from surveyfit._data.scanned_frame import Frame, LoadedFrame, ScannedFrame
from surveyfit._errors import SurveyError, nearest, polars_errors
from surveyfit._types import Column

AnyFrame = TypeVar("AnyFrame", bound=Frame)

MOST_ROWS = 2**32 - 2
# Copying these takes about a millisecond. Larger frames are read where they lie.
_MOST_CELLS_COPIED = 500_000
_DECIMAL_CODE = r"^0[0-9]+\.|\.[0-9]*0$"


@dataclass(frozen=True)
class Annotations:
    """What a frame's origin says of it, and no Polars type can hold."""

    orders: Orders = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)
    index_mark: int | None = None

    def after_replacing(self, names: Collection[str]) -> "Annotations":
        """A column that is replaced may no longer be what its label says."""
        kept = {name: text for name, text in self.variable_labels.items() if name not in names}
        return replace(self, variable_labels=kept)


def annotations(data: Any) -> Annotations:
    """Polars drops them from any frame that it derives."""
    if isinstance(data, Source):
        return Annotations(variable_labels=data.variable_labels())
    own = vars(data).get("_annotations") if isinstance(data, Frame) else None
    return own or Annotations()


def annotated(frame: AnyFrame, known: Annotations) -> AnyFrame:
    vars(frame)["_annotations"] = known
    return frame


def load_annotated(source: Source) -> pl.DataFrame:
    return annotated(source.load_all(), annotations(source))


def as_frame(data: Any) -> Frame:
    frame: Frame
    pandas = sys.modules.get("pandas")
    known = annotations(data)
    with polars_errors("The data could not be loaded"):
        if isinstance(data, pl.DataFrame):
            frame = _detached(data)
        elif isinstance(data, Source | ScannedFrame):
            frame = ScannedFrame.of(data) if isinstance(data, Source) else data
        elif isinstance(data, pl.LazyFrame):
            frame = _detached(data.collect())
        elif pandas is not None and isinstance(data, pandas.DataFrame):
            frame, orders = from_pandas(data)
            frame, known = _detached(frame), Annotations(orders, index_mark=index_mark(data.index))
        elif hasattr(data, "__arrow_c_stream__") and not isinstance(data, pl.Series):
            frame, orders = from_arrow(data)
            frame, known = _detached(frame), Annotations(orders)
        else:
            raise SurveyError(
                f"The data is a {type(data).__name__}. Pass a Polars DataFrame or LazyFrame, "
                "a pandas DataFrame or an Arrow table."
            )
    if not 0 < frame.height <= MOST_ROWS:
        raise SurveyError(f"The data has {frame.height:,} rows; it needs 1 to {MOST_ROWS:,}.")
    return annotated(frame, known)


def _detached(frame: pl.DataFrame) -> pl.DataFrame:
    """Polars may be looking at a NumPy array that its owner can still edit, and does not say so."""
    if frame.height * frame.width > _MOST_CELLS_COPIED or frame.is_empty():
        return frame.clone()
    if frame.height == 1:
        return frame[np.zeros(1, np.uint32)]
    # Joining two chunks copies them, in a fraction of the time that gathering the rows takes.
    return frame.slice(0, 1).vstack(frame.slice(1)).rechunk()


def own_copy(value: Any) -> Any:
    """Of an array or a Series, which may share its memory with one."""
    if isinstance(value, pl.Series) and value.dtype.is_numeric():
        return value[np.arange(len(value), dtype=np.uint32)]
    return value.copy() if isinstance(value, np.ndarray) else value


def as_loaded_frame(data: Any) -> LoadedFrame:
    return on_demand(as_frame(data))


def on_demand(frame: Frame) -> LoadedFrame:
    return frame.on_demand() if isinstance(frame, ScannedFrame) else frame


def all_rows(frame: Frame) -> MaybeLazy[int]:
    return frame.all_rows if isinstance(frame, ScannedFrame) else frame.height


def subset(frame: Frame, names: Iterable[str]) -> MaybeLazy[pl.DataFrame]:
    if isinstance(frame, ScannedFrame):
        return frame.subset(names)
    return pick(frame, list(names))


def narrowed(frame: Frame, names: Collection[str]) -> Frame:
    """With no columns but these, and all its rows."""
    kept = [name for name in frame.columns if name in names]
    if isinstance(frame, ScannedFrame):
        return replace(frame, series={name: frame.series[name] for name in kept})
    return pick(frame, kept) if kept else pl.DataFrame(height=frame.height)


def output_names(frame: Frame, *expressions: Any, **named: Any) -> list[str]:
    """The columns that `with_columns` would add or replace."""
    typed = frame.empty if isinstance(frame, ScannedFrame) else frame
    return typed.lazy().select(*expressions, **named).collect_schema().names()


def pick(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Columns in memory, without the cost of planning a query."""
    return frame if frame.columns == names else pl.DataFrame([frame.get_column(n) for n in names])


def require_columns(frame: Frame, names: Iterable[str], role: str) -> None:
    for name in names:
        if name not in frame.columns:
            raise SurveyError(
                f"The data has no column {name!r} (for {role}). {nearest(name, frame.columns)}"
            )


@contextmanager
def expression_errors(frame: Frame, expressions: Iterable[Any], role: str) -> Iterator[None]:
    """Report a failing expression, with the nearest name if it uses an unknown column."""
    with polars_errors(f"The expression for {role} failed"):
        try:
            yield
        except pl.exceptions.ColumnNotFoundError:
            for item in expressions:
                if isinstance(item, str | pl.Expr):
                    names = [item] if isinstance(item, str) else item.meta.root_names()
                    require_columns(frame, names, role)
            raise


@overload
def evaluate(frame: LoadedFrame, column: Column, role: str) -> pl.Series: ...
@overload
def evaluate(frame: Frame, column: Column, role: str) -> MaybeLazy[pl.Series]: ...
def evaluate(frame: Frame, column: Column, role: str) -> MaybeLazy[pl.Series]:
    """One value for each row of the frame. `role` says in errors what the column is for."""
    if isinstance(column, str):
        require_columns(frame, [column], role)
        return frame.get_column(column)
    if not isinstance(column, pl.Expr):
        raise SurveyError(
            f"For {role}, give a column name or a Polars expression, not a {type(column).__name__}."
        )
    with expression_errors(frame, [column], role):
        if isinstance(frame, ScannedFrame):
            return map_batches(evaluate, frame.inputs_of(column), column, role)
        result = frame.select(column)
    if result.width != 1 or result.height not in (1, frame.height):
        raise SurveyError(
            f"The expression for {role} gives {result.width} columns of {result.height:,} rows. "
            f"It must give one column of {frame.height:,}."
        )
    series = result.to_series()
    return series if result.height == frame.height else series.new_from_index(0, frame.height)


def evaluate_described(frame: Frame, column: Column, role: str) -> MaybeLazy[pl.Series]:
    """Named for what it computes, for titles and errors. Polars would call log(x) just x."""
    series = evaluate(frame, column, role)
    text = describe(column) if isinstance(column, pl.Expr) else None
    return series if text is None else series.alias(text)


def output_name(column: Column, series: MaybeLazy[pl.Series]) -> str:
    """What a table calls the result of `evaluate_described`."""
    name = None if isinstance(column, str) else column.meta.output_name(raise_if_undetermined=False)
    return series.name if name is None else name


def columns_behind(*given: Any) -> frozenset[str]:
    """The columns that some names, expressions and lists of them read."""
    items = [item for each in given for item in as_list(each)]
    roots = (item.meta.root_names() if isinstance(item, pl.Expr) else [item] for item in items)
    return frozenset(name for each in roots for name in each if isinstance(name, str))


def is_categorical(series: MaybeLazy[pl.Series]) -> bool:
    return isinstance(series.dtype, pl.String | pl.Boolean | pl.Enum | pl.Categorical)


def is_borrowable_number(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() and dtype not in (pl.Decimal, pl.Int128, pl.UInt128, pl.Float16)


def numeric(series: AnySeries, role: str) -> AnySeries:
    """The series in a numeric type that the kernels read. Booleans count as 0 and 1."""
    if is_borrowable_number(series.dtype) or series.dtype == pl.Boolean:
        return series
    if isinstance(series, LazyColumn):
        # The first batch with any values settles it, and gives an error its example.
        next(filter(None, by_batch(_has_numbers, series, role)), None)
        return map_batches(_as_floats, series, role)
    _has_numbers(series, role)
    return _as_floats(series, role)


def _has_numbers(series: pl.Series, role: str) -> bool:
    """False if it has no values at all, and an error if they are not numbers."""
    values = series.drop_nulls()
    # Readers keep 012.50 and a quoted "1.10" as text, in case they are codes. Where a number is
    # called for, they are not.
    is_spelled_out = values.dtype == pl.String and values.str.contains(_DECIMAL_CODE).any()
    if not (values.is_empty() or values.dtype.is_numeric() or is_spelled_out):
        _refuse_as_numbers(values, role)
    return not values.is_empty()


def _as_floats(series: pl.Series, role: str) -> pl.Series:
    if series.null_count() == len(series):
        return pl.repeat(None, len(series), dtype=pl.Float64, eager=True).alias(series.name)
    floats = series.cast(pl.Float64, strict=False)
    if floats.null_count() > series.null_count():
        _refuse_as_numbers(series.drop_nulls(), role)
    return floats


def _refuse_as_numbers(values: pl.Series, role: str) -> NoReturn:
    example, remedy = values[0], "cast or recode it"
    if values.dtype == pl.String:
        words = values.filter(values.cast(pl.Float64, strict=False).is_null())
        if 0 < len(words) < len(values) / 2:
            example, remedy = words[0], "correct such values, or list them in missing= when reading"
        elif example.isdigit():
            remedy = "cast it, or read its file with leading_zeros='drop'"
    raise SurveyError(
        f"Column {values.name!r} (for {role}) holds {values.dtype.base_type()} values such as "
        f"{example!r}. It must be numeric: {remedy}."
    )
