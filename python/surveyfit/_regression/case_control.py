"""Logistic regression for case-control samples (Chambers and Skinner, 2003, chapter 8)."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from surveyfit._arguments import one_of, probability
from surveyfit._data.batches import plain
from surveyfit._data.groups import By
from surveyfit._data.rows import in_all_rows, take, zeros_and_ones
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.models.families import LOGISTIC
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._regression.glm_fit import GlmFit

Method = Literal["design", "rescaled", "unweighted"]

# Files often give weights to three or four digits.
_ROUNDED_WEIGHTS = 1e-3


def case_control(
    design: BaseDesign,
    formula: str,
    *,
    method: Method = "rescaled",
    case_share: float | None = None,
    by: By = None,
    df_method: DfMethod = "design",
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
    one_of("method", method, get_args(Method))
    if case_share is not None and method != "rescaled":
        raise SurveyError(f"case_share applies only to method='rescaled', not {method!r}.")
    estimator = f"case-control, {method}" + ("" if case_share is None else f" to {case_share}")
    sample, notes = LoadedRows.of(design), Notes()
    options = replace(FitOptions.of(sample, df_method), estimator=estimator)
    if method != "design":
        # These estimate a model's odds ratios, which taking every case does not pin down.
        sample = sample.about_model(notes)
    model = GlmModel.read(sample, formula, LOGISTIC, None, by)

    def fit(layout: Layout, group: AnalysisRows) -> GroupFit:
        rows, height = group.loaded.rows, group.data.height
        y = zeros_and_ones(plain(model.y), rows, "the outcome", "Code cases 1 and controls 0.")
        weights = take(group.weights, rows)
        kinds = y.astype(np.int64)
        counts, totals = np.bincount(kinds, weights != 0, 2), np.bincount(kinds, weights, 2)
        if not (totals > 0).all():
            raise SurveyError(
                f"{model.y.name!r} has no {'cases' if totals[0] > 0 else 'controls'}."
            )
        if method == "design":
            return model.fit(layout, group)
        share = counts[1] / counts.sum()
        if case_share is not None:
            share = probability("case_share", case_share)
        scales = np.array([1 - share, share]) * counts.sum() / totals
        factors = scales[kinds]
        fit_weights = FitWeights.of(group).times(in_all_rows(factors, rows, height))
        if method == "unweighted":
            if not np.allclose(weights * factors, weights != 0, rtol=_ROUNDED_WEIGHTS):
                notes.warn(
                    "The weights vary among cases or among controls, so the unweighted fit is "
                    "biased unless the model includes what they depend on. Use method='rescaled'."
                )
            fit_weights, group = FitWeights.unit(group), group.at(group.weighted)
        offset = np.full(height, np.log(scales[1] / scales[0]))
        return model.fit(
            layout, group, fit_weights, replace(model.outcome(group), offsets=[offset])
        )

    fits = GroupFits.solve(model, options, notes, fit)
    return GlmFit(fits, fits.coefficients(), model.title(f"Case-control fit, {method}"), notes)
