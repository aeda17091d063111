"""Logistic regression for case-control samples (Chambers and Skinner, 2003, chapter 8)."""

from dataclasses import replace

import numpy as np

from surveyfit._arguments import one_of, probability
from surveyfit._data.batches import in_memory
from surveyfit._data.groups import By
from surveyfit._data.rows import in_all_rows, take, zeros_and_ones
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import FitOptions
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._regression.glm import GlmProblem
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._types import Rows


@in_memory
def case_control(
    design: BaseDesign,
    formula: str,
    *,
    method: str = "rescaled",
    case_share: float | None = None,
    by: By = None,
    df_method: str = "design",
) -> GlmFit:
    """Fit a logistic model to a sample stratified on its outcome.

    An offset undoes each method's change to the odds, so the intercept, predictions and margins
    are the population's.

    Args:
        method: "design" uses the design weights. "rescaled" scales those of cases and controls
            separately. "unweighted" drops them, and needs equal weights among cases and among
            controls.
        case_share: For "rescaled", the cases' share of the weight. By default, of the rows.

    The other arguments are those of `glm`.
    """
    one_of("method", method, ("design", "rescaled", "unweighted"))
    if case_share is not None and method != "rescaled":
        raise SurveyError(f"case_share applies only to method='rescaled', not {method!r}.")
    estimator = f"case-control, {method}" + ("" if case_share is None else f" to {case_share}")
    options = replace(FitOptions.of(design, df_method, False), estimator=estimator)
    notes = Notes()
    if method != "design":
        # These estimate a model's odds ratios, which taking every case does not pin down.
        design = design._about_model(notes)
    problem = GlmProblem.of(design, formula, Response("binomial", "logit"), None, by)

    def solve(layout: Layout, rows: Rows) -> FittedGlm:
        y = zeros_and_ones(problem.y, rows, "the outcome", "Code cases 1 and controls 0.")
        weights, height = take(design._weights, rows), design._data.height
        kinds = y.astype(np.int64)
        counts, totals = np.bincount(kinds, weights != 0, 2), np.bincount(kinds, weights, 2)
        if not (totals > 0).all():
            raise SurveyError(
                f"{problem.y.name!r} has no {'cases' if totals[0] > 0 else 'controls'}."
            )
        if method == "design":
            return problem.solve(layout, rows, FitWeights.of(design))
        share = (
            counts[1] / counts.sum()
            if case_share is None
            else probability("case_share", case_share)
        )
        scales = np.array([1 - share, share]) * counts.sum() / totals
        factors = scales[kinds]
        fit_weights = FitWeights.of(design).times(in_all_rows(factors, rows, height))
        if method == "unweighted":
            if not np.allclose(weights * factors, weights != 0, rtol=1e-3):
                notes.warn(
                    "The weights vary among cases or among controls, so the unweighted fit is "
                    "biased unless the model includes what they depend on. Use method='rescaled'."
                )
            fit_weights, rows = FitWeights.unit(design), design._with_main_weight(rows)
        outcome = replace(
            problem.outcome(rows), offset=np.full(height, np.log(scales[1] / scales[0]))
        )
        return problem.solve_with(layout, outcome, fit_weights)

    models = problem.sample.fit_groups(solve, notes)
    return GlmFit(
        problem.sample, models, options, problem.title(f"Case-control fit, {method}"), notes
    )
