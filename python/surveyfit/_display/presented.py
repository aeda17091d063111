"""A result as readers are to see it. Styled tables, reports and workbooks all write this."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from surveyfit._data.coding import labels
from surveyfit._display.figures import UNIT_KEYS, Figure, estimate_decimals, other_figures
from surveyfit._display.summaries import Heading
from surveyfit._display.units import Unit
from surveyfit._display.wording import (
    MARKS,
    NO_VALUE,
    Names,
    cautions,
    domain_words,
    figure_head,
    one_line,
)
from surveyfit._errors import SurveyError

Cell = str | Figure

_IN_THE_ESTIMATES_UNIT = ("estimate", "std_error", "conf_low", "conf_high", "margin_of_error")
# Beside estimates these only crowd a table. Footnotes and notes say what they would.
_LEFT_OUT = ("statistic", "df", "cv", "design_effect", "effective_n", "reliability")


@dataclass(frozen=True)
class Column:
    name: str
    head: str
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Presented:
    title: str
    keys: Sequence[Column]
    figures: Sequence[Column]
    unit: Unit
    facts: Mapping[str, str]
    notes: Sequence[str]
    footnotes: Mapping[str, str] = field(default_factory=dict)
    """By mark."""

    @property
    def columns(self) -> list[Column]:
        return [*self.keys, *self.figures]

    @property
    def height(self) -> int:
        return len(self.columns[0].cells)

    def lines_below(self, stated: Collection[tuple[str, str]] = ()) -> Iterator[str]:
        """Without the facts that are `stated` elsewhere."""
        yield from (f"{mark} {text}" for mark, text in self.footnotes.items())
        yield from (one_line(": ".join(fact)) for fact in self.facts.items() if fact not in stated)
        yield from (one_line(f"Note: {note}") for note in self.notes)


@dataclass(frozen=True)
class Tabled:
    """What a result hands over to be presented."""

    heading: Heading
    kind: str
    table: pl.DataFrame
    """Numeric, with its labels as they are to be read."""
    key_count: int
    wide: pl.DataFrame | None
    """The printed form, if that is another frame, of text. `key_count` is then its own."""
    options: Mapping[str, Any]
    """Those that `.table` was given."""


def present(given: Tabled, digits: int | None = None, keeps_long: bool = False) -> Presented:
    """With `keeps_long`, a two-way table has a row for each cell, so its figures stay numbers."""
    heading, design = given.heading, given.heading.design
    names = Names(design.variable_labels)
    unit = Unit.of(given.kind, heading.title, given.options.get("exponentiate", False))
    first = unit.facts | ({"Design": str(design)} if design else {})
    if design.domain is not None:
        first["Domain"] = domain_words(design.domain)
    title = one_line(names.title(heading.title))
    blank = Presented(title, [], [], unit, first | heading.facts, heading.notes)
    if given.wide is None:
        return _long(given, blank, names, given.key_count, digits)
    if unit.is_share:
        long = _long(given, blank, names, given.table.columns.index("estimate"), digits)
        return long if keeps_long else _two_way(long)
    if digits is not None:
        raise SurveyError(
            "digits= does not apply to this result, which sets its own. Leave it out."
        )
    wide = given.wide.fill_null("")
    if wide.columns[: given.key_count] == ["variable", "level"]:
        wide = _with_booleans_merged(wide)
    columns = wide.get_columns()
    keys = [_key(each, names, unit) for each in columns[: given.key_count]]
    figures = [
        _text(
            each.cast(pl.String).str.replace_all(r"\bnull\b", NO_VALUE),
            # The others are named for the user's groups or models.
            figure_head(each.name) if each.name in ("missing", "p_value") else each.name,
        )
        for each in columns[given.key_count :]
    ]
    return replace(blank, keys=keys, figures=figures)


def _long(
    given: Tabled, blank: Presented, names: Names, key_count: int, digits: int | None
) -> Presented:
    table, keys, unit = given.table, given.table.columns[:key_count], blank.unit
    head, confidence = unit.head, given.options.get("confidence", 0.95)
    if unit.is_percent and given.wide is None and "level" in keys:
        table = _without_complements(table)
        if set(labels(table["level"])) == {"True"}:
            keys.remove("level")
            table, head = table.drop("level"), head + " true" * unit.is_share
    columns, facts = table.drop(keys).get_columns(), dict(blank.facts)
    own: dict[str, list[Figure]] = {}
    footnotes: dict[str, str] = {}
    if "estimate" in table.columns[len(keys) :]:
        own, footnotes = _in_the_unit(table, keys, unit, digits)
        kept = (each for each in columns if each.name not in _LEFT_OUT)
        columns = sorted(kept, key=lambda each: each.name == "p_value")
        if "df" in table.columns and (df := table["df"].drop_nulls().sort()).len():
            ends = dict.fromkeys(f"{round(each, 1):,.10g}" for each in (df[0], df[-1]))
            facts.setdefault("Degrees of freedom", " to ".join(ends))

    def figures(column: pl.Series) -> Column:
        name = column.name
        if name == "estimate" and own:
            return Column(name, head, own[name])
        text = figure_head(name, confidence) + " (%)" * (unit.is_share and name in own)
        if not column.dtype.is_numeric():
            return _text(column, text)
        return Column(name, text, own.get(name) or other_figures(column))

    return replace(
        blank,
        keys=[_key(table[name], names, unit) for name in keys],
        figures=list(map(figures, columns)),
        facts=facts,
        footnotes=footnotes,
    )


def _in_the_unit(
    table: pl.DataFrame, keys: list[str], unit: Unit, digits: int | None
) -> tuple[dict[str, list[Figure]], dict[str, str]]:
    """The estimates with their errors and limits, and the footnotes that they are marked with."""
    reasons = cautions(table, unit.is_share)
    marks = dict(zip(dict.fromkeys(filter(None, reasons)), MARKS, strict=False))
    names = [name for name in _IN_THE_ESTIMATES_UNIT if name in table.columns]
    table = table.with_columns(pl.col(names) * (100 if unit.is_percent else 1))
    if digits is None:
        units = [key for key in keys if key in (*UNIT_KEYS, *unit.variable_keys)]
        decimals = estimate_decimals(table, units, unit.is_percent)
    else:
        decimals = [digits] * len(table)
    own = {name: list(map(Figure, table[name], decimals)) for name in names}
    pairs = zip(own["estimate"], reasons, strict=True)
    own["estimate"] = [replace(each, mark=marks[why]) if why else each for each, why in pairs]
    return own, {mark: text for text, mark in marks.items()}


def _without_complements(table: pl.DataFrame) -> pl.DataFrame:
    """The share that is false adds nothing, where true is the only other level."""
    level, texts = pl.col("level"), table.with_columns(level=pl.Series(labels(table["level"])))
    item = "variable" if "variable" in table.columns else pl.lit(0)
    is_boolean = (level.is_in(["False", "True"]).all() & (level == "True").any()).over(item)
    return table.filter(texts.select(~(is_boolean & (level == "False"))).to_series())


def _with_booleans_merged(wide: pl.DataFrame) -> pl.DataFrame:
    """The same in a frame of text, where what holds for a whole variable is on its first row."""
    level, item = pl.col("level"), (pl.col("variable") != "").cum_sum()
    is_boolean = ((pl.len() == 2) & (level.first() == "False") & (level.last() == "True")).over(
        item
    )
    is_true = wide.select(is_boolean & (level == "True")).to_series()
    merged = [each.zip_with(~is_true | (each != ""), each.shift()) for each in wide]
    return pl.DataFrame(merged).filter(~is_true.shift(-1, fill_value=False))


def _two_way(long: Presented) -> Presented:
    *down, across = long.keys
    estimates, errors = (each.cells for each in long.figures[:2])
    places: dict[tuple[Cell, ...], dict[Cell, str]] = {}
    for row, level in enumerate(across.cells):
        cells = places.setdefault(tuple(each.cells[row] for each in down), {})
        cells[level] = f"{estimates[row]} ({errors[row]})"
    keys = [replace(each, cells=[row[k] for row in places]) for k, each in enumerate(down)]
    figures = [
        Column("", f"{across.head}: {level}", [row.get(level, NO_VALUE) for row in places.values()])
        for level in dict.fromkeys(across.cells)
    ]
    unit = {"Unit": "percent, with its standard error in brackets"}
    return replace(long, keys=keys, figures=figures, facts={**unit, **long.facts})


def _key(column: pl.Series, names: Names, unit: Unit) -> Column:
    name = column.name
    if column.dtype.is_float():
        # A grid's points have sixteen digits. Codes and years keep all of theirs.
        column = column.cast(pl.String).cast(pl.Float64)
        rounded = column.zip_with(column == column.round(), column.round_sig_figs(6))
        column = rounded if rounded.n_unique() == column.n_unique() else column
    pairs = zip(labels(column), column.is_null(), strict=True)
    texts = ["Missing" if is_null else text for text, is_null in pairs]
    if name == "term":
        texts = list(map(names.term, texts))
    elif name in unit.variable_keys:
        texts = list(map(names.variable, texts))
    return Column(name, one_line(names.key_head(name)), list(map(one_line, texts)))


def _text(column: pl.Series, head: str) -> Column:
    texts = labels(column.cast(pl.String).fill_null(NO_VALUE))
    return Column(column.name, one_line(head), list(map(one_line, texts)))
