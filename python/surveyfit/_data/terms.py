"""A model's columns as the kernels take them: borrowed numbers and level codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, plain
from surveyfit._data.coding import Codes
from surveyfit._types import Floats, Indices, Integers, Numbers, Rows

MOST_COEFFICIENTS = 5_000


@dataclass(frozen=True)
class KernelFactor(HoldsLazy, lazy=("codes",)):
    codes: Codes
    level_of_code: Indices | None
    """None if the codes are the levels' places."""
    levels: int

    @staticmethod
    def of(codes: Codes, places: Integers, levels: int) -> "KernelFactor":
        """Codes whose place is negative must not occur in the rows given to a kernel."""
        in_place = np.array_equal(places, np.arange(len(places)))
        return KernelFactor(
            codes, None if in_place else np.maximum(places, 0).astype(np.uint32), levels
        )

    def levels_by_row(self) -> Indices:
        """Rows without a level get an arbitrary one."""
        known = self.level_of_code
        if known is None:
            known = np.arange(self.levels, dtype=np.uint32)
        return known.take(plain(self.codes.values), mode="clip")


@dataclass(frozen=True)
class KernelTerm:
    numbers: list[int]
    factors: list[int]
    coefficients: Integers
    """For each cell of the factors, the first varying fastest; -1 where there is none."""


@dataclass(frozen=True)
class KernelTerms(HoldsLazy, lazy=("numbers", "factors")):
    numbers: list[MaybeLazy[Numbers]]
    factors: list[KernelFactor]
    terms: tuple[KernelTerm, ...]

    def without(self, columns: Integers) -> "KernelTerms":
        """The other columns, renumbered in order."""
        terms = []
        for term in self.terms:
            old = term.coefficients
            new = np.where(
                (old < 0) | np.isin(old, columns), -1, old - np.searchsorted(columns, old)
            )
            if new.max() >= 0:
                terms.append(KernelTerm(term.numbers, term.factors, new))
        return KernelTerms(self.numbers, self.factors, tuple(terms))

    def with_intercept(self) -> "KernelTerms":
        if any(not term.numbers and not term.factors for term in self.terms):
            return self
        moved = (
            KernelTerm(t.numbers, t.factors, np.where(t.coefficients < 0, -1, t.coefficients + 1))
            for t in self.terms
        )
        intercept = KernelTerm([], [], np.zeros(1, np.int64))
        return KernelTerms(self.numbers, self.factors, (intercept, *moved))

    def times(self, column: MaybeLazy[Numbers]) -> "KernelTerms":
        """With each row multiplied by its value in the column."""
        products = (replace(t, numbers=[*t.numbers, len(self.numbers)]) for t in self.terms)
        return KernelTerms([*self.numbers, column], self.factors, tuple(products))

    @staticmethod
    def side_by_side(parts: Sequence[MaybeLazy[Numbers] | KernelFactor]) -> "KernelTerms":
        """A column for each number and for every level of each factor, with no intercept."""
        numbers: list[MaybeLazy[Numbers]] = []
        factors: list[KernelFactor] = []
        terms, width = [], 0
        for part in parts:
            if isinstance(part, KernelFactor):
                terms.append(KernelTerm([], [len(factors)], width + np.arange(part.levels)))
                factors.append(part)
            else:
                terms.append(KernelTerm([len(numbers)], [], np.array([width])))
                numbers.append(part)
            width += len(terms[-1].coefficients)
        return KernelTerms(numbers, factors, tuple(terms))


@dataclass
class _Combinations:
    """A basis in which every column is a combination of the terms' own."""

    transform: Floats

    def __post_init__(self) -> None:
        height, width = self.transform.shape
        self.shifts, self.kept, self.replaced = [0.0] * height, [0] * width, list(range(width))
        self.combinations = np.ascontiguousarray(self.transform.T)


@dataclass(frozen=True)
class KernelMatrix(HoldsLazy, lazy=("terms",)):
    terms: KernelTerms
    basis: "_core.Basis | None" = None
    """None for the terms' own columns."""

    @staticmethod
    def sum_of(products: Sequence[tuple[KernelTerms, Floats]]) -> "KernelMatrix":
        """Σ XB, for terms X and matrices B. The kernels work it out a few rows at a time."""
        numbers: list[MaybeLazy[Numbers]] = []
        factors: list[KernelFactor] = []
        terms, width = [], 0
        for own, matrix in products:
            terms += [
                KernelTerm(
                    [len(numbers) + k for k in term.numbers],
                    [len(factors) + k for k in term.factors],
                    np.where(term.coefficients < 0, -1, width + term.coefficients),
                )
                for term in own.terms
            ]
            numbers += own.numbers
            factors += own.factors
            width += len(matrix)
        stacked = np.empty((width, products[0][1].shape[1]), order="F")
        np.concatenate([matrix for _, matrix in products], out=stacked)
        return KernelMatrix(KernelTerms(numbers, factors, tuple(terms)), _Combinations(stacked))

    def totals(self, rows: Rows, weights: Numbers | None) -> Floats:
        return _core.cell_totals([_core.term_scores(self, rows, weights)])[0]

    def combination(self, coefficients: Floats, rows: Rows) -> Floats:
        """Each row times the coefficients."""
        return _core.term_scores(self, rows, None).row_values(coefficients[:, None])[:, 0]

    def dense(self, rows: Rows) -> Floats:
        """A few rows, written out."""
        score_block = _core.term_scores(self, rows, None)
        return score_block.row_values(np.eye(score_block.end))


def indicators(codes: Codes, present: Integers) -> KernelFactor:
    """A factor whose levels are the `present` codes, in that order."""
    places = np.full(codes.count, -1)
    places[present] = np.arange(len(present))
    return KernelFactor.of(codes, places, len(present))
