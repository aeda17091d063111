"""The variance of a few combinations of many estimates, without their whole covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from surveyfit import _core, _kernels
from surveyfit._data.batches import map_batches
from surveyfit._data.rows import indexer
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.variance import Known, OnDemand
from surveyfit._types import Floats, Rows

# Up to this many estimates, their whole covariance costs no more than a pass over the rows.
_FEW_ESTIMATES = 200


@dataclass(frozen=True)
class Combinable(OnDemand):
    combined: Callable[[Floats], Floats]
    """The covariance of the combinations that are a matrix's rows."""

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Known:
        return Known(self.combined(jacobian))


def is_worth_collapsing(jacobian: Floats, rows: int) -> bool:
    """Whether a value for each row and combination is the better route. Up to 16 combinations
    take no more room than a model's columns would."""
    count, width = jacobian.shape
    return width > _FEW_ESTIMATES and (count <= 16 or count * rows < width**2)


def collapsed(
    score_block: _core.ScoreBlock, rows: Rows, weights: Floats, jacobian: Floats
) -> _core.ScoreBlock:
    """Scores with a column for each combination of the columns of some that are on those rows."""
    values = map_batches(_row_values, score_block, rows, weights, np.ascontiguousarray(jacobian.T))
    columns = [map_batches(itemgetter(k), values) for k in range(len(jacobian))]
    return _kernels.term_scores(KernelMatrix(KernelTerms.side_by_side(columns)), rows, weights)


def _row_values(
    score_block: _core.ScoreBlock, rows: Rows, weights: Floats, mapping: Floats
) -> Floats:
    values, own = np.zeros((mapping.shape[1], len(weights))), weights[indexer(rows)]
    values[:, indexer(rows)] = score_block.row_values(mapping).T / np.where(own == 0, np.inf, own)
    return values
