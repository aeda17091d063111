"""A solved model in its working basis, and the way back to the coefficients that users see."""

from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._types import Flags, Floats, Integers

# A direction's smaller components are what is left of the iterations' error.
_NEGLIGIBLE = 1e-4
# An alias is zero in the fitted rows to about the square root of rounding.
_BROKEN_ALIAS = 1e-7
# Smaller eigenvalues of a matrix with a unit diagonal are the rounding of sums over many rows.
_SINGULAR = 1e-11
NO_COLUMN = -1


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
    linear_predictors: int
    """Those with coefficients of their own."""

    @staticmethod
    def of(found: "_core.Solved", predictors: int = 1) -> "Solution":
        """The table has each linear predictor's columns in turn, and then any constants."""
        transform, scales = found.basis.transform, found.scales[found.basis.kept][found.active]
        (width, _), rank = transform.shape, len(found.coefficients)
        constants = rank - predictors * len(found.active)
        if predictors > 1 or rank != transform.shape[1]:
            transform = np.pad(
                np.kron(np.eye(predictors), transform[:, found.active]), (0, constants)
            )
            transform[predictors * width :, rank - constants :] = np.eye(constants)
        return Solution(
            found,
            found.coefficients,
            found.bread,
            transform,
            np.concatenate([*[np.arange(width)] * predictors, np.full(constants, NO_COLUMN)]),
            np.concatenate([*[scales] * predictors, np.ones(constants)]),
            transform[: predictors * width].reshape(predictors, width, rank),
            predictors,
        )

    @property
    def rank(self) -> int:
        return len(self.working)

    @property
    def scales(self) -> Floats:
        return np.where(self.columns == NO_COLUMN, 1.0, self.found.scales[self.columns])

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
        working column."""
        active, count = self.found.active, self.linear_predictors
        gradients = np.zeros((count, len(combinations), len(self.found.basis.kept)))
        gradients[:, :, active] = np.split(combinations[:, : count * len(active)], count, axis=1)
        return gradients

    def breaks_aliasing(self, rows: Floats) -> Flags:
        """Whether rows of the layout's columns break a dependence that held in the fit."""
        aliases = self.found.aliases
        sizes = (np.abs(rows) + self.found.scales) @ np.abs(aliases.T)
        return np.count_nonzero(np.abs(rows @ aliases.T) > _BROKEN_ALIAS * sizes, axis=-1) > 0

    def _moved_by(self, directions: Floats, combinations: Floats, scales: Floats) -> Flags:
        sizes = np.abs(directions @ combinations.T) * scales
        # A direction's last non-zero entry is a one, for the column that was left without a pivot.
        lost = self.rank - 1 - np.argmax(directions[:, ::-1] != 0, axis=1)
        return sizes > _NEGLIGIBLE * self.working_scales[lost, None]


def generalised_inverse(information: Floats) -> Floats:
    """Of a symmetric matrix, whatever the scales of its rows."""
    roots = np.sqrt(np.abs(np.diag(information)))
    scales = np.outer(*[np.where(roots > 0, roots, 1.0)] * 2)
    return np.asarray(
        np.linalg.pinv(information / scales, rcond=_SINGULAR, hermitian=True) / scales
    )
