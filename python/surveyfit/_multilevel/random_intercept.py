"""The pseudo-likelihood of a random intercept model, from each group's sums."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.coding import Codes
from surveyfit._data.measures import Measure
from surveyfit._data.rows import in_all_rows
from surveyfit._data.terms import KernelFactor, KernelTerms
from surveyfit._engine.models.families import LINEAR
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.solution import generalised_inverse
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Numbers, Rows

# The ratios of the variances between which peaks of the likelihood are sought.
_RATIOS = np.concatenate([[0.0], np.logspace(-6, 9, 31)])


@dataclass(frozen=True)
class Nesting:
    """Other rows than `rows` have some group's code too."""

    codes: Codes
    rows: Rows

    def totals(self, measure: Measure, weights: Numbers) -> Floats:
        scores = _core.group_scores(self.codes, [measure], None, self.rows, weights)
        return _core.cell_totals([scores])[0]

    def in_each_row(self, by_group: Floats | pl.Series) -> pl.Series:
        return pl.Series(by_group)[plain(self.codes.values)]

    @property
    def indicators(self) -> KernelTerms:
        return KernelTerms.side_by_side([KernelFactor(self.codes, None, self.codes.count)])


@dataclass(frozen=True)
class Levels:
    groups: Nesting
    weights: Floats
    sizes: Floats
    """Each group's sum of scaled row weights."""


@dataclass(frozen=True)
class _Sums:
    """Of the working columns and then a residual, each times its row's and group's weights."""

    residuals: pl.Series
    means: Floats
    """By group."""
    with_residual: Floats
    """By group, products about its means."""

    @staticmethod
    def of(model: LoadedFit, levels: Levels, column_means: Floats, working: Floats) -> "_Sums":
        groups, weights = levels.groups, plain(model.weights.values)
        in_rows = model.passes.row_values(working, LINEAR, "response")
        residuals = pl.Series(in_all_rows(in_rows, groups.rows, len(weights)))
        means = groups.totals(Measure("value", residuals), weights) / (
            levels.weights * levels.sizes
        )
        weighted = (residuals - groups.in_each_row(means)) * pl.Series(weights)
        squares = groups.totals(Measure("deviation", residuals, means), weighted)
        with_residual = np.column_stack([_column_totals(model, groups, weighted), squares])
        return _Sums(residuals, np.column_stack([column_means, means]), with_residual)


def _column_totals(model: LoadedFit, groups: Nesting, weights: Numbers) -> Floats:
    return _core.cell_totals([_core.term_scores(model.matrix, groups.rows, weights)], groups.codes)


@dataclass(frozen=True)
class RandomIntercept:
    """The coefficients are followed by the groups' variance and the residual one."""

    start: LoadedFit
    levels: Levels
    estimates: Floats
    sums: _Sums
    influence_map: Floats
    """From scores to influence values."""
    influence: Floats
    """Each group's, weighted."""

    def influence_by_row_weight(self) -> tuple[list[tuple[KernelTerms, Floats]], Floats]:
        """The derivative of its group's influence by the logarithm of each row's scaled weight,
        for `KernelMatrix.sum_of`, and the groups' totals of that.

        With variances b between groups and v within, a group of size n has t = v + nb, means x̄ and
        r̄ of the columns and residuals, and the predicted effect u = r̄nb/t. With e = r - u, a row
        adds its weight times

            e(x - x̄nb/t)/v                   to the score for the coefficients,
            enr̄/t² - v/2t²                   to that for b, and
            eu/tv + b/2t² - 1/2v + e²/2v²    to that for v.
        """
        (between, variance), groups = self.estimates[-2:], self.levels.groups
        sizes, x, mean = self.levels.sizes, self.sums.means[:, :-1], self.sums.means[:, -1]
        masses, total = self.levels.weights * sizes, variance + sizes * between
        shrinkage = sizes * between / total
        effect = shrinkage * mean
        on_error = np.column_stack(
            [-x * shrinkage[:, None] / variance, sizes * mean / total**2, effect / total / variance]
        )
        constant = np.column_stack([-variance / total**2, between / total**2 - 1 / variance]) / 2

        error_totals = (masses * (mean - effect))[:, None]
        # The totals of ex and of e², from those about the groups' means.
        products = self.sums.with_residual + error_totals * np.column_stack([x, mean - effect])
        totals = error_totals * on_error
        totals[:, :-2] += products[:, :-1] / variance
        totals[:, -2:] += masses[:, None] * constant
        totals[:, -1] += products[:, -1] / (2 * variance**2)

        weights, mapped = plain(self.start.weights.values), self.influence_map
        errors = self.sums.residuals - groups.in_each_row(effect)
        weighted = errors * pl.Series(weights)
        constants = KernelTerms.side_by_side([groups.in_each_row(each) for each in constant.T])
        from_columns = self.start.solution.transform @ mapped[:-2] / variance
        return [
            (self.start.terms.times(weighted), from_columns),
            (groups.indicators.times(weighted), on_error @ mapped),
            (constants.times(weights), mapped[-2:]),
            (KernelTerms.side_by_side([weighted]).times(errors), mapped[-1:] / (2 * variance**2)),
        ], totals @ mapped


def fit_random_intercept(start: LoadedFit, levels: Levels) -> RandomIntercept:
    """`start` ignores the groups."""
    solution, masses = start.solution, levels.weights * levels.sizes
    column_means = (
        _column_totals(start, levels.groups, plain(start.weights.values)) / masses[:, None]
    )
    sums = _Sums.of(start, levels, column_means, solution.working)
    within = np.pad(start.passes.evaluate(solution.working)[2], (0, 1))
    within -= sums.means.T * masses @ sums.means
    within[-1] = within[:, -1] = sums.with_residual.sum(axis=0)
    ratio, change, variance = _maximise(within, sums.means, levels)

    sums = _Sums.of(start, levels, column_means, solution.working + change)
    scores, information = _derivatives(sums, within[:-1, :-1], levels, ratio * variance, variance)
    if ratio == 0:
        information[-2] = information[:, -2] = 0
    inverse = generalised_inverse(information)
    influence_map = np.hstack([inverse[:, :-2] @ solution.transform.T, inverse[:, -2:]])
    coefficients = solution.coefficients() + solution.transform @ change
    estimates = np.append(coefficients, [ratio * variance, variance])
    return RandomIntercept(start, levels, estimates, sums, influence_map, scores @ influence_map)


def _maximise(within: Floats, means: Floats, levels: Levels) -> tuple[float, Floats, float]:
    """The ratio of the variances, the change in the coefficients, and the residual variance."""
    from scipy.optimize import brentq

    masses = levels.weights * levels.sizes

    @cache
    def profile(ratio: float) -> tuple[Floats, float, float, float]:
        shrunk = masses / (1 + levels.sizes * ratio)
        rooted = means * np.sqrt(shrunk)[:, None]
        gram = within + rooted.T @ rooted
        change = generalised_inverse(gram[:-1, :-1]) @ gram[:-1, -1]
        variance = max((gram[-1, -1] - change @ gram[:-1, -1]) / masses.sum(), 1e-300)
        gaps = means @ np.append(-change, 1)
        slope = (shrunk**2 / levels.weights) @ gaps**2 / variance - shrunk.sum()
        deviance = masses.sum() * np.log(variance) + levels.weights @ np.log1p(levels.sizes * ratio)
        return change, variance, slope, deviance

    slopes = np.array([profile(ratio)[2] for ratio in _RATIOS])
    peaks = [0.0] if slopes[0] <= 0 else []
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
