"""The fitted rows with a variable changed, as the kernel of margins takes them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.terms import KernelFactor, KernelMatrix, KernelTerm, KernelTerms
from surveyfit._engine.inference.predictions import evaluate_like, require_seen_levels
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model_rows import ModelSample
from surveyfit._formula.values import evaluate_offset
from surveyfit._formula.variables import Variable
from surveyfit._types import Column, Floats, Integers, Numbers


@dataclass(frozen=True)
class Counterfactual:
    """One way of changing the variable, or several."""

    terms: KernelTerms
    columns: Integers
    """For each way and column of `terms`, the model's column that it stands for, or -1."""
    offset: Numbers | None
    first: int = 0
    """The margin that the first way adds to."""
    factor: Floats | None = None

    def kernel(self, model: GroupFit, coefficients: Floats) -> _core.Scenarios:
        """`coefficients` are by scenario, predictor and column of `terms`."""
        matrix = KernelMatrix(self.terms)
        return _core.Scenarios(matrix, model.mapping, self.offset, self.factor, coefficients)

    def picked(self, by_column: Floats) -> Floats:
        """From an array whose last axis is the model's columns to one by way, first."""
        return np.moveaxis(np.where(self.columns >= 0, by_column[..., self.columns], 0.0), -2, 0)


def with_column(
    model: GroupFit, sample: ModelSample, offset: Column | None, column: pl.Series, first: int
) -> Counterfactual:
    """Every term and offset that uses the column is computed again."""
    frame, rows = sample.design._data.with_columns(column), model.rows
    users = [each for each in sample.formula.predictors if column.name in each.columns]
    values = sample.values | {v: evaluate_like(sample.values, v, frame, rows) for v in users}
    require_seen_levels(model.layout, values, rows)
    return Counterfactual(
        model.layout.bind(values),
        np.arange(len(model.layout.labels))[None],
        evaluate_offset(sample.formula.offsets, offset, frame, rows),
        first,
    )


def at_each_level(model: GroupFit, variable: Variable, places: Integers) -> Counterfactual:
    """With the factor collapsed to one level, each of its levels is a choice of coefficients."""
    index, factors = list(model.layout.levels).index(variable), list(model.terms.factors)
    terms, columns, width = [], [], 0
    for term in model.terms.terms:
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
        KernelTerms(model.terms.numbers, factors, tuple(terms)), np.hstack(columns), model.offset
    )
