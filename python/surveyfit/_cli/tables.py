"""Tables as text, CSV, JSON and HTML."""

import json
import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from surveyfit._display.summaries import Heading, as_text

_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


@dataclass(frozen=True)
class Finished:
    """One analysis's result."""

    result: Any
    heading: Heading
    table: pl.DataFrame
    table_options: dict[str, Any]
    warnings: list[str]


def _inert(text: str) -> str:
    """A spreadsheet would run some labels as formulas. A leading apostrophe keeps them text."""
    return f"'{text}" if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text) else text


def as_csv(table: pl.DataFrame) -> str:
    def column(series: pl.Series) -> pl.Series:
        if isinstance(series.dtype, pl.String | pl.Enum | pl.Categorical):
            series = pl.Series([text and _inert(text) for text in series], dtype=pl.String)
        return series

    # Quoting all text keeps a semicolon or a tab from starting a cell in other locales.
    columns = {_inert(series.name): column(series) for series in table}
    cells = (cell for name, values in columns.items() for cell in [name, *values])
    quoted = any(re.search("[;\t]", str(cell)) for cell in cells)
    return pl.DataFrame(columns).write_csv(quote_style="non_numeric" if quoted else "necessary")


def as_json(table: pl.DataFrame) -> str:
    """A list of rows. JSON has no infinity, so that becomes null."""
    return json.dumps(json.loads(table.write_json()), indent=1, ensure_ascii=False) + "\n"


def formatted(finished: Finished, form: str) -> str:
    table = finished.table
    if form == "table":
        return as_text(finished.heading, table, finished.result._key_count, table.height) + "\n"
    return as_csv(table) if form == "csv" else as_json(table)
