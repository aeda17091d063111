"""Ordinal and multinomial regression."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.batches import map_batches, summed
from surveyfit._data.coding import Categories, labels
from surveyfit._data.groups import By
from surveyfit._data.terms import KernelFactor, KernelMatrix, KernelTerms, indicators
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.models.likelihood import Likelihood, Mapping, Outcome
from surveyfit._engine.models.model import Model, complete_cases, read_formula
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import evaluate_variable, plan_reference_first
from surveyfit._regression.reweighting import Weighting, WeightingName
from surveyfit._regression.weight_model import WeightModel
from surveyfit._types import Floats

OrdinalLink = Literal["logit", "probit", "cloglog"]

MOST_CLASSES = 50
# A class with weight only in replicates still needs a finite start.
_LEAST_SHARE = 1e-9


def ordinal(
    design: BaseDesign,
    formula: str,
    *,
    link: OrdinalLink = "logit",
    by: By = None,
    df_method: DfMethod = "design",
    superpopulation: bool = False,
) -> Fit:
    """Fit link(P(Y ≤ k)) = threshold - xβ. Levels are in sorted order, or an Enum's.

    `link` is "logit", "probit" or "cloglog". The other arguments are those of `glm`.
    """
    one_of("link", link, get_args(OrdinalLink))
    sample, notes = AnalysisRows.of(design), Notes()
    options = FitOptions.of(sample, df_method, superpopulation)
    fits = GroupFits.solve(ClassModel.read(sample, formula, by, Ordinal, link), options, notes)
    title = f"Survey ordinal model ({link} link): {formula.strip()}"
    return Fit(fits, fits.coefficients(), title, notes)


def multinomial(
    design: BaseDesign,
    formula: str,
    *,
    by: By = None,
    weighting: WeightingName = "design",
    weight_model: WeightModel | None = None,
    df_method: DfMethod = "design",
    superpopulation: bool = False,
) -> Fit:
    """Fit each level's log odds against the first, or against that of `C(y, ref=...)`.

    The arguments are those of `glm`, without its optimal weights.
    """
    sample, notes = AnalysisRows.of(design), Notes()
    options = FitOptions.of(sample, df_method, superpopulation)
    chosen = Weighting.of(weighting, weight_model, "multinomial", superpopulation)
    model = ClassModel.read(chosen.prepared(sample, notes), formula, by)
    fits = GroupFits.solve(model, options, notes, chosen.fitter(model, model.y, notes))
    levels = (fit.outcome.likelihood.mean_labels()[0] for fit in fits.fitted.values())
    bases = dict.fromkeys(labels(each.head(1))[0] for each in levels)
    facts = {"Base outcome": "; or ".join(bases)} | chosen.facts(fits)
    title = f"Survey multinomial model: {formula.strip()}"
    return Fit(fits, fits.coefficients(), title, notes, facts)


@dataclass(frozen=True)
class Classes(Likelihood):
    levels: pl.Series
    shares: Floats
    """Roughly, for a start."""
    link: str
    remedy = "A predictor may separate the outcome's levels completely. Drop it, or merge levels."

    @property
    def kind(self) -> str:
        return f"{self.name} model, {self.link} link"

    def subject(self, formula: str) -> str:
        return f"The {self.name} model {formula!r}"

    def mean_labels(self) -> list[pl.Series]:
        return [self.levels.alias("outcome")]


class Multinomial(Classes):
    name = "multinomial"

    @property
    def mapping(self) -> Mapping:
        return Mapping(self.link, "multinomial", len(self.levels))

    def solution(self, found: "_core.Solved") -> Solution:
        return Solution.of(found, len(self.levels) - 1)

    def labels(self, layout: Layout) -> list[pl.Series]:
        levels, terms = self.levels, layout.labels
        outcomes = levels.gather(np.repeat(np.arange(1, len(levels)), len(terms)))
        return [outcomes.alias("outcome"), pl.Series("term", terms * (len(levels) - 1))]


class Ordinal(Classes):
    name = "ordinal"

    @property
    def mapping(self) -> Mapping:
        return Mapping(self.link, "ordinal", len(self.levels))

    def solution(self, found: "_core.Solved") -> Solution:
        """The core fits an intercept, and the later thresholds' distances from the first."""
        own, width = Solution.of(found), len(found.scales)
        intercept, slopes, distances = np.split(own.transform, [1, width])
        thresholds = np.vstack([-intercept, distances - intercept])
        return replace(
            own,
            transform=np.vstack([slopes, thresholds]),
            columns=np.append(np.arange(1, width), np.zeros(len(thresholds), np.int64)),
            predictor_map=np.array([np.vstack([each, -slopes]) for each in thresholds]),
        )

    def labels(self, layout: Layout) -> list[pl.Series]:
        thresholds = [f"{below}|{above}" for below, above in pairwise(labels(self.levels))]
        return [pl.Series("term", layout.labels[1:] + thresholds)]


@dataclass(frozen=True)
class ClassModel(Model, lazy=("y",)):
    y: Categories
    likelihood: type[Classes]
    link: str

    @staticmethod
    def read(
        sample: AnalysisRows,
        text: str,
        by: By,
        likelihood: type[Classes] = Multinomial,
        link: str = "logit",
    ) -> "ClassModel":
        formula = read_formula(sample, text, besides=[by])
        variable = formula.outcome
        assert variable is not None
        if variable.wrapper not in (None, "C") or (variable.options and likelihood is Ordinal):
            raise SurveyError(
                f"{variable.text} cannot be the outcome. To order its levels, use an Enum."
            )
        if likelihood is Ordinal:
            # The thresholds take the intercept's place, whether or not the formula has one.
            formula = replace(formula, intercept=True)
        y = Categories.of(evaluate_variable(variable, sample.data, sample.rows))
        return ClassModel(*complete_cases(sample, formula, [y], by), y, likelihood, link)

    def outcome(self, group: AnalysisRows) -> Outcome:
        variable, codes = self.formula.outcome, self.y.codes
        assert variable is not None
        present = plan_reference_first(variable, self.y, group.rows, group.weighted).result()
        if not 2 <= len(present) <= MOST_CLASSES:
            raise SurveyError(
                f"The outcome {self.y.series.name!r} has {len(present):,} levels in the fitted "
                f"rows, and needs 2 to {MOST_CLASSES}. Merge levels, or fit a number with glm."
            )
        classes = indicators(codes, present)
        matrix = KernelMatrix(KernelTerms.side_by_side([classes]))
        totals = np.abs(summed(KernelMatrix.totals, matrix, group.rows, group.weights))
        shares = np.maximum(totals, _LEAST_SHARE * totals.sum())
        likelihood = self.likelihood(self.y.levels(present), shares / shares.sum(), self.link)
        return Outcome(likelihood, [map_batches(_numbered, classes)])


def _numbered(classes: KernelFactor) -> pl.Series:
    return pl.Series(classes.levels_by_row())
