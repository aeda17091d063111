"""Each row's entry, exit and event, and the risk sets that they make."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._arguments import as_list
from surveyfit._data.batches import check_batches
from surveyfit._data.coding import Codes
from surveyfit._data.rows import refuse_rows, take, zeros_and_ones
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._durations.ties import precision, with_exact_ties
from surveyfit._errors import SurveyError
from surveyfit._types import Column, Floats, Indices, Integers, Rows


@dataclass(frozen=True)
class RiskSets:
    """The fields are described in the Rust core."""

    rows: Rows
    events: pl.Series
    entries: Indices
    exits: Indices
    counts: Indices
    times: Floats
    """At which each interval begins: an event time, or -inf for a stratum's first."""


@dataclass(frozen=True)
class Histories:
    time: pl.Series
    event: pl.Series
    entry: pl.Series | None
    precision: float
    """Of the times as they were stored, as a share of each."""

    @staticmethod
    def of(design: BaseDesign, time: Column, event: Column, entry: Column | None) -> "Histories":
        read = AnalysisRows.of(design).numbers
        exits, entries = read(time, "time"), None if entry is None else read(entry, "entry")
        return Histories(
            exits, read(event, "event"), entries, precision([exits, *as_list(entries)])
        )

    def with_exact_ties(self) -> "Histories":
        exits, *entries = with_exact_ties([self.time, *as_list(self.entry)])
        return replace(self, time=exits, entry=next(iter(entries), None))

    @property
    def columns(self) -> list[pl.Series]:
        return [self.time, self.event, *as_list(self.entry)]

    def check(self, rows: Rows) -> None:
        check_batches(Histories._check_values, self, rows)
        self.require_events(rows)

    def _check_values(self, rows: Rows) -> None:
        times = take(self.time, rows)
        remedy = "Measure it from an origin before every spell, and set missing codes to null."
        refuse_rows(self.time, times < 0, rows, "(for time) is negative", remedy)
        coding = "Give true or 1 for an event, and false or 0 for a censored time."
        zeros_and_ones(self.event, rows, "event", coding)
        if self.entry is not None:
            entries = take(self.entry, rows)
            refuse_rows(self.entry, entries < 0, rows, "(for entry) is negative", remedy)
            problem = f"(for entry) is not before {self.time.name!r}"
            remedy = (
                "A row is at risk after its entry and up to its exit: correct or filter those rows."
            )
            refuse_rows(self.entry, entries >= times, rows, problem, remedy)

    def require_events(self, rows: Rows) -> None:
        if _kernels.column_range(self.event, rows).max == 0:
            raise SurveyError(
                f"There are no events: {self.event.name!r} is false or 0 in every row. "
                "Check its coding, or widen the domain."
            )

    def count_at_risk(self, rows: Rows, times: Floats) -> Integers:
        exits = np.sort(take(self.time, rows))
        entered: Integers | int = len(exits)
        if self.entry is not None:
            entered = np.searchsorted(np.sort(take(self.entry, rows)), times)
        return entered - np.searchsorted(exits, times)

    def risk_sets(self, rows: Rows, strata: Codes | None = None) -> RiskSets:
        found = _core.risk_sets(rows, self.time, self.event, self.entry, strata)
        return RiskSets(rows, self.event, found.entries, found.exits, found.counts, found.times)
