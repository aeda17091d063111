"""Tables as text, CSV, JSON and HTML."""

import json
import re
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from surveyfit._display.summaries import Heading, as_text

if TYPE_CHECKING:
    from surveyfit._display.presented import Presented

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
    """With those of its comparisons."""
    comparisons: dict[str, "Finished"] = field(default_factory=dict)

    def named(self, name: str) -> dict[str, "Finished"]:
        """It and its comparisons, by the names of their files. An analysis's name has no dot."""
        return {name: self} | {f"{name}.{kind}": each for kind, each in self.comparisons.items()}

    def presented(self, keeps_long: bool = False) -> "Presented":
        from surveyfit._display.presented import present

        tabled = replace(self.result._tabled(self.table_options), heading=self.heading)
        return present(tabled, keeps_long=keeps_long)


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


def _as_text(finished: Finished) -> str:
    result = finished.result
    table = result._shown() if result._is_wide else result._labelled(finished.table)
    return as_text(finished.heading, table, result._key_count, table.height) + "\n"


def formatted(finished: Finished, form: str) -> str:
    """CSV and JSON hold one table: the comparison's, if there is one."""
    every = list(finished.named("").values())
    if form == "table":
        return "\n".join(map(_as_text, every))
    table = every[-1].table
    return as_csv(table) if form == "csv" else as_json(table)
