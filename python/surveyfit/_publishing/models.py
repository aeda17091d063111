"""Several models' coefficients, read for one table or one plot."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit._arguments import texts
from surveyfit._data.coding import describe_rows, labels
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.glance import Glances
from surveyfit._engine.inference.term_tests import find_columns
from surveyfit._errors import SurveyError, nearest
from surveyfit._formula.layout import Layout
from surveyfit._results.estimates import Estimates
from surveyfit._results.pooling import Pooled
from surveyfit._types import Integers

Models = Mapping[str, Estimates]


@dataclass(frozen=True)
class ModelPart:
    """A model's coefficients in one `by` group, and for one outcome if it has several."""

    name: str
    result: Estimates
    keys: pl.DataFrame
    """One row, or none without groups and outcomes."""
    rows: Integers
    """Of the result's table."""
    layout: Layout | None

    @property
    def group(self) -> str | None:
        return describe_rows(self.keys)[0] if self.keys.width else None

    @property
    def heading(self) -> str:
        return self.name if self.group is None else f"{self.name}: {self.group}"

    @property
    def terms(self) -> list[str]:
        return self.result._keys["term"].gather(self.rows).to_list()

    def references(self) -> dict[str, str]:
        """For each coefficient of a factor's main effect, the level that it is compared with."""
        if (layout := self.layout) is None:
            return {}
        return {
            layout.labels[k]: f"{factor.name}[{labels(levels)[0]}]"
            for factor, levels in layout.levels.items()
            if (span := layout.spans.get((factor,))) and len(span) < len(levels)
            for k in span
        }

    def named(self, term: str) -> list[str]:
        """The coefficients of a term as the formula writes it, or the one with that label."""
        if self.layout is not None and term not in self.terms:
            with suppress(SurveyError):
                found = {self.layout.labels[k] for k in find_columns(self.layout, [term])}
                return [each for each in self.terms if each in found]
        return [each for each in self.terms if term in (each, each.partition("[")[0])]


def imputations(result: Estimates) -> list[Estimates]:
    """Itself, unless it is pooled."""
    return result._results if isinstance(result, Pooled) else [result]


def read_models(models: Models) -> list[ModelPart]:
    if not isinstance(models, Mapping) or not models:
        raise SurveyError(
            'Give the fits with their names, as in {"Crude": fit, "Adjusted": other}.'
        )
    parts = []
    for name, result in models.items():
        if not isinstance(name, str):
            raise SurveyError(f"A model's name must be text, and one is {name!r}.")
        if not isinstance(result, Estimates) or "term" not in result._keys.columns:
            raise SurveyError(
                f"{name!r} is a {type(result).__name__}, which has no terms. Give a fitted model, "
                "or pooled ones."
            )
        keys, first = result._keys.drop("term"), imputations(result)[0]
        layouts: list[Layout | None] = [None] * len(result._estimates)
        if isinstance(first, Fit):
            for model, own in first._own_rows():
                layouts[own] = [model.layout] * (own.stop - own.start)
        elif isinstance(first, Glances):
            layouts = [first._layout] * len(layouts)
        starts = np.flatnonzero(keys.to_struct().is_first_distinct()) if keys.width else [0]
        for rows in np.split(np.arange(len(layouts)), starts[1:]):
            parts.append(ModelPart(name, result, keys.slice(rows[0], 1), rows, layouts[rows[0]]))
    return parts


def choose_terms(
    parts: Sequence[ModelPart], argument: str, terms: str | Sequence[str]
) -> list[list[str]]:
    """For each part, its coefficients of the terms, in their order. Some part must have each."""
    if not (names := texts(argument, terms)):
        raise SurveyError(f"{argument} is empty. Name at least one term.")
    found = [[part.named(name) for name in names] for part in parts]
    for name, by_part in zip(names, zip(*found, strict=True), strict=True):
        if not any(by_part):
            known = [term for part in parts for term in part.terms]
            known = [*(term.partition("[")[0] for term in known), *known]
            raise SurveyError(
                f"No model has a term {name!r}. {nearest(name, dict.fromkeys(known))}"
            )
    return [list(dict.fromkeys(term for each in own for term in each)) for own in found]


def interval_text(estimate: float | None, low: float | None, high: float | None) -> str:
    """Such as `1.52 (1.10, 2.09)`, with more decimals where the interval needs them."""
    if estimate is None:
        return "null"
    if low is None or high is None:
        return f"{estimate:.3g} (null)"
    figures = np.array([estimate, low, high])
    # Two digits of the interval's width, and one of a lower limit that is just above zero.
    sizes = (high - low) / 10 or abs(estimate), low
    finest = min((each for each in sizes if each > 0), default=1)
    decimals = max(0 if finest >= 10 else 2, -int(np.floor(np.log10(min(finest, 1)))))
    style = ".2e" if decimals > 6 or np.abs(figures).max() >= 1e12 else f"z,.{decimals}f"
    # With commas between thousands, a comma between the limits would be lost.
    between = " to " if np.abs(figures[1:]).max() >= 1000 else ", "
    return f"{estimate:{style}} ({low:{style}}{between}{high:{style}})"
