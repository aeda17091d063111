"""The fitted rows with a variable changed, as the kernel of margins takes them."""

from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._data.terms import KernelFactor, KernelMatrix, KernelTerm, KernelTerms
from surveyfit._engine.inference.scenarios import Scenario
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.solution import NO_COLUMN
from surveyfit._formula.variables import Variable
from surveyfit._types import Floats, Integers, Numbers


@dataclass(frozen=True)
class Counterfactual:
    """One way of changing the variable, or several."""

    terms: KernelTerms
    columns: Integers
    """By way, order and column of `terms`, the model's column that it stands for, if any. The
    first order makes the linear predictors. A second makes their derivatives, for a slope."""
    offset: Numbers | None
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


def as_it_stands(fit: LoadedFit, scenario: Scenario) -> Counterfactual:
    columns = np.arange(len(fit.layout.labels))[None, None]
    return Counterfactual(scenario.terms(fit), columns, scenario.offset)


def at_each_level(
    fit: LoadedFit, scenario: Scenario, variable: Variable, places: Integers
) -> Counterfactual:
    """With the factor collapsed to one level, each of its levels is a choice of coefficients."""
    bound = scenario.terms(fit)
    index, factors = list(fit.layout.levels).index(variable), list(bound.factors)
    terms, columns, width = [], [], 0
    for term in bound.terms:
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
        KernelTerms(bound.numbers, factors, tuple(terms)),
        np.hstack(columns)[:, None],
        scenario.offset,
    )
