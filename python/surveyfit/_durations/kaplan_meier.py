"""Survival curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import read_points
from surveyfit._data.batches import in_memory
from surveyfit._data.coding import MISSING
from surveyfit._data.groups import By
from surveyfit._design.base import BaseDesign
from surveyfit._design.sample import Sample
from surveyfit._design.variance import Deferred, Replicated
from surveyfit._display.charts import draw_survival
from surveyfit._durations.histories import Histories
from surveyfit._durations.product_limit import ProductLimit
from surveyfit._durations.regression import cox
from surveyfit._durations.ties import slack
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.blocks import Block, stack
from surveyfit._results.distributions import t_multiplier
from surveyfit._results.estimates import Estimates
from surveyfit._results.tests import Tests
from surveyfit._types import Column, Floats, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@in_memory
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
    histories, points, notes = Histories.of(design, time, event, entry), read_points(at), Notes()
    sample = Sample.complete(design, histories.columns, by)
    histories.check(sample.rows)

    def estimate(rows: Rows) -> Block:
        sets = histories.risk_sets(rows)
        last = _core.span(histories.time, design._with_main_weight(rows)).max
        times = sets.times[1:] if points is None else points
        times = times if len(times) else np.array([last])
        # A curve's own times are exact.
        room = 0.0 if points is None else slack(times, histories.precision)
        return ProductLimit.of(design, sets).block(times, last, room)

    made = sample.each(estimate, notes)
    labels = [pl.Series("time", [None] if points is None else points, pl.Float64)]
    blocks = {group: block or Block.empty(design, labels) for group, block in made.items()}
    if any(isinstance(block.uncertainty, Deferred) for block in blocks.values()):
        blocks = {group: _deferred(block) for group, block in blocks.items()}
    title = f"Kaplan-Meier estimate of P({histories.time.name} > time)"
    result = Survival(stack(sample.groups, blocks), title, sample.facts(), notes)
    return result._with(_sample=sample, _histories=histories)


def _deferred(block: Block) -> Block:
    """Groups stack only if all keep their replicates, or none does."""
    own = block.uncertainty
    return (
        replace(block, uncertainty=Deferred(own.variances(), own.covariance))
        if isinstance(own, Replicated)
        else block
    )


class Survival(Estimates):
    """A curve for each group, with a row for each time."""

    _sample: Sample
    _histories: Histories

    def test(self, *, method: str = "score") -> Tests:
        """The log-rank test that the groups share one curve.

        It is the score test of a Cox model with Breslow's ties; `method` is as for a fit.
        """
        groups, histories = self._sample.groups, self._histories
        if groups.codes is None or len(groups.present(self._sample.rows)) < 2:
            raise SurveyError("A log-rank test compares two or more groups. Give by=.")
        codes = pl.Series(groups.codes.values).replace(MISSING, None)
        names = ("time", "event", "entry")[: len(histories.columns)]
        columns = dict(zip(names, histories.columns, strict=True))
        design = self._sample.design._with(_data=pl.DataFrame({"group": codes, **columns}))
        fit = cox(
            design,
            "C(group)",
            time="time",
            event="event",
            entry=None if histories.entry is None else "entry",
            ties="breslow",
        )
        test = fit.test("group", method=method)
        kind = "Log-rank" if method == "score" else test._heading.title.partition(" test")[0]
        return test._with(
            _heading=replace(test._heading, title=f"{kind} test of {listing(groups.names)}")
        )

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each curve as steps with its band, and return the Axes."""
        table = self.table(confidence=confidence)
        return draw_survival(
            table, self._keys.columns[:-1], self._histories.time.name, confidence, ax
        )

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        shares = self._estimates
        inside = np.where((shares > 0) & (shares < 1), shares, np.nan)
        spread = t_multiplier(self._df, confidence) * self._errors / (inside * -np.log(inside))
        with np.errstate(over="ignore"):
            low, high = (
                np.where(shares == 1, 1 + 0 * self._errors, inside ** np.exp(s))
                for s in (spread, -spread)
            )
        return low, high

    def _report_gaps(self, notes: Notes) -> None:
        shares = self._estimates
        self._report(
            notes, np.isnan(shares), "No row was followed as long as {}, so the estimate is null."
        )
        self._report(
            notes,
            np.abs(shares - 0.5) > 0.5,
            "Negative weights put {} outside 0 to 1, so it has no interval.",
        )
        super()._report_gaps(notes)
