"""The result of means, totals and ratios, whose variable may mark a rare event."""

import operator
from dataclasses import replace
from itertools import cycle

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy
from surveyfit._data.plans import Plan, folding
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._errors import Notes
from surveyfit._results.thin import most_without_events
from surveyfit._types import Flags, Floats

# Two sums of the same terms in different orders agree to well within this share.
_SAME_SPREAD = 1e-9
# Of p, which 1 - p inherits however small that is.
_ROUNDING_NEAR_1 = 1e-15


def plan_within_0_and_1(column: MaybeLazy[pl.Series]) -> Plan[bool]:
    return folding(operator.and_, _is_within_0_and_1, column)


def _is_within_0_and_1(column: pl.Series) -> bool:
    return not (np.abs(np.array([column.min(), column.max()], np.float64) - 0.5) > 0.5).any()


class Averages(Summary):
    """Means, totals or ratios. The mean of a 0/1 variable has limits within 0 and 1."""

    @staticmethod
    def of_means(
        tabulation: Tabulation, title: str, by_variable: list[Floats], bounded: Plan[list[bool]]
    ) -> "Averages":
        """Each variable has its groups' spreads, and whether all its data lie within 0 and 1."""
        p, spreads = tabulation.estimation.estimates, tabulation.arrange(by_variable)
        rounding = np.where(p > 0.5, _ROUNDING_NEAR_1, 0.0)
        # The spread of zeros and ones, and of nothing else between them.
        shares = np.abs(spreads - p * (1 - p)) <= _SAME_SPREAD * spreads + rounding
        if (constant := shares & (spreads == 0)).any():
            pairs = zip(by_variable, cycle(bounded.result()))
            within = tabulation.arrange([np.full(s.shape, each) for s, each in pairs])
            shares &= ~constant | (within == 1)
        estimation = replace(tabulation.estimation, probabilities=shares)
        return Averages(replace(tabulation, estimation=estimation), title, spreads)._with(
            _kind="Mean"
        )

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        low, high = super()._interval(estimates, errors, df, confidence)
        extreme, empty = self._without_events(estimates, errors)
        if extreme.any():
            most = most_without_events(self._sizes, confidence)
            exact = np.where(estimates == 0, [np.zeros_like(most), most], [1 - most, estimates])
            low, high = np.where(extreme, exact, [low, high])
        low[empty] = high[empty] = np.nan
        return low, high

    def _without_events(self, estimates: Floats, errors: Floats) -> tuple[Flags, Flags]:
        """Shares of exactly 0 or 1, and other variables that are zero in every row."""
        is_sampled = not AnalysisRows.of(self._estimation.domains.design).is_census
        shares = self._estimation.probabilities
        extreme = shares & ((estimates == 0) | (estimates == 1)) & ~np.isnan(errors) & is_sampled
        return extreme, (estimates == 0) & (errors == 0) & ~extreme & is_sampled

    def _lacks_events(self) -> Flags:
        return np.logical_or(*self._without_events(self._estimates, self._errors))

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        extreme, empty = self._without_events(self._estimates, self._errors)
        self._report(
            notes,
            extreme,
            "The mean of {} is exactly 0 or 1, so its standard error is unreliable. It has a "
            "one-sided Korn-Graubard interval, from the group's own number of rows.",
        )
        self._report(
            notes,
            empty,
            "The variable is zero in every row of {}, so its standard error is unreliable and the "
            "interval is null. For a bound, estimate the proportion that is not zero.",
        )
