"""The variance of a few combinations of many estimates, without their whole covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, itemgetter

import numpy as np

from surveyfit import _core, _kernels
from surveyfit._data.batches import map_batches
from surveyfit._data.rows import indexer
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.variance import Known, OnDemand, Uncertainty
from surveyfit._results.contrasts import combine
from surveyfit._types import Floats, Rows

# Up to this many estimates, their whole covariance costs no more than a pass over the rows.
_FEW_ESTIMATES = 200
# So many combinations take no more room than a model's columns would.
_FEW_COMBINATIONS = 16


@dataclass(frozen=True)
class Combinable(OnDemand):
    combined: Callable[[Floats], Floats]
    """The covariance of the combinations that are a matrix's rows."""

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Known:
        return Known(self.combined(jacobian))


def is_worth_collapsing(jacobian: Floats, rows: int) -> bool:
    """Whether a value for each row and combination is the better route."""
    count, width = jacobian.shape
    return width > _FEW_ESTIMATES and (count <= _FEW_COMBINATIONS or count * rows < width**2)


def collapsed(
    parts: Sequence[tuple[_core.ScoreBlock, int]], sample: AnalysisRows, jacobian: Floats
) -> _core.ScoreBlock:
    """Scores with a column for each combination, from parts on the sample's rows. Each part has
    its first column in the Jacobian."""
    rows, weights = sample.rows, sample.weights
    mapped = [(each, jacobian[:, start : start + each.end].T.copy()) for each, start in parts]
    values = map_batches(_row_values, mapped, len(jacobian), rows, weights)
    columns = [map_batches(itemgetter(k), values) for k in range(len(jacobian))]
    return _kernels.term_scores(KernelMatrix(KernelTerms.side_by_side(columns)), rows, weights)


def _row_values(
    mapped: Sequence[tuple[_core.ScoreBlock, Floats]], count: int, rows: Rows, weights: Floats
) -> Floats:
    values, own = np.zeros((count, len(weights))), weights[indexer(rows)]
    weighted = reduce(add, (scores.row_values(mapping) for scores, mapping in mapped))
    values[:, indexer(rows)] = weighted.T / np.where(own == 0, np.inf, own)
    return values


def rescaled(shares: Uncertainty, slopes: Floats, variances: Floats) -> Uncertainty:
    """Of estimates that each move with a share, by their slope."""
    return Combinable(
        variances,
        partial(_covariance, shares, slopes),
        partial(_combined_covariance, shares, slopes),
    )


def _covariance(shares: Uncertainty, slopes: Floats) -> Floats:
    return shares.covariance() * np.outer(slopes, slopes)


def _combined_covariance(shares: Uncertainty, slopes: Floats, jacobian: Floats) -> Floats:
    chained = jacobian * np.nan_to_num(slopes)
    return shares.transformed(partial(combine, chained), chained).covariance()
