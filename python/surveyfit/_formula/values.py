"""A formula's variables, evaluated on a frame."""

from functools import partial

import numpy as np
import polars as pl

from surveyfit._data.batches import by_row
from surveyfit._data.coding import Categories, Codes, label, labels
from surveyfit._data.frames import is_categorical, numeric, require_columns, subset
from surveyfit._data.plans import Plan
from surveyfit._data.rows import indexer, require_known, row_numbers
from surveyfit._data.terms import MOST_COEFFICIENTS
from surveyfit._errors import SurveyError, listing, polars_errors
from surveyfit._formula.variables import Variable
from surveyfit._types import Integers, Rows

Values = dict[Variable, pl.Series | Categories]


def evaluate_variable(variable: Variable, frame: pl.DataFrame, rows: Rows) -> pl.Series:
    """The variable in every row. A transform that fails in one of `rows` is an error."""
    require_columns(frame, variable.columns, "the formula")
    if variable.expression is None:
        return frame.get_column(variable.columns[0])
    return by_row(_compute, variable, subset(frame, variable.columns), rows)


def _compute(variable: Variable, inputs: pl.DataFrame, rows: Rows) -> pl.Series:
    inputs = inputs.fill_nan(None)
    with polars_errors(f"Cannot compute {variable.text}"):
        series = inputs.select(variable.expression).to_series().alias(variable.text)
    if series.dtype.is_float() and series.is_nan().any():
        undefined = series.is_nan().fill_null(False).to_numpy()[indexer(rows)]
        if undefined.any():
            row = int(row_numbers(rows)[undefined.argmax()])
            given = ", ".join(
                f"{name} is {value}" for name, value in inputs.row(row, named=True).items()
            )
            raise SurveyError(
                f"{variable.text} is undefined in row {row}, where {given}. "
                "Recode such values, set them to null, or filter those rows out."
            )
    return series


def evaluate_predictors(variables: tuple[Variable, ...], frame: pl.DataFrame, rows: Rows) -> Values:
    columns = {variable: evaluate_variable(variable, frame, rows) for variable in variables}
    factors = {
        variable: series
        for variable, series in columns.items()
        if variable.wrapper == "C" or (variable.wrapper is None and is_categorical(series))
    }
    coded = dict(zip(factors, Categories.of_each(list(factors.values())), strict=True))
    return {v: coded.get(v) or numeric(series, "the formula") for v, series in columns.items()}


def numbers_in(values: Values) -> list[pl.Series]:
    return [value for value in values.values() if not isinstance(value, Categories)]


def codes_in(values: Values) -> list[Codes]:
    return [value.codes for value in values.values() if isinstance(value, Categories)]


def plan_reference_first(
    variable: Variable, value: Categories, rows: Rows, weighted: Rows | None
) -> Plan[Integers]:
    """The codes in `rows`, starting with the reference, which is among the `weighted` ones."""
    present = value.codes.plan_present(rows)
    eligible = (
        present if weighted is None or weighted is rows else value.codes.plan_present(weighted)
    )
    return Plan(partial(_reference_first, variable, value), present, eligible)


def _reference_first(
    variable: Variable, value: Categories, present: Integers, eligible: Integers
) -> Integers:
    reference = eligible[0]
    if "ref" in variable.options and len(present) <= MOST_COEFFICIENTS:
        names, wanted = labels(value.levels(eligible)), label(variable.options["ref"])
        if wanted not in names:
            raise SurveyError(
                f"The reference level {wanted!r} of {variable.name!r} is in none of the fitted "
                f"rows. Choose from {listing(map(repr, names))}."
            )
        reference = eligible[names.index(wanted)]
    return np.concatenate([[reference], present[present != reference]])


def require_known_values(values: Values, rows: Rows, role: str) -> None:
    for value in values.values():
        if isinstance(value, Categories):
            require_known(value.series, rows, role, value.codes)
        else:
            require_known(value, rows, role)
