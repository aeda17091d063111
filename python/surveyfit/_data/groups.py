"""The groups that `by=` asks for."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit._arguments import as_list
from surveyfit._data.batches import HoldsLazy, MaybeLazy, summed
from surveyfit._data.coding import Codes, Combinations, plan_codes
from surveyfit._data.descriptions import describe
from surveyfit._data.frames import evaluate
from surveyfit._data.plans import Plan, known
from surveyfit._data.rows import plan_count
from surveyfit._data.scanned_frame import Frame
from surveyfit._errors import SurveyError
from surveyfit._types import Column, Floats, Indices, Integers, Rows

T = TypeVar("T", bound=np.generic)

By = Column | Sequence[Column] | None


@dataclass(frozen=True)
class Groups(HoldsLazy, lazy=("columns", "codes")):
    columns: Sequence[MaybeLazy[pl.Series]]
    codes: Codes | None
    """None without `by`, when all rows are one group."""
    meanings: Sequence[str] = ()
    """Of the columns whose names do not say what was computed."""
    averaged: tuple[int, ...] = ()
    """The places of the columns that these groups do not tell apart."""
    of_finest: Indices | None = None
    """With `averaged`, which of these holds each group of all the columns."""

    @staticmethod
    def of(frame: Frame, by: By) -> "Groups":
        columns = _read_columns(frame, by)
        return Groups._checked(by, columns, plan_codes(columns).result() if columns else None)

    @staticmethod
    def with_sums(
        frame: Frame, by: By, summarise: Callable[..., Floats], *arguments: Any
    ) -> tuple["Groups", Floats]:
        """Find streamed groups, and sum over each, in the same pass.

        `summarise` gets a batch's own codes, or None without `by`, and gives a row for each.
        """
        if not (columns := _read_columns(frame, by)):
            return UNGROUPED, summed(summarise, None, *arguments)
        found = Combinations.plan(columns, summarise, *arguments).result()
        return Groups._checked(by, columns, found.codes()), found.sums

    @staticmethod
    def _checked(by: By, columns: list[MaybeLazy[pl.Series]], codes: Codes | None) -> "Groups":
        if codes is not None and codes.count == 0:
            raise SurveyError(
                f"The domain is empty: no row has all of {[column.name for column in columns]}. "
                "Check them for missing values."
            )
        if codes is not None:
            for column in columns:
                codes.check_labels(column)
        texts = (describe(each) if isinstance(each, pl.Expr) else None for each in as_list(by))
        pairs = zip(columns, texts, strict=True)
        return Groups(
            columns, codes, [f"{column.name} is {text}" for column, text in pairs if text]
        )

    def facts(self) -> dict[str, str]:
        return {"Groups": "; ".join(self.meanings)} if self.meanings else {}

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def count(self) -> int:
        return 1 if self.codes is None else self.codes.count

    @property
    def coded(self) -> list[Codes]:
        return [] if self.codes is None else [self.codes]

    def present(self, rows: MaybeLazy[Rows]) -> Integers:
        return self.plan_present(rows).result()

    def plan_present(self, rows: MaybeLazy[Rows]) -> Plan[Integers]:
        return known(np.zeros(1, np.int64)) if self.codes is None else self.codes.plan_present(rows)

    def plan_tally(self, rows: MaybeLazy[Rows]) -> Plan[Integers]:
        if self.codes is None:
            return Plan(np.atleast_1d, plan_count(rows))
        return self.codes.plan_tally(rows)

    def split(self, rows: MaybeLazy[Rows]) -> Sequence[MaybeLazy[Rows]]:
        return [rows] if self.codes is None else self.codes.split(rows)

    def keys(self, groups: Integers, taken: Collection[str] = ()) -> list[pl.Series]:
        """The `by` values of some groups, renamed where the result has a column of that name."""
        keys, used = [], {*taken, *self.names}
        for place, column in enumerate(self.columns):
            name = column.name
            while name in (taken if name == column.name else used):
                name += "_by"
            used.add(name)
            if self.codes is None or place in self.averaged:
                keys.append(pl.Series(name, dtype=column.dtype).extend_constant(None, len(groups)))
            else:
                keys.append(column.gather(self.codes.examples[groups]).alias(name))
        return keys

    def summed(self, finest: NDArray[T], axis: int = 0) -> NDArray[T]:
        """From sums in the groups of all the columns, to sums in these."""
        if self.of_finest is None:
            return finest
        by_group = np.moveaxis(finest, axis, 0)
        sums = np.zeros((self.count, *by_group.shape[1:]), finest.dtype)
        np.add.at(sums, self.of_finest, by_group)
        return np.moveaxis(sums, 0, axis)


UNGROUPED = Groups((), None)


def _read_columns(frame: Frame, by: By) -> list[MaybeLazy[pl.Series]]:
    columns = [evaluate(frame, column, "by") for column in as_list(by)]
    names = [column.name for column in columns]
    for name in names:
        if names.count(name) > 1:
            raise SurveyError(f"by= names {name!r} twice. Drop one, or rename it with .alias().")
    return columns
