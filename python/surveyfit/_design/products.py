"""Covariance matrices held whole or in part."""

from dataclasses import dataclass

import numpy as np

from surveyfit._types import Floats


@dataclass(frozen=True)
class Products:
    """The diagonal of a symmetric matrix's leading columns, and its other columns whole."""

    diagonal: Floats
    full_columns: Floats

    @staticmethod
    def of_rows(rows: Floats, leading: int) -> "Products":
        return Products((rows[:, :leading] ** 2).sum(axis=0), rows.T @ rows[:, leading:])

    def __add__(self, other: "Products") -> "Products":
        return Products(self.diagonal + other.diagonal, self.full_columns + other.full_columns)

    def padded(self, width: int) -> "Products":
        """With further columns of zeros."""
        return Products(
            self.diagonal, np.pad(self.full_columns, (0, width - len(self.full_columns)))
        )

    def variances(self) -> Floats:
        return np.concatenate([self.diagonal, np.diag(self.full_columns[len(self.diagonal) :])])

    def inflated(self, factors: Floats) -> "Products":
        """With each column's variance multiplied by its factor, and the correlations kept."""
        leading, roots = len(self.diagonal), np.sqrt(factors)
        return Products(
            self.diagonal * factors[:leading], self.full_columns * np.outer(roots, roots[leading:])
        )
