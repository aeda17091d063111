"""The Gini coefficient."""

import numpy as np
import polars as pl

from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.weighted import OfRows, Undefined
from surveyfit._results.estimates import Estimates
from surveyfit._types import Column, Floats


def gini(design: BaseDesign, y: Column, *, by: By = None) -> Estimates:
    """Estimate the Gini coefficient, ΣΣ wᵢwⱼ|yᵢ - yⱼ| / (2 Σw Σwy).

    Some values may be negative, as incomes are, but their total must be positive.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> inequality = sf.gini(design, "income", by="region")
    """
    sample = LoadedRows.of(design)
    column = sample.numbers(y, "the variable")
    title = f"Gini of {column.name}"
    found = estimate(sample, OfRows(title, [column.cast(pl.Float64)], _Gini), by=by)
    return Estimates(found.estimation, title, found.facts, found.notes)


class _Gini:
    def __init__(self, data: pl.DataFrame) -> None:
        y = data.to_series()
        self.name, self.order, self.y = y.name, y.arg_sort().to_numpy(), y.sort().to_numpy()
        self.gaps = np.diff(self.y)

    def value(self, weights: Floats) -> Floats:
        # A gap between neighbours counts once for each pair with one row on either side of it.
        w = weights[self.order]
        below, total = np.cumsum(w), np.sum(w * self.y)
        if not total > 0:
            raise Undefined(f"The total of {self.name!r} is {total:.4g}. Gini needs it positive.")
        size, below = below[-1], below[:-1]
        return np.array([np.sum(self.gaps * below * (size - below)) / (size * total)])

    def influence(self, weights: Floats, value: Floats) -> Floats:
        w, y = weights[self.order], self.y
        below, totals = np.cumsum(w), np.cumsum(w * y)
        size, total = below[-1], totals[-1]
        distances = y * (2 * below - size) + total - 2 * totals  # Σⱼ wⱼ|yᵢ - yⱼ|
        influence = np.empty((len(y), 1))
        influence[self.order, 0] = distances / (size * total) - value * (1 / size + y / total)
        return influence

    def labels(self) -> list[pl.Series]:
        return []
