"""What a design remembers about an adjustment of its weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy
from surveyfit._data.terms import KernelMatrix
from surveyfit._design.replicates import Replicates
from surveyfit._errors import warn
from surveyfit._types import Floats, Rows


@dataclass(frozen=True)
class Correction(HoldsLazy, lazy=("matrix",)):
    """The linearised effect of having estimated an adjustment from the sample.

    Weighted influence values u become u - factor * x'B, with B = inverse * Σ loading * x * s.
    For calibration that is the residual from regression on x under the earlier weights.

    The sensitivity s is the derivative of the estimate by the logarithm of a row's weight. For a
    weighted estimate it is u itself; one that ignores the weights has none.
    """

    matrix: KernelMatrix
    rows: Rows
    factor: Floats
    loading: Floats
    inverse: Floats
    first_phase: tuple[Rows, Floats] | None = None
    """If a first phase estimated the totals, its rows and their factors."""
    sensitivity: Floats | None = None
    """The factor's derivative by the logarithm of the earlier weight, if it is not the factor."""
    passes: Floats | None = None
    """Zero where a new weight does not depend on the earlier one, and otherwise one."""

    def scores(self) -> _core.ScoreBlock:
        score_block = _core.term_scores(self.matrix, self.rows, self.factor)
        if self.sensitivity is None:
            return score_block
        return score_block.with_sensitivity(score_block.reweighted(self.sensitivity))

    def coefficients(
        self, score_blocks: list[_core.ScoreBlock], passed: Floats | None = None
    ) -> Floats:
        loading = self.loading if passed is None else self.loading * passed
        loadings = _core.term_scores(self.matrix, self.rows, loading)
        return self.inverse @ _core.row_products(loadings, score_blocks)


@dataclass(frozen=True)
class Selection(HoldsLazy, lazy=("balance",)):
    """How a step kept only some rows, and weighted them up."""

    chances: Floats
    """Of each row that was kept, and zero for the others."""
    balance: Correction
    """A kept row's influence less this is what its selection adds to an estimate's error."""


@dataclass(frozen=True)
class WeightingStep(HoldsLazy, lazy=("weights_before", "correction", "selection")):
    description: str
    weights_before: MaybeLazy[Floats]
    correction: Correction | None
    """None if the new weights are not estimates."""
    replay: Callable[[Replicates], Replicates]
    """Repeats the step in every replicate."""
    selection: Selection | None = None


def replay(step: WeightingStep, replicates: Replicates) -> Replicates:
    adjusted = step.replay(replicates)
    if failed := int(np.count_nonzero(adjusted.failed() & ~replicates.failed())):
        warn(
            f"{failed} of the {replicates.count} replicates could not be {step.description}, "
            "and will be left out of every variance. Merge small cells or widen the bounds."
        )
    return adjusted
