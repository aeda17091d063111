"""Generalised linear models."""

from functools import partial

from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.models.families import Family, Link, Response
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._errors import Notes
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._regression.negative_binomial import fit_with_theta
from surveyfit._regression.reweighting import Weighting, WeightingName
from surveyfit._regression.weight_model import WeightModel
from surveyfit._types import Column


def glm(
    design: BaseDesign,
    formula: str,
    *,
    family: Family = "gaussian",
    link: Link | None = None,
    offset: Column | None = None,
    by: By = None,
    theta: float | None = None,
    weighting: WeightingName = "design",
    weight_model: WeightModel | None = None,
    df_method: DfMethod = "design",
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
    sample, notes = AnalysisRows.of(design), Notes()
    options = FitOptions.of(sample, df_method, superpopulation, offset)
    response = Response.of(family, link, theta, can_estimate_theta=weighting == "design")
    chosen = Weighting.of(weighting, weight_model, family, superpopulation)

    model = GlmModel.read(
        chosen.prepared(sample, notes), formula, response, offset, by, takes_offset=True
    )
    if family == "negative_binomial" and theta is None:
        fits = GroupFits.solve(model, options, notes, partial(fit_with_theta, model))
    else:
        fits = GroupFits.solve(model, options, notes, chosen.fitter(model, model.y, notes))
    fit = GlmFit(fits, fits.coefficients(), model.title("Survey GLM"), notes, chosen.facts(fits))
    return fit._with(_has_design_weights=weighting == "design")
