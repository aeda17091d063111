"""One GLM, solved on one set of rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import summed
from surveyfit._data.rows import take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.families import CheckLoss, Mapping, Outcome
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.passes import GlmPasses
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import SurveyError, nearest
from surveyfit._formula.layout import Layout
from surveyfit._types import Floats, Rows

_REMEDIES = {
    "no_convergence": (
        "The best fit may lie on the edge of the valid means, as it can with a log or identity "
        "link. Try the family's default link, or merge sparse levels."
    ),
    "no_valid_start": "Use a link that suits the outcome's range, or add an intercept.",
    "overflow": "Rescale the variables with very large values.",
}


@contextmanager
def solver_errors(name: str, remedy: str | None = None) -> Iterator[None]:
    try:
        yield
    except _core.KernelError as error:
        cause, message = error.args
        advice = remedy if remedy and cause == "no_convergence" else _REMEDIES[cause]
        raise SurveyError(f"{name} did not converge ({message}). {advice}") from None


def solve_glm(
    name: str,
    terms: KernelTerms,
    outcome: Outcome,
    weights: Floats,
    replicates: Replicates | None,
    refinements: Sequence[CheckLoss] = (),
) -> "_core.Solved":
    with solver_errors(name):
        found = GlmPasses(terms, outcome, weights, replicates).solve(list(refinements))
    if len(found.coefficients) == 0:
        raise SurveyError(f"{name} has only columns of zeros. Add a term.")
    return found


def _solve(layout: Layout, terms: KernelTerms, outcome: Outcome, weights: FitWeights) -> Solution:
    name = f"The model {layout.formula.text!r} ({outcome.response})"
    return Solution.of(solve_glm(name, terms, outcome, weights.values, weights.replicates))


def _pearson_squares(kernel: _core.Glm, working: Floats, weights: Floats, rows: Rows) -> float:
    weights = take(weights, rows)
    return float(
        (weights * np.where(weights == 0, 0.0, kernel.row_values(working, "pearson") ** 2)).sum()
    )


@dataclass(frozen=True)
class FittedGlm(GroupFit):
    outcome: Outcome

    @staticmethod
    def solve(
        design: BaseDesign,
        layout: Layout,
        terms: KernelTerms,
        outcome: Outcome,
        weights: FitWeights,
    ) -> "FittedGlm":
        solution = _solve(layout, terms, outcome, weights)
        return FittedGlm(design, layout, terms, outcome.rows, weights, solution, outcome)

    @property
    def mapping(self) -> Mapping:
        return Mapping("single", self.outcome.response.link, 1)

    @property
    def kind(self) -> str:
        return f"GLM ({self.outcome.response})"

    @property
    def gives_probabilities(self) -> bool:
        return self.outcome.response.family == "binomial"

    def kernel(self) -> _core.Glm:
        return _kernels.glm(self.matrix, self.outcome)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return _solve(self.layout, terms, self.outcome, weights)

    def labels(self) -> list[pl.Series]:
        return [pl.Series("term", self.layout.labels)]

    @cached_property
    def dispersion(self) -> float:
        """The weighted mean squared Pearson residual, for families that have a scale."""
        if self.outcome.response.family not in ("gaussian", "gamma", "inverse_gaussian"):
            return 1.0
        arguments = self.kernel(), self.solution.working, self.weights.values, self.rows
        return summed(_pearson_squares, *arguments) / (self.mean_weight * self.size)

    def row_values(self, quantity: str) -> Floats:
        return self.kernel().row_values(self.solution.working, quantity)

    def fitted(self, which: str) -> Floats:
        """In the population."""
        return replace(self, outcome=replace(self.outcome, offset=self.offset)).row_values(which)

    def component(self, column: str) -> Floats:
        """The centred sum of the terms that depend on that column alone."""
        own = [t for t in self.layout.spans if {c for v in t for c in v.columns} == {column}]
        if not own:
            used = [
                name for variable in self.layout.formula.predictors for name in variable.columns
            ]
            raise SurveyError(f"No term depends on {column!r} alone. {nearest(str(column), used)}")
        positions = [k for term in own for k in self.layout.spans[term]]
        coefficients = np.zeros(len(self.layout.labels))
        coefficients[positions] = self.solution.transform[positions] @ self.solution.working
        values = KernelMatrix(self.terms).combination(coefficients, self.rows)
        return values - np.average(values, weights=take(self.design._weights, self.rows))
