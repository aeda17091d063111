"""A model's slope in one column.

The model's columns and its offset are differentiated exactly, which gives each row a tangent
η + t·dη. The mean is a smooth function along it, however the terms bend or jump, so the kernel of
margins can take its slope from the two points t = ±h.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit._data.descriptions import as_formula
from surveyfit._data.frames import columns_behind, subset
from surveyfit._data.rows import in_all_rows, refuse_rows, take
from surveyfit._data.terms import KernelMatrix, KernelTerm, KernelTerms
from surveyfit._engine.inference.counterfactuals import Counterfactual
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model_rows import ModelSample
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._formula.derivatives import derivative
from surveyfit._formula.values import compute
from surveyfit._formula.variables import Variable, parse_variable, plain_variable
from surveyfit._types import Column, Floats, Integers

# Of the linear predictor. The error is a sixth of its square, plus 1e-16 over it: about 1e-10.
_STEP = 3e-5
# These bend on the scale of the predictor itself, and the others on a scale of 1.
_POWER_LINKS = ("inverse", "inverse_squared", "sqrt")
# With more than one, no row's slope is likely to vanish in all of them.
_REPLICATES_CONSULTED = 3


@dataclass(frozen=True)
class Derivatives:
    """In every row, for the variables and offsets that change smoothly with a column."""

    sample: ModelSample
    predictors: dict[Variable, Floats]
    offsets: list[Floats]

    @staticmethod
    def of(sample: ModelSample, name: str, offset: Column | None, notes: Notes) -> "Derivatives":
        def found(variables: Sequence[Variable]) -> dict[Variable, Floats]:
            slopes = ((each, derivative(each, name)) for each in variables)
            return {
                v: _evaluate(sample, name, v, slope) for v, slope in slopes if slope is not None
            }

        formula = sample.formula
        numbers = [v for v in formula.predictors if isinstance(sample.values[v], pl.Series)]
        offsets = [*found(formula.offsets).values()]
        offsets += found(_as_variables(offset, name, notes)).values()
        if not (predictors := found(numbers)) and not offsets:
            users = listing(each.text for each in formula.predictors if name in each.columns)
            notes.warn(
                f"The slope of {name} is zero: {users or 'the offset'} changes with it only in "
                "jumps. For their size, take the margins of a condition or a factor."
            )
        return Derivatives(sample, predictors, offsets)

    def counterfactuals(self, model: GroupFit) -> list[Counterfactual]:
        terms, height = model.terms, self.sample.design._data.height
        slopes = model.layout.number_slopes(self.sample.values, self.predictors)
        offset_slope = sum(self.offsets, np.zeros(height))
        steps = _steps(model, *_tangent(terms, slopes, 0), offset_slope)
        halves = in_all_rows(0.5 / steps, model.rows, height)
        steps = in_all_rows(steps, model.rows, height)
        own, cases = np.arange(len(model.layout.labels)), []
        for sign in (1, -1):
            moved = {place: sign * steps * slope for place, slope in slopes.items()}
            added, columns = _tangent(terms, moved, len(own))
            offset = model.offset
            cases.append(
                Counterfactual(
                    replace(added, terms=terms.terms + added.terms),
                    np.append(own, columns)[None],
                    take(offset, height) + sign * steps * offset_slope
                    if offset is not None and self.offsets
                    else offset,
                    factor=sign * halves,
                )
            )
        return cases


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


def _evaluate(sample: ModelSample, name: str, variable: Variable, slope: pl.Expr) -> Floats:
    frame = sample.design._data
    inputs = subset(frame, variable.columns).fill_nan(None)
    values = take(compute(variable, slope, inputs), frame.height)
    refuse_rows(
        frame.get_column(name),
        ~np.isfinite(take(values, sample.rows)),
        sample.rows,
        f"gives {variable.text} no finite slope",
        "Filter those rows out, or compare predictions at two values.",
    )
    return values


def _tangent(
    terms: KernelTerms, slopes: dict[int, Floats], start: int
) -> tuple[KernelTerms, Integers]:
    """The terms' derivatives by the product rule, in columns from `start`, and the model's column
    that each belongs to."""
    places = {number: len(terms.numbers) + k for k, number in enumerate(slopes)}
    added, columns = [], [np.empty(0, np.int64)]
    for term in terms.terms:
        for changed in (number for number in term.numbers if number in slopes):
            numbers = [places[each] if each == changed else each for each in term.numbers]
            added.append(
                KernelTerm(numbers, term.factors, start + np.arange(len(term.coefficients)))
            )
            columns.append(term.coefficients)
            start += len(term.coefficients)
    tangent = KernelTerms([*terms.numbers, *slopes.values()], terms.factors, tuple(added))
    return tangent, np.concatenate(columns)


def _steps(
    model: GroupFit, tangent: KernelTerms, columns: Integers, offset_slope: Floats
) -> Floats:
    """For each fitted row, the h that moves its linear predictors by a small amount."""
    solution, rows = model.solution, model.rows
    base = take(offset_slope, rows)
    speeds = np.abs(base)
    for working in _coefficient_sets(model) if len(columns) else ():
        for coefficients in solution.predictor_map @ working:
            own = np.where(columns >= 0, coefficients[columns], 0.0)
            speeds = np.fmax(speeds, np.abs(KernelMatrix(tangent).combination(own, rows) + base))
    move: Floats | float = _STEP
    if model.mapping.link in ("identity", *_POWER_LINKS):
        [coefficients] = solution.predictor_map @ solution.working
        linear = KernelMatrix(model.terms).combination(coefficients, rows)
        sizes = np.abs(linear if model.offset is None else linear + take(model.offset, rows))
        # On a straight line any step is exact, and a long one rounds least.
        move = sizes.max() if model.mapping.link == "identity" else _STEP * sizes
    with np.errstate(all="ignore"):
        steps = move / speeds
    return np.where(np.isfinite(steps) & (steps > 0), steps, 1.0)


def _coefficient_sets(model: GroupFit) -> list[Floats]:
    """The fit's, and those of the replicates furthest from it, which take the same steps."""
    solution = model.solution
    if (refits := solution.found.refits) is None:
        return [solution.working]
    moves = np.abs(refits.coefficients - solution.working) * solution.working_scales
    furthest = np.argsort(np.nan_to_num(moves.sum(axis=1)))[-_REPLICATES_CONSULTED:]
    return [solution.working, *refits.coefficients[furthest]]
