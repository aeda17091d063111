"""The kernels that can also run on streamed rows. Each is `_core`'s, for rows in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import Streamed, by_batch, deferred, summed
from surveyfit._types import Floats, Numbers, Rows

P = ParamSpec("P")
T = TypeVar("T")


def _call(target: object, method: str, *arguments: object) -> Any:
    return getattr(target, method)(*arguments)


class _StreamedScoreBlock(Streamed):
    def row_values(self, *arguments: object) -> Floats:
        return np.concatenate(list(by_batch(_call, self, "row_values", *arguments)))

    @property
    def end(self) -> int:
        return self.empty.end

    def shifted(self, columns: int) -> _core.ScoreBlock:
        return deferred(_StreamedScoreBlock, _call, (self, "shifted", columns))

    def combined(self, map: Floats) -> _core.ScoreBlock:
        return deferred(_StreamedScoreBlock, _call, (self, "combined", map))

    def reweighted(self, weights: Numbers | None) -> _core.ScoreBlock:
        return deferred(_StreamedScoreBlock, _call, (self, "reweighted", weights))


def lazy_scores(kernel: Callable[..., _core.ScoreBlock], *arguments: Any) -> _core.ScoreBlock:
    return deferred(_StreamedScoreBlock, kernel, arguments)


def _lazily(kind: type[Streamed], kernel: Callable[P, T]) -> Callable[P, T]:
    return cast(Callable[P, T], lambda *arguments: deferred(kind, kernel, arguments))


def _added_up(kernel: Callable[P, T]) -> Callable[P, T]:
    return cast(Callable[P, T], lambda *arguments: summed(kernel, *arguments))


term_scores = _lazily(_StreamedScoreBlock, _core.term_scores)
group_scores = _lazily(_StreamedScoreBlock, _core.group_scores)
moment_scores = _lazily(_StreamedScoreBlock, _core.moment_scores)
curve_scores = _lazily(_StreamedScoreBlock, _core.curve_scores)
cell_totals = _added_up(_core.cell_totals)
row_products = _added_up(_core.row_products)
replicate_totals = _added_up(_core.replicate_totals)


@dataclass(frozen=True)
class ColumnRange:
    min: float
    max: float
    sum: float


def column_range(column: Numbers, rows: Rows) -> ColumnRange:
    parts: Sequence[Any] = list(by_batch(_core.column_range, column, rows))
    return ColumnRange(
        min(p.min for p in parts), max(p.max for p in parts), sum(p.sum for p in parts)
    )
