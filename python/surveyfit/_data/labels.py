"""A level as it appears in terms and messages."""

import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._errors import SurveyError, warn


def label(value: object) -> str:
    """It is 2, even when stored as 2.0 or as the Decimal 2.00."""
    if isinstance(value, np.floating):
        # Through text, so that a Float32's 0.1 does not become 0.10000000149.
        value = float(str(value))
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return str(value)


def counts_by_level(
    given: Mapping[Any, Any], argument: str, gives: str
) -> dict[tuple[str, ...], float]:
    """A level is a tuple where there are several factors. For errors, `argument` is how the
    mapping was written, and `gives` begins "... the level 'a' twice"."""
    counts: dict[tuple[str, ...], float] = {}
    for level, count in given.items():
        cell = tuple(map(label, level if isinstance(level, tuple) else (level,)))
        if cell in counts:
            raise SurveyError(f"{gives} the level {level!r} twice. Give it once.")
        counts[cell] = number(
            f"{argument}[{level!r}]", count, "0 or more", lambda x: 0 <= x < np.inf
        )
    return counts


def warn_of_lookalikes(levels: pl.Series) -> None:
    """An accent may be part of its letter or follow it, which prints the same."""
    seen: dict[str, str] = {}
    for text in levels.to_list():
        if text.isascii():
            continue
        if seen.setdefault(unicodedata.normalize("NFC", text), text) != text:
            warn(
                f"Column {levels.name!r} spells {text!r} in two ways that differ only in Unicode "
                "composition, and they count as two levels. To merge them, use "
                f"pl.col({levels.name!r}).cast(pl.String).str.normalize('NFC')."
            )
            return
