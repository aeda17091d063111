"""Ordinal and multinomial regression."""

from dataclasses import dataclass, replace

import numpy as np

from surveyfit._arguments import one_of
from surveyfit._data.batches import in_memory
from surveyfit._data.coding import Categories, labels
from surveyfit._data.groups import By
from surveyfit._data.rows import indexer
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import Fit, FitOptions
from surveyfit._engine.models.families import Mapping
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_classes import Classes, FittedClasses
from surveyfit._engine.models.model_rows import ModelSample, read_formula
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import evaluate_variable, plan_reference_first
from surveyfit._regression.reweighting import Weighting
from surveyfit._regression.weight_model import WeightModel
from surveyfit._types import Rows

MOST_CLASSES = 50


@in_memory
def ordinal(
    design: BaseDesign,
    formula: str,
    *,
    link: str = "logit",
    by: By = None,
    df_method: str = "design",
    superpopulation: bool = False,
) -> Fit:
    """Fit link(P(Y ≤ k)) = threshold - xβ. Levels are in sorted order, or an Enum's.

    `link` is "logit", "probit" or "cloglog". The other arguments are those of `glm`.
    """
    one_of("link", link, ("logit", "probit", "cloglog"))
    options, notes = FitOptions.of(design, df_method, superpopulation), Notes()
    problem = ClassProblem.of(design, formula, by, "ordinal", link)
    models = Weighting("design", WeightModel()).fit(problem.solve, problem.sample, problem.y, notes)
    title = f"Survey ordinal model ({link} link): {formula.strip()}"
    return Fit(problem.sample, models, options, title, notes)


@in_memory
def multinomial(
    design: BaseDesign,
    formula: str,
    *,
    by: By = None,
    weighting: str = "design",
    weight_model: WeightModel | None = None,
    df_method: str = "design",
    superpopulation: bool = False,
) -> Fit:
    """Fit each level's log odds against the first, or against that of `C(y, ref=...)`.

    The arguments are those of `glm`, without its optimal weights.
    """
    options, notes = FitOptions.of(design, df_method, superpopulation), Notes()
    chosen = Weighting.of(weighting, weight_model, "multinomial", superpopulation)
    problem = ClassProblem.of(chosen.design(design, notes), formula, by)
    models = chosen.fit(problem.solve, problem.sample, problem.y, notes)
    title = f"Survey multinomial model: {formula.strip()}"
    fitted = [model for model in models.values() if isinstance(model, FittedClasses)]
    bases = dict.fromkeys(labels(model.outcome.levels.head(1))[0] for model in fitted)
    facts = {"Base outcome": "; or ".join(bases)} | chosen.facts()
    return Fit(problem.sample, models, options, title, notes, facts)


@dataclass(frozen=True)
class ClassProblem:
    """A categorical model's variables, checked and ready to be fitted to any group."""

    sample: ModelSample
    y: Categories
    kind: str
    link: str
    offset: None = None

    @staticmethod
    def of(
        design: BaseDesign, text: str, by: By, kind: str = "multinomial", link: str = "logit"
    ) -> "ClassProblem":
        formula = read_formula(design, text, besides=[by])
        variable = formula.outcome
        assert variable is not None
        if variable.wrapper not in (None, "C") or (variable.options and kind == "ordinal"):
            raise SurveyError(
                f"{variable.text} cannot be the outcome. To order its levels, use an Enum."
            )
        if kind == "ordinal":
            # The thresholds take the intercept's place, whether or not the formula has one.
            formula = replace(formula, intercept=True)
        y = Categories.of(evaluate_variable(variable, design._data, design._rows))
        return ClassProblem(ModelSample.read(design, formula, [y], by), y, kind, link)

    def outcome(self, rows: Rows) -> Classes:
        design, variable, codes = self.sample.design, self.sample.formula.outcome, self.y.codes
        assert variable is not None
        present = plan_reference_first(
            variable, self.y, rows, design._with_main_weight(rows)
        ).result()
        if not 2 <= len(present) <= MOST_CLASSES:
            raise SurveyError(
                f"The outcome {self.y.series.name!r} has {len(present):,} levels in the fitted "
                f"rows, and needs 2 to {MOST_CLASSES}. Merge levels, or fit a number with glm."
            )
        class_of_code = np.zeros(codes.count)
        class_of_code[present] = np.arange(len(present))
        values = class_of_code.take(codes.values, mode="clip")
        totals = np.bincount(codes.values[indexer(rows)], np.abs(design._weights[indexer(rows)]))
        shares = np.maximum(totals[present], 1e-9 * totals.sum())
        mapping = Mapping(self.kind, self.link, len(present))
        return Classes(values, self.y.levels(present), shares / shares.sum(), mapping, rows)

    def solve(self, layout: Layout, rows: Rows, weights: FitWeights) -> FittedClasses:
        return self.solve_with(layout, self.outcome(rows), weights)

    def solve_with(self, layout: Layout, outcome: Classes, weights: FitWeights) -> FittedClasses:
        terms = layout.bind(self.sample.values)
        return FittedClasses.solve(self.sample.design, layout, terms, outcome, weights)
