"""Row-length values that exist only a batch at a time.

A `LazyColumn[T]` says how to compute a `T` from each batch of a scan: a Series, an array, a
selection of rows or a kernel's scores. `map_batches` extends one and `by_batch` runs it. Given
values in memory, both just call their function, so an analysis is written once for frames, files
and clusters. Whatever may be either is a `MaybeLazy[T]`, which mypy keeps from NumPy and `_core`.
"""

import dataclasses
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NoReturn, ParamSpec, TypeAlias, TypeVar, final, overload

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._errors import SurveyError
from surveyfit._frozen import Frozen
from surveyfit._types import Floats, Indices, Numbers, Rows

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

# A step takes up to 15 of Python's 1,000 frames.
_STEPS_TO_A_MILESTONE = 18
# A batch keeps every step's value, and a derived column of 8 bytes is three steps.
_BYTES_TO_A_MILESTONE = 8 * _STEPS_TO_A_MILESTONE // 3
_NOT_IN_MEMORY = "A lazy column needs map_batches, by_batch or loaded."


@dataclass
class Batch:
    frame: pl.DataFrame
    start: int
    """The number of its first row among all rows."""
    origin: str = ""
    schema: dict[str, pl.DataType] = dataclasses.field(default_factory=dict)
    """The frame may hold integers in narrower types than these."""
    values: dict[int, Any] = dataclasses.field(default_factory=dict)

    def value(self, column: "LazyColumn[Any]") -> Any:
        if id(column) not in self.values:
            for each in (*column.milestones, column):
                if id(each) not in self.values:
                    arguments = substitute(each.arguments, self.value)
                    leading = [self] if each.reads_batch else []
                    self.values[id(each)] = each.function(*leading, *arguments)
        return self.values[id(column)]


@dataclass(frozen=True)
class Task:
    """What to compute from each batch. It travels to workers, and only its results come back."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    columns: frozenset[str]
    other_row_bytes: int = 0

    def run(self, batch: Batch) -> Any:
        try:
            return self.function(*substitute(self.arguments, batch.value))
        except SurveyError as error:
            raise SurveyError(f"In {batch.origin}: {error}") from None


class Source(ABC):
    """Rows that are read again for every pass."""

    height: int
    schema: pl.Schema

    @property
    @abstractmethod
    def is_local(self) -> bool:
        """Whether its passes run in this process."""

    @abstractmethod
    def run(self, task: Task, rows: Indices | None = None) -> Iterator[Any]:
        """The task's result for each batch in order; if possible, only for those with `rows`."""

    def variable_labels(self) -> dict[str, str]:
        """What the files say that each column is."""
        return {}

    def load(self, columns: frozenset[str]) -> pl.DataFrame:
        if not columns:
            return pl.DataFrame(height=self.height)
        return pl.concat(self.run(self.task_of_loading(columns)))

    def task_of_loading(self, columns: frozenset[str]) -> Task:
        return Task(pl.DataFrame.clone, (self.leaf(_frame),), columns)

    def load_all(self) -> pl.DataFrame:
        return (
            self.load(frozenset(self.schema)) if self.height else pl.DataFrame(schema=self.schema)
        )

    def leaf(self, function: Callable[..., T], *names: str) -> "LazyColumn[T]":
        return LazyColumn(self, function, names, frozenset(names), reads_batch=True)

    def column(self, name: str) -> "LazyColumn[pl.Series]":
        return self.leaf(_column, name)

    def all_rows(self) -> "LazyColumn[int]":
        rows = self.leaf(_height)
        rows.count = self.height
        return rows

    def start(self) -> "LazyColumn[int]":
        return self.leaf(_start)


def _frame(batch: Batch) -> pl.DataFrame:
    if all(column.dtype == batch.schema[column.name] for column in batch.frame):
        return batch.frame
    # Polars would take some names for patterns.
    frame = batch.frame.clone()
    frame.columns = [str(k) for k in range(frame.width)]
    frame = frame.cast(dict(zip(frame.columns, batch.schema.values(), strict=True)))
    frame.columns = batch.frame.columns
    return frame


def _column(batch: Batch, name: str) -> pl.Series:
    column = _stored_column(batch, name)
    return column.cast(batch.schema[name]) if name in batch.schema else column


def _stored_column(batch: Batch, name: str) -> pl.Series:
    return batch.frame.get_column(name)


def as_stored(column: "MaybeLazy[pl.Series]") -> "MaybeLazy[pl.Series]":
    """For a column that only kernels read. They take integers of any width, which saves a copy."""
    if isinstance(column, LazyColumn) and column.function is _column:
        return column.source.leaf(_stored_column, *column.arguments)
    return column


def _height(batch: Batch) -> int:
    return batch.frame.height


def _start(batch: Batch) -> int:
    return batch.start


