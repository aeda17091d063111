"""Predictive margins and average slopes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories, Codes, labels
from surveyfit._data.frames import columns_behind, is_categorical
from surveyfit._data.measures import ONE, Measure
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation, covariance_of
from surveyfit._engine.inference.counterfactuals import Counterfactual, at_each_level, with_column
from surveyfit._engine.inference.slopes import Derivatives
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.model import Model
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._errors import Notes, SurveyError, listing, nearest
from surveyfit._formula.derivatives import derivative
from surveyfit._formula.variables import Variable
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates
from surveyfit._types import Column, Flags, Floats

# Each level of a column that is inside expressions takes its own copy of their values.
MOST_RECOMPUTED_LEVELS = 1_000
# A level that separates has a mean on the edge of its range, which nothing moves by even this.
_UNMOVED = 1e-9

Covariates = Literal["sampled", "fixed"]


class Margins(Estimates):
    """Predictive means by level, or an average slope."""

    _NO_ESTIMATE = (
        "The margin of {} is null: it depends on an aliased or diverging term, or takes some "
        "row outside the link's range."
    )


@dataclass(frozen=True)
class Slope:
    name: str
    derivatives: Derivatives

    @property
    def title(self) -> str:
        return f"Average slope per unit of {self.name}"

    def block(self, fit: LoadedFit, sampled: bool, notes: Notes) -> GroupEstimates:
        label = pl.Series("variable", [self.name])
        return _averaged(fit, label, [self.derivatives.counterfactual(fit)], sampled)


@dataclass(frozen=True)
class Levels:
    name: str
    model: Model
    offset: Column | None
    value: Categories
    factor: Variable | None
    """The model's factor, if nothing else need change with it."""
    heading: str
    """Of the table's column."""

    @property
    def title(self) -> str:
        return f"Margins of {self.name}"

    def block(self, fit: LoadedFit, sampled: bool, notes: Notes) -> GroupEstimates:
        present = self.value.codes.present(fit.rows)
        levels = self.value.levels(present)
        if self.factor is not None:
            places = fit.layout.places(self.factor, self.value)[present]
            cases = [at_each_level(fit, self.factor, places)]
        elif len(levels) > MOST_RECOMPUTED_LEVELS:
            raise SurveyError(
                f"{self.name!r} has {len(levels):,} levels, and margins through expressions take "
                f"{MOST_RECOMPUTED_LEVELS:,}. Merge levels."
            )
        else:
            height = self.model.sample.data.height
            cases = [
                with_column(fit, self.model, self.offset, levels.new_from_index(k, height), k)
                for k in range(len(levels))
            ]
        if (lacking := _levels_without_events(fit, self.value.codes)[present]).any():
            names = listing(f"({self.heading}={each})" for each in labels(levels.filter(lacking)))
            notes.warn(
                f"Some outcome has no events in {names}, so the margin there rests on the model "
                "alone, and its interval may be too narrow. Merge levels, or use proportion."
            )
        clashes = self.heading in (*ESTIMATE_COLUMNS, "outcome")
        label = levels.alias(f"{self.heading}_level" if clashes else self.heading)
        return _averaged(fit, label, cases, sampled)


def read_margin(model: Model, name: str, offset: Column | None, notes: Notes) -> Levels | Slope:
    """What the margins of a name are: by level for a factor, and otherwise a slope."""
    formula, frame = model.formula, model.sample.data
    factors = {v: value for v, value in model.values.items() if isinstance(value, Categories)}
    in_offset = columns_behind(offset, *(each.columns for each in formula.offsets))

    def users(column: str) -> list[Variable]:
        return [each for each in formula.predictors if column in each.columns]

    for factor, value in factors.items():
        if name in (factor.text, factor.name):
            column = factor.columns[0]
            is_alone = len(users(column)) == 1 and column not in in_offset
            alone = factor if is_alone or factor.expression is not None else None
            return Levels(name, model, offset, value, alone, factor.name)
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
        return Levels(name, model, offset, Categories.of(series), None, name)
    if not numbers and name not in in_offset:
        raise SurveyError(
            f"{name!r} has no slope, as the model uses it only in a factor. Take the margins of "
            f"{listing(repr(each.text) for each in users(name))}."
        )
    return Slope(name, Derivatives.of(model, name, offset, notes))


