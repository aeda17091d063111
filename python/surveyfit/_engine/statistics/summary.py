"""A table of statistics as the engine hands it over, and as a result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit._design.base import RowCounts
from surveyfit._display.result import nullable
from surveyfit._engine.statistics.totals import divide
from surveyfit._errors import Notes
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates
from surveyfit._results.estimation import Estimation
from surveyfit._types import Floats, Integers

T = TypeVar("T", bound=np.generic)

OWN_COLUMNS = (*ESTIMATE_COLUMNS, "n", "cv", "design_effect", "effective_n", "reliability")


@dataclass(frozen=True)
class Tabulation:
    estimation: Estimation
    sizes: Integers
    """The number of rows behind each estimate."""
    facts: dict[str, str]
    order: Integers
    """Each row's place among the statistics' estimates, laid end to end."""
    counts: Sequence[RowCounts]
    """For each statistic."""
    notes: Notes = field(default_factory=Notes)
    gap: str = "The denominator of {} is zero, or there is a single row, so the estimate is null."
    """Why an estimate is null although it has rows."""

    def arrange(self, by_statistic: Sequence[NDArray[T]]) -> NDArray[T]:
        """Arrays shaped like the statistics' estimates, in the table's order."""
        return np.concatenate([each.ravel() for each in by_statistic])[self.order]


class Summary(Estimates):
    """Descriptive estimates, with their sample sizes and coefficients of variation."""

    def __init__(self, tabulation: Tabulation, title: str, spreads: Floats | None = None) -> None:
        """`spreads` are weighted mean squared deviations, which give design effects."""
        self._sizes, self._spreads, self._gap = tabulation.sizes, spreads, tabulation.gap
        super().__init__(tabulation.estimation, title, tabulation.facts, tabulation.notes)

    def _report_gaps(self, notes: Notes) -> None:
        empty = self._sizes == 0
        self._report(notes, empty, "Every row of {} has a missing value, so the estimate is null.")
        self._report(notes, np.isnan(self._estimates) & ~empty, self._gap)
        super()._report_gaps(notes)

    def _extra_columns(self) -> list[pl.Series]:
        columns = [
            pl.Series("n", self._sizes),
            nullable("cv", divide(self._errors, np.abs(self._estimates))),
        ]
        if self._spreads is not None:
            effects = divide(self._errors**2 * (self._sizes - 1), self._spreads)
            columns.append(nullable("design_effect", effects))
            columns.append(nullable("effective_n", divide(self._sizes, effects)))
        return columns
