"""From lines of fixed width to columns."""

from collections.abc import Sequence

import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._files.ipums.codebook import Variable

_MOST_INTEGER_DIGITS = 18
# Up to these, a double holds the digits and the power of ten exactly, so dividing rounds once.
_EXACT_DIGITS, _EXACT_DECIMALS = 15, 22


def is_long_code(variable: Variable) -> bool:
    """Too many digits for an integer, so it is kept as text unless it shows a decimal point."""
    width = variable.end - variable.start
    return not variable.is_text and not variable.decimals and width > _MOST_INTEGER_DIGITS


def field_of(variable: Variable) -> pl.Expr:
    return pl.col("line").str.slice(variable.start, variable.end - variable.start)


def parse(lines: pl.DataFrame, variables: Sequence[Variable]) -> list[pl.Series]:
    """`lines` has each one's `line` and `number`."""
    first_try = lines.select(_first_try(each).alias(each.name) for each in variables)
    columns = []
    for variable, column in zip(variables, first_try, strict=True):
        if column.dtype == pl.Int64 and not _is_exact(column, variable.decimals):
            column = _numbers(lines, variable)
        elif column.dtype == pl.Int64 and variable.decimals:
            # Polars would multiply by a rounded reciprocal.
            column = pl.Series(column.name, column.to_numpy() / 10.0**variable.decimals)
        columns.append(without_codes(column, variable.missing))
    return columns


def _is_exact(digits: pl.Series, decimals: int) -> bool:
    if digits.has_nulls() or decimals > _EXACT_DECIMALS:
        return False
    return not decimals or digits.abs().lt(10**_EXACT_DIGITS).all()


def without_codes(column: pl.Series, codes: list[float | str]) -> pl.Series:
    if not codes or column.dtype == pl.Null:
        return column
    if column.dtype == pl.String and isinstance(codes[0], str):
        return column.set(column.is_in(codes), None)
    numbers = pl.Series(codes).cast(pl.Float64, strict=False).implode()
    return column.set(column.cast(pl.Float64, strict=False).is_in(numbers), None)


def _first_try(variable: Variable) -> pl.Expr:
    """Nearly every numeric field is plain digits, which need no trimming."""
    if variable.is_text or is_long_code(variable):
        return field_of(variable).str.strip_chars().replace("", None)
    return field_of(variable).cast(pl.Int64, strict=False)


def _numbers(lines: pl.DataFrame, variable: Variable) -> pl.Series:
    """With blanks, padding or a written decimal point, which overrides the implied one."""
    texts = lines.select(field_of(variable).str.strip_chars()).to_series().alias(variable.name)
    texts = texts.set(texts.is_in(["", "."]), None)
    whole = texts.cast(pl.Int64, strict=False)
    if not variable.decimals and whole.null_count() == texts.null_count():
        return whole
    if variable.decimals:
        texts = texts.zip_with(texts.str.contains("[.eE]"), texts + f"e-{variable.decimals}")
    numbers = texts.cast(pl.Float64, strict=False)
    if (bad := lines.filter(texts.is_not_null() & ~numbers.is_finite().fill_null(False))).height:
        number, text = bad.select("number", field_of(variable)).row(0)
        raise SurveyError(
            f"line {number:,} has {text!r} for the number {variable.name}. The file is damaged, "
            "or belongs to another codebook."
        )
    return numbers
