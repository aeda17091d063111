"""Survival curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of, read_points
from surveyfit._data.batches import plain
from surveyfit._data.coding import MISSING
from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.derived import with_data
from surveyfit._design.variance import OnDemand, Replicated
from surveyfit._display.charts import draw_survival
from surveyfit._durations.histories import Histories
from surveyfit._durations.product_limit import ProductLimit
from surveyfit._durations.regression import cox
from surveyfit._durations.ties import slack
from surveyfit._engine.group_estimates import GroupEstimates, stack, with_null_groups
from surveyfit._engine.inference.term_tests import METHODS, TestMethod
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.combining import Combinable
from surveyfit._results.distributions import t_multiplier
from surveyfit._results.estimates import Estimates
from surveyfit._results.tests import Tests
from surveyfit._results.thin import most_without_events
from surveyfit._types import Column, Flags, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    design: BaseDesign,
    *,
    time: Column,
    event: Column,
    entry: Column | None = None,
    at: Sequence[float] | Floats | None = None,
    by: By = None,
) -> "Survival":
    """Estimate P(T > time), with a pointwise band on the log(-log) scale.

    Args:
        design: The sample, or a domain of it.
        time: When each row's spell ends.
        event: Whether it ends in an event, or is censored.
        entry: When the row came under observation, if that was delayed.
        at: The times to report. By default, each group's event times.
        by: Columns whose combinations are the groups.
    """
    sample, notes = LoadedRows.of(design), Notes()
    histories = Histories.of(sample, time, event, entry).with_exact_ties()
    points = read_points(at)
    sample = sample.complete(histories.columns, by)
    histories.check(sample.rows)

    def estimate(group: LoadedRows) -> GroupEstimates:
        sets = histories.risk_sets(group.rows)
        last = _core.column_range(plain(histories.time), group.weighted).max
        times = sets.times[1:] if points is None else points
        times = times if len(times) else np.array([last])
        # A curve's own times are exact.
        room = 0.0 if points is None else slack(times, histories.precision)
        return ProductLimit.of(group, sets).block(times, last, room)

    labels = [pl.Series("time", [None] if points is None else points, pl.Float64)]
    blocks = with_null_groups(sample.each(estimate, notes, threaded=True), labels)
    if any(isinstance(block.uncertainty, OnDemand) for block in blocks.values()):
        blocks = {group: _without_replicates(block) for group, block in blocks.items()}
    title = f"Kaplan-Meier estimate of P({histories.time.name} > time)"
    return Survival(sample, histories, blocks, title, notes, points is None)


def _without_replicates(block: GroupEstimates) -> GroupEstimates:
    """Groups stack only if all keep their replicates, or none does."""
    own = block.uncertainty
    if not isinstance(own, Replicated):
        return block
    on_demand = Combinable(own.variances(), own.covariance, own.of_combinations)
    return replace(block, uncertainty=on_demand)


class Survival(Estimates):
    """A curve for each group, with a row for each time."""

    def __init__(
        self,
        sample: LoadedRows,
        histories: Histories,
        blocks: dict[int, GroupEstimates],
        title: str,
        notes: Notes,
        is_whole: bool,
    ) -> None:
        """`is_whole` if the table has every event time."""
        self._sample, self._histories = sample, histories
        rows, at_risk, self._ends = sample.groups.split(sample.rows), [], []
        for group, block in blocks.items():
            own = sample.at(rows[group]).weighted
            times = block.labels[0].to_numpy()
            # At time zero everyone survives, and that is no estimate.
            no_events = (block.estimates == 1) & (times > 0)
            at_risk.append(np.full(len(times), -1))
            if no_events.any():
                at_risk[-1][no_events] = histories.count_at_risk(own, times[no_events])
            self._ends.append(
                _core.column_range(plain(histories.time), own).max if is_whole else np.nan
            )
        # For each time before the first event; -1 for the others.
        self._at_risk = np.concatenate(at_risk)
        super().__init__(stack(sample.groups, blocks), title, sample.facts(), notes)

    def test(self, *, method: TestMethod = "score", adjusted: bool = True) -> Tests:
        """The log-rank test that the groups share one curve.

        It is the score test of a Cox model with Breslow's ties.

        Args:
            method: As for a fit.
            adjusted: Refer the score test of q + 1 groups to F(q, df - q + 1), as the adjusted
                Wald test is. Without it, many groups on few degrees of freedom differ too often.
        """
        one_of("method", method, METHODS)
        groups, histories = self._sample.groups, self._histories
        if groups.codes is None or len(groups.present(self._sample.rows)) < 2:
            raise SurveyError("A log-rank test compares two or more groups. Give by=.")
        codes = pl.Series(plain(groups.codes.values)).replace(MISSING, None)
        names = ("time", "event", "entry")[: len(histories.columns)]
        columns = dict(zip(names, histories.columns, strict=True))
        design = with_data(self._sample.design, pl.DataFrame({"group": codes, **columns}))
        fit = cox(
            design,
            "C(group)",
            time="time",
            event="event",
            entry=None if histories.entry is None else "entry",
            ties="breslow",
        )
        kind = "Log-rank" if method == "score" else METHODS[method]
        form = "adjusted_score" if method == "score" and adjusted else method
        return fit._test(["group"], form, f"{kind} test of {listing(groups.names)}")

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each curve as steps with its band, and return the Axes."""
        return super().plot(ax=ax, confidence=confidence)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        lines, time = self._keys.columns[:-1], self._histories.time.name
        return draw_survival(table, lines, time, self._ends, confidence, ax)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        inside = np.where((estimates > 0) & (estimates < 1), estimates, np.nan)
        logs = np.log(inside)
        spread = t_multiplier(df, confidence) * errors / (inside * -logs)
        at_one = np.where(np.isfinite(errors), 1.0, np.nan)
        with np.errstate(over="ignore"):
            low, high = (
                np.where(estimates == 1, at_one, np.exp(logs * np.exp(s)))
                for s in (spread, -spread)
            )
        most = most_without_events(np.maximum(self._at_risk, 0), confidence)
        return np.where((estimates == 1) & (self._at_risk >= 0), low - most, low), high

    def _lacks_events(self) -> Flags:
        return self._at_risk >= 0

    def _report_gaps(self, notes: Notes) -> None:
        shares = self._estimates
        self._report(
            notes, np.isnan(shares), "No row was followed as long as {}, so the estimate is null."
        )
        self._report(
            notes,
            (shares < 0) | (shares > 1),
            "Negative weights put {} outside 0 to 1, so it has no interval.",
        )
        self._report(
            notes,
            self._at_risk >= 0,
            "There is no event up to {}, so the standard error is unreliable. The interval is "
            "one-sided, from the number of rows then at risk.",
        )
        super()._report_gaps(notes)
