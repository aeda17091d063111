"""Design-based information criteria (Lumley and Scott, 2017, section 4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.batches import in_memory
from surveyfit._data.rows import row_numbers, take
from surveyfit._display.result import Table, nullable
from surveyfit._display.summaries import Heading
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.term_tests import subspace
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._regression.categorical import Classes
from surveyfit._results.tests import wald_test

# Of weights that were computed in different orders.
_ROUNDING = 1e-9


@in_memory
def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> Table:
    """dAIC and dBIC for fits of one outcome on the same rows; lower is better.

    dBIC is null for a fit that is not nested in the largest. A Gaussian variance does not count
    as a parameter. A mapping's keys name the rows, which otherwise show the formulas.
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if (
        not isinstance(given, list | tuple)
        or not given
        or not all(isinstance(f, Fit) for f in given)
    ):
        raise SurveyError("compare takes a list of fits from glm, ordinal or multinomial.")
    if any(len(fit._fits.by_group) > 1 for fit in given):
        raise SurveyError("compare takes fits without by=. Filter the design to one group.")
    models = [fit._models[0].loaded for fit in given]
    if any(
        m.nuisance is not None or not isinstance(m.outcome.likelihood, Response | Classes)
        for m in models
    ):
        raise SurveyError(
            "compare takes no sample likelihoods, durations, censored outcomes or estimated "
            "theta. Use .test()."
        )
    formulas = (model.layout.formula.text for model in models)
    names = list(map(str, fits) if isinstance(fits, Mapping) else formulas)
    for name, model in zip(names[1:], models[1:], strict=True):
        _require_comparable(names[0], models[0], name, model)

    largest, notes = max(models, key=lambda model: model.solution.rank), Notes()
    daic = np.array([_daic(model, largest) for model in models])
    dbic = np.array([_dbic(model, largest) for model in models])
    for values, criterion, reason in (
        (daic, "dAIC", "a slope diverges or has no variance"),
        (
            dbic,
            "dBIC",
            "it is not nested in the largest model, or what it leaves out has a singular variance",
        ),
    ):
        if np.isnan(values).any():
            unknown = listing(repr(names[k]) for k in np.flatnonzero(np.isnan(values)))
            notes.warn(f"{criterion} is null for {unknown}: {reason}.")
    ranks = pl.Series("rank", [model.solution.rank for model in models])
    table = pl.DataFrame(
        [pl.Series("model", names), ranks, nullable("daic", daic), nullable("dbic", dbic)]
    )
    facts = given[0]._sample.facts()
    return Table(table, 1, Heading("Design-based information criteria", facts, tuple(notes)))


def _require_comparable(first_name: str, first: LoadedFit, name: str, model: LoadedFit) -> None:
    def kind(each: LoadedFit) -> object:
        likelihood = each.outcome.likelihood
        return (likelihood.family, likelihood.theta) if isinstance(likelihood, Response) else None

    def outcomes(each: LoadedFit) -> Any:
        values, likelihood = take(each.outcome.columns[0], each.rows), each.outcome.likelihood
        if isinstance(likelihood, Classes):
            return likelihood.levels.gather(values.astype(int)).to_numpy()
        return values

    pair = f"{first_name!r} and {name!r}"
    if not np.array_equal(row_numbers(first.rows), row_numbers(model.rows)):
        raise SurveyError(
            f"{pair} use different rows ({first.size:,} and {model.size:,}), so they cannot be "
            "compared. Filter the design to the rows on which all their variables are known."
        )
    if kind(first) != kind(model) or not np.array_equal(outcomes(first), outcomes(model)):
        raise SurveyError(
            f"{pair} differ in outcome or family, so their deviances cannot be compared."
        )
    scaled = [take(m.weights.values, m.rows) / m.mean_weight for m in (first, model)]
    if not np.allclose(scaled[0], scaled[1], rtol=_ROUNDING):
        raise SurveyError(
            f"{pair} use different weights. Fit both on one design, with its weights."
        )


def _deviance(model: LoadedFit, largest: LoadedFit) -> float:
    return model.solution.found.deviance / model.mean_weight / (largest.dispersion or np.nan)


def _daic(model: LoadedFit, largest: LoadedFit) -> float:
    slopes = np.arange(1 if model.layout.formula.intercept else 0, len(model.layout.labels))
    effects = subspace(model, slopes)[1] * model.dispersion / (largest.dispersion or np.nan)
    return _deviance(model, largest) + 2 * float(effects.sum())


def _estimable_columns(model: LoadedFit) -> dict[frozenset[str], int]:
    """By their labels' parts, whose order may differ between formulas."""
    columns = model.solution.columns[~model.solution.aliased]
    return {frozenset(model.layout.labels[k].split(":")): k for k in columns}


def _dbic(model: LoadedFit, largest: LoadedFit) -> float:
    own, all_columns = _estimable_columns(model), _estimable_columns(largest)
    offsets = [
        np.empty(0) if m.offset is None else take(m.offset, m.rows) for m in (model, largest)
    ]
    if (
        not own.keys() <= all_columns.keys()
        or model.mapping != largest.mapping
        or not np.array_equal(offsets[0], offsets[1])
    ):
        return np.nan
    criterion = _deviance(largest, largest) + model.solution.rank * float(np.log(model.size))
    left_out = np.array(
        [column for name, column in all_columns.items() if name not in own], np.int64
    )
    if len(left_out) == 0:
        return criterion
    block, effects = subspace(largest, left_out)
    form = wald_test(block.estimates, block.covariance(), np.inf).statistic * len(block.estimates)
    return np.nan if np.isnan(form) else criterion + form + float(np.log(effects).sum())
