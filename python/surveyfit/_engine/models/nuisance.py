"""Further estimating equations that a model's coefficients depend on."""

from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, plain
from surveyfit._data.terms import KernelMatrix
from surveyfit._engine.models.families import LINEAR
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.passes import Passes
from surveyfit._types import Floats, Rows


@dataclass(frozen=True)
class Equations(HoldsLazy, lazy=("matrix",)):
    """Each row's term is its residual times its row of the matrix."""

    matrix: KernelMatrix
    rows: Rows
    residuals: Floats
    slopes: Floats | None = None
    """The residuals' derivatives by the logarithm of the design's weight, if they have any."""

    def scores(self, weights: Floats) -> _core.ScoreBlock:
        sensitivity = None if self.slopes is None else self._terms(self.slopes, weights)
        return self._terms(self.residuals, weights).with_sensitivity(sensitivity)

    def _terms(self, residuals: Floats, weights: Floats) -> _core.ScoreBlock:
        width = _core.term_scores(self.matrix, self.rows, None).end
        # These are a linear model's scores at zero, which leaves the weights free for replicates.
        passes = Passes(self.matrix, Outcome(LINEAR, [residuals]), self.rows, weights)
        return plain(passes.scores(np.zeros(width)))


@dataclass(frozen=True)
class Nuisance(HoldsLazy, lazy=("equations",)):
    equations: tuple[Equations, ...]
    jacobian: Floats
    """From totals of the model's scores and then these, to the score that the bread acts on."""
