"""The kernels that can also run on lazy columns. Each is `_core`'s, for rows in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

from surveyfit import _core
from surveyfit._data.batches import MaybeLazy, Scores, by_batch, summed
from surveyfit._types import Floats, Numbers, Rows


def cell_totals(score_blocks: Sequence[Scores]) -> Floats:
    return summed(_core.cell_totals, score_blocks)


def gram(scores: Scores) -> Floats:
    """Σ w·uu', for scores u with weights w."""
    return summed(_core.row_products, scores, [scores.reweighted(None)])


@dataclass(frozen=True)
class ColumnRange:
    min: float
    max: float
    sum: float


def column_range(column: MaybeLazy[Numbers], rows: MaybeLazy[Rows]) -> ColumnRange:
    parts = list(by_batch(_core.column_range, column, rows))
    return ColumnRange(
        min(p.min for p in parts), max(p.max for p in parts), sum(p.sum for p in parts)
    )
