"""Row-length values that exist only a batch at a time.

A `Streamed` is a recipe that stands where a Series, an array, a selection of rows or a kernel's
scores would. `map_batches` extends one and `by_batch` runs it. Given values in memory, both just
call their function, so an analysis is written once for frames, files and clusters.
"""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._frozen import Frozen
from surveyfit._types import Indices

P = ParamSpec("P")
T = TypeVar("T")

# A step takes up to 15 of Python's 1,000 frames.
_STEPS_TO_A_MILESTONE = 18
# A batch keeps every step's value, and a derived column of 8 bytes is three steps.
_BYTES_TO_A_MILESTONE = 8 * _STEPS_TO_A_MILESTONE // 3


@dataclass
class Batch:
    frame: pl.DataFrame
    start: int
    """The number of its first row among all rows."""
    origin: str = ""
    schema: dict[str, pl.DataType] = dataclasses.field(default_factory=dict)
    """The frame may hold integers in narrower types than these."""
    values: dict[int, Any] = dataclasses.field(default_factory=dict)

    def value(self, recipe: "Streamed") -> Any:
        if id(recipe) not in self.values:
            for each in (*recipe.milestones, recipe):
                if id(each) not in self.values:
                    arguments = substitute(each.arguments, self.value)
                    leading = [self] if each.reads_batch else []
                    self.values[id(each)] = each.function(*leading, *arguments)
        return self.values[id(recipe)]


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

    def leaf(self, function: Callable[..., Any], *names: str) -> Any:
        return Streamed(self, function, names, frozenset(names), reads_batch=True)

    def column(self, name: str) -> pl.Series:
        return self.leaf(_column, name)

    def all_rows(self) -> int:
        rows = self.leaf(_height)
        rows.count = self.height
        return rows

    def start(self) -> int:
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


def as_stored(column: pl.Series) -> pl.Series:
    """For a column that only kernels read. They take integers of any width, which saves a copy."""
    recipe: Any = column
    if isinstance(recipe, Streamed) and recipe.function is _column:
        return recipe.source.leaf(_stored_column, *recipe.arguments)
    return column


def _height(batch: Batch) -> int:
    return batch.frame.height


def _start(batch: Batch) -> int:
    return batch.start


@dataclass(eq=False, repr=False)
class Streamed:
    source: Source
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    columns: frozenset[str]
    """The source's columns that it needs."""
    reads_batch: bool = False
    count: int | None = None
    """For a selection of rows, how many there are, once that is known."""
    row_bytes: int = 0
    """What it reads for each row, apart from those columns."""
    milestones: "tuple[Streamed, ...]" = ()
    """Every so many of the recipes that it builds on, earliest first. Running or pickling those
    first keeps recursion shallow, however long the chain."""
    steps: int = 0
    """Its distance from the nearest of those."""

    def __post_init__(self) -> None:
        self.kept: Streamed | None = None
        """A recipe that reads its values back from disk."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, kept=None)

    def __getstate__(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"milestones": self.milestones} | fields

    @functools.cached_property
    def empty(self) -> Any:
        """Its value on no rows, which has its name, type and width."""
        arguments = without_rows((self.milestones, self.arguments))[1]
        if not self.reads_batch:
            return self.function(*arguments)
        schema = {name: self.source.schema[name] for name in self.columns}
        return self.function(Batch(pl.DataFrame(schema=schema), 0), *arguments)

    @property
    def name(self) -> str:
        return self.empty.name

    @property
    def dtype(self) -> pl.DataType:
        return self.empty.dtype

    def alias(self, name: str) -> pl.Series:
        return map_batches(pl.Series.alias, cast(pl.Series, self), name)

    def remember(self, rows: Indices, values: pl.Series) -> None:
        """Keep some rows' values, so that `gather` needs no pass for them."""
        known = pl.DataFrame({"row": rows, "value": values})
        if "_known" in vars(self):
            known = pl.concat([self._known, known])
        self._known: pl.DataFrame = known.unique("row").sort("row")

    def gather(self, rows: Indices) -> pl.Series:
        if "_known" not in vars(self):
            self.remember(np.empty(0, np.uint32), pl.Series(self.empty))
        unknown = np.setdiff1d(rows, self._known["row"].to_numpy()).astype(np.uint32)
        if len(unknown):
            task = Task(_pick, (self, self.source.start(), unknown), self.columns)
            self.remember(unknown, pl.concat(self.source.run(task, unknown)))
        places = np.searchsorted(self._known["row"].to_numpy(), rows)
        return self._known["value"].gather(places).alias(getattr(self.empty, "name", ""))

    def __getitem__(self, rows: Indices) -> Any:
        return self.gather(rows).to_numpy()

    def __array__(self, *arguments: object, **options: object) -> None:
        raise TypeError("Streamed values need map_batches, by_batch or loaded.")


def _pick(values: Any, start: int, rows: Indices) -> pl.Series:
    first, end = np.searchsorted(rows, [start, start + len(values)])
    return pl.Series(values).gather(rows[first:end] - np.uint32(start))


