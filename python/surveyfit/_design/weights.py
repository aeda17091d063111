"""Reading a design's main weights, and summarising them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, map_batches
from surveyfit._data.frames import all_rows, evaluate_described, numeric, output_name
from surveyfit._data.plans import Plan, summing
from surveyfit._data.rows import refuse_rows, take
from surveyfit._data.scanned_frame import Frame
from surveyfit._display.result import Table
from surveyfit._display.summaries import Heading
from surveyfit._errors import SurveyError
from surveyfit._types import Column, Flags, Floats

# pandas reads the zero of a SAS transport file as 5.4e-79. The range allows for rescaling it.
_FALSE_ZEROS = (1e-90, 1e-70)
# Any number of weights up to this has a finite sum.
_LARGEST = 1e290


@dataclass(frozen=True)
class MainWeights(HoldsLazy, lazy=("values",)):
    values: MaybeLazy[Floats]
    name: str | None
    count: Plan[int]
    """Of the rows with any weight. Its pass also checks the values."""
    description: str | None = None
    """What was computed, which for an expression is more than its name."""


def read_weights(frame: Frame, column: Column) -> MainWeights:
    series = numeric(evaluate_described(frame, column, "weights"), "weights")
    name, weights = output_name(column, series), map_batches(take, series, all_rows(frame))
    if series.dtype == pl.Float64:
        weights = map_batches(with_true_zeros, weights)

    def some(count: int) -> int:
        if count == 0:
            raise SurveyError(
                f"Column {series.name!r} (for weights) is zero in every row. Check it."
            )
        return count

    count = Plan(some, summing(_count_valid, series, name, weights))
    return MainWeights(weights, name, count, series.name)


def false_zeros(weights: Floats) -> Flags:
    return (weights > _FALSE_ZEROS[0]) & (weights < _FALSE_ZEROS[1])


def with_true_zeros(weights: Floats) -> Floats:
    if weights.min(initial=np.inf) >= _FALSE_ZEROS[1] or not (false := false_zeros(weights)).any():
        return weights
    return np.where(false, 0.0, weights)


def _count_valid(series: pl.Series, name: str, weights: Floats) -> int:
    found = _core.column_range(weights, len(weights))
    if not (np.isfinite(found.sum) and found.min >= 0):
        drop = (
            "Drop those rows before declaring the design, as in "
            f"data.filter(pl.col({name!r}).is_finite()), or give them a weight of 0."
        )
        for bad, problem, remedy in [
            (np.isnan(weights), "missing", drop),
            (np.isinf(weights), "infinite", drop),
            (weights < 0, "negative", "Main weights must be 0 or more: correct or drop them."),
            (weights > _LARGEST, "too large to sum", "Rescale the weights."),
        ]:
            refuse_rows(series, bad, len(weights), f"(for weights) is {problem}", remedy)
    return len(weights) if found.min > 0 else int(np.count_nonzero(weights))


def summarise_weights(steps: list[str], weights: list[Floats]) -> Table:
    """The non-zero weights at each step. Kish's effect is 1 + cv²."""
    weight = pl.col("weight")
    figures = {
        "n": pl.len().cast(pl.Int64),
        "sum": weight.sum(),
        "min": weight.min(),
        "median": weight.median(),
        "max": weight.max(),
        "kish_effect": (weight**2).mean() / weight.mean() ** 2,
    }
    rows = (pl.DataFrame({"weight": w}).filter(weight != 0).select(**figures) for w in weights)
    return Table(pl.concat(rows).insert_column(0, pl.Series("step", steps)), 1, Heading("Weights"))
