"""Which coefficients a formula has on some rows, coded as R codes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from operator import itemgetter

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import Categories, labels
from surveyfit._data.plans import share_pass
from surveyfit._data.rows import take
from surveyfit._data.terms import MOST_COEFFICIENTS, KernelFactor, KernelTerm, KernelTerms
from surveyfit._errors import SurveyError, listing
from surveyfit._formula.expansions import Expansion, learn_expansion
from surveyfit._formula.parsing import Formula, Term, term_name
from surveyfit._formula.values import Values, plan_reference_first
from surveyfit._formula.variables import Variable
from surveyfit._types import Integers, Numbers, Rows


@dataclass(frozen=True)
class Layout:
    """A model's coding, which can be applied to any data."""

    formula: Formula
    levels: dict[Variable, pl.Series]
    """Each factor's levels, the reference first."""
    expansions: dict[Variable, Expansion]
    terms: tuple[KernelTerm, ...]
    labels: list[str]
    spans: dict[Term, range]
    """The positions of each term's coefficients."""

    def bind(self, values: Values) -> KernelTerms:
        """Rows with a level that the layout lacks must not be given to a kernel."""
        return KernelTerms(*self.columns_of(self.formula.predictors, values), self.terms)

    def columns_of(
        self, variables: Sequence[Variable], values: Values
    ) -> tuple[list[MaybeLazy[Numbers]], list[KernelFactor]]:
        numbers: list[MaybeLazy[Numbers]] = []
        factors = []
        for variable in variables:
            value = values[variable]
            if isinstance(value, Categories):
                places, count = self.places(variable, value), len(self.levels[variable])
                factors.append(KernelFactor.of(value.codes, places, count))
            elif variable in self.expansions:
                expansion = self.expansions[variable]
                columns = map_batches(expansion.columns, value)
                numbers.extend(map_batches(itemgetter(k), columns) for k in range(expansion.width))
            else:
                numbers.append(value)
        return numbers, factors

    def numbers(self) -> list[Variable]:
        """The variable behind each number that `bind` gives."""
        return [
            variable
            for variable in self.formula.predictors
            if variable not in self.levels
            for _ in range(self.expansions[variable].width if variable in self.expansions else 1)
        ]

    def places(self, variable: Variable, value: Categories) -> Integers:
        """For each of the value's codes, its place among the factor's levels, or -1."""
        place = {text: k for k, text in enumerate(labels(self.levels[variable]))}
        return np.array([place.get(text, -1) for text in labels(value.levels())], np.int64)

    def references(self) -> str:
        factors = self.levels.items()
        return listing((f"{v.name}={labels(levels.head(1))[0]}" for v, levels in factors), 12)


def lay_out(
    formula: Formula,
    values: Values,
    rows: MaybeLazy[Rows],
    knot_rows: MaybeLazy[Rows],
    weighted: MaybeLazy[Rows] | None = None,
) -> Layout:
    """Levels come from the fitted `rows`, and a reference from the `weighted` ones if some have
    weight only in replicates. As in R, knots come from all of the domain's rows."""
    levels, expansions, widths = {}, {}, dict.fromkeys(formula.predictors, 1)
    planned = {
        variable: plan_reference_first(variable, value, rows, weighted)
        for variable in formula.predictors
        if isinstance(value := values[variable], Categories)
    }
    share_pass(*planned.values())
    for variable in formula.predictors:
        value = values[variable]
        if isinstance(value, Categories):
            levels[variable] = value.levels(planned[variable].result())
            widths[variable] = len(levels[variable])
        elif variable.wrapper is not None:
            x = take(value, knot_rows)
            expansions[variable] = learn_expansion(variable, x[np.isfinite(x)])
            widths[variable] = expansions[variable].width
    choices = _choices(formula, widths, set(levels))
    _check_size(formula, choices, widths)

    names = {variable: [variable.name] for variable in formula.predictors}
    for variable, each in levels.items():
        names[variable] = [f"{variable.name}[{text}]" for text in labels(each)]
    for variable in expansions:
        names[variable] = [f"{variable.name}[{k + 1}]" for k in range(widths[variable])]
    factor_index = {variable: k for k, variable in enumerate(levels)}
    first_number, count = {}, 0
    for variable in formula.predictors:
        if variable not in levels:
            first_number[variable], count = count, count + widths[variable]

    coefficient_names = ["Intercept"] * formula.intercept
    terms = [KernelTerm([], [], np.zeros(1, np.int64))] * formula.intercept
    spans = {}
    for term, ranges in choices.items():
        factors = [variable for variable in ranges if variable in levels]
        strides = np.cumprod([1] + [widths[variable] for variable in factors]).tolist()
        by_numbers: dict[tuple[int, ...], Integers] = {}
        start = len(coefficient_names)
        for reversed_choice in product(*reversed(ranges.values())):
            choice = dict(zip(ranges, reversed(reversed_choice), strict=True))
            numbers = tuple(first_number[v] + k for v, k in choice.items() if v not in levels)
            if numbers not in by_numbers:
                by_numbers[numbers] = np.full(strides[-1], -1, np.int64)
            cell = sum(choice[v] * stride for v, stride in zip(factors, strides, strict=False))
            by_numbers[numbers][cell] = len(coefficient_names)
            coefficient_names.append(":".join(names[v][choice[v]] for v in term))
        indices = [factor_index[variable] for variable in factors]
        terms += [KernelTerm(list(key), indices, cells) for key, cells in by_numbers.items()]
        spans[term] = range(start, len(coefficient_names))
    return Layout(formula, levels, expansions, tuple(terms), coefficient_names, spans)


def _choices(
    formula: Formula, widths: dict[Variable, int], factors: set[Variable]
) -> dict[Term, dict[Variable, range]]:
    """For each term, the levels or basis columns that each of its variables contributes.

    A factor drops its reference level if the rest of its term is within an earlier term. Without
    an intercept, the first factor met keeps all its levels.
    """
    order = {variable: k for k, variable in enumerate(formula.predictors)}
    earlier: dict[Variable, list[set[Variable]]] = {variable: [] for variable in order}
    choices: dict[Term, dict[Variable, range]] = {}
    needs_constant = not formula.intercept
    for term in formula.terms:
        choices[term] = {}
        for variable in sorted(term, key=order.__getitem__):
            drops = False
            if variable in factors:
                rest = set(term) - {variable}
                drops = not rest or any(rest <= other for other in earlier[next(iter(rest))])
                drops, needs_constant = drops and not needs_constant, False
            choices[term][variable] = range(int(drops), widths[variable])
        for variable in term:
            earlier[variable].append(set(term))
    return choices


def _check_size(
    formula: Formula, choices: dict[Term, dict[Variable, range]], widths: dict[Variable, int]
) -> None:
    sizes = {term: math.prod(map(len, ranges.values())) for term, ranges in choices.items()}
    total = formula.intercept + sum(sizes.values())
    cells = {term: math.prod(widths[variable] for variable in term) for term in choices}
    if total > MOST_COEFFICIENTS or max(cells.values(), default=0) > 16 * MOST_COEFFICIENTS:
        largest = max(cells, key=cells.__getitem__)
        raise SurveyError(
            f"The model has {total:,} coefficients, and {term_name(largest)} has "
            f"{cells[largest]:,} levels; the limit is {MOST_COEFFICIENTS:,} coefficients. If it is "
            "an identifier, remove it; if it is a number, cast it to one; otherwise merge levels."
        )
    if total == 0:
        raise SurveyError(f"The formula {formula.text!r} has no coefficients. Add a term.")
