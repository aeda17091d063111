"""Weight strata, and the sufficient statistics of a model in each."""

from dataclasses import dataclass, replace
from numbers import Number

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import whole_number
from surveyfit._data.batches import plain
from surveyfit._data.coding import encode
from surveyfit._data.frames import evaluate
from surveyfit._data.rows import require_known, row_numbers, take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import refuse_negative_weights
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._errors import SurveyError
from surveyfit._types import Column, Floats, Indices

MOST_STRATA = 100
_MOST_DISTINCT = 20
_DEFAULT_QUANTILES = 10


@dataclass(frozen=True)
class Quadratic:
    information: Floats
    score: Floats


@dataclass(frozen=True)
class GaussianStrata:
    strata: list[Quadratic]
    squares: float
    rows: float


@dataclass(frozen=True)
class Patterns:
    family: str
    columns: Floats
    offsets: Floats
    counts: Floats
    totals: Floats


def split_by_weight(sample: LoadedRows, given: int | Column | None) -> list[Indices]:
    """Each stratum's rows, from the smallest mean weight to the largest."""
    rows, weights = sample.rows, take(sample.weights, sample.rows)
    refuse_negative_weights(sample.design, rows)
    if given is None or isinstance(given, int | Number):
        count = None if given is None else whole_number("weight_strata", given, 2, MOST_STRATA)
        cuts = pl.Series(weights).unique().sort().to_numpy()
        if len(cuts) > (count or _MOST_DISTINCT):
            shares = np.linspace(0, 1, (count or _DEFAULT_QUANTILES) + 1)[1:]
            cuts = np.quantile(weights, shares, method="inverted_cdf")
        places = np.searchsorted(cuts, weights)
    else:
        column = evaluate(sample.data, given, "weight_strata")
        codes = encode(column)
        require_known(column, rows, "weight_strata", codes)
        if (found := len(codes.present(rows))) > MOST_STRATA:
            raise SurveyError(f"{column.name!r} has {found:,} levels; the limit is {MOST_STRATA}.")
        places = plain(codes.values)[row_numbers(rows)].astype(np.intp)
    table = pl.DataFrame({"place": places, "row": row_numbers(rows), "weight": weights})
    strata = table.group_by("place").agg("row", pl.col("weight").mean()).sort("weight", "place")
    return [each.to_numpy() for each in strata["row"]]


def summarise_strata(
    model: LoadedFit, strata: list[Indices], axes: Floats, unit: float
) -> GaussianStrata | list[Patterns]:
    """In coordinates about the fit, which `axes` map to working coefficients.

    A Gaussian outcome is measured in multiples of `unit`.
    """
    parts = [replace(model, sample=model.sample.at(rows)) for rows in strata]
    if model.family != "gaussian":
        return [_patterns(part, axes) for part in parts]
    axes, found = axes / unit, (part.passes.evaluate(model.solution.working) for part in parts)
    quadratics = [
        Quadratic(axes.T @ information @ axes, axes.T @ score / unit)
        for _, score, information in found
    ]
    return GaussianStrata(quadratics, model.solution.found.deviance / unit**2, float(model.size))


def _patterns(model: LoadedFit, axes: Floats) -> Patterns:
    columns = _core.term_scores(model.matrix, model.rows, None).row_values(axes)
    table = pl.from_numpy(columns, orient="row").with_columns(offset=model.row_values("linear"))
    distinct = (
        table.with_columns(y=take(model.outcome.columns[0], model.rows))
        .group_by(table.columns, maintain_order=True)
        .agg(pl.len().cast(pl.Float64), pl.col("y").sum())
    )
    *predictors, offsets, counts, totals = (column.to_numpy() for column in distinct)
    return Patterns(str(model.family), np.array(predictors), offsets, counts, totals)
