"""One group's Kaplan-Meier curve, with its sampling error."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Codes
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import in_all_rows, indexer, take
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Known, Replicated, Uncertainty
from surveyfit._durations.histories import RiskSets
from surveyfit._errors import SurveyError
from surveyfit._results.blocks import GroupEstimates, Linearisation, covariance_of
from surveyfit._results.combining import Combinable
from surveyfit._results.contrasts import combine
from surveyfit._types import Floats, Integers

MOST_JOINT_TIMES = 1_000
_TIMES_PER_PASS = 250
_REPLICATE_VALUES = 1 << 22


@dataclass(frozen=True)
class ProductLimit:
    design: BaseDesign
    sets: RiskSets
    survival: Floats
    jumps: Floats
    drifts: Floats
    """A row's influence on -log survival is its event's jump, less the drift while at risk."""

    @staticmethod
    def of(design: BaseDesign, sets: RiskSets) -> "ProductLimit":
        found = _core.product_limit(sets, design._weights)
        steps = (found.events != 0) & (found.survival != 0)
        at_risk = np.where(steps, found.at_risk, np.inf)
        jumps = 1 / (at_risk - found.events)
        return ProductLimit(
            design, sets, found.survival, jumps, np.cumsum(jumps * found.events / at_risk)
        )

    @cached_property
    def domain(self) -> Domains:
        return Domains.of(self.design, [(self.sets.rows, None)])

    def block(self, times: Floats, last: float, slack: Floats | float) -> GroupEstimates:
        """After the `last` exit the curve is unknown, unless it has reached zero.

        A stored time within the `slack` of one of the `times` is that time.
        """
        slots = np.searchsorted(self.sets.times, times + slack, "right") - 1
        estimates = np.where(
            (times - slack > last) & (self.survival[slots] != 0), np.nan, self.survival[slots]
        )
        replicates, linearise = self.design._replicates, partial(self._linearise, slots)
        uncertainty: Uncertainty
        if replicates is not None and replicates.count * len(slots) <= _REPLICATE_VALUES:
            uncertainty = self._uncertainty(slots)
        else:
            uncertainty = Combinable(
                self._variances(slots),
                partial(self._covariance, slots),
                partial(self._combined_covariance, slots),
            )
        unmeasured = self.domain.within_one_psu() | (estimates == 0)
        return GroupEstimates(
            [pl.Series("time", times)],
            estimates,
            self.domain,
            uncertainty,
            linearise,
            unmeasured,
            linearise_combined=partial(self._linearise_combined, slots),
        )

    def _covariance(self, slots: Integers) -> Floats:
        _require_few(len(slots))
        return self._uncertainty(slots).covariance()

    def _combined_covariance(self, slots: Integers, combinations: Floats) -> Floats:
        used = combinations.any(axis=0) | (np.arange(len(slots)) == 0)
        _require_few(int(used.sum()))
        own, among = combinations[:, used], self._uncertainty(slots[used])
        return among.transformed(partial(combine, own), own).covariance()

    def _linearise_combined(self, slots: Integers, combinations: Floats) -> Linearisation:
        used = combinations.any(axis=0)
        score_blocks, jacobian = self._linearise(slots[used])
        return score_blocks, combinations[:, used] @ jacobian

    def _uncertainty(self, slots: Integers) -> Uncertainty:
        if (replicates := self.design._replicates) is None:
            return Known(covariance_of(self._linearise(slots), self.domain))
        return Replicated(
            replicates, self.survival[slots], _core.replicate_survival(self.sets, replicates, slots)
        )

    def _variances(self, slots: Integers) -> Floats:
        design = self.design
        is_plain = (
            design._replicates is None
            and design._second_phase is None
            and not any(s.correction for s in design._steps)
        )
        if is_plain and (
            design._lonely_psu == "certainty"
            or not any(r.lonely.any() for r in self.domain.reaches.values())
        ):
            each = (
                _core.log_survival_variances(self.sets, s, design._weights, self.jumps, self.drifts)
                for s in design._stages
            )
            return (sum(each) * self.survival**2)[slots]
        size = (
            _TIMES_PER_PASS
            if design._replicates is None
            else max(_REPLICATE_VALUES // design._replicates.count, 1)
        )
        return np.concatenate(
            [self._uncertainty(slots[k : k + size]).variances() for k in range(0, len(slots), size)]
        )

    def _linearise(self, slots: Integers) -> Linearisation:
        """Between two of the times, rows that leave or enter need only two totals."""
        if self.design._replicates is not None:
            raise _too_many_times()
        _require_few(len(slots))
        sets, height, edges = self.sets, len(self.design._weights), np.unique(slots)
        interval_of_slot = np.searchsorted(edges, np.arange(len(self.survival))).astype(np.uint32)
        exits, entries = sets.exits[indexer(sets.rows)], sets.entries[indexer(sets.rows)]
        leaving = take(sets.events, sets.rows) * self.jumps[exits] - self.drifts[exits]
        score_blocks = []
        for by_row, values, sign in (
            (sets.exits, leaving, 1),
            (sets.entries, self.drifts[entries], -1),
        ):
            groups = Codes(interval_of_slot[by_row], len(edges) + 1, by_row[:0])
            measure = Measure("value", in_all_rows(sign * values, sets.rows, height))
            score_blocks.append(
                _core.group_scores(
                    groups, [measure, ONE], None, sets.rows, sign * self.design._weights
                )
            )
        passed = np.arange(len(edges) + 1) <= np.searchsorted(edges, slots)[:, None]
        slopes = np.stack([passed, ~passed * -self.drifts[slots, None]], axis=2)
        return score_blocks, -self.survival[slots, None] * slopes.reshape(len(slots), -1)


def _too_many_times() -> SurveyError:
    return SurveyError(
        f"The covariance of a survival curve is kept for up to {MOST_JOINT_TIMES:,} times. Choose "
        "fewer with at=."
    )


def _require_few(count: int) -> None:
    if count > MOST_JOINT_TIMES:
        raise _too_many_times()
