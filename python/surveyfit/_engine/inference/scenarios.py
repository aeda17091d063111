"""A model's variables with some columns set to one value in every row."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list, as_numbers, number
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories, label, labels
from surveyfit._data.frames import columns_behind, is_categorical
from surveyfit._data.scanned_frame import LoadedFrame
from surveyfit._data.terms import KernelTerms
from surveyfit._engine.inference.predictions import evaluate_like, require_seen_levels
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.model import Model
from surveyfit._errors import SurveyError, listing, nearest
from surveyfit._formula.dates import stored_like
from surveyfit._formula.values import Values, codes_in, evaluate_offset, numbers_in
from surveyfit._memory import require_room
from surveyfit._types import Column, Floats, Rows

# Each takes its own copy of the values that change, and its own passes over the rows.
MOST_SCENARIOS = 1_000


@dataclass(frozen=True)
class Scenario:
    model: Model
    offset_column: Column | None
    """The offset= argument."""
    frame: LoadedFrame
    values: Values
    offset: pl.Series | None
    imposed: tuple[pl.Series, ...] = ()
    """The one value of each column that was set."""

    @staticmethod
    def observed(model: Model, offset: Column | None) -> "Scenario":
        offsets = None if model.offset is None else plain(model.offset)
        return Scenario(model, offset, model.sample.loaded.data, model.values, offsets)

    @property
    def in_offset(self) -> frozenset[str]:
        return columns_behind(self.offset_column, *(v.columns for v in self.model.formula.offsets))

    def terms(self, fit: LoadedFit) -> KernelTerms:
        if not self.imposed:
            return fit.terms
        require_seen_levels(fit.layout, self.values, fit.rows)
        # A spline of a column that did not change is the fit's own, and is not computed again.
        changed = [v for v, value in self.values.items() if value is not self.model.values[v]]
        new_numbers, new_factors = fit.layout.columns_of(changed, self.values)
        numbers, factors = iter(new_numbers), iter(new_factors)
        own_numbers = zip(fit.layout.numbers(), fit.terms.numbers, strict=True)
        own_factors = zip(fit.layout.levels, fit.terms.factors, strict=True)
        return KernelTerms(
            [next(numbers) if v in changed else own for v, own in own_numbers],
            [next(factors) if v in changed else own for v, own in own_factors],
            fit.terms.terms,
        )

    def setting(self, imposed: Sequence[pl.Series], rows: Rows) -> "Scenario":
        """Every variable and offset that uses those columns is computed again."""
        formula, names = self.model.formula, {each.name for each in imposed}
        frame = self.frame.with_columns([c.new_from_index(0, self.frame.height) for c in imposed])
        users = [each for each in formula.predictors if names & set(each.columns)]
        values = self.values | {v: evaluate_like(self.model.values, v, frame, rows) for v in users}
        offset = self.offset
        if names & self.in_offset:
            offset = plain(evaluate_offset(formula.offsets, self.offset_column, frame, rows))
        return replace(
            self, frame=frame, values=values, offset=offset, imposed=(*self.imposed, *imposed)
        )

    def at_each(self, grid: pl.DataFrame, fit: LoadedFit) -> list["Scenario"]:
        """One for each row of the grid, or just itself if that has no columns."""
        if not grid.width:
            return [self]
        changed = sum(not set(v.columns).isdisjoint(grid.columns) for v in fit.layout.numbers())
        size = [grid.height, self.frame.height, grid.width + changed]
        require_room(size, f"The rows at {grid.height:,} values", "Give fewer values in at=.")
        scenarios = [self.setting(each.get_columns(), fit.rows) for each in grid.iter_slices(1)]
        for scenario in scenarios:
            scenario._require_defined(fit.rows)
        return scenarios

    def _require_defined(self, rows: Rows) -> None:
        numbers: list[pl.Series] = [plain(each) for each in numbers_in(self.values)]
        numbers += as_list(self.offset)
        found = _core.screen(rows, numbers, codes_in(self.values))
        if found.infinite is not None or found.complete is not None:
            refuse_undefined("Some term of the model", self.imposed)


def refuse_undefined(subject: str, imposed: Sequence[pl.Series]) -> NoReturn:
    given = listing(f"{each.name}={labels(each)[0]}" for each in imposed)
    raise SurveyError(f"{subject} is infinite or undefined at {given}. Choose other values.")


def read_grid(at: Mapping[str, Any] | None, observed: Scenario) -> pl.DataFrame:
    """Every combination of the values in `at`, with the last column varying fastest."""
    if at is None:
        return pl.DataFrame()
    if not isinstance(at, Mapping):
        raise SurveyError(f"at={at!r:.80} must map columns to values, as in {{'age': [30, 60]}}.")
    known = {c for v in observed.values for c in v.columns} | observed.in_offset
    columns = []
    for name, given in at.items():
        if name not in known:
            raise SurveyError(
                f"The model does not use a column {name!r} (for at). "
                f"{nearest(str(name), sorted(known))}"
            )
        columns.append(values_like(observed.frame.get_column(name), given))
    if (count := math.prod(map(len, columns))) > MOST_SCENARIOS:
        raise SurveyError(
            f"at= makes {count:,} combinations, and the limit is {MOST_SCENARIOS:,}. Give fewer."
        )
    return crossed([each.to_frame() for each in columns])


def crossed(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Every combination of the rows of those that have columns."""
    given = [each for each in tables if each.width] or [pl.DataFrame()]
    return reduce(partial(pl.DataFrame.join, how="cross", maintain_order="left_right"), given)


