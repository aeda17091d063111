"""The parts of a SQL expression, with their types and values in the data."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from surveyfit._data.coding import Categories
from surveyfit._data.frames import evaluate
from surveyfit._data.scanned_frame import ScannedFrame
from surveyfit._data.sql.tokens import Tokens, quoted, written
from surveyfit._errors import SurveyError, first_line, warn

# Chains and CASE repeat their operands. No expression within the other limits needs this many.
_MOST_REWRITTEN = 100_000
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError)


def parsed(sql: str, original: str) -> pl.Expr:
    try:
        return pl.sql_expr(sql)
    except _POLARS_ERRORS as error:
        reason = first_line(error).replace(sql, original)
        raise SurveyError(f"{original!r} is not a SQL expression ({reason}).") from None


@dataclass(frozen=True)
class Operand:
    sql: str
    tokens: Tokens
    """As the user wrote it."""
    dtype: pl.DataType
    """Null if Polars cannot tell. It says why when the whole expression is tried."""
    literal: str | None = None
    """For quoted text, what is between the quotes."""

    def __str__(self) -> str:
        return written(self.tokens)

    @property
    def is_text(self) -> bool:
        return isinstance(self.dtype, pl.String | pl.Categorical | pl.Enum)

    @property
    def is_null(self) -> bool:
        return self.sql.lower() == "null"

    @property
    def is_number(self) -> bool:
        """Whether it is a number written out."""
        return [token.kind for token in self.tokens if token.key not in ("-", "+")] == ["number"]

    @property
    def as_text(self) -> str:
        return self.sql if self.dtype == pl.String else f"CAST({self.sql} AS VARCHAR)"

    def as_literal(self, text: str) -> "Operand":
        return Operand(quoted(text), self.tokens, pl.String(), text)


class Data:
    """What one expression asks of a frame, whether loaded or streamed."""

    def __init__(self, frame: Any, text: str) -> None:
        self.frame, self.text = frame, text
        self.columns = set(frame.columns)
        self.empty: pl.DataFrame = frame.empty if isinstance(frame, ScannedFrame) else frame.clear()
        self._values: dict[str, pl.Series] = {}

    def operand(self, sql: str, tokens: Tokens) -> Operand:
        if len(sql) > _MOST_REWRITTEN:
            raise SurveyError("It is nested too deeply. Compute its parts as columns of their own.")
        if len(tokens) == 1 and tokens[0].kind == "text":
            return Operand(sql, tokens, pl.String(), tokens[0].value)
        try:
            [dtype] = self.empty.lazy().select(pl.sql_expr(f"({sql})")).collect_schema().dtypes()
        except _POLARS_ERRORS:
            dtype = pl.Null()
        return Operand(sql, tokens, dtype)

    def values(self, operand: Operand) -> pl.Series:
        """Those that are distinct and not null. On a stream this is a pass."""
        if operand.literal is not None:
            return pl.Series([operand.literal])
        if operand.sql not in self._values:
            series = evaluate(self.frame, parsed(operand.sql, self.text), repr(str(operand)))
            levels = Categories.of(series).levels()
            self._values[operand.sql] = levels.cast(pl.String) if operand.is_text else levels
        return self._values[operand.sql]

    def warn(self, message: str) -> None:
        warn(f"In {self.text!r}, {message}")
