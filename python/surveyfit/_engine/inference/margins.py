"""Predictive margins and average slopes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list, one_of
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories, Codes, labels
from surveyfit._data.frames import is_categorical
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import complete_rows
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._engine.inference.averages import Averages
from surveyfit._engine.inference.counterfactuals import Counterfactual, as_it_stands, at_each_level
from surveyfit._engine.inference.group_fits import GroupFits
from surveyfit._engine.inference.scenarios import MOST_SCENARIOS, Scenario, crossed, read_grid
from surveyfit._engine.inference.slopes import Derivatives
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._errors import Notes, SurveyError, listing, nearest
from surveyfit._formula.derivatives import derivative
from surveyfit._formula.variables import Variable
from surveyfit._memory import require_room
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates
from surveyfit._types import Flags

Covariates = Literal["sampled", "fixed"]


class Margins(Estimates):
    """Predictive means, or average slopes."""

    _NO_ESTIMATE = (
        "The margin of {} is null: it depends on an aliased or diverging term, or takes some "
        "row outside the link's range."
    )


Cases = tuple[list[pl.Series], list[Counterfactual]]
"""The label of each way of changing the rows, if there are several, and those ways."""


@dataclass(frozen=True)
class MeanPrediction:
    title = "Mean prediction"

    def cases(self, fit: LoadedFit, scenarios: list[Scenario], notes: Notes) -> Cases:
        return [], [as_it_stands(fit, each) for each in scenarios]


@dataclass(frozen=True)
class Slope:
    name: str

    @property
    def title(self) -> str:
        return f"Average slope per unit of {self.name}"

    def cases(self, fit: LoadedFit, scenarios: list[Scenario], notes: Notes) -> Cases:
        cases = [Derivatives.of(each, self.name, notes).counterfactual(fit) for each in scenarios]
        return [pl.Series("variable", [self.name])], cases


@dataclass(frozen=True)
class Levels:
    name: str
    value: Categories
    factor: Variable | None
    """The model's factor, if nothing else need change with it."""
    heading: str
    """Of the table's column."""

    @property
    def title(self) -> str:
        return f"Margins of {self.name}"

    def cases(self, fit: LoadedFit, scenarios: list[Scenario], notes: Notes) -> Cases:
        present = self.value.codes.present(fit.rows)
        levels = self.value.levels(present)
        if self.factor is not None:
            places = fit.layout.places(self.factor, self.value)[present]
            cases = [at_each_level(fit, each, self.factor, places) for each in scenarios]
        elif len(levels) * len(scenarios) > MOST_SCENARIOS:
            times = f" at each of {len(scenarios):,} values" if len(scenarios) > 1 else ""
            raise SurveyError(
                f"{self.name!r} has {len(levels):,} levels{times}, and margins through "
                f"expressions take {MOST_SCENARIOS:,}. Merge levels."
            )
        else:
            cases = [
                as_it_stands(fit, each.setting([levels[k : k + 1]], fit.rows))
                for each in scenarios
                for k in range(len(levels))
            ]
        if (lacking := _levels_without_events(fit, self.value.codes)[present]).any():
            names = listing(f"({self.heading}={each})" for each in labels(levels.filter(lacking)))
            notes.warn(
                f"Some outcome has no events in {names}, so the margin there rests on the model "
                "alone, and its interval may be too narrow. Merge levels, or use proportion."
            )
        clashes = self.heading in (*ESTIMATE_COLUMNS, "outcome")
        return [levels.alias(f"{self.heading}_level" if clashes else self.heading)], cases


