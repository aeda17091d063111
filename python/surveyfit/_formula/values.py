"""A formula's variables, evaluated on a frame."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy, map_batches, plain
from surveyfit._data.coding import Categories, Codes, label, labels
from surveyfit._data.frames import (
    evaluate_described,
    is_categorical,
    numeric,
    require_columns,
    subset,
)
from surveyfit._data.plans import Plan
from surveyfit._data.rows import indexer, require_known, row_numbers
from surveyfit._data.scanned_frame import Frame
from surveyfit._data.terms import MOST_COEFFICIENTS
from surveyfit._errors import SurveyError, listing, polars_errors
from surveyfit._formula.dates import in_like_units
from surveyfit._formula.variables import Variable
from surveyfit._types import Column, Integers, Rows

Values = dict[Variable, MaybeLazy[pl.Series] | Categories]


def evaluate_variable(
    variable: Variable, frame: Frame, rows: MaybeLazy[Rows]
) -> MaybeLazy[pl.Series]:
    """The variable in every row. A transform that fails in one of `rows` is an error."""
    require_columns(frame, variable.columns, "the formula")
    if variable.expression is None:
        return frame.get_column(variable.columns[0])
    return map_batches(_compute, variable, subset(frame, variable.columns), rows)


def compute(variable: Variable, expression: pl.Expr | None, inputs: pl.DataFrame) -> pl.Series:
    """An expression over the variable's columns, for each row."""
    with polars_errors(f"Cannot compute {variable.text}"):
        series = in_like_units(inputs).select(expression).to_series().alias(variable.text)
    return series if len(series) == inputs.height else series.new_from_index(0, inputs.height)


def evaluate_offset(
    variables: Sequence[Variable], given: Column | None, frame: Frame, rows: MaybeLazy[Rows]
) -> MaybeLazy[pl.Series] | None:
    """The sum of a formula's offsets and of the one `given` as an argument."""
    parts = [evaluate_variable(variable, frame, rows) for variable in variables]
    parts += [] if given is None else [evaluate_described(frame, given, "offset")]
    numbers = [numeric(part, "offset") for part in parts]
    return reduce(partial(map_batches, _added), numbers) if numbers else None


def _added(first: pl.Series, second: pl.Series) -> pl.Series:
    return (first.cast(pl.Float64) + second.cast(pl.Float64)).alias(f"{first.name} + {second.name}")


def _compute(variable: Variable, inputs: pl.DataFrame, rows: Rows) -> pl.Series:
    inputs = inputs.fill_nan(None)
    series = compute(variable, variable.expression, inputs)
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


def evaluate_predictors(
    variables: tuple[Variable, ...], frame: Frame, rows: MaybeLazy[Rows]
) -> Values:
    columns = {variable: evaluate_variable(variable, frame, rows) for variable in variables}
    factors = {
        variable: series
        for variable, series in columns.items()
        if variable.wrapper == "C" or (variable.wrapper is None and is_categorical(series))
    }
    coded = dict(zip(factors, Categories.of_each(list(factors.values())), strict=True))
    return {v: coded.get(v) or numeric(series, "the formula") for v, series in columns.items()}


def numbers_in(values: Values) -> list[MaybeLazy[pl.Series]]:
    return [value for value in values.values() if not isinstance(value, Categories)]


def codes_in(values: Values) -> list[Codes]:
    return [value.codes for value in values.values() if isinstance(value, Categories)]


def plan_reference_first(
    variable: Variable, value: Categories, rows: MaybeLazy[Rows], weighted: MaybeLazy[Rows] | None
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
            require_known(plain(value.series), rows, role, value.codes)
        else:
            require_known(plain(value), rows, role)
