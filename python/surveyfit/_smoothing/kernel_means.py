"""The linearised uncertainty of estimates that a kernel makes at many points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Known, Uncertainty, products_of_totals, side_by_side
from surveyfit._results.blocks import Block, Linearisation, covariance_of
from surveyfit._results.combining import collapsed, is_worth_collapsing
from surveyfit._types import Flags, Floats, Integers


@dataclass(frozen=True)
class KernelLinearisation(Uncertainty):
    """Each estimate's influence is one column of some scores, perhaps less a multiple of one
    last column that all share."""

    scores: Callable[[], _core.Piece]
    columns: Integers
    domain: Domains
    shared: tuple[Callable[[], _core.Piece], Floats] | None = None

    def pieces(self) -> list[_core.Piece]:
        return side_by_side([self.scores(), *([] if self.shared is None else [self.shared[0]()])])

    def linearise(self) -> Linearisation:
        pieces = self.pieces()
        jacobian = np.zeros((len(self.columns), pieces[-1].end))
        jacobian[np.arange(len(self.columns)), self.columns] = 1
        if self.shared is not None:
            jacobian[:, -1] = -self.shared[1]
        return pieces, jacobian

    def linearise_combined(self, combinations: Floats) -> Linearisation:
        pieces, design = self.pieces(), self.domain.design
        jacobian = np.zeros((len(combinations), pieces[-1].end))
        np.add.at(jacobian.T, self.columns, combinations.T)
        if self.shared is not None:
            jacobian[:, -1] = -combinations @ self.shared[1]
        if not is_worth_collapsing(jacobian, design._data.height):
            return pieces, jacobian
        [(rows, _)], parts = self.domain.parts, np.split(jacobian, [pieces[0].end], axis=1)
        pairs = zip(pieces, parts, strict=False)
        return [collapsed(p, rows, design._weights, own) for p, own in pairs], np.eye(len(jacobian))

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Known:
        return Known(covariance_of(self.linearise_combined(jacobian), self.domain))

    def variances(self) -> Floats:
        return self._variances

    def covariance(self) -> Floats:
        return self._covariance

    def block(
        self, labels: Sequence[pl.Series], estimates: Floats, unmeasured: Flags | bool
    ) -> Block:
        return Block(
            labels,
            estimates,
            self.domain,
            self,
            self.linearise,
            unmeasured,
            linearise_combined=self.linearise_combined,
        )

    @cached_property
    def _variances(self) -> Floats:
        pieces = self.pieces()
        products = products_of_totals(pieces, self.domain.repeated(pieces[-1].end), pieces[0].end)
        variances = products.diagonal[self.columns]
        if self.shared is None:
            return variances
        multiples, shared = self.shared[1], products.border[:, 0]
        return variances - 2 * multiples * shared[self.columns] + multiples**2 * shared[-1]

    @cached_property
    def _covariance(self) -> Floats:
        return covariance_of(self.linearise(), self.domain)
