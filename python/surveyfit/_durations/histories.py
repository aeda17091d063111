"""Each row's entry, exit and event, and the risk sets that they make."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._arguments import as_list
from surveyfit._data.batches import HoldsLazy, MaybeLazy, check_batches, plain
from surveyfit._data.coding import Codes
from surveyfit._data.rows import refuse_rows, take, zeros_and_ones
from surveyfit._design.analysis_rows import AnalysisRows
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
class Histories(HoldsLazy, lazy=("time", "event", "entry")):
    time: MaybeLazy[pl.Series]
    event: MaybeLazy[pl.Series]
    entry: MaybeLazy[pl.Series] | None
    precision: float
    """Of the times as they were stored, as a share of each."""

    @staticmethod
    def of(sample: AnalysisRows, time: Column, event: Column, entry: Column | None) -> "Histories":
        read = sample.numbers
        exits, entries = read(time, "time"), None if entry is None else read(entry, "entry")
        return Histories(
            exits, read(event, "event"), entries, precision([exits, *as_list(entries)])
        )

    def with_exact_ties(self) -> "Histories":
        exits, *entries = with_exact_ties([plain(self.time), *as_list(self.entry)])
        return replace(self, time=exits, entry=next(iter(entries), None))

    @property
    def columns(self) -> list[MaybeLazy[pl.Series]]:
        return [self.time, self.event, *as_list(self.entry)]

    def check(self, rows: MaybeLazy[Rows]) -> None:
        check_batches(_check_values, self.time, self.event, self.entry, rows)
        self.require_events(rows)

    def require_events(self, rows: MaybeLazy[Rows]) -> None:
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
        events = plain(self.event)
        found = _core.risk_sets(rows, plain(self.time), events, plain(self.entry), strata)
        return RiskSets(rows, events, found.entries, found.exits, found.counts, found.times)


def _check_values(time: pl.Series, event: pl.Series, entry: pl.Series | None, rows: Rows) -> None:
    times = take(time, rows)
    remedy = "Measure it from an origin before every spell, and set missing codes to null."
    refuse_rows(time, times < 0, rows, "(for time) is negative", remedy)
    coding = "Give true or 1 for an event, and false or 0 for a censored time."
    zeros_and_ones(event, rows, "event", coding)
    if entry is not None:
        entries = take(entry, rows)
        refuse_rows(entry, entries < 0, rows, "(for entry) is negative", remedy)
        remedy = (
            "A row is at risk after its entry and up to its exit: correct or filter those rows."
        )
        refuse_rows(
            entry, entries >= times, rows, f"(for entry) is not before {time.name!r}", remedy
        )