@final
@dataclass(eq=False, repr=False)
class LazyColumn(Generic[T_co]):
    source: Source
    function: Callable[..., T_co]
    arguments: tuple[Any, ...]
    columns: frozenset[str]
    """The source's columns that it needs."""
    reads_batch: bool = False
    count: int | None = None
    """For a selection of rows, how many there are, once that is known."""
    row_bytes: int = 0
    """What it reads for each row, apart from those columns."""
    milestones: "tuple[LazyColumn[Any], ...]" = ()
    """Every so many of the columns that it builds on, earliest first. Running or pickling those
    first keeps recursion shallow, however long the chain."""
    steps: int = 0
    """Its distance from the nearest of those."""

    def __post_init__(self) -> None:
        self.kept: LazyColumn[T_co] | None = None
        """The same, read back from disk."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, kept=None)

    def __getstate__(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"milestones": self.milestones} | fields

    @functools.cached_property
    def empty(self) -> T_co:
        """Its value on no rows, which has its name, type and width."""
        arguments = without_rows((self.milestones, self.arguments))[1]
        if not self.reads_batch:
            return self.function(*arguments)
        schema = {name: self.source.schema[name] for name in self.columns}
        return self.function(Batch(pl.DataFrame(schema=schema), 0), *arguments)

    @property
    def name(self: "LazyColumn[pl.Series]") -> str:
        return self.empty.name

    @property
    def dtype(self: "LazyColumn[pl.Series]") -> pl.DataType:
        return self.empty.dtype

    def alias(self: "LazyColumn[pl.Series]", name: str) -> "MaybeLazy[pl.Series]":
        return map_batches(pl.Series.alias, self, name)

    def remember(self, rows: Indices, values: pl.Series) -> None:
        """Keep some rows' values, so that `gather` needs no pass for them."""
        known = pl.DataFrame({"row": rows, "value": values})
        if "_known" in vars(self):
            known = pl.concat([self._known, known])
        self._known: pl.DataFrame = known.unique("row").sort("row")

    def gather(self: "LazyColumn[Numbers]", rows: Indices) -> pl.Series:
        if "_known" not in vars(self):
            self.remember(np.empty(0, np.uint32), pl.Series(self.empty))
        unknown = np.setdiff1d(rows, self._known["row"].to_numpy()).astype(np.uint32)
        if len(unknown):
            task = Task(_pick, (self, self.source.start(), unknown), self.columns)
            self.remember(unknown, pl.concat(self.source.run(task, unknown)))
        places = np.searchsorted(self._known["row"].to_numpy(), rows)
        return self._known["value"].gather(places).alias(getattr(self.empty, "name", ""))

    def __getitem__(self: "LazyColumn[Numbers]", rows: Indices) -> Any:
        return self.gather(rows).to_numpy()

    def __array__(self, *arguments: object, **options: object) -> None:
        raise TypeError(_NOT_IN_MEMORY)

    # As a score block.

    @property
    def end(self: "LazyColumn[_core.ScoreBlock]") -> int:
        return self.empty.end

    def shifted(self: "LazyColumn[_core.ScoreBlock]", columns: int) -> "Scores":
        return map_batches(_core.ScoreBlock.shifted, self, columns)

    def combined(self: "LazyColumn[_core.ScoreBlock]", map: Floats) -> "Scores":
        return map_batches(_core.ScoreBlock.combined, self, map)

    def reweighted(self: "LazyColumn[_core.ScoreBlock]", weights: None) -> "Scores":
        return map_batches(_core.ScoreBlock.reweighted, self, weights)

    def row_values(self: "LazyColumn[_core.ScoreBlock]", map: Floats) -> Floats:
        return np.concatenate(list(by_batch(_core.ScoreBlock.row_values, self, map)))


MaybeLazy: TypeAlias = T | LazyColumn[T]
Scores: TypeAlias = MaybeLazy[_core.ScoreBlock]
# For a function whose result is lazy only if its argument is.
AnySeries = TypeVar("AnySeries", pl.Series, MaybeLazy[pl.Series])
AnyRows = TypeVar("AnyRows", Rows, MaybeLazy[Rows])


@overload
def plain(value: LazyColumn[Any]) -> NoReturn: ...
@overload
def plain(value: T) -> T: ...
def plain(value: MaybeLazy[T]) -> T:
    """A value that must be in memory by now, because it was loaded or is one batch's."""
    if isinstance(value, LazyColumn):
        raise TypeError(_NOT_IN_MEMORY)
    return value


def _pick(values: Any, start: int, rows: Indices) -> pl.Series:
    first, end = np.searchsorted(rows, [start, start + len(values)])
    return pl.Series(values).gather(rows[first:end] - np.uint32(start))


class HoldsLazy:
    """A dataclass or `Frozen` that names the fields in which it may have lazy columns:

        class Codes(HoldsLazy, lazy=("values",)): ...

    A field may have them in a list, a tuple, a dict or another holder. No other is looked at.
    """

    _lazy_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, lazy: tuple[str, ...] = ()) -> None:
        cls._lazy_fields += lazy


def view_as(kind: type[T], holder: HoldsLazy, **fields: object) -> T:
    """As a subclass with plain types. It starts with all that the holder has cached."""
    view = object.__new__(kind)
    vars(view).update(vars(holder), **fields)
    return view


class Loadable(ABC):
    """Something with many lazy columns, which `loaded` should run only when they are asked for."""

    @abstractmethod
    def on_demand(self) -> Any: ...


