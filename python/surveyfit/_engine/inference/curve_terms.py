"""The terms of one variable, at chosen values of it and averaged over everything else.

Each of their columns is a factor f(x) times a factor g(row). For `ns(age, 3):sex`, f is a spline's
column and g is a sex's indicator. So one pass, for the means of g, serves all the points. A
variable such as `I(age * bmi)` does not split. Then each point has its own g, and f picks it.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.coding import MISSING, Categories
from surveyfit._data.measures import ONE
from surveyfit._data.rows import take
from surveyfit._data.terms import KernelMatrix, KernelTerm, KernelTerms
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import side_by_side
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._engine.inference.averages import with_sampled_rows, with_totals
from surveyfit._engine.inference.predictions import evaluate_like, require_seen_levels
from surveyfit._engine.inference.scenarios import Scenario, refuse_undefined
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.statistics.totals import divide
from surveyfit._formula.layout import Layout
from surveyfit._formula.variables import Variable
from surveyfit._types import Floats, Integers

# Relative to the largest change along the curve, a bend that is only rounding.
_NO_BEND = 1e-9


@dataclass(frozen=True)
class CurveTerms:
    fit: LoadedFit
    f: Floats
    """By point and product."""
    g: list[_core.ScoreBlock]
    """The last is a column of ones."""
    g_of_product: Integers
    column_of_product: Integers
    varies_by_row: bool

    @staticmethod
    def of(fit: LoadedFit, observed: Scenario, points: pl.Series) -> "CurveTerms":
        users = [v for v in fit.layout.formula.predictors if points.name in v.columns]
        if all(set(v.columns) == {points.name} for v in users):
            own, other, products = _split(fit.layout, users, users)
            f = _at_points(fit.layout, observed, users, own, points)[:, products[0]]
            bound, places, columns = [fit.terms], products[1], products[2]
        else:
            _, other, products = _split(fit.layout, users, [])
            scenarios = observed.at_each(points.to_frame(), fit)
            bound = [scenario.terms(fit) for scenario in scenarios]
            f = np.repeat(np.eye(len(points)), products.shape[1], axis=1)
            width = sum(len(term.coefficients) for term in other)
            places = np.add.outer(width * np.arange(len(points)), products[1]).ravel()
            columns = np.tile(products[2], len(points))
        rows, weights = fit.rows, fit.sample.weights
        g = [_core.term_scores(KernelMatrix(replace(t, terms=other)), rows, weights) for t in bound]
        g.append(_core.group_scores(None, [ONE], None, rows, weights))
        varies = any(term.numbers or term.factors for term in other)
        return CurveTerms(fit, f, g, places, columns, varies)

    def block(self, labels: list[pl.Series], contrasts: Floats) -> GroupEstimates:
        """Combinations of the linear predictor at the points, whose coefficients sum to zero.

        A multinomial model has them for each outcome in turn.
        """
        fit, f, totals = self.fit, contrasts @ self.f, self._totals()
        columns, maps = self._mean_columns(f, totals), self._predictor_maps()
        gradient = (columns @ maps).reshape(-1, fit.solution.rank)
        undefined = np.tile(fit.solution.breaks_aliasing(columns), len(maps))
        fixed = fit.combine(labels, gradient, undefined=undefined)
        if not self.varies_by_row:
            return fixed
        coefficients = (maps @ fit.solution.working)[:, self.column_of_product]
        slopes = np.zeros((len(gradient), len(totals)))
        np.add.at(slopes.T, self.g_of_product, np.concatenate(f * coefficients[:, None]).T)
        slopes[:, -1] = -gradient @ fit.solution.working
        linearise = partial(with_totals, fit, gradient, self.g, slopes / totals[-1])
        return with_sampled_rows(fit, fixed, gradient, linearise, partial(self._by_replicate, f))

    def bends(self, points: Floats) -> Floats:
        """Independent contrasts that are all zero just when the curve is a straight line."""
        columns = self._mean_columns(self.f, self._totals())
        changes = (columns - columns.mean(axis=0)) @ self._predictor_maps()[0]
        changes /= self.fit.solution.working_scales
        line = np.linalg.qr(np.vander(points - points.mean(), 2)).Q
        off_line = np.eye(len(points)) - line @ line.T
        vectors, sizes, _ = np.linalg.svd(off_line @ changes, full_matrices=False)
        return vectors[:, sizes > _NO_BEND * np.linalg.norm(changes)].T @ off_line

    def _totals(self) -> Floats:
        return np.concatenate([_core.cell_totals([each])[0] for each in self.g])

    def _mean_columns(self, f: Floats, totals: Floats) -> Floats:
        columns = np.zeros((len(f), len(self.fit.layout.labels)))
        np.add.at(columns.T, self.column_of_product, (f * totals[self.g_of_product] / totals[-1]).T)
        return columns

    def _predictor_maps(self) -> Floats:
        """An ordinal model's predictors are each a threshold minus the same xβ."""
        maps = self.fit.solution.predictor_map
        return -maps[:1] if self.fit.mapping.kind == "ordinal" else maps

    def _by_replicate(self, f: Floats, replicates: Replicates) -> Floats:
        refits = self.fit.solution.found.refits
        assert refits is not None
        totals = replicates.totals(side_by_side(self.g))
        means = divide(totals[:, self.g_of_product], totals[:, -1:])
        coefficients = self._predictor_maps()[:, self.column_of_product] @ refits.coefficients.T
        return np.concatenate(f @ (coefficients * means.T)).T


