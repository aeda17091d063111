"""A solved model in its working basis, and the way back to the coefficients that users see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._types import Flags, Floats, Integers

# A direction's smaller components are what is left of the iterations' error.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Solution:
    found: "_core.Solved"
    working: Floats
    """The working coefficients."""
    bread: Floats
    transform: Floats
    """From working coefficients to those of the table."""
    columns: Integers
    """For each coefficient of the table, its column in the layout."""
    working_scales: Floats
    predictor_map: Floats
    """For each linear predictor, from working coefficients to those of the layout's columns."""
    score_layout: Floats | None = None
    """From the kernel's score columns to the working coefficients, unless they are the same."""
    active: Sequence[int] = ()
    """For a Cox model, the working columns that its baseline does not absorb."""

    @staticmethod
    def of(found: "_core.Solved") -> "Solution":
        """For a model with one linear predictor."""
        transform, scales = found.basis.transform, found.scales[found.basis.kept]
        columns = np.arange(len(transform))
        return Solution(
            found, found.coefficients, found.bread, transform, columns, scales, transform[None]
        )

    @property
    def rank(self) -> int:
        return len(self.working)

    @property
    def scales(self) -> Floats:
        return self.found.scales[self.columns]

    @property
    def aliased(self) -> Flags:
        return np.count_nonzero(self.transform, axis=1) == 0

    def values(self, combinations: Floats, scales: Floats) -> Floats:
        """Combinations of the working coefficients; NaN for those that diverge.

        A combination's scale turns it into a typical change in the linear predictor.
        """
        diverging = self._moved_by(self.found.flat_directions, combinations, scales).any(axis=0)
        return np.where(diverging, np.nan, combinations @ self.working)

    def replicate_values(self, combinations: Floats, scales: Floats) -> Floats:
        """A row for each replicate, with NaN for what it leaves undetermined."""
        refits = self.found.refits
        assert refits is not None
        undefined = np.zeros((len(refits.coefficients), len(combinations)), bool)
        moved = self._moved_by(refits.flat_directions, combinations, scales)
        np.logical_or.at(undefined, np.array(refits.flat_replicates, np.int64), moved)
        return np.where(undefined, np.nan, refits.coefficients @ combinations.T)

    def coefficients(self) -> Floats:
        return np.where(self.aliased, np.nan, self.values(self.transform, self.scales))

    def span(self, coefficients: Integers) -> Floats:
        """Well-conditioned combinations that are all zero just when those coefficients are."""
        scaled = self.transform[coefficients] / self.working_scales
        return np.linalg.qr(scaled.T).Q.T * self.working_scales

    def column_gradients(self, combinations: Floats) -> Floats:
        """Of combinations of the working coefficients: by linear predictor, combination and
        working column. A coefficient that predictors share is split among them."""
        width = len(self.found.basis.kept)
        if self.score_layout is not None:
            layout = self.score_layout / np.abs(self.score_layout).sum(axis=1, keepdims=True)
        else:
            layout = np.eye(width)[list(self.active)] if self.active else np.eye(self.rank, width)
        gradients = (combinations @ layout).reshape(
            len(combinations), layout.shape[1] // width, width
        )
        return gradients.transpose(1, 0, 2)

    def breaks_aliasing(self, rows: Floats) -> Flags:
        """Whether rows of the layout's columns break a dependence that held in the fit."""
        aliases = self.found.aliases
        sizes = (np.abs(rows) + self.found.scales) @ np.abs(aliases.T)
        return np.count_nonzero(np.abs(rows @ aliases.T) > 1e-7 * sizes, axis=-1) > 0

    def _moved_by(self, directions: Floats, combinations: Floats, scales: Floats) -> Flags:
        sizes = np.abs(directions @ combinations.T) * scales
        # A direction's last non-zero entry is a one, for the column that was left without a pivot.
        lost = self.rank - 1 - np.argmax(directions[:, ::-1] != 0, axis=1)
        return sizes > _NEGLIGIBLE * self.working_scales[lost, None]


def generalised_inverse(information: Floats) -> Floats:
    """Of a symmetric matrix, whatever the scales of its rows."""
    roots = np.sqrt(np.abs(np.diag(information)))
    scales = np.outer(*[np.where(roots > 0, roots, 1.0)] * 2)
    return np.asarray(np.linalg.pinv(information / scales, rcond=1e-11, hermitian=True) / scales)
