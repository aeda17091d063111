"""The fitted rows with a variable changed, as the kernel of margins takes them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.terms import KernelFactor, KernelMatrix, KernelTerm, KernelTerms
from surveyfit._engine.inference.predictions import evaluate_like, require_seen_levels
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.model import Model
from surveyfit._engine.models.solution import NO_COLUMN
from surveyfit._formula.values import evaluate_offset
from surveyfit._formula.variables import Variable
from surveyfit._types import Column, Floats, Integers, Numbers


@dataclass(frozen=True)
class Counterfactual:
    """One way of changing the variable, or several."""

    terms: KernelTerms
    columns: Integers
    """By way, order and column of `terms`, the model's column that it stands for, if any. The
    first order makes the linear predictors. A second makes their derivatives, for a slope."""
    offset: Numbers | None
    first: int = 0
    """The margin that the first way adds to."""
    offset_slope: Numbers | None = None

    def kernel(self, fit: LoadedFit, coefficients: Floats) -> _core.Scenarios:
        """`coefficients` are by scenario, and then as `picked` gives them for one way."""
        offsets = [self.offset, self.offset_slope]
        return _core.Scenarios(KernelMatrix(self.terms), fit.mapping, offsets, coefficients)

    def picked(self, coefficients: Floats) -> Floats:
        """From coefficients that end with axes for the predictors and the model's columns, to
        those for each way's own columns, with the predictors of each order in turn."""
        picked = np.where(self.columns == NO_COLUMN, 0.0, coefficients[..., self.columns])
        by_way = np.moveaxis(picked, [-3, -2], [0, -3])
        return by_way.reshape(*by_way.shape[:-3], -1, by_way.shape[-1])


def with_column(
    fit: LoadedFit, model: Model, offset: Column | None, column: pl.Series, first: int
) -> Counterfactual:
    """Every term and offset that uses the column is computed again."""
    frame, rows = model.sample.loaded.data.with_columns(column), fit.rows
    users = [each for each in model.formula.predictors if column.name in each.columns]
    values = model.values | {v: evaluate_like(model.values, v, frame, rows) for v in users}
    require_seen_levels(fit.layout, values, rows)
    return Counterfactual(
        fit.layout.bind(values),
        np.arange(len(fit.layout.labels))[None, None],
        plain(evaluate_offset(model.formula.offsets, offset, frame, rows)),
        first,
    )


def at_each_level(fit: LoadedFit, variable: Variable, places: Integers) -> Counterfactual:
    """With the factor collapsed to one level, each of its levels is a choice of coefficients."""
    index, factors = list(fit.layout.levels).index(variable), list(fit.terms.factors)
    terms, columns, width = [], [], 0
    for term in fit.terms.terms:
        cells = np.tile(term.coefficients, (len(places), 1))
        if index in term.factors:
            grid = term.coefficients.reshape([factors[f].levels for f in reversed(term.factors)])
            by_level = np.moveaxis(grid, len(term.factors) - 1 - term.factors.index(index), 0)
            cells = by_level.reshape(len(by_level), -1)[places]
        terms.append(KernelTerm(term.numbers, term.factors, width + np.arange(cells.shape[1])))
        columns.append(cells)
        width += cells.shape[1]
    codes = factors[index].codes
    factors[index] = KernelFactor(codes, np.zeros(codes.count, np.uint32), 1)
    return Counterfactual(
        KernelTerms(fit.terms.numbers, factors, tuple(terms)),
        np.hstack(columns)[:, None],
        fit.offset,
    )
