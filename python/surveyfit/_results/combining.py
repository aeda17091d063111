"""The variance of a few combinations of many estimates, without their whole covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from surveyfit._data.batches import Scores
from surveyfit._design.variance import Known, OnDemand, Uncertainty
from surveyfit._types import Floats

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


def collapsed(parts: Sequence[tuple[Scores, int]], jacobian: Floats) -> list[Scores]:
    """Scores with a column for each combination. Each part has its first column in the Jacobian."""
    return [each.combined(jacobian[:, start : start + each.end].T) for each, start in parts]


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
    return shares.of_combinations(jacobian * np.nan_to_num(slopes))
