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


@dataclass
class Options:
    columns: Sequence[str] | None = None
    labels: bool | Sequence[str] = False
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Sequence[Any] | None = None
    """Numbers among them are turned into texts."""
    leading_zeros: str = "keep"
    records: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if (separator := self.separator) is not None and not (
            isinstance(separator, str) and len(separator.encode()) == 1 and separator not in '"\r\n'
        ):
            raise SurveyError(
                f"separator={separator!r} is not allowed. It must be one character, such as ';'."
            )
        if self.missing is not None:
            spelled = [str(m) if isinstance(m, Real) else m for m in as_list(self.missing)]
            self.missing = texts("missing", spelled)
        self.columns = texts("columns", self.columns) or None
        if not isinstance(self.labels, bool):
            self.labels = texts("labels", self.labels) or False
        if self.decimal is not None:
            one_of("decimal", self.decimal, get_args(DecimalMark))
        one_of("leading_zeros", self.leading_zeros, get_args(LeadingZeros))
        self.encoding, self.records, self.sheet = (
            None if name is None else str(name)
            for name in (self.encoding, self.records, self.sheet)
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
