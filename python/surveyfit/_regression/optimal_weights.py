"""Kim and Skinner's (2013) optimal weights: smoothed weights d times q = v(μ) / E(d e² | x).

With d = floor + exp(a + by), the expectation has a closed form in each family.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from surveyfit._data.batches import plain
from surveyfit._data.rows import in_all_rows, take
from surveyfit._data.terms import KernelMatrix
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._errors import SurveyError
from surveyfit._regression.weight_model import WeightTerms
from surveyfit._types import Floats

OPTIMAL_FAMILIES = ("gaussian", "binomial", "poisson")
_MOST_ROUNDS = 200
_UNDAMPED_ROUNDS = 8
# In log q. A change in q moves a coefficient by about that many standard errors.
_TOLERANCE = 1e-6
# A level with one row has a residual of zero, and must not get an infinite weight.
_LEAST_SQUARE = 1e-6


def fit_optimally(
    solve: Callable[[FitWeights], GroupFit], terms: WeightTerms, unit: FitWeights, variance: str
) -> GroupFit:
    """Equation 32. Estimating q adds no variance under the model, so replicates share one q."""
    auxiliary, rows = terms.auxiliary, terms.auxiliary.rows
    auxiliary.require_linear_in_outcome(terms.with_outcome, "The weight model for optimal weights")
    expected = terms.given_outcome(unit)
    smoothed, solution = expected.applied(unit, 1), expected.model.solution
    at_zero, at_one = (
        KernelMatrix(columns).combination(solution.transform @ solution.working, rows)
        for columns in auxiliary.at_outcomes(expected.model, pl.Series([0.0, 1.0]))
    )
    log_q, weights = np.zeros(len(at_zero)), smoothed.main_only()
    for done in range(_MOST_ROUNDS):
        model = solve(weights).loaded
        variances = _variances(model, plain(smoothed.values), variance == "fitted")
        with np.errstate(over="ignore"):
            inverse_q = _inverse_q(model, variances, terms.floor, at_zero, at_one - at_zero)
            change = -np.log(inverse_q) - log_q
        if not np.isfinite(change).all():
            break
        log_q += change if done < _UNDAMPED_ROUNDS else change / 2
        q = in_all_rows(np.exp(log_q), rows, auxiliary.sample.data.height)
        if change.std() < _TOLERANCE:
            return solve(smoothed.times(q))
        weights = smoothed.main_only().times(q)
    raise SurveyError(
        "The optimal weights did not settle. Simplify the weight model, or use "
        "weighting='smoothed_stabilized', which is close to them when the variance is constant."
    )


def _variances(model: LoadedFit, smoothed: Floats, fitted: bool) -> Floats | float:
    if model.family != "gaussian":
        return 1.0
    squares = model.row_values("response") ** 2
    mean = float(np.average(squares, weights=take(smoothed, model.rows))) or 1.0
    if not fitted:
        return mean
    positive = in_all_rows(squares + _LEAST_SQUARE * mean, model.rows, len(smoothed))
    outcome, terms = Outcome(Response("gamma", "log"), [positive]), model.terms.with_intercept()
    return GroupFit.of(
        model.sample, model.layout, terms, outcome, FitWeights(smoothed, None)
    ).row_values("mean")


def _inverse_q(
    model: LoadedFit, variances: Floats | float, floor: float, a: Floats, b: Floats
) -> Floats:
    family, means = model.family, model.row_values("mean")
    if family == "binomial":
        return floor + np.exp(a + b) * (1 - means) + np.exp(a) * means
    if family == "poisson":
        rise = np.expm1(b)
        return floor + np.exp(a + means * rise) * (1 + rise + means * rise**2)
    spread = b**2 * variances
    return variances * (floor + (1 + spread) * np.exp(a + b * means + spread / 2))
