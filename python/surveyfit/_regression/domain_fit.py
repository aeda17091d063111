"""The fit of a binomial model to domain proportions (Chambers and Skinner, 2003, 7.32-7.40)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list
from surveyfit._data.batches import plain
from surveyfit._data.coding import Codes, encode, nest
from surveyfit._data.groups import Groups
from surveyfit._data.measures import Measure
from surveyfit._data.rows import require_known, row_numbers, zeros_and_ones
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.sums import find_sums
from surveyfit._engine.statistics.totals import Ratio
from surveyfit._errors import SurveyError, counted
from surveyfit._results.tests import TestResult, generalised_design_effects, rao_scott_test
from surveyfit._types import Floats

# The test takes the eigenvalues of a matrix with a row for each.
_MOST_DOMAINS = 2_500
# The textbooks' rule for a chi-squared approximation.
_FEWEST_ROWS = 5
# A fitted probability this near 0 or 1 is that of a separated level, and has no residual.
_SEPARATED = 1e-9
# Of the largest singular value. Smaller ones are rounding.
_ROUNDING = 1e-9


def lack_of_fit(
    fit: LoadedFit, predictors: Sequence[Codes], cells: Sequence[pl.Series]
) -> TestResult:
    from scipy.linalg import null_space

    sample, y = fit.sample, pl.Series(plain(fit.outcome.columns[0]))
    zeros_and_ones(y, fit.rows, "the outcome", "The test needs a row for each trial.")
    codes = _domains(fit, predictors, cells)
    by_domain = replace(sample, groups=Groups([], codes))
    [sums] = find_sums(by_domain, [Ratio("the outcome", [Measure("value", y)])])
    found = tabulate([sums], whole_covariance=True)
    place = found.order
    fitted, slopes = _fitted(fit, codes)
    weights, sizes = sums.totals[place, -1], sums.sizes[place]
    if (weights < 0).any():
        return TestResult.unknown("Negative weights leave a domain with a negative size")
    if fit.is_unmeasured:
        return TestResult.unknown("There are too few rows or PSUs")
    mu = fitted[place]
    live = (weights > 0) & (np.minimum(mu, 1 - mu) > _SEPARATED)
    mu, observed = mu[live], found.estimation.estimates[live]
    c = np.sqrt(fit.size * weights[live] / weights.sum() / (mu * (1 - mu)))
    tangents = c[:, None] * slopes[place][live]
    lengths = np.linalg.norm(tangents, axis=0)
    basis = c[:, None] * null_space((tangents / np.where(lengths > 0, lengths, 1)).T, _ROUNDING)
    if basis.shape[1] == 0:
        return TestResult.unknown("The model fits every domain by construction (give cells=)", 0)
    covariance = found.estimation.uncertainty.covariance()[np.ix_(live, live)]
    effects = generalised_design_effects(basis.T @ covariance @ basis, np.eye(basis.shape[1]))
    chi_squared = float(((c * (observed - mu)) ** 2).sum())
    outcome = rao_scott_test(chi_squared, effects, fit.domain.degrees_of_freedom().item(), True)
    if outcome.caution or not (few := int(np.sum(sizes[live] < _FEWEST_ROWS))):
        return outcome
    caution = (
        f"There are under {_FEWEST_ROWS} rows in {counted(few, 'domain')} of {live.sum():,}, so "
        "the test is unreliable. Merge levels, or use goodness_of_fit."
    )
    return replace(outcome, caution=caution)


def _domains(fit: LoadedFit, predictors: Sequence[Codes], cells: Sequence[pl.Series]) -> Codes:
    """Those in the fitted rows."""
    further = [encode(column) for column in cells]
    for column, own in zip(cells, further, strict=True):
        require_known(column, fit.rows, "cells", own)
    offsets = [encode(column) for column in as_list(fit.offset)]
    codes = nest([Codes.constant(fit.sample.data.height), *predictors, *offsets, *further])
    if len(present := codes.present(fit.rows)) > _MOST_DOMAINS:
        raise SurveyError(
            f"The predictors and cells make {len(present):,} domains; the limit is "
            f"{_MOST_DOMAINS:,}. Bin the numbers among them, or use goodness_of_fit."
        )
    return codes.restricted(present)


def _fitted(fit: LoadedFit, domains: Codes) -> tuple[Floats, Floats]:
    """Each domain's probability, and its slopes by the working coefficients."""
    rows, positions = row_numbers(fit.rows), np.zeros(domains.count, np.int64)
    positions[plain(domains.values)[rows]] = np.arange(len(rows))
    order = np.argsort(positions)
    columns = fit.matrix.dense(rows[positions[order]])[np.argsort(order)]
    mapped = _core.apply_mapping(fit.mapping, fit.row_values("linear")[positions, None])
    return mapped.means[:, 0], np.nan_to_num(mapped.slopes[:, 0]) * columns
