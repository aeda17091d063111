"""Tests of independence and of fit (Chambers and Skinner, 2003, section 7.2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from surveyfit._data.batches import HoldsLazy, loaded
from surveyfit._design.sampling_design import replicates_of
from surveyfit._results.distributions import special, t_p_value
from surveyfit._results.tests import (
    TestResult,
    generalised_design_effects,
    rao_scott_test,
    wald_test,
)
from surveyfit._tables.cells import Cells
from surveyfit._types import Flags, Floats, Integers

RaoScott = Literal["rao_scott", "rao_scott_first_order"]
Method = Literal[RaoScott, "wald", "adjusted_wald", "bonferroni", "fay"]

METHODS: dict[Method, str] = {
    "rao_scott": "Second-order Rao-Scott",
    "rao_scott_first_order": "First-order Rao-Scott",
    "wald": "Wald",
    "adjusted_wald": "Adjusted Wald",
    "bonferroni": "Bonferroni",
    "fay": "Fay's jackknifed",
}
# Each PSU is a replicate of the whole table, so beyond this many a bootstrap takes over.
_MOST_JACKKNIFED = 20_000


@dataclass(frozen=True)
class Hypothesis(HoldsLazy, ABC, lazy=("cells",)):
    """What the counts of some cells would be under the null."""

    cells: Cells
    used: Integers

    @abstractmethod
    def expected(self, totals: Floats) -> Floats:
        """The last axis is the used cells."""

    @abstractmethod
    def residuals(self) -> tuple[Floats, Floats]:
        """A residual for each used cell, and their covariance."""

    @abstractmethod
    def free(self) -> Flags:
        """The residuals that determine the rest."""

    @abstractmethod
    def distinct(self) -> Flags:
        """All the residuals that are not mere negatives of others."""

    @abstractmethod
    def design_effects(self) -> Floats: ...

    def pearson(self, totals: Floats) -> Floats:
        expected = self.expected(totals)
        return ((totals - expected) ** 2 / np.where(expected > 0, expected, np.inf)).sum(axis=-1)

    def share_covariance(self) -> Floats:
        return self.cells.shares()[1].covariance()[np.ix_(self.used, self.used)]

    def run(self, method: Method, seed: int | None) -> TestResult:
        return self.cells.with_cautions(self._run(method, seed))

    def _run(self, method: Method, seed: int | None) -> TestResult:
        cells, totals = self.cells, self.cells.totals[self.used]
        if cells.is_in_one_psu:
            return TestResult.unknown("The table lies in one PSU")
        if (totals < 0).any():
            return TestResult.unknown("Negative weights leave a cell with a negative count")
        if method == "fay":
            return fay_test(cells, self.used, self.pearson, int(self.free().sum()), seed)
        if method in get_args(RaoScott):
            chi_squared = float(self.pearson(totals) * cells.counts.used / totals.sum())
            return rao_scott_test(
                chi_squared, self.design_effects(), cells.df, method == "rao_scott"
            )
        residuals, covariance = self.residuals()
        chosen = self.distinct() if method == "bonferroni" else self.free()
        residuals, covariance = residuals[chosen], covariance[np.ix_(chosen, chosen)]
        if method != "bonferroni":
            return wald_test(residuals, covariance, cells.df, method == "adjusted_wald")
        return bonferroni_test(residuals, covariance, cells.df)


@dataclass(frozen=True)
class Independence(Hypothesis):
    shape: tuple[int, int]

    @staticmethod
    def of(cells: Cells) -> "Independence":
        """Without the empty rows and columns."""
        table = cells.totals.reshape(cells.shape) != 0
        rows, columns = table.any(axis=1), table.any(axis=0)
        shape = int(np.sum(rows)), int(np.sum(columns))
        return Independence(cells, np.flatnonzero(np.outer(rows, columns)), shape)

    def expected(self, totals: Floats) -> Floats:
        table = totals.reshape(*totals.shape[:-1], *self.shape)
        product = table.sum(axis=-1, keepdims=True) * table.sum(axis=-2, keepdims=True)
        sums = totals.sum(axis=-1, keepdims=True)
        return product.reshape(totals.shape) / np.where(sums == 0, np.inf, sums)

    def residuals(self) -> tuple[Floats, Floats]:
        """Of counts, as in R and SUDAAN."""
        totals = self.cells.totals[self.used]
        table = totals.reshape(self.shape) / totals.sum()
        (row, column) = np.indices(self.shape).reshape(2, -1)
        row_shares, column_shares = table.sum(axis=1)[row, None], table.sum(axis=0)[column, None]
        slopes = (
            np.equal.outer(row, row) * column_shares + np.equal.outer(column, column) * row_shares
        )
        jacobian = np.eye(len(totals)) - slopes + row_shares * column_shares
        covariance = self.cells.uncertainty.covariance()[np.ix_(self.used, self.used)]
        return totals - self.expected(totals), jacobian @ covariance @ jacobian.T

    def free(self) -> Flags:
        return np.outer(*map(_free_levels, self.shape)).ravel()

    def distinct(self) -> Flags:
        return np.outer(*map(_distinct_levels, self.shape)).ravel()

    def design_effects(self) -> Floats:
        """At the observed shares. Empty cells carry no information, and drop out."""
        shares = self.cells.totals[self.used] / self.cells.totals.sum()
        contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in self.shape))
        scaled = contrasts / np.where(shares > 0, shares, np.inf)[:, None]
        simple = scaled.T @ contrasts / self.cells.counts.used
        return generalised_design_effects(scaled.T @ self.share_covariance() @ scaled, simple)


@dataclass(frozen=True)
class GivenShares(Hypothesis):
    shares: Floats

    def expected(self, totals: Floats) -> Floats:
        return totals.sum(axis=-1, keepdims=True) * self.shares

    def residuals(self) -> tuple[Floats, Floats]:
        observed = self.cells.totals[self.used] / self.cells.totals.sum()
        return observed - self.shares, self.share_covariance()

    def free(self) -> Flags:
        return _free_levels(len(self.shares))

    def distinct(self) -> Flags:
        return _distinct_levels(len(self.shares))

    def design_effects(self) -> Floats:
        simple = (
            np.diag(self.shares) - np.outer(self.shares, self.shares)
        ) / self.cells.counts.used
        return generalised_design_effects(self.share_covariance()[1:, 1:], simple[1:, 1:])


def bonferroni_test(estimates: Floats, covariance: Floats, df: float) -> TestResult:
    """Equations 7.23 and 7.24."""
    if not (np.diag(covariance) > 0).all():
        return TestResult.unknown("A cell's residual has no variance", 1, df)
    largest = np.max(estimates**2 / np.diag(covariance))
    p_value = np.minimum(len(estimates) * t_p_value(np.sqrt(largest), np.array(df)), 1)
    return TestResult(float(largest), 1, df, float(p_value)).checked()


def fay_test(
    cells: Cells, used: Integers, chi_squared: Callable[[Floats], Floats], df: int, seed: int | None
) -> TestResult:
    """Equations 7.25 to 7.31. `chi_squared` is of the used cells' totals, along the last axis."""
    cells = loaded(cells)
    totals = cells.totals[used]
    replicates = replicates_of(cells.sample.design, seed, most_jackknifed=_MOST_JACKKNIFED)
    by_replicate = replicates.totals([cells.score_block()])
    known = np.isfinite(by_replicate).all(axis=1)
    shifts, scales = by_replicate[known][:, used] - totals, replicates.scales[known]
    observed = float(chi_squared(totals))
    if observed == 0:
        return TestResult(-np.sqrt(2 * df), df, np.inf, 1.0)
    # Fay needs shifts that sum to zero, which only some kinds of replicate have by design.
    changes = chi_squared(totals + shifts - scales @ shifts / (scales.sum() or 1)) - observed
    spread = float(scales @ changes**2)
    if spread == 0:
        return TestResult.unknown("The replicates give the table no variance", df)
    statistic = (np.sqrt(observed) - np.sqrt(max(float(scales @ changes), 0))) / np.sqrt(
        spread / (8 * observed)
    )
    root = max(statistic / np.sqrt(2) + np.sqrt(df), 0)
    return TestResult(float(statistic), df, np.inf, float(special().chdtrc(df, root**2)))


def _free_levels(count: int) -> Flags:
    return np.arange(count) < count - 1


def _distinct_levels(count: int) -> Flags:
    return _free_levels(count) if count == 2 else np.ones(count, bool)
