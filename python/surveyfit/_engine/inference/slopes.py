"""A model's slope in one column.

The model's columns and its offset are differentiated exactly, and the kernel of margins takes the
means' derivatives from those by the chain rule.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories
from surveyfit._data.descriptions import as_formula
from surveyfit._data.frames import columns_behind, subset
from surveyfit._data.rows import refuse_rows, take
from surveyfit._data.terms import KernelTerm, KernelTerms
from surveyfit._engine.inference.counterfactuals import Counterfactual
from surveyfit._engine.inference.scenarios import Scenario
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.solution import NO_COLUMN
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._formula.derivatives import derivative
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import compute
from surveyfit._formula.variables import Variable, parse_variable, plain_variable
from surveyfit._types import Column, Numbers


@dataclass(frozen=True)
class Derivatives:
    """In every row, for the variables and the offset, if they change smoothly with a column."""

    scenario: Scenario
    predictors: dict[Variable, pl.Series]
    offset: pl.Series | None

    @staticmethod
    def of(scenario: Scenario, name: str, notes: Notes) -> "Derivatives":
        def found(variables: Sequence[Variable]) -> dict[Variable, pl.Series]:
            slopes = ((each, derivative(each, name)) for each in variables)
            return {v: _evaluate(scenario, name, v, each) for v, each in slopes if each is not None}

        formula = scenario.model.formula
        numbers = [v for v in formula.predictors if isinstance(scenario.values[v], pl.Series)]
        offsets = [*found(formula.offsets).values()]
        offsets += found(_as_variables(scenario.offset_column, name, notes)).values()
        if not (predictors := found(numbers)) and not offsets:
            users = listing(each.text for each in formula.predictors if name in each.columns)
            notes.warn(
                f"The slope of {name} is zero: {users or 'the offset'} changes with it only in "
                "jumps. For their size, take the margins of a condition or a factor."
            )
        return Derivatives(scenario, predictors, reduce(add, offsets) if offsets else None)

    def counterfactual(self, fit: LoadedFit) -> Counterfactual:
        """The model's terms, and beside them their derivatives by the product rule."""
        bound = self.scenario.terms(fit)
        numbers, terms = list(bound.numbers), list(bound.terms)
        width = len(fit.layout.labels)
        columns = [np.full(width, NO_COLUMN)]
        for place, factors in self._number_slopes(fit.layout).items():
            added = range(len(numbers), len(numbers) + len(factors))
            numbers += factors
            for term in (term for term in bound.terms if place in term.numbers):
                others = [each for each in term.numbers if each != place]
                own = sum(map(len, columns)) + np.arange(len(term.coefficients))
                terms.append(KernelTerm([*others, *added], term.factors, own))
                columns.append(term.coefficients)
        in_slopes = np.concatenate(columns)
        in_predictors = np.full(len(in_slopes), NO_COLUMN)
        in_predictors[:width] = np.arange(width)
        return Counterfactual(
            KernelTerms(numbers, bound.factors, tuple(terms)),
            np.array([[in_predictors, in_slopes]]),
            self.scenario.offset,
            offset_slope=self.offset,
        )

    def _number_slopes(self, layout: Layout) -> dict[int, list[Numbers]]:
        """For the numbers that the layout binds, the factors of their derivatives."""
        slopes: dict[int, list[Numbers]] = {}
        start = 0
        for variable in layout.formula.predictors:
            value, expansion = self.scenario.values[variable], layout.expansions.get(variable)
            if isinstance(value, Categories):
                continue
            if (inner := self.predictors.get(variable)) is not None:
                outer = [[each] for each in expansion.slopes(plain(value))] if expansion else [[]]
                slopes |= {start + k: [*each, inner] for k, each in enumerate(outer)}
            start += expansion.width if expansion else 1
        return slopes


def _as_variables(offset: Column | None, name: str, notes: Notes) -> list[Variable]:
    """The offset= argument as a formula's variable, if it uses the column."""
    if offset is None or name not in columns_behind(offset):
        return []
    if isinstance(offset, str):
        return [plain_variable(offset)]
    if text := as_formula(offset):
        with suppress(SurveyError):
            return [parse_variable(text)]
    notes.warn(
        f"The slope of {name} holds the offset fixed, as its expression cannot be differentiated. "
        "Write it in the formula, as in offset(log(x))."
    )
    return []


def _evaluate(scenario: Scenario, name: str, variable: Variable, slope: pl.Expr) -> pl.Series:
    rows = scenario.model.sample.loaded.rows
    inputs = plain(subset(scenario.frame, variable.columns)).fill_nan(None)
    values = compute(variable, slope, inputs).cast(pl.Float64)
    if not math.isfinite(_core.column_range(values, rows).sum):
        refuse_rows(
            scenario.frame.get_column(name),
            ~np.isfinite(take(values, rows)),
            rows,
            f"gives {variable.text} no finite slope",
            "Filter those rows out, or compare predictions at two values.",
        )
    return values
