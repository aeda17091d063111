"""Summaries as text and as HTML."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Self

import polars as pl

from surveyfit._data.coding import labels

MOST_ROWS_SHOWN = 60
_TEXT_WIDTH = 100


class DesignFact(str):
    """A design in words. Every result passes this fact on, so it carries what a table adds."""

    domain: Sequence[str] | None
    """Its conditions. None if they are not known."""
    variable_labels: Mapping[str, str]

    def __new__(
        cls, text: str, domain: Sequence[str] | None = None, labels: Mapping[str, str] | None = None
    ) -> Self:
        fact = super().__new__(cls, text)
        fact.domain, fact.variable_labels = domain, labels or {}
        return fact

    @staticmethod
    def of_several(facts: Sequence["DesignFact"]) -> "DesignFact":
        """For a table of several results. It has a domain only if they share one."""
        domain = facts[0].domain if all(each.domain == facts[0].domain for each in facts) else None
        labels = {name: text for each in facts for name, text in each.variable_labels.items()}
        return DesignFact("; or ".join(dict.fromkeys(facts)), domain, labels)


@dataclass(frozen=True)
class Heading:
    title: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def design(self) -> DesignFact:
        fact = self.facts.get("Design", "")
        return fact if isinstance(fact, DesignFact) else DesignFact(fact)

    def sample_facts(self) -> dict[str, str]:
        """Those that also hold for a result derived from this one."""
        return {name: self.facts[name] for name in ("Design", "Rows")}


def as_text(heading: Heading, table: pl.DataFrame, keys: int, most: int = MOST_ROWS_SHOWN) -> str:
    """The first `keys` columns are labels, and at `most` so many rows are shown."""
    lines = [printable(heading.title)]
    indent = max(map(len, heading.facts), default=0) + 2
    for name, fact in heading.facts.items():
        lines.append(_wrap(fact, f"{name}:".ljust(indent)))
    columns = []
    for position, (name, cells) in enumerate(_cells(table, keys, most).items()):
        texts = [printable(text) for text in (name, *cells)]
        width = max(map(len, texts))
        padded = [text.ljust(width) if position < keys else text.rjust(width) for text in texts]
        columns.append([padded[0], "-" * width, *padded[1:]])
    lines += ["", *("  ".join(row).rstrip() for row in zip(*columns, strict=True))]
    notes = [_wrap(note, "Note: ") for note in _notes(heading, table, most)]
    return "\n".join([*lines, *([""] if notes else []), *notes])


def as_html(heading: Heading, table: pl.DataFrame, keys: int, most: int = MOST_ROWS_SHOWN) -> str:
    def row(tag: str, texts: Sequence[str]) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if position < keys else "right"}">'
            f"{escape(text)}</{tag}>"
            for position, text in enumerate(texts)
        )
        return f"<tr>{''.join(cells)}</tr>"

    cells = _cells(table, keys, most)
    facts = (f"<br>{escape(name)}: {escape(fact)}" for name, fact in heading.facts.items())
    body = "".join(row("td", texts) for texts in zip(*cells.values(), strict=True))
    notes = "".join(f"<p><em>Note:</em> {escape(n)}</p>" for n in _notes(heading, table, most))
    return (
        f"<div><p><strong>{escape(heading.title)}</strong>{''.join(facts)}</p>"
        f"<table><thead>{row('th', list(cells))}</thead><tbody>{body}</tbody></table>{notes}</div>"
    )


def _notes(heading: Heading, table: pl.DataFrame, most: int) -> list[str]:
    cut = f"Showing {most} of {table.height:,} rows; .table() has them all."
    return [*heading.notes, *([cut] if table.height > most else [])]


def _cells(table: pl.DataFrame, keys: int, most: int) -> dict[str, list[str]]:
    half = most // 2
    is_cut = table.height > most
    shown = pl.concat([table.head(half), table.tail(half)]) if is_cut else table
    cells = {}
    for position, column in enumerate(shown):
        if position < keys and not column.dtype.is_float():
            texts = labels(column)
        else:
            digits = 6 if position < keys else 3 if column.name in ("p_value", "statistic") else 4
            texts = [_number(value, digits) for value in column.to_list()]
        cells[column.name] = [*texts[:half], "...", *texts[half:]] if is_cut else texts
    return cells


def _number(value: object, digits: int) -> str:
    """At least `digits` significant figures, and every digit before the point."""
    if value is None:
        return "null"
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if value.is_integer() and abs(value) < 1e15:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def _wrap(text: str, prefix: str) -> str:
    wrapper = textwrap.TextWrapper(_TEXT_WIDTH, prefix, " " * len(prefix), break_on_hyphens=False)
    return wrapper.fill(printable(text))


def printable(text: str) -> str:
    """Labels come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
