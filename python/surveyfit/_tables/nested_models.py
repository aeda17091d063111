"""Tests between two log-linear models of one table (Chambers and Skinner, 2003, section 7.2)."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, get_args

import numpy as np

from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.variance import sandwich
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.passes import Passes
from surveyfit._engine.models.solver import solve
from surveyfit._errors import SurveyError
from surveyfit._results.contrasts import Contrast
from surveyfit._results.distributions import special
from surveyfit._results.tests import (
    TestResult,
    generalised_design_effects,
    rao_scott_test,
    wald_test,
)
from surveyfit._tables.cells import Cells
from surveyfit._tables.table_tests import Method, RaoScott, bonferroni_test, fay_test
from surveyfit._types import Flags, Floats, Indices, Integers

ChiSquared = Literal["deviance", "pearson"]

# A fitted share below this belongs to a margin that is empty.
_EMPTY = 1e-11
# Columns are zeros and ones, so one that another model's cannot make is missed by far more.
_NESTED = 1e-6
# Relative to the largest, a singular value that is rounding.
_ROUNDING = 1e-9
_POISSON = Response("poisson", "log")


@dataclass(frozen=True)
class Fitted:
    """A model in the cells whose levels all occur."""

    columns: Floats
    """Independent ones."""
    shares: Floats
    coding: Floats
    """The columns of its coefficients, aliased ones too."""

    def in_cells(self, places: Integers) -> "Fitted":
        return Fitted(self.columns[places], self.shares[places], self.coding[places])

    def refitted(self, observed: Floats) -> Floats:
        """Its shares in another table."""
        count, width = self.columns.shape
        if width == count:
            return observed
        terms = KernelTerms.side_by_side(list(np.ascontiguousarray(self.columns.T)))
        outcome, weights = Outcome(_POISSON, [observed]), np.ones(count)
        solution = solve("A replicate's log-linear model", terms, outcome, count, weights)
        passes = Passes(KernelMatrix(terms, solution.found.basis), outcome, count, weights)
        return passes.row_values(solution.working, _POISSON, "mean")


@dataclass(frozen=True)
class NestedModels:
    cells: Cells
    used: Indices
    covariance: Floats
    """Of the used cells' shares."""
    null: Fitted
    larger: Fitted

    def run(self, method: Method, statistic: ChiSquared, seed: int | None) -> TestResult:
        null, larger, df = self.null, self.larger, self.cells.df
        projected = larger.columns @ np.linalg.lstsq(larger.columns, null.columns)[0]
        if np.abs(null.columns - projected).max() > _NESTED:
            raise SurveyError("Neither model is nested in the other, so they cannot be tested.")
        if self.cells.is_in_one_psu:
            return TestResult.unknown("The table lies in one PSU")
        if (count := self._directions.shape[1]) == 0:
            return TestResult.unknown("The two models are the same in the cells that have data", 0)
        if method == "fay":
            chi_squared = partial(np.apply_along_axis, partial(self._refitted, statistic), -1)
            return fay_test(self.cells, self.used.astype(np.int64), chi_squared, count, seed)
        if method in get_args(RaoScott):
            size, extra = self.cells.counts.used, self._directions
            covariance = size * extra.T @ self.covariance[np.ix_(self._live, self._live)] @ extra
            effects = generalised_design_effects(covariance, np.eye(count))
            distance = _distance(null.shares, larger.shares, statistic)
            return rao_scott_test(size * distance, effects, df, method == "rao_scott")
        if (larger.shares <= _EMPTY).any():
            return TestResult.unknown(
                "The larger model has empty cells, where its coefficients diverge (Rao and Scott's "
                "and Fay's tests allow those)"
            )
        if method == "bonferroni":
            return bonferroni_test(*self._extra_coefficients(), df)
        return wald_test(*self._extra_coefficients(), df, method == "adjusted_wald")

    @property
    def _live(self) -> Flags:
        return self.null.shares > _EMPTY

    @cached_property
    def _directions(self) -> Floats:
        """What the larger model adds. They are orthonormal under the multinomial covariance, as
        equations 7.5 and 7.6 need."""
        from scipy.linalg import orth

        roots = np.sqrt(self.null.shares[self._live])[:, None]
        inner, outer = (
            orth(each.columns[self._live] * roots, _ROUNDING) for each in (self.null, self.larger)
        )
        vectors, lengths, _ = np.linalg.svd(outer - inner @ (inner.T @ outer), full_matrices=False)
        # The null's space lies in the larger one, so each singular value is 0 or 1.
        return np.asarray(vectors[:, lengths > 0.5] / roots)

    def _extra_coefficients(self) -> tuple[Floats, Floats]:
        """Those of the larger model's columns that the null's do not give, and their covariance."""
        every = np.hstack([self.null.columns, self.larger.coding])
        columns, shares = every[:, Contrast.linear(every.T).independent()], self.larger.shares
        slopes = np.linalg.solve(columns.T * shares @ columns, columns.T).astype(float)
        extra = slopes[self.null.columns.shape[1] :]
        return extra @ (shares * np.log(shares)), sandwich(extra, self.covariance)

    def _refitted(self, statistic: ChiSquared, totals: Floats) -> float:
        """The chi-squared of a replicate's table, whose centring may leave a count just below 0."""
        totals = np.maximum(totals, 0)
        null, larger = (each.refitted(totals / totals.sum()) for each in (self.null, self.larger))
        return float(totals.sum()) * _distance(null, larger, statistic)


def _distance(null: Floats, larger: Floats, statistic: ChiSquared) -> float:
    """Between two models' shares: the chi-squared for each row."""
    null, larger = null[null > _EMPTY], larger[null > _EMPTY]
    if statistic == "pearson":
        return float(((larger - null) ** 2 / null).sum())
    return float(2 * special().kl_div(larger, null).sum())
