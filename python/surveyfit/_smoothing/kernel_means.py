"""The linearised uncertainty of estimates that a kernel makes at many points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit._data.batches import HoldsLazy, Scores
from surveyfit._data.plans import known
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known, Uncertainty, plan_products, side_by_side
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation, covariance_of
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._results.combining import collapsed, is_worth_collapsing
from surveyfit._types import Flags, Floats, Integers


@dataclass(frozen=True)
class KernelLinearisation(Uncertainty, HoldsLazy, lazy=("sample",)):
    """Each estimate's influence is one column of some scores, perhaps less a multiple of one
    last column that all share."""

    scores: Callable[[], Scores]
    columns: Integers
    sample: AnalysisRows
    shared: tuple[Callable[[], Scores], Floats] | None = None

    def score_blocks(self) -> list[Scores]:
        return side_by_side([self.scores(), *([] if self.shared is None else [self.shared[0]()])])

    def linearise(self) -> Linearisation:
        score_blocks = self.score_blocks()
        jacobian = np.zeros((len(self.columns), score_blocks[-1].end))
        jacobian[np.arange(len(self.columns)), self.columns] = 1
        if self.shared is not None:
            jacobian[:, -1] = -self.shared[1]
        return score_blocks, jacobian

    def linearise_combined(self, combinations: Floats) -> Linearisation:
        score_blocks = self.score_blocks()
        jacobian = np.zeros((len(combinations), score_blocks[-1].end))
        np.add.at(jacobian.T, self.columns, combinations.T)
        if self.shared is not None:
            jacobian[:, -1] = -combinations @ self.shared[1]
        if not is_worth_collapsing(jacobian, self.sample.data.height):
            return score_blocks, jacobian
        parts = [(self.scores(), 0)]
        if self.shared is not None:
            parts.append((self.shared[0](), score_blocks[0].end))
        return collapsed(parts, jacobian), np.eye(len(jacobian))

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Known:
        return Known(covariance_of(self.linearise_combined(jacobian), self.sample.domain))

    def variances(self) -> Floats:
        return self._variances

    def covariance(self) -> Floats:
        return self._covariance

    @cached_property
    def _variances(self) -> Floats:
        score_blocks = self.score_blocks()
        domains, leading = self.sample.domain.repeated(score_blocks[-1].end), score_blocks[0].end
        products = plan_products(domains.design, score_blocks, known(domains), leading).result()
        variances = products.diagonal[self.columns]
        if self.shared is None:
            return variances
        multiples, shared = self.shared[1], products.full_columns[:, 0]
        return variances - 2 * multiples * shared[self.columns] + multiples**2 * shared[-1]

    @cached_property
    def _covariance(self) -> Floats:
        return covariance_of(self.linearise(), self.sample.domain)


def at_points(
    labels: Sequence[pl.Series],
    estimates: Floats,
    unmeasured: Flags | bool,
    replicates: Replicates | None,
    linearised: KernelLinearisation,
    replicated: Callable[[Replicates], Floats],
) -> GroupEstimates:
    uncertainty = uncertainty_of(
        estimates, replicates, linearised=lambda: linearised, replicated=replicated
    )
    return GroupEstimates(
        labels,
        estimates,
        linearised.sample.domain,
        uncertainty,
        linearised.linearise,
        unmeasured,
        linearise_combined=linearised.linearise_combined,
    )