Replacement: TypeAlias = Callable[[LazyColumn[Any]], Any]
_HOLDERS = (HoldsLazy, list, tuple, dict)


def substitute(value: T, replacement: Replacement, loading: bool = False) -> T:
    """The same structure, with each lazy column in it replaced."""
    return _visit(value, replacement, loading, {})


def _visit(item: Any, replacement: Replacement, loading: bool, seen: dict[int, Any]) -> Any:
    """Not a closure: a recursive one is a cycle, and would keep each batch in memory."""
    if isinstance(item, LazyColumn):
        return replacement(item)
    if not isinstance(item, _HOLDERS):
        return item.on_demand() if loading and isinstance(item, Loadable) else item
    if id(item) not in seen:
        parts = _parts(item)
        visited = [_visit(part, replacement, loading, seen) for part in parts]
        is_same = all(map(operator.is_, parts, visited))
        seen[id(item)] = item if is_same else _rebuilt(item, visited)
    return seen[id(item)]


def _parts(item: Any) -> Collection[Any]:
    if isinstance(item, HoldsLazy):
        return [getattr(item, name) for name in item._lazy_fields]
    return item.values() if isinstance(item, dict) else item


def _rebuilt(item: Any, parts: list[Any]) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(parts)
    if isinstance(item, dict):
        return dict(zip(item, parts, strict=True))
    fields = dict(zip(item._lazy_fields, parts, strict=True))
    return item._with(**fields) if isinstance(item, Frozen) else dataclasses.replace(item, **fields)


def lazy_columns(value: object) -> list[LazyColumn[Any]]:
    found, waiting, seen = [], [value], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, _HOLDERS) and id(item) not in seen:
            seen.add(id(item))
            waiting += _parts(item)
        elif isinstance(item, LazyColumn):
            found.append(item)
    return list(dict.fromkeys(found))


def _columns(inputs: list[LazyColumn[Any]]) -> frozenset[str]:
    return frozenset().union(*(column.columns for column in inputs))


def _milestones(inputs: list[LazyColumn[Any]]) -> tuple[LazyColumn[Any], ...]:
    found: dict[LazyColumn[Any], None] = {}
    for column in inputs:
        found |= dict.fromkeys(column.milestones)
        if column.steps == _STEPS_TO_A_MILESTONE:
            found[column] = None
    return tuple(found)


def with_count(rows: MaybeLazy[Rows], count: int | None) -> MaybeLazy[Rows]:
    """Tell lazy rows how many they are, which saves a pass."""
    if isinstance(rows, LazyColumn):
        rows.count = count
    return rows


def is_every_row(rows: MaybeLazy[Rows]) -> bool:
    """As far as is known without a pass."""
    if isinstance(rows, LazyColumn):
        return rows.count == rows.source.height
    return isinstance(rows, int)


def first_row(value: object) -> MaybeLazy[int]:
    """The number of each batch's first row, if the value has any lazy column."""
    return next((column.source.start() for column in lazy_columns(value)), 0)


def without_rows(value: T) -> T:
    return substitute(value, lambda column: column.empty)


def map_batches(function: Callable[..., T], *arguments: Any) -> MaybeLazy[T]:
    """Apply a function whose result for a row depends on that row alone."""
    if not (inputs := lazy_columns(arguments)):
        return function(*arguments)
    column = LazyColumn(inputs[0].source, function, arguments, _columns(inputs))
    column.milestones = _milestones(inputs)
    column.steps = 1 + max(each.steps % _STEPS_TO_A_MILESTONE for each in inputs)
    # Mistakes of name and type show here, and not in the middle of a pass.
    _ = column.empty
    return column


def by_batch(function: Callable[..., T], *arguments: Any) -> Iterator[T]:
    """Make a pass, yielding the function's summary of each batch in order."""
    if not (inputs := lazy_columns(arguments)):
        return iter([function(*arguments)])
    row_bytes = sum(column.row_bytes for column in inputs)
    row_bytes += _BYTES_TO_A_MILESTONE * len(_milestones(inputs))
    return inputs[0].source.run(Task(function, arguments, _columns(inputs), row_bytes))


def summed(function: Callable[..., T], *arguments: Any) -> T:
    return functools.reduce(operator.add, by_batch(function, *arguments))


def check_batches(check: Callable[..., None], *arguments: Any) -> None:
    for _ in by_batch(check, *arguments):
        pass


def loaded(value: T) -> T:
    """The same structure in memory, from just the columns that it needs."""
    if not (inputs := lazy_columns(value)):
        return value
    batches = {
        source: Batch(source.load(_columns([c for c in inputs if c.source is source])), 0)
        for source in {column.source for column in inputs}
    }
    return substitute(value, lambda column: batches[column.source].value(column), loading=True)


def in_memory(analysis: Callable[P, T]) -> Callable[P, T]:
    """For an analysis that cannot stream, and so loads its own columns."""

    @functools.wraps(analysis)
    def load_and_run(*arguments: P.args, **options: P.kwargs) -> T:
        given, named = loaded((arguments, options))
        return analysis(*given, **named)

    return load_and_run