class Loadable(ABC):
    """Something with many recipes, which `loaded` should run only when they are asked for."""

    @abstractmethod
    def on_demand(self) -> Any: ...


def substitute(value: T, replacement: Callable[[Streamed], Any], loading: bool = False) -> T:
    """The same structure, with each recipe in it replaced."""
    return _visit(value, replacement, loading, {})


def _visit(
    item: Any, replacement: Callable[[Streamed], Any], loading: bool, seen: dict[int, Any]
) -> Any:
    """Not a closure: a recursive one is a cycle, and would keep each batch in memory."""
    if not _may_hold_recipes(item.__class__):
        return item
    if isinstance(item, Streamed):
        return replacement(item)
    if isinstance(item, Loadable):
        return item.on_demand() if loading else item
    if id(item) not in seen:
        parts = _parts(item)
        visited = {key: _visit(old, replacement, loading, seen) for key, old in parts.items()}
        changed = {key: new for key, new in visited.items() if new is not parts[key]}
        seen[id(item)] = _rebuilt(item, changed) if changed else item
    return seen[id(item)]


@functools.cache
def _may_hold_recipes(kind: Any) -> bool:
    return issubclass(kind, (Loadable, Frozen, list, tuple, dict)) or dataclasses.is_dataclass(kind)


def _parts(item: Any) -> dict[Any, Any]:
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, dict):
        return item
    if hasattr(type(item), "__dataclass_fields__"):
        return {name: getattr(item, name) for name in item.__dataclass_fields__}
    return vars(item)


def _rebuilt(item: Any, changed: dict[Any, Any]) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(changed.get(k, old) for k, old in enumerate(item))
    if isinstance(item, dict):
        return item | changed
    return (
        item._with(**changed) if isinstance(item, Frozen) else dataclasses.replace(item, **changed)
    )


def recipes_in(value: Any) -> list[Streamed]:
    found, waiting, seen = [], [value], set()
    while waiting:
        item = waiting.pop()
        if _may_hold_recipes(item.__class__) and id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, Streamed):
                found.append(item)
            elif not isinstance(item, Loadable):
                waiting += _parts(item).values()
    return found


def _columns(recipes: list[Streamed]) -> frozenset[str]:
    return frozenset().union(*(recipe.columns for recipe in recipes))


def _milestones(recipes: list[Streamed]) -> tuple[Streamed, ...]:
    found: dict[Streamed, None] = {}
    for recipe in recipes:
        found |= dict.fromkeys(recipe.milestones)
        if recipe.steps == _STEPS_TO_A_MILESTONE:
            found[recipe] = None
    return tuple(found)


def without_rows(value: T) -> T:
    return substitute(value, lambda recipe: recipe.empty)


def deferred(kind: type[Streamed], function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    if not (recipes := recipes_in(arguments)):
        return function(*arguments)
    recipe = kind(recipes[0].source, function, arguments, _columns(recipes))
    recipe.milestones = _milestones(recipes)
    recipe.steps = 1 + max(each.steps % _STEPS_TO_A_MILESTONE for each in recipes)
    # Mistakes of name and type show here, and not in the middle of a pass.
    _ = recipe.empty
    return cast(T, recipe)


def map_batches(function: Callable[..., T], *arguments: Any) -> T:
    """Apply a function whose result for a row depends on that row alone."""
    return deferred(Streamed, function, arguments)


def by_batch(function: Callable[..., T], *arguments: Any) -> Iterator[T]:
    """Make a pass, yielding the function's summary of each batch in order."""
    if not (recipes := recipes_in(arguments)):
        return iter([function(*arguments)])
    row_bytes = sum(recipe.row_bytes for recipe in recipes)
    row_bytes += _BYTES_TO_A_MILESTONE * len(_milestones(recipes))
    return recipes[0].source.run(Task(function, arguments, _columns(recipes), row_bytes))


def summed(function: Callable[..., T], *arguments: Any) -> T:
    return functools.reduce(
        lambda total, part: total + part, by_batch(cast(Any, function), *arguments)
    )


def check_batches(check: Callable[..., None], *arguments: Any) -> None:
    for _ in by_batch(check, *arguments):
        pass


def loaded(value: T) -> T:
    """The same structure in memory, from just the columns that it needs."""
    if not (recipes := recipes_in(value)):
        return value
    batches = {
        source: Batch(source.load(_columns([r for r in recipes if r.source is source])), 0)
        for source in {recipe.source for recipe in recipes}
    }
    return substitute(value, lambda recipe: batches[recipe.source].value(recipe), loading=True)


def in_memory(analysis: Callable[P, T]) -> Callable[P, T]:
    """For an analysis that cannot stream, and so loads its own columns."""

    @functools.wraps(analysis)
    def load_and_run(*arguments: P.args, **options: P.kwargs) -> T:
        given, named = loaded((arguments, options))
        return analysis(*given, **named)

    return load_and_run
