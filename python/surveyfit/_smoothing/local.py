"""Local polynomial fits from binned moments."""

from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._smoothing.binning import Lattice
from surveyfit._smoothing.kernels import Kernel
from surveyfit._types import Flags, Floats

_SINGULAR = 1e-11
# Numbers worked on at once, few enough to stay in the cache.
_TILE = 1 << 14
# With this many rows within a bandwidth, even a cubic at a boundary rests on dozens.
_MANY_ROWS = 500


@dataclass(frozen=True)
class LocalFits:
    """Polynomials in (x - point) / bandwidth, by power and point."""

    points: Floats
    bandwidth: float
    loadings: Floats
    coefficients: Floats


@dataclass(frozen=True)
class Smoother:
    lattice: Lattice
    kernel: Kernel
    bandwidth: float
    degree: int

    @property
    def orders(self) -> tuple[int, int, int]:
        # Twicing takes a line from y, which needs one more power than the fit itself.
        return (max(2 * self.degree + 2, 3), self.degree + 2, 0)

    def sums(self, moments: Floats, points: Floats) -> tuple[Floats, Floats]:
        """ΣKuᵏ and ΣKuᵏy by power, row of `moments` and point."""
        sums = _core.local_sums(
            self.lattice, self.orders, moments, points, self.kernel, self.bandwidth
        )
        plain, with_y = np.split(sums.transpose(1, 2, 0), [self.orders[0] - 1])
        return plain, with_y

    def fit(self, moments: Floats, points: Floats) -> tuple[Floats, Floats, Flags]:
        """Coefficients, the first row of the inverse Gram matrix, and which powers the data
        determine: each by power, row of `moments` and point."""
        return self.fit_sums(*self.sums(moments, points))

    def fit_sums(self, plain: Floats, with_y: Floats) -> tuple[Floats, Floats, Flags]:
        powers = np.arange(self.degree + 1)
        first = np.zeros_like(with_y)
        first[0] = 1
        solved, kept = solve(
            plain[powers[:, None] + powers], np.stack([with_y, first], 1), self.floors(plain[0])
        )
        return solved[:, 0], solved[:, 1], kept

    def values(self, moments: Floats, points: Floats) -> Floats:
        coefficients, _, kept = self.fit(moments, points)
        return np.where(kept.all(axis=0), coefficients[0], np.nan)

    def effective_rows(
        self, totals: Floats, counts: Floats, points: Floats, loadings: Floats, masses: Floats
    ) -> Floats:
        """How many rows' plain mean would be as precise as the fit at each point.

        The fit is Σly, so that is 1/Σl². It falls below one where the fit extrapolates. `totals`
        are the bins' moments, and the rows of a bin count as having equal weights. `masses` are
        each point's ΣK.
        """
        lattice, used = self.lattice, (counts > 0) & (totals[:, 0] != 0)
        weights, rows = totals[used, 0], counts[used]
        x = lattice.edges()[used] + lattice.width * np.clip(totals[used, 1] / weights, 0, 1)
        radius = self.kernel.support * self.bandwidth
        first, end = np.searchsorted(x, points - radius), np.searchsorted(x, points + radius)
        offsets, squares = np.arange(max((end - first).max(), 1)), np.zeros(len(points))
        if len(x) == 0:
            return squares
        sparse = np.flatnonzero(lattice.counts_near(counts, points, self.bandwidth) < _MANY_ROWS)
        for own in np.array_split(sparse, len(sparse) * len(offsets) // _TILE + 1):
            bins = first[own, None] + offsets
            inside, bins = bins < end[own, None], np.minimum(bins, len(x) - 1)
            u = (x[bins] - points[own, None]) / self.bandwidth
            polynomials = np.polynomial.polynomial.polyval(u, loadings[:, own, None], tensor=False)
            parts = inside * self.kernel.shape(u) * polynomials * weights[bins]
            with np.errstate(divide="ignore", invalid="ignore"):
                squares[own] = (parts**2 / rows[bins]).sum(axis=1) / parts.sum(axis=1) ** 2
        # Binning hides an extrapolation from rows within one bin, and the Gram matrix does not.
        inflation = loadings[0] * masses
        least = inflation / np.maximum(lattice.counts_near(counts, points, radius), 1)
        with np.errstate(divide="ignore"):
            return 1 / np.fmax(squares, least)

    def floors(self, mass: Floats) -> Floats:
        """For each power, the size of the terms that cancel when all rows have one x."""
        step = self.lattice.width / self.bandwidth
        return np.multiply.outer(step ** (2.0 * np.arange(self.degree + 1)), mass)


def solve(gram: Floats, right: Floats, floors: Floats) -> tuple[Floats, Flags]:
    """Solve many small systems, whose rows and columns are the first two axes.

    A column that earlier ones determine gets zeros, so that the fit falls to a lower degree.
    """
    size = len(gram)
    table, kept = np.concatenate([gram, right], axis=1), np.empty((size, *gram.shape[2:]), bool)
    for column in range(size):
        pivot = table[column, column]
        scale = np.maximum(np.abs(gram[column, column]), np.abs(floors[column]))
        kept[column] = np.abs(pivot) > _SINGULAR * scale
        row = table[column] / np.where(kept[column], pivot, np.inf)
        table -= table[:, column, None] * row
        table[column] = row
    return table[:, size:], kept
