"""A paper's table of regressions, with a column for each model."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit._arguments import texts
from surveyfit._display.result import Result
from surveyfit._display.summaries import DesignFact, Heading
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.glance import Glances
from surveyfit._publishing.models import (
    ModelPart,
    Models,
    choose_terms,
    imputations,
    interval_text,
    read_models,
)
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._results.estimates import Estimates

_FIGURES = ("estimate", "std_error", "df", "p_value", "conf_low", "conf_high")
# The columns about a whole model, with their printed names and formats.
_BENEATH = {
    "n": ("n", ",.0f"),
    "model_df": ("Degrees of freedom", ",.10g"),
    "r_squared": ("R²", ".3f"),
}
_SCHEMA = {
    **dict.fromkeys(["model", "group", "term"], pl.String),
    "reference": pl.Boolean,
    **dict.fromkeys([*_FIGURES, *_BENEATH], pl.Float64),
    "n": pl.Int64,
}


@dataclass(frozen=True)
class _Block:
    """One printed column."""

    heading: str
    rows: pl.DataFrame
    whole: dict[str, float]


def side_by_side(
    models: Models,
    *,
    exponentiate: bool = False,
    terms: str | Sequence[str] | None = None,
    confidence: float = 0.95,
) -> "SideBySide":
    """Set fits beside each other, with their reference levels, and n and R² beneath.

    Args:
        models: Each column's name, and its fit or pooled fits. A fit with `by` groups or several
            outcomes has a column for each.
        exponentiate: Show ratios, such as odds ratios.
        terms: Those to show, in order: as written in a formula, or labels of coefficients.
        confidence: Of the intervals.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
        >>> crude = sf.glm(design, "insured ~ sex", family="binomial")
        >>> adjusted = sf.glm(design, "insured ~ sex + age", family="binomial")
        >>> table = sf.side_by_side({"Crude": crude, "Adjusted": adjusted}, exponentiate=True)
    """
    parts = read_models(models)
    chosen = [p.terms for p in parts] if terms is None else choose_terms(parts, "terms", terms)
    tables = {
        name: result.table(confidence=confidence, exponentiate=exponentiate)
        for name, result in models.items()
    }
    wholes = {name: _about_models(result) for name, result in models.items()}
    spellings = {_parts_of(term): term for own in reversed(chosen) for term in own}
    blocks = [
        _block(part, own, spellings, tables[part.name], wholes[part.name], exponentiate)
        for part, own in zip(parts, chosen, strict=True)
    ]
    asked = [] if terms is None else texts("terms", terms)
    title = f"{'Ratios' if exponentiate else 'Coefficients'} ({100 * confidence:.10g}% intervals)"
    return SideBySide(blocks, _order(parts, blocks, asked), _heading(title, models))


class SideBySide(Result):
    """Several models' coefficients. `side_by_side` returns it."""

    _key_count = 1

    def __init__(self, blocks: list[_Block], order: list[str], heading: Heading) -> None:
        self._blocks, self._order, self._heading = blocks, order, heading

    def table(self) -> pl.DataFrame:
        """A row for each model and term, and for each `reference` level.

        `n`, `model_df` and `r_squared` are the whole model's. `group` names the `by` group or the
        outcome, if some model has them.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> sf.side_by_side({"Crude": sf.glm(design, "hours ~ sex")}).table().height
            3
        """
        table = pl.concat([block.rows for block in self._blocks])
        return table if table["group"].is_not_null().any() else table.drop("group")

    def _shown(self) -> pl.DataFrame:
        known = [name for name in _BENEATH if any(name in b.whole for b in self._blocks)]
        columns = {"term": [*self._order, *(_BENEATH[name][0] for name in known)]}
        for block in self._blocks:
            figures = block.rows["term", "reference", "estimate", "conf_low", "conf_high"].rows()
            cells = {
                term: f"{estimate:g} (reference)"
                if is_reference
                else interval_text(estimate, *ends)
                for term, is_reference, estimate, *ends in figures
            }
            beneath = {
                name: format(value, _BENEATH[name][1]) for name, value in block.whole.items()
            }
            heading = block.heading
            while heading in columns:
                heading += " "
            columns[heading] = [cells.get(term, "") for term in self._order]
            columns[heading] += [beneath.get(name, "") for name in known]
        return pl.DataFrame(columns)


def _parts_of(label: str) -> tuple[str, ...]:
    """The same for `age:sex[F]` and `sex[F]:age`. A colon within brackets joins nothing."""
    return tuple(sorted(re.split(r":(?![^\[]*\]|[^(]*\))", label)))


def _block(
    part: ModelPart,
    terms: list[str],
    spellings: dict[tuple[str, ...], str],
    table: pl.DataFrame,
    wholes: dict[tuple[object, ...], dict[str, float]],
    exponentiate: bool,
) -> _Block:
    figures = dict(zip(part.terms, table[part.rows].select(_FIGURES).rows(named=True), strict=True))
    references, rows = part.references(), {}
    for term in terms:
        if term in references:
            rows[references[term]] = {"reference": True, "estimate": float(exponentiate)}
        rows[spellings[_parts_of(term)]] = {"reference": False, **figures[term]}
    key = part.keys.row(0) if part.keys.width else ()
    whole = next((each for group, each in wholes.items() if key[: len(group)] == group), {})
    shared = {"model": part.name, "group": part.group} | whole
    return _Block(
        part.heading,
        pl.DataFrame([{"term": t, **shared, **row} for t, row in rows.items()], _SCHEMA),
        whole,
    )


def _about_models(result: Estimates) -> dict[tuple[object, ...], dict[str, float]]:
    """What is shown beneath, by fitted group. Over imputations, it is the mean."""
    found: dict[tuple[object, ...], list[dict[str, float]]] = defaultdict(list)
    for each in imputations(result):
        if not isinstance(each, Fit | Glances):
            return {(): {"model_df": float(each._df.max())}}
        glance = each.glance()
        table = glance.table().select("n", model_df="df")
        if isinstance(each, GlmFit):
            table = table.with_columns(each.r_squared().table()["r_squared"].fill_null(np.nan))
        for row, figures in zip(glance.table().rows(), table.rows(named=True), strict=True):
            found[row[: glance._key_count]].append(figures)
    means = {key: pl.DataFrame(own).mean().row(0, named=True) for key, own in found.items()}
    return {
        key: {name: round(v) if name == "n" else v for name, v in own.items() if not np.isnan(v)}
        for key, own in means.items()
    }


def _order(parts: list[ModelPart], blocks: list[_Block], asked: list[str]) -> list[str]:
    """Every model's rows, with each term's together and any constants last."""

    def family(label: str) -> tuple[str, ...]:
        return _parts_of(re.sub(r"\[[^\]]*\]", "", label))

    every = list(dict.fromkeys(term for block in blocks for term in block.rows["term"]))
    named = [term for name in asked for part in parts for term in part.named(name)]
    in_layouts = [term for part in parts if part.layout for term in part.layout.labels]
    families = list(dict.fromkeys(map(family, [*named, *in_layouts, *every])))
    return sorted(every, key=lambda term: families.index(family(term)))


def _heading(title: str, models: Models) -> Heading:
    designs = [each._heading.design for each in models.values()]
    facts: dict[str, str] = {"Design": DesignFact.of_several(designs)}
    facts |= {f"Model {name}": each._heading.title for name, each in models.items()}
    notes = [f"{name}: {note}" for name, each in models.items() for note in each._heading.notes]
    return Heading(title, facts, notes)
