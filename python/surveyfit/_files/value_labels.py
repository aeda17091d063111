"""Turning labelled codes into Enums, in the order of the codes."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import polars as pl

from surveyfit._data.coding import label
from surveyfit._errors import SurveyError, nearest
from surveyfit._files.shard import Labels


def merged_labels(by_file: Sequence[tuple[str, dict[str, Labels]]]) -> dict[str, Labels]:
    known: dict[str, Labels] = {}
    for origin, own in by_file:
        for name, labels in own.items():
            merged = known.setdefault(name, {})
            for code, text in labels.items():
                if merged.setdefault(code, text) != text:
                    raise SurveyError(
                        f"The files label {name}={label(code)} differently, as in {origin}. "
                        "Read them without labels, and recode."
                    )
    return known


def enum_expressions(
    known: dict[str, Labels],
    wanted: bool | Sequence[str],
    schema: pl.Schema,
    distinct: Callable[[list[str]], dict[str, set[float | str]]],
    missing: Collection[str],
) -> dict[str, pl.Expr]:
    """With `wanted` true, only columns whose every value has a label that is more than a number.
    An age stays a number, whether it has one label for its top code or one for each year."""
    names = [name for name in known if name in schema and known[name]]
    if not isinstance(wanted, bool):
        if unlabelled := [name for name in wanted if name not in names]:
            raise SurveyError(
                f"Column {unlabelled[0]!r} has no value labels. {nearest(unlabelled[0], names)}"
            )
        names = list(wanted)
    else:
        names = [name for name in names if not _restate_their_codes(known[name])]
    expressions = {}
    for name, values in (distinct(names) if names else {}).items():
        if wanted is not True or (values and values <= known[name].keys()):
            labels = {code: label(code) for code in values} | known[name]
            kept = {code: text for code, text in sorted(labels.items()) if text not in missing}
            expressions[name] = _as_enum(name, kept, schema[name])
    return expressions


def _restate_their_codes(labels: Labels) -> bool:
    """Whether half or more read as 7, 7+ or 7 years do for the code 7, with one and the same unit.

    Words that differ, as in "1 Male" and "2 Female", name categories.
    """
    units: Counter[str] = Counter()
    for code, text in labels.items():
        match = re.fullmatch(r"\$?(-?\d[\d,]*(?:\.\d+)?)\+?(?: +(.*?)s?)?", text.strip())
        if match and float(match[1].replace(",", "")) == code:
            units[match[2] or ""] += 1
    most = max(units.values(), default=0)
    return most > 1 and 2 * most >= len(labels)


def _as_enum(name: str, labels: Labels, dtype: pl.DataType) -> pl.Expr:
    """A code that `labels` lacks becomes null."""
    counts = Counter(labels.values())
    texts = [
        text if counts[text] == 1 else f"{text} ({label(code)})" for code, text in labels.items()
    ]
    codes = pl.Series(list(labels), dtype=pl.String if dtype == pl.String else pl.Float64)
    column = pl.selectors.by_name(name).as_expr().cast(codes.dtype)
    levels = pl.Series(texts, dtype=pl.Enum(texts))
    return column.replace_strict(codes, levels, default=None, return_dtype=levels.dtype)
