"""Cohen's kappa."""

from functools import partial

import numpy as np

from surveyfit._data.coding import labels
from surveyfit._engine.statistics.totals import divide
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.estimates import Estimates
from surveyfit._results.estimation import Estimation
from surveyfit._tables.cells import Cells
from surveyfit._types import Flags, Floats


def cohen_kappa(cells: Cells) -> Estimates:
    rows, columns = cells.levels
    matching = np.equal.outer(labels(rows), labels(columns))
    if not matching.any():
        raise SurveyError(
            f"Kappa counts matching labels, and {rows.name!r} ({listing(labels(rows), 4)}) and "
            f"{columns.name!r} ({listing(labels(columns), 4)}) have none. Recode one of them."
        )
    function, size = partial(_kappa, matching), cells.totals.sum()
    estimate, shares = function(cells.totals), cells.totals.reshape(cells.shape) / size
    # The slopes of p and c by a cell's share, which are then taken to its total.
    by_chance = np.add.outer(matching @ shares.sum(axis=0), shares.sum(axis=1) @ matching)
    slopes = divide(matching - (1 - estimate) * by_chance, 1 - _chance(matching, shares))
    jacobian = np.nan_to_num(slopes - np.sum(slopes * shares)).reshape(1, -1) / size
    uncertainty = cells.uncertainty.transformed(function, jacobian)
    unmeasured = np.array([cells.is_in_one_psu or cells.counts.used == 1])
    estimation = Estimation([], estimate, uncertainty, cells.domain, unmeasured=unmeasured)
    return Kappa(estimation, f"Kappa of {rows.name} and {columns.name}", cells.facts(), Notes())


def _chance(matching: Flags, shares: Floats) -> Floats:
    return np.atleast_1d(shares.sum(axis=1) @ matching @ shares.sum(axis=0))


def _kappa(matching: Flags, totals: Floats) -> Floats:
    shares = divide(totals, totals.sum(keepdims=True)).reshape(matching.shape)
    return 1 - divide(shares[~matching].sum(), 1 - _chance(matching, shares))


class Kappa(Estimates):
    _NO_ESTIMATE = "Both variables have one and the same level, so {} is null."
