"""Bins near the points wanted, and the moments of the rows in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import (
    HoldsLazy,
    MaybeLazy,
    Scores,
    by_batch,
    map_batches,
    plain,
    summed,
)
from surveyfit._data.coding import Codes
from surveyfit._data.rows import count_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import side_by_side
from surveyfit._errors import SurveyError
from surveyfit._memory import require_room
from surveyfit._smoothing.kernels import Kernel
from surveyfit._types import Floats, Integers, Numbers, Rows

MOST_BINS = 2_000_000
_NUMBERS_PER_BATCH = 1 << 22
# The kernels sum this many replicates at a time.
_LANES = 16
# Relative to x. A narrower bin would hold only a few thousand distinct floats.
_NARROWEST_BIN = 1e-12


@dataclass(frozen=True)
class Lattice:
    """Bins with edges at the multiples of `width`, in some stretches only."""

    width: float
    firsts: Floats
    """Each stretch's first edge, in widths from zero."""
    starts: Integers
    """Each stretch's first bin, and then the number of bins."""

    @staticmethod
    def covering(lows: Floats, highs: Floats, width: float) -> "Lattice":
        """The intervals must be sorted, by both ends."""
        firsts, ends = np.floor(lows / width) - 1, np.floor(highs / width) + 2
        opens = np.concatenate([[True], firsts[1:] > ends[:-1]])
        lengths = ends[np.roll(opens, -1)] - firsts[opens]
        if not lengths.sum() <= MOST_BINS:
            raise SurveyError(
                f"The bandwidth is too small for so many points: it needs over {MOST_BINS:,} bins. "
                "Use a wider one, or fewer points."
            )
        return Lattice(width, firsts[opens], np.cumsum([0, *lengths]).astype(np.int64))

    @property
    def bins(self) -> int:
        return int(self.starts[-1])

    def edges(self) -> Floats:
        """Each bin's left edge."""
        shifts = np.repeat(self.firsts - self.starts[:-1], np.diff(self.starts))
        return (np.arange(self.bins) + shifts) * self.width

    def near(self, points: Floats, radius: float) -> tuple[Integers, Integers]:
        """The first bin within `radius` of each point, and the first beyond that."""
        middles = self.edges() + self.width / 2
        return np.searchsorted(middles, points - radius), np.searchsorted(middles, points + radius)

    def counts_near(self, counts: Floats, points: Floats, radius: float) -> Integers:
        """The rows within `radius` of each point, to the nearest bin."""
        below, (first, end) = np.cumsum([0, *counts.tolist()]), self.near(points, radius)
        return (below[end] - below[first]).astype(np.int64)


@dataclass(frozen=True)
class Moments(HoldsLazy, lazy=("x", "y", "layers")):
    """For each layer and bin: powers of the position across the bin, times 1, y and y²."""

    lattice: Lattice
    orders: tuple[int, int, int]
    x: MaybeLazy[Numbers]
    y: MaybeLazy[Numbers] | None = None
    centre: float = 0.0
    factor: Floats | None = None
    layers: Codes | None = None


@dataclass(frozen=True)
class Scatter(HoldsLazy, lazy=("x", "y", "sample")):
    """The rows of one group, with their x and perhaps their y."""

    sample: AnalysisRows
    x: MaybeLazy[pl.Series]
    y: MaybeLazy[pl.Series] | None = None

    @property
    def rows(self) -> MaybeLazy[Rows]:
        return self.sample.rows

    @cached_property
    def centre(self) -> float:
        """Subtracted from y, so that its squares keep their digits."""
        firsts = [0.0] if self.y is None else by_batch(_first_value, self.y, self.rows)
        return next(first for first in firsts if first is not None)

    def lattice(self, points: Floats, kernel: Kernel, bandwidth: float, radii: int = 1) -> Lattice:
        """The bins within some multiple of the kernel's radius of the sorted `points`."""
        extent, radius = _kernels.column_range(self.x, self.rows), radii * kernel.radius * bandwidth
        # Data much narrower than the kernel would all fall in one bin, and lose digits there.
        width = kernel.bin_width(min(bandwidth, (extent.max - extent.min) * 2 or bandwidth))
        lows, highs = (np.clip(points + side, extent.min, extent.max) for side in (-radius, radius))
        if width < _NARROWEST_BIN * max(abs(lows[0]), abs(highs[-1])):
            raise SurveyError(
                f"The bandwidth {bandwidth:g} is lost in the rounding of {self.x.name!r}. "
                "Widen it, or subtract a constant from the column."
            )
        return Lattice.covering(lows, highs, width)

    def moments(self, lattice: Lattice, orders: tuple[int, int, int]) -> Moments:
        return Moments(lattice, orders, self.x, self.y, self.centre)

    def score_block(self, moments: Moments) -> Scores:
        return map_batches(_core.moment_scores, moments, self.rows, self.sample.weights)

    def totals(self, moments: Moments, weights: MaybeLazy[Floats] | None) -> Floats:
        """By bin and moment."""
        score_block = map_batches(_core.moment_scores, moments, self.rows, weights)
        return _kernels.cell_totals([score_block]).reshape(-1, sum(moments.orders))

    def bin_counts(self, lattice: Lattice) -> Floats:
        weighted = self.sample.weighted
        score_block = map_batches(
            _core.moment_scores, Moments(lattice, (1, 0, 0), self.x), weighted, None
        )
        return _kernels.cell_totals([score_block])[0]

    def counts_near(self, lattice: Lattice, points: Floats, radius: float) -> Integers:
        return lattice.counts_near(self.bin_counts(lattice), points, radius)


def _first_value(values: pl.Series, rows: Rows) -> float | None:
    return float(values[0 if isinstance(rows, int) else int(rows[0])]) if count_rows(rows) else None


def in_replicates(
    replicates: Replicates,
    score_blocks: Sequence[Scores],
    estimate: Callable[[Floats], Floats],
    divided_by: MaybeLazy[Floats] | None = None,
) -> Floats:
    """Apply `estimate` to the score blocks' totals, side by side, with a row for each replicate.

    Blocks after the first may be `divided_by` the main weights, and so gain nothing from their
    calibration.
    """
    parts = [(replicates, side_by_side(score_blocks))]
    if divided_by is not None:
        unadjusted = replicates.as_factors().times(plain(divided_by))
        parts = [(replicates, [score_blocks[0]]), (unadjusted, side_by_side(score_blocks[1:]))]
    width = sum(placed[-1].end for _, placed in parts)
    batch = _LANES * max(1, _NUMBERS_PER_BATCH // width // _LANES)
    estimates = []
    for start in range(0, replicates.count or 1, batch):
        chosen = range(start, min(start + batch, replicates.count))
        estimates.append(
            estimate(np.hstack([summed(_core.replicate_totals, *p, chosen) for p in parts]))
        )
        if start == 0:
            require_room([replicates.count, estimates[0].shape[1], 4], "The replicates' curves")
    return np.vstack(estimates)
