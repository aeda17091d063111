"""One multinomial or ordinal model, solved on one set of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import labels
from surveyfit._data.terms import MOST_COEFFICIENTS, KernelMatrix, KernelTerms
from surveyfit._design.base import BaseDesign
from surveyfit._engine.models.families import Mapping
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import solver_errors
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._results.distributions import logit, special
from surveyfit._types import Floats, Numbers, Rows


@dataclass(frozen=True)
class Classes:
    values: Floats
    """Each row's class, from zero."""
    levels: pl.Series
    shares: Floats
    """Roughly, for a start."""
    mapping: Mapping
    rows: Rows
    offsets: Sequence[Numbers] = ()

    def intercepts(self) -> Floats:
        if self.mapping.kind == "multinomial":
            return np.log(self.shares[1:] / self.shares[0])
        below = np.cumsum(self.shares)[:-1]
        if self.mapping.link == "cloglog":
            return np.log(-np.log1p(-below))
        return logit(below) if self.mapping.link == "logit" else special().ndtri(below)


@dataclass(frozen=True)
class FittedClasses(GroupFit):
    outcome: Classes

    @staticmethod
    def solve(
        design: BaseDesign,
        layout: Layout,
        terms: KernelTerms,
        outcome: Classes,
        weights: FitWeights,
    ) -> "FittedClasses":
        if (count := len(layout.labels) * (outcome.mapping.means - 1)) > MOST_COEFFICIENTS:
            raise SurveyError(
                f"{outcome.mapping.means} outcome levels with {len(layout.labels):,} columns make "
                f"{count:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. Merge levels."
            )
        solution = _solve(layout, terms, outcome, weights)
        return FittedClasses(design, layout, terms, outcome.rows, weights, solution, outcome)

    @property
    def mapping(self) -> Mapping:
        return self.outcome.mapping

    def kernel(self) -> _core.Categorical:
        return _core.Categorical(self.matrix, self.outcome)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> Solution:
        return _solve(self.layout, terms, self.outcome, weights)

    def labels(self) -> list[pl.Series]:
        levels, terms = self.outcome.levels, self.layout.labels
        if self.mapping.kind == "ordinal":
            names = labels(levels)
            return [pl.Series("term", terms[1:] + [f"{a}|{b}" for a, b in pairwise(names)])]
        outcomes = levels.gather(np.repeat(np.arange(1, len(levels)), len(terms)))
        return [outcomes.alias("outcome"), pl.Series("term", terms * (len(levels) - 1))]

    def mean_labels(self) -> list[pl.Series]:
        return [self.outcome.levels.alias("outcome")]


def _solve(layout: Layout, terms: KernelTerms, outcome: Classes, weights: FitWeights) -> Solution:
    remedy = "A predictor may separate the outcome's levels completely. Drop it, or merge levels."
    with solver_errors(f"The {outcome.mapping.kind} model {layout.formula.text!r}", remedy):
        found = _core.fit_categorical(
            terms, outcome, outcome.intercepts(), weights.values, weights.replicates
        )
    places = _core.Categorical(KernelMatrix(terms, found.basis), outcome).places()
    rank, width = len(found.coefficients), len(found.scales)
    selection, working_scales = np.zeros((len(places), len(found.basis.kept), rank)), np.ones(rank)
    for predictor, own in enumerate(places):
        for column, (parameter, sign) in enumerate(own):
            selection[predictor, column, parameter] = sign
            working_scales[parameter] = found.scales[found.basis.kept[column]]
    by_predictor = found.basis.transform @ selection
    if outcome.mapping.kind == "ordinal":
        transform = np.vstack([-by_predictor[0, 1:], by_predictor[:, 0]])
        columns = np.concatenate([np.arange(1, width), np.zeros(len(places), np.int64)])
    else:
        transform, columns = by_predictor.reshape(-1, rank), np.tile(np.arange(width), len(places))
    score_layout = selection.reshape(-1, rank).T
    return Solution(
        found,
        found.coefficients,
        found.bread,
        transform,
        columns,
        working_scales,
        by_predictor,
        score_layout,
    )
