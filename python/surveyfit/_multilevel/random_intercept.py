"""The pseudo-likelihood of a random intercept model, from each group's sums."""

from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._data.coding import Codes
from surveyfit._data.rows import in_all_rows, indexer, take
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._engine.models.solution import generalised_inverse
from surveyfit._errors import SurveyError
from surveyfit._types import Floats

_RATIOS = np.concatenate([[0.0], np.logspace(-6, 9, 31)])


@dataclass(frozen=True)
class Levels:
    groups: Codes
    weights: Floats
    sizes: Floats
    """Each group's sum of scaled row weights."""


@dataclass(frozen=True)
class _Sums:
    """Of the working columns and then a residual, each times its row's and group's weights."""

    means: Floats
    """By group."""
    with_residual: Floats
    """By group, products about its means."""

    @staticmethod
    def of(model: FittedGlm, levels: Levels, residuals: Floats) -> "_Sums":
        rows, weights = model.rows, take(model.weights.values, model.rows)
        own = levels.groups.values[indexer(rows)]

        def totals(factors: Floats) -> Floats:
            score_block = _core.term_scores(
                model.matrix, rows, in_all_rows(factors, rows, len(model.weights.values))
            )
            return np.column_stack(
                [
                    _core.cell_totals([score_block], levels.groups),
                    np.bincount(own, factors * residuals),
                ]
            )

        means = totals(weights) / (levels.weights * levels.sizes)[:, None]
        return _Sums(means, totals(weights * (residuals - means[own, -1])))


@dataclass(frozen=True)
class RandomIntercept:
    """The coefficients are followed by the groups' variance and the residual one."""

    start: FittedGlm
    levels: Levels
    estimates: Floats
    residuals: Floats
    sums: _Sums
    influence_map: Floats
    """From scores to influence values."""
    influence: Floats
    """Each group's, weighted."""

    def influence_by_row_weight(self) -> Floats:
        """The derivative of its group's influence by the logarithm of each row's scaled weight."""
        (between, variance), rows = self.estimates[-2:], self.start.rows
        own = self.levels.groups.values[indexer(rows)]
        sizes, means = self.levels.sizes[own], self.sums.means[own]
        total = variance + sizes * between
        shrinkage, mean = sizes * between / total, means[:, -1]
        effect = shrinkage * mean
        error = self.residuals - effect
        x = self.start.matrix.dense(rows) - shrinkage[:, None] * means[:, :-1]
        on_between = (2 * sizes * mean * error - variance) / total**2
        on_residual = (
            error**2 / variance - 1 + 2 * effect * error / total
        ) / variance + between / total**2
        scores = np.column_stack([x * (error / variance)[:, None], on_between / 2, on_residual / 2])
        return take(self.start.weights.values, rows)[:, None] * scores @ self.influence_map


def fit_random_intercept(start: FittedGlm, levels: Levels) -> RandomIntercept:
    """`start` ignores the groups."""
    solution, residuals = start.solution, start.row_values("response")
    sums, masses = _Sums.of(start, levels, residuals), levels.weights * levels.sizes
    within = np.pad(
        start.kernel().evaluate(solution.working, start.weights.values, False).information, (0, 1)
    )
    within -= sums.means.T * masses @ sums.means
    within[-1] = within[:, -1] = sums.with_residual.sum(axis=0)
    ratio, change, variance = _maximise(within, sums.means, levels)

    residuals = residuals - start.matrix.combination(change, start.rows)
    sums = _Sums.of(start, levels, residuals)
    scores, information = _derivatives(sums, within[:-1, :-1], levels, ratio * variance, variance)
    if ratio == 0:
        information[-2] = information[:, -2] = 0
    inverse = generalised_inverse(information)
    influence_map = np.hstack([inverse[:, :-2] @ solution.transform.T, inverse[:, -2:]])
    coefficients = solution.coefficients() + solution.transform @ change
    estimates = np.append(coefficients, [ratio * variance, variance])
    return RandomIntercept(
        start, levels, estimates, residuals, sums, influence_map, scores @ influence_map
    )


def _maximise(within: Floats, means: Floats, levels: Levels) -> tuple[float, Floats, float]:
    """The ratio of the variances, the change in the coefficients, and the residual variance."""
    from scipy.optimize import brentq

    masses = levels.weights * levels.sizes

    def profile(ratio: float) -> tuple[Floats, float, float, float]:
        shrunk = masses / (1 + levels.sizes * ratio)
        gram = within + means.T * shrunk @ means
        change = generalised_inverse(gram[:-1, :-1]) @ gram[:-1, -1]
        variance = max((gram[-1, -1] - change @ gram[:-1, -1]) / masses.sum(), 1e-300)
        gaps = means[:, -1] - means[:, :-1] @ change
        slope = (shrunk**2 / levels.weights) @ gaps**2 / variance - shrunk.sum()
        deviance = masses.sum() * np.log(variance) + levels.weights @ np.log1p(levels.sizes * ratio)
        return change, variance, slope, deviance

    slopes = np.array([profile(ratio)[2] for ratio in _RATIOS])
    peaks = [0.0] * bool(slopes[0] <= 0)
    for k in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)):
        peaks.append(
            brentq(lambda ratio: profile(ratio)[2], *_RATIOS[k : k + 2], xtol=1e-300, rtol=1e-13)
        )
    if not peaks or within[-1, -1] <= 0:
        raise SurveyError(
            "The outcome does not vary within groups, given the predictors. Analyse one row of "
            "each."
        )
    ratio = min(peaks, key=lambda each: profile(each)[3])
    return ratio, *profile(ratio)[:2]


def _derivatives(
    sums: _Sums, within: Floats, levels: Levels, between: float, variance: float
) -> tuple[Floats, Floats]:
    """Each group's scores, and the observed information, for coefficients and variances."""
    weights, sizes, x, gaps = levels.weights, levels.sizes, sums.means[:, :-1], sums.means[:, -1]
    products, squares = sums.with_residual[:, :-1], sums.with_residual[:, -1]
    # A group's mean enters through one variance, which moves with the two in these proportions.
    total, shares = variance + sizes * between, np.column_stack([sizes, np.ones(len(sizes))])
    standardised, freedom = sizes * gaps**2 / total, weights * (sizes - 1)
    on_variances = shares * (weights * (standardised - 1) / (2 * total))[:, None]
    on_variances[:, 1] += (squares / variance - freedom) / (2 * variance)
    scores = np.hstack(
        [products / variance + x * (weights * sizes * gaps / total)[:, None], on_variances]
    )

    fixed = within / variance + x.T * (weights * sizes / total) @ x
    cross = x.T * (weights * sizes * gaps / total**2) @ shares
    cross[:, 1] += products.sum(axis=0) / variance**2
    random = shares.T * (weights * (standardised - 0.5) / total**2) @ shares
    random[1, 1] += (squares / variance - freedom / 2).sum() / variance**2
    return scores, np.block([[fixed, cross], [cross.T, random]])
