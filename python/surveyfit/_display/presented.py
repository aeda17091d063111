"""A result as readers are to see it. Styled tables, reports and workbooks all write this."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from surveyfit._data.coding import labels
from surveyfit._display.figures import Figure, estimate_decimals, other_figures
from surveyfit._display.summaries import Heading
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
_SHARES = ("Proportions", "Cell shares", "Row shares", "Column shares")
_OWN_HEADS = ("Mean", "Total", "Ratio", "Variance", "Standard deviation", "Count")
_COMPARISONS = {"Differences": "Difference", "Ratios": "Ratio", "Trend": "Slope"}
_LINEAR = ("Differences along ", "Trend along ")
_RATIOS = {"logit": "Odds ratio", "Cox model": "Hazard ratio", "poisson, log": "Rate ratio"}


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
    facts: Mapping[str, str]
    notes: Sequence[str]
    footnotes: Mapping[str, str] = field(default_factory=dict)
    """By mark."""
    is_percent: bool = False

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
    names = Names(given.heading.design.variable_labels)
    design = given.heading.design
    facts = {"Design": str(design)} if design else {}
    if design.domain is not None:
        facts["Domain"] = domain_words(design.domain)
    title = one_line(names.title(given.heading.title))
    blank = Presented(title, [], [], facts | given.heading.facts | facts, given.heading.notes)
    if given.wide is None:
        return _long(given, blank, names, given.key_count, digits)
    if given.kind in _SHARES:
        long = _long(given, blank, names, given.table.columns.index("estimate"), digits)
        return long if keeps_long else _two_way(long)
    if digits is not None:
        raise SurveyError(
            "digits= does not apply to this result, which sets its own. Leave it out."
        )
    columns = given.wide.fill_null("").get_columns()
    keys = [_key(each, names) for each in columns[: given.key_count]]
    figures = [
        _text(
            each.cast(pl.String).str.replace_all(r"\bnull\b", NO_VALUE),
            figure_head(each.name) if each.name in ("missing", "p_value") else each.name,
        )
        for each in columns[given.key_count :]
    ]
    return replace(blank, keys=keys, figures=figures)


def _long(
    given: Tabled, blank: Presented, names: Names, key_count: int, digits: int | None
) -> Presented:
    table, keys, facts = given.table, given.table.columns[:key_count], dict(blank.facts)
    confidence = given.options.get("confidence", 0.95)
    head = _estimate_head(given)
    is_of_shares = given.kind.partition(" from ")[2] in _SHARES
    is_percent = given.kind in _SHARES or (is_of_shares and given.kind.startswith(_LINEAR))
    if given.kind.startswith(("Differences along ", "Ratios along ")):
        facts["Comparison"] = f"second {'over' if given.kind.startswith('R') else 'minus'} first"
    if is_percent and is_of_shares:
        head += " (percentage points)"
    elif is_of_shares and given.kind.startswith("Contrast"):
        facts["Unit"] = "shares enter as proportions, from 0 to 1"
    if is_percent and given.wide is None and "level" in keys:
        table = _without_complements(table)
        if set(labels(table["level"])) == {"True"}:
            keys.remove("level")
            table, head = table.drop("level"), head if is_of_shares else "Percent true"
    marks: dict[str, str] = {}
    own: dict[str, list[Figure]] = {}
    if has_estimates := "estimate" in table.columns[len(keys) :]:
        reasons = cautions(table, is_percent)
        marks = dict(zip(dict.fromkeys(filter(None, reasons)), MARKS, strict=False))
        in_unit = [name for name in _IN_THE_ESTIMATES_UNIT if name in table.columns]
        table = table.with_columns(pl.col(in_unit) * (100 if is_percent else 1))
        decimals = estimate_decimals(table, keys, is_percent)
        decimals = decimals if digits is None else [digits] * len(table)
        own = {name: list(map(Figure, table[name], decimals)) for name in in_unit}
        pairs = zip(own["estimate"], reasons, strict=True)
        own["estimate"] = [replace(each, mark=marks.get(why or "", "")) for each, why in pairs]
        if "df" in table.columns and (df := table["df"].drop_nulls().sort()).len():
            ends = dict.fromkeys(f"{round(each, 1):,.10g}" for each in (df[0], df[-1]))
            facts.setdefault("Degrees of freedom", " to ".join(ends))
    figures = []
    for column in sorted(
        table.drop(keys), key=lambda each: has_estimates and each.name == "p_value"
    ):
        name = column.name
        text = head if name == "estimate" else figure_head(name, confidence)
        if has_estimates and name in _LEFT_OUT:
            continue
        if not column.dtype.is_numeric():
            figures.append(_text(column, text))
        else:
            unit = " (%)" * (given.kind in _SHARES and name in own and name != "estimate")
            figures.append(Column(name, text + unit, own.get(name) or other_figures(column)))
    return replace(
        blank,
        keys=[_key(table[name], names) for name in keys],
        figures=figures,
        facts=facts,
        footnotes={mark: text for text, mark in marks.items()},
        is_percent=is_percent,
    )


def _estimate_head(given: Tabled) -> str:
    if given.options.get("exponentiate"):
        # A formula may have any words in it, and a contrast of log odds need not be a ratio.
        model = "" if " from " in given.kind else given.heading.title.partition("~")[0]
        model = model.rpartition(": ")[0] if "multinomial" not in model.lower() else ""
        return next((head for words, head in _RATIOS.items() if words in model), "Ratio")
    if given.kind in _SHARES:
        return "Percent"
    if " along " in given.kind:
        return _COMPARISONS.get(given.kind.partition(" ")[0], "Estimate")
    return given.kind if given.kind in _OWN_HEADS else "Estimate"


def _without_complements(table: pl.DataFrame) -> pl.DataFrame:
    """The share that is false adds nothing, where true is the only other level."""
    level = pl.lit(pl.Series(labels(table["level"]), dtype=pl.String))
    item = "variable" if "variable" in table.columns else pl.lit(0)
    is_boolean = (level.is_in(["False", "True"]).all() & (level == "True").any()).over(item)
    return table.filter(~(is_boolean & (level == "False")))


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


def _key(column: pl.Series, names: Names) -> Column:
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
    elif name == "variable":
        texts = list(map(names.variable, texts))
    return Column(name, one_line(names.key_head(name)), list(map(one_line, texts)))


def _text(column: pl.Series, head: str) -> Column:
    texts = labels(column.cast(pl.String).fill_null(NO_VALUE))
    return Column(column.name, one_line(head), list(map(one_line, texts)))
