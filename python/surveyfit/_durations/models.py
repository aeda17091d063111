"""The Cox model, solved on one set of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.terms import KernelTerms
from surveyfit._durations.histories import RiskSets
from surveyfit._engine.models.families import Mapping
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import solver_errors
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.solution import Solution

REMEDY = "A predictor may order the times perfectly: drop it, or merge sparse levels."
_COX_REMEDY = f"{REMEDY} Centre one that lies far apart in different baseline strata."


@dataclass(frozen=True)
class CoxOutcome:
    sets: RiskSets
    efron: bool

    def solve(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        """The terms' intercept is there only to centre them."""
        with solver_errors("The Cox model", _COX_REMEDY):
            found, active = _core.fit_cox(
                terms, self.sets, self.efron, weights.values, weights.replicates
            )
        transform = found.basis.transform[:, active]
        transform[0] = 0
        scales = found.scales[np.array(found.basis.kept)[active]]
        columns = np.arange(1, len(transform))
        return Solution(
            found,
            found.coefficients,
            found.bread,
            transform[1:],
            columns,
            scales,
            transform[None],
            active=active,
        )


@dataclass(frozen=True)
class FittedCox(GroupFit):
    outcome: CoxOutcome

    @property
    def mapping(self) -> Mapping:
        return Mapping("single", "log", 1)

    @property
    def kind(self) -> str:
        return f"Cox model ({'Efron' if self.outcome.efron else 'Breslow'} ties)"

    def kernel(self) -> Any:
        return _core.Cox(self.matrix, self.outcome.sets, self.outcome.efron, self.solution.active)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return self.outcome.solve(terms, weights)

    def labels(self) -> list[pl.Series]:
        return [pl.Series("term", self.layout.labels[1:])]