def _split(
    layout: Layout, users: Collection[Variable], in_f: Collection[Variable]
) -> tuple[tuple[KernelTerm, ...], tuple[KernelTerm, ...], Integers]:
    """The terms with any of the `users`, as terms of f and of g.

    Those of f count their numbers and factors among `in_f` alone.
    The array has a column for each product: its place in f, in g and in the model.
    """
    factors, numbers = list(layout.levels), layout.numbers()
    levels = [len(each) for each in layout.levels.values()]
    sides: tuple[list[KernelTerm], list[KernelTerm]] = [], []
    products = [np.empty((3, 0), np.int64)]
    for term in layout.terms:
        variables = [*(numbers[k] for k in term.numbers), *(factors[k] for k in term.factors)]
        if not any(each in users for each in variables):
            continue
        cells, places = np.flatnonzero(term.coefficients >= 0), []
        for terms, is_f in zip(sides, (True, False), strict=True):
            start = sum(len(each.coefficients) for each in terms)
            place, stride, whole_stride, own = np.full(len(cells), start), 1, 1, []
            for k in term.factors:
                if (factors[k] in in_f) == is_f:
                    place += cells // whole_stride % levels[k] * stride
                    stride *= levels[k]
                    own.append(k)
                whole_stride *= levels[k]
            own_numbers = [k for k in term.numbers if (numbers[k] in in_f) == is_f]
            if is_f:
                own_numbers = [sum(v in in_f for v in numbers[:k]) for k in own_numbers]
                own = [sum(v in in_f for v in factors[:k]) for k in own]
            terms.append(KernelTerm(own_numbers, own, start + np.arange(stride)))
            places.append(place)
        products.append(np.array([*places, term.coefficients[cells]]))
    return tuple(sides[0]), tuple(sides[1]), np.hstack(products)


def _at_points(
    layout: Layout,
    observed: Scenario,
    users: list[Variable],
    terms: tuple[KernelTerm, ...],
    points: pl.Series,
) -> Floats:
    """The terms of f, written out."""
    frame, count = points.to_frame(), len(points)
    values = {v: evaluate_like(observed.values, v, frame, count) for v in users}
    for variable, value in values.items():
        if isinstance(value, pl.Series):
            undefined = ~np.isfinite(take(value, count))
        else:
            assert isinstance(value, Categories)
            undefined = plain(value.codes.values) == MISSING
        if undefined.any():
            refuse_undefined(variable.text, [points.filter(undefined)])
    require_seen_levels(layout, values, count)
    return KernelMatrix(KernelTerms(*layout.columns_of(users, values), terms)).dense(count)
