"""The options of `read` and `scan`, checked."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, get_args

import polars as pl

from surveyfit._arguments import as_list, one_of, texts
from surveyfit._errors import SurveyError, warn

DecimalMark = Literal[".", ","]
LeadingZeros = Literal["keep", "drop"]

_FOR_EVERY_FORMAT = ("columns", "missing")


@dataclass(frozen=True)
class Options:
    columns: Sequence[str] | None = None
    labels: bool | Sequence[str] = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Sequence[str] | None = None
    leading_zeros: str = "keep"
    records: str | None = None
    sheet: str | None = None

    @staticmethod
    def checked(
        columns: Any = None,
        labels: Any = False,
        encoding: Any = None,
        separator: Any = None,
        decimal: Any = None,
        missing: Any = None,
        leading_zeros: Any = "keep",
        records: Any = None,
        sheet: Any = None,
    ) -> "Options":
        if separator is not None and not (
            isinstance(separator, str) and len(separator.encode()) == 1 and separator not in '"\r\n'
        ):
            raise SurveyError(
                f"separator={separator!r} is not allowed. It must be one character, such as ';'."
            )
        if missing is not None:
            missing = texts(
                "missing", [str(m) if isinstance(m, Real) else m for m in as_list(missing)]
            )
        return Options(
            None if columns is None else texts("columns", columns) or None,
            labels if isinstance(labels, bool) else texts("labels", labels) or False,
            None if encoding is None else str(encoding),
            separator,
            None if decimal is None else one_of("decimal", decimal, get_args(DecimalMark)),
            missing,
            one_of("leading_zeros", leading_zeros, get_args(LeadingZeros)),
            None if records is None else str(records),
            None if sheet is None else str(sheet),
        )

    def missing_numbers(self, decimal: str = ".") -> list[float]:
        """The numbers among the `missing` texts, so that "-9" covers -9.0 too."""
        given = pl.Series([text.strip().replace(decimal, ".") for text in self.missing or ()])
        return given.cast(pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()

    def warn_of_unused(self, honoured: Collection[str], subject: str) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default and field.name not in (*honoured, *_FOR_EVERY_FORMAT):
                warn(f"{field.name}={value!r} does not apply to {subject}, and is ignored.")
