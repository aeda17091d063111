"""Cox and parametric models, solved on one set of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.terms import KernelTerms
from surveyfit._durations.histories import RiskSets
from surveyfit._regression.families import Mapping
from surveyfit._regression.fit_weights import FitWeights
from surveyfit._regression.fitted_glm import solver_errors
from surveyfit._regression.model import FittedModel
from surveyfit._regression.solution import Solution
from surveyfit._types import Rows

_REMEDY = "A predictor may order the times perfectly: drop it, or merge sparse levels."
_COX_REMEDY = f"{_REMEDY} Centre one that lies far apart in different baseline strata."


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

    def kernel(self, model: FittedModel) -> _core.Cox:
        return _core.Cox(model.matrix, self.sets, self.efron, model.solution.active)

    def names(self, labels: list[str]) -> list[str]:
        return labels[1:]


@dataclass(frozen=True)
class Spells:
    rows: Rows
    times: pl.Series
    entries: pl.Series | None
    events: pl.Series
    distribution: str
    constant: float
    """The log of the time at risk for each event, which starts the intercept."""

    def solve(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        with solver_errors(f"The {self.distribution} model", _REMEDY):
            found = _core.fit_accelerated(
                terms, self, self.constant, weights.values, weights.replicates
            )
        plain = Solution.of(found)
        if self.distribution == "exponential":
            return plain
        transform = np.pad(plain.transform, (0, 1))
        transform[-1, -1] = 1
        columns, scales = np.append(plain.columns, -1), np.append(plain.working_scales, 1.0)
        return Solution(
            found, found.coefficients, found.bread, transform, columns, scales, transform[None, :-1]
        )

    def kernel(self, model: FittedModel) -> _core.Accelerated:
        return _core.Accelerated(model.matrix, self)

    def names(self, labels: list[str]) -> list[str]:
        return labels + ["log_scale"] * (self.distribution != "exponential")


@dataclass(frozen=True)
class FittedDuration(FittedModel):
    outcome: CoxOutcome | Spells

    @property
    def mapping(self) -> Mapping:
        return Mapping("single", "log", 1)

    @property
    def kind(self) -> str:
        if isinstance(self.outcome, Spells):
            return f"survival regression ({self.outcome.distribution})"
        return f"Cox model ({'Efron' if self.outcome.efron else 'Breslow'} ties)"

    def kernel(self) -> Any:
        return self.outcome.kernel(self)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return self.outcome.solve(terms, weights)

    def labels(self) -> list[pl.Series]:
        return [pl.Series("term", self.outcome.names(self.layout.labels))]
