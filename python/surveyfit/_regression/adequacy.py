"""How well a GLM fits: R², and Archer and Lemeshow's (2006) test."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import plain
from surveyfit._data.coding import Codes
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import in_all_rows, take, zeros_and_ones
from surveyfit._data.terms import KernelTerms
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known
from surveyfit._engine.group_estimates import covariance_of
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._engine.models.solver import solve
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._errors import SurveyError
from surveyfit._results.tests import TestResult, wald_test
from surveyfit._types import Floats

MOST_RISK_GROUPS = 1_000
R_SQUARED_COLUMNS = ("r_squared", "cox_snell", "nagelkerke")


def r_squared(fit: GroupFit) -> tuple[float, float, float]:
    """NaN if the outcome is constant."""
    outcome = replace(fit.outcome, likelihood=fit.response)
    values = _kernels.column_range(outcome.columns[0], fit.sample.weighted)
    if values.min == values.max and not outcome.offsets:
        return np.nan, np.nan, np.nan
    intercept = KernelTerms([], [], ()).with_intercept()
    subject = "The model with only an intercept"
    null = solve(subject, intercept, outcome, fit.rows, fit.weights.values).found.deviance or np.nan
    deviance, weight = fit.glm_deviance, fit.mean_weight * fit.size
    if fit.family not in ("binomial", "poisson"):
        return 1 - deviance / null, np.nan, np.nan
    cox_snell = -np.expm1((deviance - null) / weight)
    return 1 - deviance / null, cox_snell, cox_snell / -np.expm1(-null / weight)


def archer_lemeshow(fit: LoadedFit, groups: int) -> TestResult:
    if fit.family != "binomial":
        raise SurveyError(
            f"goodness_of_fit tests a binomial model, and this is a {fit.outcome.likelihood.kind}. "
            "Use sf.plot.residuals, or test added terms."
        )
    rows, weights, height = fit.rows, fit.sample.weights, fit.sample.data.height
    remedy = "The test needs a row for each trial."
    y = zeros_and_ones(pl.Series(plain(fit.outcome.columns[0])), rows, "the outcome", remedy)
    fitted = fit.fitted("mean")
    codes = _risk_groups(fit, fitted, groups)
    count, df = codes.count, fit.domain.degrees_of_freedom().item()
    left = df - count + 2
    if count < 2:
        return TestResult.unknown("The fitted probabilities make only one group", 0, left)
    if count > df:
        reason = f"There are {count} groups, and only {df:g} degrees of freedom (lower groups=)"
        return TestResult.unknown(reason, count - 1)
    if fit.is_unmeasured:
        return TestResult.unknown("There are too few rows or PSUs", count - 1, left)
    residuals = Measure("value", in_all_rows(y - fitted, rows, height))
    scores = _core.group_scores(codes, [residuals, ONE], None, rows, weights)
    sums, sizes = _core.cell_totals([scores]).reshape(count, 2).T
    means = sums / sizes
    if np.abs(means).max() < ROUNDING:
        return TestResult.unknown("The model fits every group by construction", count - 1, left)

    def linearised() -> Known:
        slopes = np.column_stack([np.ones(count), -means]) / sizes[:, None]
        jacobian = (np.eye(count)[:, :, None] * slopes).reshape(count, -1)
        return Known(covariance_of(([scores], jacobian), fit.domain))

    def replicated(replicates: Replicates) -> Floats:
        totals = replicates.totals([scores])
        return divide(totals[:, ::2], totals[:, 1::2])

    uncertainty = uncertainty_of(
        means, fit.sample.replicates, linearised=linearised, replicated=replicated
    )
    form = wald_test(means, uncertainty.covariance(), np.inf).statistic * count
    if np.isnan(form):
        reason = "The groups' mean residuals have a singular covariance (lower groups=)"
        return TestResult.unknown(reason, count - 1, left)
    # Stata's statistic, which tends to W/g as the degrees of freedom grow.
    return TestResult.f(form * (1 - (count - 2) / df) / count, count - 1, left)


def _risk_groups(fit: LoadedFit, fitted: Floats, groups: int) -> Codes:
    """Cut at weighted quantiles of the fitted probabilities, leaving out empty groups."""
    weights = take(fit.sample.weights, fit.rows)
    steps = _core.distributions(fitted, weights, len(fitted), None)
    [cuts] = _core.invert_distributions(steps, np.arange(1, groups)[None] / groups, "lower")
    # A row with weight only in replicates may lie above all the others, and joins the last group.
    cuts = np.unique(cuts[cuts < fitted[weights != 0].max()])
    places = in_all_rows(
        np.searchsorted(cuts, fitted).astype(float), fit.rows, fit.sample.data.height
    )
    return Codes(places.astype(np.uint32), len(cuts) + 1, np.empty(0, np.uint32))
