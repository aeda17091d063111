"""Means of a fit's predictions over its rows, with the error of both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.measures import ONE
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known, side_by_side
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation, covariance_of
from surveyfit._engine.inference.counterfactuals import Counterfactual
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._types import Flags, Floats, Rows

# A level that separates has a mean on the edge of its range, which nothing moves by even this.
_UNMOVED = 1e-9


@dataclass(frozen=True)
class Averages:
    """A margin for each group of rows, way of changing them, and mean of the model, in turn."""

    fit: LoadedFit
    cases: Sequence[Counterfactual]
    groups: Sequence[Rows]

    def block(self, labels: pl.DataFrame, sampled: bool) -> GroupEstimates:
        """`labels` has a row for each group and way, unless it has no columns."""
        fit, solution = self.fit, self.fit.solution
        sizes = np.array([_core.column_range(fit.sample.weights, r).sum for r in self.groups])
        sizes = np.repeat(sizes, self._each)
        estimates, gradient, undefined = self.sums(sizes)
        if len(solution.found.flat_directions):
            undefined |= np.abs(gradient / solution.working_scales).max(axis=1) < _UNMOVED
        label, mean = np.divmod(np.arange(len(estimates)), fit.mapping.means)
        keys = [each.gather(label) for each in labels]
        keys += [each.gather(mean) for each in fit.outcome.likelihood.mean_labels()]
        fixed = fit.combine(keys, gradient, undefined=undefined).moved_to(estimates)
        if not sampled:
            return fixed
        linearise = partial(self._linearise, gradient, np.nan_to_num(estimates), sizes)
        return with_sampled_rows(fit, fixed, gradient, linearise, self._by_replicate)

    def sums(self, divisors: Floats) -> tuple[Floats, Floats, Flags]:
        """The weighted sums of the predictions over some divisors, their gradients by the working
        coefficients, and which of them are undefined."""
        solution, parts = self.fit.solution, [self._totals(rows) for rows in self.groups]
        totals, slopes = (np.concatenate(each) for each in zip(*parts, strict=True))
        sums, slopes = divide(totals, divisors), divide(slopes, divisors[:, None, None])
        undefined = ~np.isfinite(sums) | solution.breaks_aliasing(np.nan_to_num(slopes)).any(axis=1)
        slopes = np.where(undefined[:, None, None], 0.0, slopes)
        return sums, np.tensordot(slopes, solution.predictor_map, 2), undefined

    def terms(self) -> list[_core.ScoreBlock]:
        """Each row's weighted predictions."""
        fit, coefficients = self.fit, self._coefficients
        kernels = [case.kernel(fit, case.picked(coefficients)) for case in self.cases]
        return [each.scores(rows, fit.sample.weights) for rows in self.groups for each in kernels]

    def replicate_totals(self, replicates: Replicates) -> Floats:
        """Of the predictions, at each replicate's own coefficients."""
        fit, refits = self.fit, self.fit.solution.found.refits
        assert refits is not None
        coefficients = np.einsum("kpw,rw->rkp", fit.solution.predictor_map, refits.coefficients)
        kernels = [c.kernel(fit, own) for c in self.cases for own in c.picked(coefficients)]
        chosen = range(replicates.count)
        return np.hstack(
            [k.replicate_totals(r, replicates, chosen) for r in self.groups for k in kernels]
        )

    @property
    def _each(self) -> int:
        """The margins of one group."""
        return sum(len(case.columns) for case in self.cases) * self.fit.mapping.means

    @property
    def _coefficients(self) -> Floats:
        return self.fit.solution.predictor_map @ self.fit.solution.working

    def _totals(self, rows: Rows) -> tuple[Floats, Floats]:
        """With their slopes by each linear predictor's coefficients."""
        fit, coefficients, totals, slopes = self.fit, self._coefficients, [], []
        for case in self.cases:
            found = case.kernel(fit, case.picked(coefficients)).totals(rows, fit.sample.weights)
            totals.append(found.means.ravel())
            for orders, by_order in zip(case.columns, found.slopes, strict=True):
                # Columns that stand for nothing all land in one spare place, the last.
                way = np.zeros((fit.mapping.means, len(coefficients), coefficients.shape[1] + 1))
                for columns, own in zip(orders, np.split(by_order, len(orders), 1), strict=True):
                    np.add.at(way.T, columns, own.T)
                slopes.append(way[..., :-1])
        return np.concatenate(totals), np.concatenate(slopes)

    def _sizes(self) -> list[_core.ScoreBlock]:
        weights = self.fit.sample.weights
        return [_core.group_scores(None, [ONE], None, rows, weights) for rows in self.groups]

    def _linearise(self, gradient: Floats, estimates: Floats, sizes: Floats) -> Linearisation:
        """The coefficients' influence, plus each row's own prediction less the margin."""
        in_group = np.repeat(np.eye(len(self.groups)), self._each, axis=0)
        slopes = np.hstack([np.eye(len(estimates)), -estimates[:, None] * in_group])
        score_blocks = [*self.terms(), *self._sizes()]
        return with_totals(self.fit, gradient, score_blocks, slopes / sizes[:, None])

    def _by_replicate(self, replicates: Replicates) -> Floats:
        sizes = replicates.totals(side_by_side(self._sizes()))
        return divide(self.replicate_totals(replicates), np.repeat(sizes, self._each, axis=1))


def with_totals(
    fit: LoadedFit, gradient: Floats, score_blocks: Sequence[_core.ScoreBlock], slopes: Floats
) -> Linearisation:
    """Of estimates that depend on the working coefficients, and on some totals besides."""
    own, jacobian = fit.linearise(gradient)
    others = [each.shifted(jacobian.shape[1]) for each in side_by_side(score_blocks)]
    return [*own, *others], np.hstack([jacobian, slopes])


def with_sampled_rows(
    fit: LoadedFit,
    fixed: GroupEstimates,
    gradient: Floats,
    linearise: Callable[[], Linearisation],
    by_replicate: Callable[[Replicates], Floats],
) -> GroupEstimates:
    """`fixed` counts only the coefficients' error. The two routes count the rows' too."""

    def replicated(replicates: Replicates) -> Floats:
        lost = np.isnan(fit.solution.replicate_values(gradient, np.ones(len(gradient))))
        return np.where(lost | np.isnan(fixed.estimates), np.nan, by_replicate(replicates))

    uncertainty = uncertainty_of(
        fixed.estimates,
        fit.sample.replicates,
        linearised=lambda: Known(covariance_of(linearise(), fit.domain)),
        replicated=replicated,
    )
    return replace(fixed, uncertainty=uncertainty, linearise=linearise)
