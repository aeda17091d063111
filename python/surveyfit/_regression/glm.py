"""Generalised linear models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from surveyfit._data.batches import in_memory
from surveyfit._data.coding import Categories
from surveyfit._data.frames import is_categorical, numeric
from surveyfit._data.groups import By
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import FitOptions
from surveyfit._engine.models.families import Outcome, Response, two_level_outcome
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._engine.models.model_rows import ModelSample, read_formula
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import evaluate_offset, evaluate_variable
from surveyfit._formula.variables import Variable
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._regression.negative_binomial import with_theta
from surveyfit._regression.reweighting import Weighting
from surveyfit._regression.weight_model import WeightModel
from surveyfit._types import Column, Rows


def glm(
    design: BaseDesign,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: Column | None = None,
    by: By = None,
    theta: float | None = None,
    weighting: str = "design",
    weight_model: WeightModel | None = None,
    df_method: str = "design",
    superpopulation: bool = False,
) -> GlmFit:
    """Fit a generalised linear model by weighted pseudo-likelihood.

    Args:
        design: The sample, or a domain of it.
        formula: Such as "y ~ age + C(race) * sex + ns(income, df=3)". It is never run as Python.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" or
            "negative_binomial".
        link: "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse_squared" or
            "sqrt". By default the family's canonical link, or log for the negative binomial.
        offset: Added to the linear predictor.
        by: Fit each group of these columns as a domain of its own.
        theta: The negative binomial's shape: its variance is mu + mu**2 / theta. Without it,
            it is estimated as a last term, `log_theta`.
        weighting: The "design" weights w, "none", "stabilized" w/E(w|x), "smoothed" E(w|x,y),
            "smoothed_stabilized" or Kim and Skinner's "optimal". The others than "design" assume
            that the model is right, and those after "stabilized" that the weight model is too.
        weight_model: For those expectations.
        df_method: Test on the "design" degrees of freedom, or on R's "residual" ones, which are
            the design's + 1 - rank.
        superpopulation: Add the variance that a census would still have under the model. It
            matters when a finite-population correction is large.
    """
    options = FitOptions.of(design, df_method, superpopulation, offset)
    response, notes = Response.of(family, link, theta, weighting == "design"), Notes()
    chosen = Weighting.of(weighting, weight_model, family, superpopulation)
    if family == "negative_binomial" and theta is None:
        return _negative_binomial(design, formula, response, offset, by, options)
    problem = GlmProblem.of(
        chosen.design(design, notes), formula, response, offset, by, takes_offset=True
    )
    models = chosen.fit(problem.solve, problem.sample, problem.y, notes, problem.offset)
    return GlmFit(
        problem.sample, models, options, problem.title("Survey GLM"), notes, chosen.facts()
    )


@in_memory
def _negative_binomial(
    design: BaseDesign,
    formula: str,
    response: Response,
    offset: Column | None,
    by: By,
    options: FitOptions,
) -> GlmFit:
    problem = GlmProblem.of(design, formula, response, offset, by, takes_offset=True)
    poisson = replace(problem, response=Response("poisson", "log"))
    main, notes = FitWeights.of(design).main_only(), Notes()
    models = problem.sample.fit_groups(
        lambda layout, rows: with_theta(poisson.solve(layout, rows, main)), notes
    )
    return GlmFit(problem.sample, models, options, problem.title("Survey GLM"), notes)


@dataclass(frozen=True)
class GlmProblem:
    """A GLM's variables, checked and ready to be fitted to any group."""

    sample: ModelSample
    response: Response
    y: pl.Series
    offset: pl.Series | None
    modelled_level: str | None

    @staticmethod
    def of(
        design: BaseDesign,
        text: str,
        response: Response,
        offset: Column | None = None,
        by: By = None,
        needed: Sequence[Categories] = (),
        *,
        takes_offset: bool = False,
        besides: Sequence[object] = (),
    ) -> "GlmProblem":
        formula = read_formula(
            design, text, besides=[offset, by, *besides], takes_offset=takes_offset
        )
        assert formula.outcome is not None
        given = _read_outcome(design, formula.outcome)
        offsets = evaluate_offset(formula.offsets, offset, design._data, design._rows)
        sample = ModelSample.read(
            design, formula, [given, *([] if offsets is None else [offsets]), *needed], by
        )
        y, level = (
            two_level_outcome(given, sample.rows)
            if isinstance(given, Categories)
            else (given, None)
        )
        response.check_range(y, sample.rows)
        return GlmProblem(sample, response, y, offsets, level)

    def title(self, kind: str) -> str:
        level = (
            ""
            if self.modelled_level is None
            else f", modelling {self.y.name}={self.modelled_level}"
        )
        return f"{kind} ({self.response}): {self.sample.formula.text.strip()}{level}"

    def outcome(self, rows: Rows) -> Outcome:
        return Outcome(self.y, self.offset, self.response, rows)

    def solve(self, layout: Layout, rows: Rows, weights: FitWeights) -> FittedGlm:
        return self.solve_with(layout, self.outcome(rows), weights)

    def solve_with(self, layout: Layout, outcome: Outcome, weights: FitWeights) -> FittedGlm:
        terms = layout.bind(self.sample.values)
        return replace(
            FittedGlm.solve(self.sample.design, layout, terms, outcome, weights), offset=self.offset
        )


def _read_outcome(design: BaseDesign, variable: Variable) -> pl.Series | Categories:
    if variable.wrapper not in (None, "C"):
        raise SurveyError(f"{variable.text} cannot be an outcome. Move it to the right side.")
    series = evaluate_variable(variable, design._data, design._rows)
    if variable.wrapper == "C" or (is_categorical(series) and series.dtype != pl.Boolean):
        if variable.options:
            raise SurveyError(
                f"The outcome {variable.text} takes no ref=. Write the level to model as a "
                f"condition, as in I({variable.name} == ...)."
            )
        return Categories.of(series)
    return numeric(series, "the outcome")
