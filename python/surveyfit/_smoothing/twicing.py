"""The bias-calibrated smoother (Chambers and Skinner, 2003, section 11.4.5)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveyfit._data.batches import Scores
from surveyfit._smoothing.binning import Moments, Scatter
from surveyfit._smoothing.local import Smoother
from surveyfit._types import Floats, Integers


@dataclass(frozen=True)
class Occupied:
    """The bins that hold rows, and where those lie on average."""

    bins: Integers
    across: Floats
    points: Floats

    @staticmethod
    def of(smoother: Smoother, totals: Floats) -> "Occupied":
        bins = np.flatnonzero(totals[:, 0] > 0)
        across, lattice = totals[bins, 1] / totals[bins, 0], smoother.lattice
        return Occupied(bins, across, lattice.edges()[bins] + across * lattice.width)

    def lines(self, smoother: Smoother, moments: Floats) -> tuple[Floats, Floats]:
        """The smooth within each bin: its value at the left edge, and its rise across."""
        coefficients = smoother.fit(moments, self.points)[0]
        step = smoother.lattice.width / smoother.bandwidth
        rises = coefficients[1] * step if smoother.degree else np.zeros_like(coefficients[0])
        return coefficients[0] - rises * self.across, rises


def unweighted_moments(scatter: Scatter, smoother: Smoother) -> Moments:
    """Dividing by the main weight leaves 1 in the sample, and its factor in a replicate."""
    weights = scatter.sample.loaded.weights
    moments = scatter.moments(smoother.lattice, smoother.orders)
    return replace(moments, factor=1 / np.where(weights == 0, np.inf, weights))


def twiced_values(
    scatter: Scatter, smoother: Smoother, points: Floats
) -> tuple[list[Scores], "partial[Floats]"]:
    """Score blocks, and the curve as a function of their totals."""
    weighted = scatter.moments(smoother.lattice, smoother.orders)
    unweighted = unweighted_moments(scatter, smoother)
    occupied = Occupied.of(smoother, scatter.totals(unweighted, scatter.sample.weights))
    blocks = [scatter.score_block(weighted), scatter.score_block(unweighted)]
    return blocks, partial(_values, smoother, occupied, points)


def _values(smoother: Smoother, occupied: Occupied, points: Floats, totals: Floats) -> Floats:
    weighted, unweighted = np.split(totals, 2, axis=1)
    levels, rises = occupied.lines(smoother, unweighted)
    first_y, count, _ = smoother.orders
    residuals = weighted.reshape(len(totals), smoother.lattice.bins, first_y + count).copy()
    powers = residuals[:, occupied.bins]
    fitted = levels[..., None] * powers[..., :count] + rises[..., None] * powers[..., 1 : count + 1]
    residuals[:, occupied.bins, first_y:] -= fitted
    correction = smoother.values(residuals.reshape(weighted.shape), points)
    return smoother.values(unweighted, points) + correction