def margins(
    fits: GroupFits,
    variable: str | None,
    at: Mapping[str, Any] | None,
    by: By,
    covariates: Covariates,
    of: str,
) -> Margins:
    """`of` is the fit's title."""
    sampled = one_of("covariates", covariates, get_args(Covariates)) == "sampled"
    observed, notes = Scenario.observed(fits.model, fits.options.offset), Notes()
    margin = MeanPrediction() if variable is None else _read_margin(observed, variable)
    grid = read_grid(at, observed)
    if isinstance(margin, Levels) and margin.heading in grid.columns:
        raise SurveyError(
            f"The margins are of every level of {margin.heading!r}, so at= cannot set it. Leave "
            "it out of at=, or leave out the variable."
        )
    sample = fits.model.sample.loaded
    averaged = sample.complete([], by) if as_list(by) else sample.at(sample.rows)
    compared: list[str] = []

    def block(group: GroupFit) -> GroupEstimates:
        fit, groups = group.loaded, averaged.groups
        ways, cases = margin.cases(fit, observed.at_each(grid, fit), notes)
        taken = {*ESTIMATE_COLUMNS, "outcome", *(each.name for each in ways)}
        imposed = grid.rename(lambda name: f"{name}_at" if name in taken else name)
        known = complete_rows(fit.rows, [], groups.coded)
        present = groups.present(complete_rows(fit.sample.weighted, [], groups.coded))
        if not len(present):
            raise SurveyError(f"A fitted group has no row with {listing(groups.names)}. Drop it.")
        keys = groups.keys(present, {*taken, *imposed.columns})
        table = crossed([pl.DataFrame(keys), imposed, pl.DataFrame(ways)])
        compared[:] = [name for name in table.columns if name != "variable"]
        count = max(table.height, 1) * fit.mapping.means
        require_room([count + len(present), count + len(present), 6], f"{count:,} margins")
        split = groups.split(known)
        return Averages(fit, cases, [plain(split[k]) for k in present]).block(table, sampled)

    is_share = (
        not isinstance(margin, Slope) and next(iter(fits.fitted.values())).gives_probabilities
    )
    estimation = replace(fits.stack(block), probabilities=is_share)
    facts = sample.facts() | averaged.facts() | {"Covariates": covariates}
    result = Margins(estimation, f"{margin.title} from: {of}", facts, notes)
    return result._with(_compared=compared[-1]) if compared else result


def _read_margin(observed: Scenario, name: str) -> Levels | Slope:
    """What the margins of a name are: by level for a factor, and otherwise a slope."""
    model, frame, in_offset = observed.model, observed.frame, observed.in_offset
    formula = model.formula
    factors = {v: value for v, value in model.values.items() if isinstance(value, Categories)}

    def users(column: str) -> list[Variable]:
        return [each for each in formula.predictors if column in each.columns]

    for factor, value in factors.items():
        if name in (factor.text, factor.name):
            column = factor.columns[0]
            is_alone = len(users(column)) == 1 and column not in in_offset
            alone = factor if is_alone or factor.expression is not None else None
            return Levels(name, value, alone, factor.name)
    if not isinstance(name, str) or not (users(name) or name in in_offset):
        known = [t for v in formula.predictors for t in ([v.name] if v in factors else v.columns)]
        raise SurveyError(
            f"The model has no factor or number {name!r}. {nearest(str(name), known)}"
        )
    series, numbers = frame.get_column(name), [v for v in users(name) if v not in factors]
    # Text that is used in arithmetic holds numbers.
    is_spelled_out = series.dtype == pl.String and any(
        derivative(each, name) is not None for each in numbers
    )
    if is_categorical(series) and not is_spelled_out:
        return Levels(name, Categories.of(series), None, name)
    if not numbers and name not in in_offset:
        raise SurveyError(
            f"{name!r} has no slope, as the model uses it only in a factor. Take the margins of "
            f"{listing(repr(each.text) for each in users(name))}."
        )
    return Slope(name)


def _levels_without_events(fit: LoadedFit, codes: Codes) -> Flags:
    """For each code, whether its fitted rows all lack some outcome, or all have it."""
    weights, rows, likelihood = fit.sample.weights, fit.rows, fit.outcome.likelihood
    y = plain(fit.outcome.columns[0])
    if isinstance(y, pl.Series) and fit.mapping.means > 1:
        classes = y.to_numpy()
        measure, is_share = Measure("levels", Codes(classes, fit.mapping.means, classes[:0])), True
    elif isinstance(likelihood, Response) and (found := _core.column_range(y, rows)).min == 0:
        measure, is_share = Measure("value", y), found.max == 1
    else:
        return np.zeros(codes.count, bool)
    scores = _core.group_scores(codes, [measure, ONE], None, rows, weights)
    totals = _core.cell_totals([scores]).reshape(codes.count, -1)
    events, sizes = totals[:, :-1], totals[:, -1:]
    return np.asarray(((events == 0) | (is_share & (events == sizes))).any(axis=1))