def _averaged(
    fit: LoadedFit, label: pl.Series, cases: list[Counterfactual], sampled: bool
) -> GroupEstimates:
    solution, weights, means = fit.solution, fit.sample.weights, fit.mapping.means
    coefficients = solution.predictor_map @ solution.working
    weight = _core.column_range(weights, fit.rows).sum
    totals = np.zeros((len(label), means))
    # Columns that stand for nothing all land in one spare place, the last.
    slopes = np.zeros((*totals.shape, len(coefficients), coefficients.shape[1] + 1))
    for case in cases:
        found = case.kernel(fit, case.picked(coefficients)).totals(fit.rows, weights)
        totals[case.first : case.first + len(case.columns)] += found.means
        for way, orders in enumerate(case.columns):
            for columns, own in zip(
                orders, np.split(found.slopes[way], len(orders), 1), strict=True
            ):
                np.add.at(slopes[case.first + way].T, columns, own.T)
    estimates = totals.ravel() / weight
    slopes = slopes[..., :-1].reshape(totals.size, *coefficients.shape) / weight

    undefined = ~np.isfinite(estimates) | solution.breaks_aliasing(np.nan_to_num(slopes)).any(
        axis=1
    )
    gradient = np.tensordot(
        np.where(undefined[:, None, None], 0.0, slopes), solution.predictor_map, 2
    )
    if len(solution.found.flat_directions):
        undefined |= np.abs(gradient / solution.working_scales).max(axis=1) < _UNMOVED
    keys = [label.gather(np.repeat(np.arange(len(label)), means))]
    keys += [
        each.gather(np.tile(np.arange(means), len(label)))
        for each in fit.outcome.likelihood.mean_labels()
    ]
    fixed = fit.combine(keys, gradient, undefined=undefined).moved_to(estimates)
    if not sampled:
        return fixed

    def replicated(replicates: Replicates) -> Floats:
        lost = np.isnan(solution.replicate_values(gradient, np.ones(len(gradient))))
        by_replicate = _replicate_margins(fit, cases, replicates, totals.shape)
        return np.where(lost | np.isnan(fixed.estimates), np.nan, by_replicate)

    linearise = partial(_linearise, fit, cases, gradient, np.nan_to_num(estimates), weight)
    uncertainty = uncertainty_of(
        fixed.estimates,
        fit.sample.replicates,
        linearised=lambda: Known(covariance_of(linearise(), fit.domain)),
        replicated=replicated,
    )
    return replace(fixed, uncertainty=uncertainty, linearise=linearise)


def _linearise(
    fit: LoadedFit, cases: list[Counterfactual], gradient: Floats, estimates: Floats, weight: float
) -> Linearisation:
    """The coefficients' influence, plus each row's own prediction less the margin."""
    [*score_blocks], jacobian = fit.linearise(gradient)
    start, weights = jacobian.shape[1], fit.sample.weights
    coefficients = fit.solution.predictor_map @ fit.solution.working
    for case in cases:
        scores = case.kernel(fit, case.picked(coefficients)).scores(fit.rows, weights)
        score_blocks.append(scores.shifted(start + case.first * fit.mapping.means))
    score_blocks.append(
        _core.group_scores(None, [ONE], None, fit.rows, weights).shifted(start + len(estimates))
    )
    return score_blocks, np.column_stack(
        [jacobian, np.eye(len(estimates)) / weight, -estimates / weight]
    )


def _replicate_margins(
    fit: LoadedFit, cases: list[Counterfactual], replicates: Replicates, shape: tuple[int, ...]
) -> Floats:
    refits = fit.solution.found.refits
    assert refits is not None
    chosen = range(replicates.count)
    coefficients = np.einsum("kpw,rw->rkp", fit.solution.predictor_map, refits.coefficients)
    totals = np.zeros((replicates.count, *shape))
    for case in cases:
        for way, own in enumerate(case.picked(coefficients)):
            totals[:, case.first + way] += case.kernel(fit, own).replicate_totals(
                fit.rows, replicates, chosen
            )
    ones = _core.group_scores(None, [ONE], None, fit.rows, fit.sample.weights)
    return divide(totals.reshape(replicates.count, -1), replicates.totals([ones]))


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