def values_like(column: pl.Series, given: Any) -> pl.Series:
    """One value or several, in the column's own type if that holds them."""
    name, values = column.name, as_numbers(given)
    if not 0 < len(values) <= MOST_SCENARIOS:
        raise SurveyError(
            f"at= has {len(values):,} values of {name!r}. Give 1 to {MOST_SCENARIOS:,}."
        )
    if column.dtype.is_temporal():
        found = _times_like(column, values)
    elif is_categorical(column):
        found = _levels_like(column, values)
    else:
        numbers = [number(f"at[{name!r}]", each, "a finite number") for each in values]
        found = stored_as(column, np.array(numbers))
    if found.is_duplicated().any():
        repeated = labels(found.filter(found.is_duplicated()))[0]
        raise SurveyError(f"at= gives {name}={repeated} twice. Drop one.")
    return found


def stored_as(column: pl.Series, values: Floats) -> pl.Series:
    """A column of integers may be set to a fraction, and then it has floats."""
    given = pl.Series(column.name, values)
    stored = given.cast(column.dtype, strict=False)
    return stored if column.dtype.is_float() or labels(stored) == labels(given) else given


def _times_like(column: pl.Series, values: list[Any]) -> pl.Series:
    found = pl.Series(column.name, values, strict=False)
    if not found.dtype.is_temporal() or found.has_nulls():
        raise SurveyError(
            f"{column.name!r} is a {column.dtype}, and at= gives it {values!r:.80}. "
            "Give values from the datetime module."
        )
    return stored_like(found, column.dtype)


def _levels_like(column: pl.Series, values: list[Any]) -> pl.Series:
    levels = Categories.of(column).levels()
    places = {text: k for k, text in enumerate(labels(levels))}
    if column.dtype == pl.Boolean:
        places |= {str(int(level)): k for k, level in enumerate(levels)}
    # Text that is used in arithmetic holds numbers, and may take others than it has.
    is_spelled_out = column.dtype == pl.String and not levels.cast(float, strict=False).has_nulls()
    if is_spelled_out and all(isinstance(each, Real) for each in values):
        return pl.Series(column.name, [label(each) for each in values])
    for text in map(label, values):
        if text not in places:
            raise SurveyError(
                f"{column.name!r} has no level {text!r} (for at). {nearest(text, labels(levels))}"
            )
    return levels.gather([places[label(each)] for each in values])
