"""Any likelihood of `rust/core/src/model`, solved on one set of rows."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.terms import KernelTerms
from surveyfit._design.base import BaseDesign
from surveyfit._engine.models.families import Mapping
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import solver_errors
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.solution import Solution
from surveyfit._formula.layout import Layout
from surveyfit._types import Numbers, Rows


@dataclass(frozen=True)
class Start:
    """A rough fit without predictors."""

    constant: float
    log_scale: float = 0.0
    unit: float = 1.0
    """What counts as a large change in the linear predictor."""


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    name: str
    """As the binding knows it."""
    columns: list[Numbers]
    """What it reads of each row, in its own order."""
    rows: Rows
    start: Start
    title: str
    remedy: str
    """If it does not converge."""
    link: str = "identity"
    offset: pl.Series | None = None
    scale_term: str | None = "log_scale"

    def solve(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        with solver_errors(f"The {self.title}", self.remedy):
            found = _core.fit_model(terms, self, self.start, weights.values, weights.replicates)
        solution = Solution.of(found)
        if self.scale_term is None:
            return solution
        transform = np.pad(solution.transform, (0, 1))
        transform[-1, -1] = 1
        return replace(
            solution,
            transform=transform,
            columns=np.append(solution.columns, -1),
            working_scales=np.append(solution.working_scales, 1.0),
            predictor_map=transform[None, :-1],
        )

    def fit(self, design: BaseDesign, layout: Layout, terms: KernelTerms) -> "FittedLikelihood":
        weights = FitWeights.of(design)
        solution = self.solve(terms, weights)
        return FittedLikelihood(
            design, layout, terms, self.rows, weights, solution, self, offset=self.offset
        )


@dataclass(frozen=True)
class FittedLikelihood(GroupFit):
    likelihood: Likelihood

    @property
    def mapping(self) -> Mapping:
        return Mapping("single", self.likelihood.link, 1)

    @property
    def kind(self) -> str:
        return self.likelihood.title

    def kernel(self) -> _core.Model:
        return _core.Model(self.matrix, self.likelihood)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return self.likelihood.solve(terms, weights)

    def labels(self) -> list[pl.Series]:
        scale = [] if self.likelihood.scale_term is None else [self.likelihood.scale_term]
        return [pl.Series("term", [*self.layout.labels, *scale])]
