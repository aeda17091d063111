"""The negative binomial GLM whose theta is estimated too."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit._data.rows import take
from surveyfit._data.terms import KernelTerms
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._engine.models.likelihood import FittedLikelihood, Likelihood, Start
from surveyfit._engine.models.solution import Solution
from surveyfit._types import Floats

# One outlier can drive the moment estimate to nearly zero, where Newton's steps overshoot.
_LEAST_START = 0.05


def with_theta(poisson: FittedGlm) -> "FittedNegativeBinomial | PoissonLimit":
    """From the Poisson fit, which has the main weights only."""
    design, outcome = poisson.design, poisson.outcome
    rows, weights = outcome.rows, FitWeights.of(design)
    shared = design, poisson.layout, poisson.terms, rows, weights
    w, y = take(weights.values, rows), take(outcome.values, rows)
    means = np.where(w == 0, 0.0, poisson.row_values("mean"))
    # Twice the score of 1/theta at zero.
    excess = w @ ((y - means) ** 2 - y)
    if excess <= 0 or not y.any():
        has_replicates = weights.replicates is not None
        whole = poisson.refit(poisson.terms, weights) if has_replicates else poisson.solution
        solution = _with_null_term(whole)
        return PoissonLimit(*shared, solution, outcome, offset=poisson.offset)

    # The likelihood is concave in log theta below its maximum, so start under the moment estimate.
    theta = max(0.5 * (w @ means**2) / excess, _LEAST_START)
    exposure = 1.0 if outcome.offset is None else np.exp(take(outcome.offset, rows))
    rate = np.sum(np.abs(w) * y) / np.sum(np.abs(w) * exposure)
    likelihood = Likelihood(
        name="negative_binomial",
        columns=[outcome.values],
        rows=rows,
        start=Start(math.log(rate), math.log(theta)),
        title="GLM (negative_binomial, log link)",
        remedy="Give theta=, use family='poisson', or merge sparse levels.",
        link="log",
        offset=poisson.offset,
        scale_term="log_theta",
    )
    solution = likelihood.solve(poisson.terms, weights)
    return FittedNegativeBinomial(*shared, solution, likelihood, poisson, offset=poisson.offset)


@dataclass(frozen=True)
class FittedNegativeBinomial(FittedLikelihood):
    poisson: FittedGlm

    def as_glm(self) -> FittedGlm:
        """With theta held at its estimate, for fitted values and residuals."""
        own, outcome = self.solution, self.poisson.outcome
        response = Response("negative_binomial", "log", float(np.exp(own.working[-1])))
        solution = replace(Solution.of(own.found), working=own.working[:-1])
        return replace(self.poisson, solution=solution, outcome=replace(outcome, response=response))

    def row_values(self, quantity: str) -> Floats:
        return self.as_glm().row_values(quantity)

    def fitted(self, which: str) -> Floats:
        return self.as_glm().fitted(which)

    def component(self, column: str) -> Floats:
        return self.as_glm().component(column)


@dataclass(frozen=True)
class PoissonLimit(FittedGlm):
    """The fit to counts without overdispersion, for which theta is infinite."""

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return _with_null_term(super().refit(terms, weights))

    def labels(self) -> list[pl.Series]:
        return [pl.Series("term", [*self.layout.labels, "log_theta"])]

    def cautions(self) -> list[str]:
        plain = Solution.of(self.solution.found)
        poisson = FittedGlm(
            self.design, self.layout, self.terms, self.rows, self.weights, plain, self.outcome
        )
        return [
            *poisson.cautions(),
            "The counts show no overdispersion, so this is the Poisson fit, and log_theta is "
            "null. Use family='poisson'.",
        ]


def _with_null_term(solution: Solution) -> Solution:
    transform = np.pad(solution.transform, ((0, 1), (0, 0)))
    return replace(solution, transform=transform, columns=np.append(solution.columns, -1))
