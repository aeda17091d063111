"""Filters and derived columns: SQL, which Polars runs once it can only mean what was meant."""

from dataclasses import dataclass

import polars as pl

from surveyfit._data.frames import evaluate
from surveyfit._data.scanned_frame import Frame
from surveyfit._data.sql.operands import Data, parsed
from surveyfit._data.sql.rewriting import Rewriter
from surveyfit._data.sql.tokens import Tokens, flat_tokens, nested
from surveyfit._errors import SurveyError

# Operators of R, Stata, SAS and Python, and some that Polars takes in the same places.
_STAND_INS = {"&&": "AND", "!": "NOT", "~=": "<>", "^=": "<>", "^": "*", "**": "*"}


@dataclass(frozen=True)
class Sql:
    text: str
    tokens: Tokens
    names: frozenset[str]
    """Every word that may name a column."""
    columns: set[str] | None
    """Those that do; None if it has a wildcard."""

    @staticmethod
    def of(text: str) -> "Sql":
        """Check all that can be checked without the data."""
        tokens = flat_tokens(text)
        if len(tokens) > 2 and tokens[-2].key == "as" and tokens[-1].kind in ("word", "name"):
            tokens = tokens[:-2]
        plain = " ".join(_STAND_INS.get(token.key, token.text) for token in tokens)
        meta = parsed(plain, text).meta
        try:
            parsed(f"({plain})", text)
        except SurveyError:
            # Polars would take the last word for the result's name, and drop it.
            raise SurveyError(
                f"{text!r} has a stray {tokens[-1].text!r} at its end. Join conditions with AND "
                "or OR, put text in single quotes, and test for missing values with IS NULL."
            ) from None
        names = (token.value.partition(".")[0] for token in tokens if token.kind == "word")
        quoted = (token.value for token in tokens if token.kind == "name")
        columns = None if meta.has_multiple_outputs() else set(meta.root_names())
        return Sql(text, nested(tokens), frozenset([*names, *quoted]), columns)

    def on(self, frame: Frame, role: str, is_filter: bool = False) -> pl.Expr:
        """The expression for this frame, whose types and values settle what comparisons mean."""
        data = Data(frame, self.text)
        try:
            rewritten = Rewriter(data).expression(self.tokens)
        except SurveyError as error:
            raise SurveyError(f"In {self.text!r}: {error}") from None
        expression = parsed(rewritten, self.text)
        if evaluate(data.empty, expression, role).dtype != pl.Boolean and is_filter:
            raise SurveyError(f"The filter {self.text!r} is not a condition, such as 'age >= 18'.")
        return expression
