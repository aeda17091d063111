"""One group's Kaplan-Meier curve, with its sampling error."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Codes
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import in_all_rows, indexer, take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.variance import Known, Replicated, Uncertainty, plain_stages
from surveyfit._durations.histories import RiskSets
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation, covariance_of
from surveyfit._errors import SurveyError
from surveyfit._results.combining import Combinable
from surveyfit._types import Floats, Integers

# A covariance grows with the square of the times, and a curve may have one for every row.
MOST_JOINT_TIMES = 1_000
# More would save passes over the rows, but each pass makes a whole covariance for its diagonal.
_TIMES_PER_PASS = 250
# Replicates' curves beyond these 32 MB are made a few times at once, and not kept.
_MOST_REPLICATE_VALUES = 1 << 22


@dataclass(frozen=True)
class ProductLimit:
    """It is constant in each interval from one event time to the next."""

    sample: LoadedRows
    sets: RiskSets
    survival: Floats
    jumps: Floats
    drifts: Floats
    """A row's influence on -log survival is its event's jump, less the drift while at risk."""

    @staticmethod
    def of(sample: LoadedRows, sets: RiskSets) -> "ProductLimit":
        found = _core.product_limit(sets, sample.weights)
        # With d events among n at risk, the jump is 1/(n - d), and the drift is Σ d/(n(n - d)).
        steps = (found.events != 0) & (found.survival != 0)
        at_risk = np.where(steps, found.at_risk, np.inf)
        jumps = 1 / (at_risk - found.events)
        return ProductLimit(
            sample, sets, found.survival, jumps, np.cumsum(jumps * found.events / at_risk)
        )

    def block(self, times: Floats, last: float, slack: Floats | float) -> GroupEstimates:
        """After the `last` exit the curve is unknown, unless it has reached zero.

        A stored time within the `slack` of one of the `times` is that time.
        """
        intervals = np.searchsorted(self.sets.times, times + slack, "right") - 1
        survival = self.survival[intervals]
        estimates = np.where((times - slack > last) & (survival != 0), np.nan, survival)
        replicates, linearise = self.sample.replicates, partial(self._linearise, intervals)
        uncertainty: Uncertainty
        if replicates is not None and replicates.count * len(intervals) <= _MOST_REPLICATE_VALUES:
            uncertainty = self._uncertainty(intervals)
        else:
            uncertainty = Combinable(
                self._variances(intervals),
                partial(self._covariance, intervals),
                partial(self._combined_covariance, intervals),
            )
        unmeasured = self.sample.domain.within_one_psu() | (estimates == 0)
        return GroupEstimates(
            [pl.Series("time", times)],
            estimates,
            self.sample.domain,
            uncertainty,
            linearise,
            unmeasured,
            linearise_combined=partial(self._linearise_combined, intervals),
        )

    def _covariance(self, intervals: Integers) -> Floats:
        _require_few(len(intervals))
        return self._uncertainty(intervals).covariance()

    def _combined_covariance(self, intervals: Integers, combinations: Floats) -> Floats:
        used = combinations.any(axis=0) | (np.arange(len(intervals)) == 0)
        _require_few(int(used.sum()))
        return self._uncertainty(intervals[used]).of_combinations(combinations[:, used])

    def _linearise_combined(self, intervals: Integers, combinations: Floats) -> Linearisation:
        used = combinations.any(axis=0)
        score_blocks, jacobian = self._linearise(intervals[used])
        return score_blocks, combinations[:, used] @ jacobian

    def _uncertainty(self, intervals: Integers) -> Uncertainty:
        if (replicates := self.sample.replicates) is None:
            return Known(covariance_of(self._linearise(intervals), self.sample.domain))
        by_replicate = _core.replicate_survival(self.sets, replicates, intervals)
        return Replicated(replicates, self.survival[intervals], by_replicate)

    def _variances(self, intervals: Integers) -> Floats:
        if stages := plain_stages(self.sample.domain):
            weights, influence = self.sample.weights, (self.jumps, self.drifts)
            each = (_core.log_survival_variances(self.sets, s, weights, *influence) for s in stages)
            return (sum(each) * self.survival**2)[intervals]
        size = _TIMES_PER_PASS
        if (replicates := self.sample.replicates) is not None:
            size = max(_MOST_REPLICATE_VALUES // replicates.count, 1)
        passes = (intervals[k : k + size] for k in range(0, len(intervals), size))
        return np.concatenate([self._uncertainty(some).variances() for some in passes])

    def _linearise(self, intervals: Integers) -> Linearisation:
        """Between two of the times, rows that leave or enter need only two totals."""
        if self.sample.replicates is not None:
            raise _too_many_times()
        _require_few(len(intervals))
        sets, height, edges = self.sets, len(self.sample.weights), np.unique(intervals)
        period_of_interval = np.searchsorted(edges, np.arange(len(self.survival))).astype(np.uint32)
        exits, entries = sets.exits[indexer(sets.rows)], sets.entries[indexer(sets.rows)]
        leaving = take(sets.events, sets.rows) * self.jumps[exits] - self.drifts[exits]
        score_blocks = []
        for ends, values, sign in (
            (sets.exits, leaving, 1),
            (sets.entries, self.drifts[entries], -1),
        ):
            groups = Codes(period_of_interval[ends], len(edges) + 1, ends[:0])
            measure = Measure("value", in_all_rows(sign * values, sets.rows, height))
            weights = sign * self.sample.weights
            score_blocks.append(
                _core.group_scores(groups, [measure, ONE], None, sets.rows, weights)
            )
        passed = np.arange(len(edges) + 1) <= np.searchsorted(edges, intervals)[:, None]
        slopes = np.stack([passed, ~passed * -self.drifts[intervals, None]], axis=2)
        return score_blocks, -self.survival[intervals, None] * slopes.reshape(len(intervals), -1)


def _too_many_times() -> SurveyError:
    return SurveyError(
        f"The covariance of a survival curve is kept for up to {MOST_JOINT_TIMES:,} times. Choose "
        "fewer with at=."
    )


def _require_few(count: int) -> None:
    if count > MOST_JOINT_TIMES:
        raise _too_many_times()
