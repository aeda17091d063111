"""The little that analyses ask of a frame, for columns that are still in their files."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import polars as pl

from surveyfit._data.batches import (
    Loadable,
    MaybeLazy,
    Source,
    loaded,
    map_batches,
    plain,
    without_rows,
)
from surveyfit._errors import SurveyError, polars_errors


@dataclass(frozen=True, eq=False)
class ScannedFrame(Loadable):
    source: Source
    series: dict[str, MaybeLazy[pl.Series]]

    @staticmethod
    def of(source: Source) -> "ScannedFrame":
        return ScannedFrame(source, {name: source.column(name) for name in source.schema})

    def on_demand(self) -> "OnDemandFrame":
        return OnDemandFrame(self.source, self.series)

    @property
    def columns(self) -> list[str]:
        return list(self.series)

    @property
    def height(self) -> int:
        return self.source.height

    @property
    def all_rows(self) -> MaybeLazy[int]:
        return self.source.all_rows()

    @cached_property
    def empty(self) -> pl.DataFrame:
        return pl.DataFrame([plain(without_rows(each)).clear() for each in self.series.values()])

    def get_column(self, name: str) -> MaybeLazy[pl.Series]:
        return self.series[name]

    def subset(self, names: Iterable[str]) -> MaybeLazy[pl.DataFrame]:
        columns = [self.series[name] for name in dict.fromkeys(names)]
        return map_batches(_assemble, columns, self.all_rows)

    def inputs_of(self, expression: pl.Expr) -> MaybeLazy[pl.DataFrame]:
        """The columns that an expression reads."""
        self.empty.lazy().select(expression).collect_schema()
        meta = expression.meta
        is_safe = isinstance(self, OnDemandFrame) or meta.is_literal(allow_aliasing=True)
        if not (is_safe or meta.is_row_separable(schema=self.empty.schema)):
            raise SurveyError(
                f"The expression {str(expression)[:200]} looks at other rows, which a scan reads "
                "in separate batches. Compute it beforehand, or load the data with read."
            )
        return self.subset(self.columns if meta.has_multiple_outputs() else meta.root_names())

    def with_columns(self, *expressions: Any, **named: Any) -> Self:
        given = [_as_expression(item) for each in expressions for item in _items(each)]
        given += [_as_expression(item).alias(name) for name, item in named.items()]
        added: dict[str, MaybeLazy[pl.Series]] = {}
        for item in given:
            if isinstance(item, pl.Series):
                if not isinstance(self, OnDemandFrame) or len(item) != self.height:
                    raise SurveyError(f"A scan takes expressions, and {item.name!r} is a Series.")
                added[item.name] = item
                continue
            made = map_batches(_select, self.inputs_of(item), item)
            names = self.empty.lazy().select(item).collect_schema()
            added |= {name: map_batches(pl.DataFrame.get_column, made, name) for name in names}
        return replace(self, series=self.series | added)


class OnDemandFrame(ScannedFrame):
    """A column is loaded when it is asked for."""

    def on_demand(self) -> Self:
        return self

    @property
    def all_rows(self) -> int:
        return self.height

    def get_column(self, name: str) -> pl.Series:
        return plain(loaded(self.series[name]))

    def subset(self, names: Iterable[str]) -> pl.DataFrame:
        columns = loaded([self.series[name] for name in dict.fromkeys(names)])
        return _assemble([plain(each) for each in columns], self.height)


Frame = pl.DataFrame | ScannedFrame
LoadedFrame = pl.DataFrame | OnDemandFrame
"""Its columns are never lazy."""


def _items(given: Any) -> Iterable[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | pl.Series)
    return given if is_many else [given]


def _as_expression(item: Any) -> pl.Expr | pl.Series:
    if isinstance(item, pl.Expr | pl.Series):
        return item
    return pl.col(item) if isinstance(item, str) else pl.lit(item)


def _assemble(columns: list[pl.Series], height: int) -> pl.DataFrame:
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=height)


def _select(frame: pl.DataFrame, expression: pl.Expr) -> pl.DataFrame:
    with polars_errors("The expression for with_columns failed"):
        return frame.with_columns(expression)
