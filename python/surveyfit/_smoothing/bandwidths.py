"""Default ranges and plug-in bandwidths. Far outliers affect neither."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre

from surveyfit._data.batches import map_batches
from surveyfit._data.rows import take
from surveyfit._errors import SurveyError
from surveyfit._smoothing.binning import Lattice, Moments, Scatter
from surveyfit._smoothing.kernels import Kernel
from surveyfit._types import Floats

_PILOT_BINS = 400
_MOST_BLOCKS = 5
_FENCE = 10


def central_range(scatter: Scatter, tail: float) -> tuple[float, float]:
    """The range of x without far outliers, and then without a share `tail` at each end.

    Outliers lie over ten interquartile ranges beyond the quartiles.
    """
    x = np.sort(take(scatter.x, scatter.sample.weighted))
    for share in (0.25, 0.1, 0.01, 0.0):
        low, high = x[int(share * len(x))], x[-1 - int(share * len(x))]
        if low < high:
            first = np.searchsorted(x, low - _FENCE * (high - low))
            x = x[first : np.searchsorted(x, high + _FENCE * (high - low), "right")]
            cut = int(tail * len(x))
            cut = cut if x[cut] < x[-1 - cut] else 0
            return float(x[cut]), float(x[-1 - cut])
    raise SurveyError(
        f"Column {scatter.x.name!r} is {x[0]:g} in every row, so there is nothing to smooth over."
    )


@dataclass(frozen=True)
class _Pilot:
    """A coarse weighted summary of the central range, in its occupied bins."""

    x: Floats
    weighted: Floats
    """By bin: the sums of w, w·u, w·y and w·y²."""
    squared: Floats
    """The same with w²."""

    @staticmethod
    def of(scatter: Scatter, limits: tuple[float, float]) -> "_Pilot":
        width = (limits[1] - limits[0]) / _PILOT_BINS
        lattice = Lattice.covering(np.array(limits[:1]), np.array(limits[1:]), width)
        moments = Moments(lattice, (2, 1, 1), scatter.x, scatter.y, scatter.centre)
        weights = scatter.sample.weights
        weighted = scatter.totals(moments, weights)
        squared = scatter.totals(moments, map_batches(np.square, weights))
        used = weighted[:, 0] > 0
        x = lattice.edges()[used] + width * weighted[used, 1] / weighted[used, 0]
        return _Pilot(x, weighted[used], squared[used])

    @property
    def effective_size(self) -> float:
        """Kish's."""
        return float(self.weighted[:, 0].sum() ** 2 / self.squared[:, 0].sum())

    @property
    def spacing(self) -> float:
        """The typical gap between the values of heaped data."""
        return float(np.median(np.diff(self.x))) if len(self.x) > 1 else 0.0

    def fit_blocks(self, blocks: int, degree: int, order: int) -> tuple[float, float, float]:
        """Σwe²/Σw, Σw²e²/(Σw)² and the mean squared derivative, from a polynomial in each block."""
        weights = self.weighted[:, 0]
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        fitted, derivatives = self.weighted[:, 2] / weights, np.zeros(len(weights))
        for block in range(blocks):
            inside = np.flatnonzero((shares * blocks).astype(int) == block)
            if len(inside) > 1:
                x, roots = self.x[inside], np.sqrt(weights[inside])
                highest = min(degree, len(x) - 1)
                curve, _ = Legendre.fit(x, fitted[inside], highest, w=roots, full=True)
                fitted[inside], derivatives[inside] = curve(x), curve.deriv(order)(x)
        plain, squared = (
            max((sums[:, 3] - 2 * fitted * sums[:, 2] + fitted**2 * sums[:, 0]).sum(), 0)
            for sums in (self.weighted, self.squared)
        )
        total = weights.sum()
        return plain / total, squared / total**2, np.average(derivatives**2, weights=weights)


def regression_bandwidth(
    scatter: Scatter, limits: tuple[float, float], kernel: Kernel, degree: int
) -> float:
    """Minimises the asymptotic mean squared error, with a pilot of blocked polynomials chosen by
    BIC (after Ruppert, Sheather and Wand, 1995). Unequal weights enter through Σw²e²/(Σw)²."""
    pilot, length = _Pilot.of(scatter, limits), limits[1] - limits[0]
    order = 2 if degree < 2 else 4
    size, terms = pilot.effective_size, order + 3
    most = int(np.clip(min(size / 20, len(pilot.x) / (2 * terms)), 1, _MOST_BLOCKS))
    fits = [pilot.fit_blocks(blocks, order + 2, order) for blocks in range(1, most + 1)]
    noise = fits[-1][1] * size / max(size - most * terms, 1)
    # The lighter penalty of Cp often takes too many blocks, whose noise passes for curvature.
    penalty = max(math.log(size), 2) * terms * noise
    best = int(np.argmin([fit[0] + penalty * k for k, fit in enumerate(fits)]))
    variance, roughness = fits[best][1] * size / max(size - (best + 1) * terms, 1), fits[best][2]

    squared, moment = kernel.roughness_and_moment(order)
    constant = math.factorial(order) ** 2 * squared / (2 * order * moment**2)
    ratio = constant * variance * length / roughness if roughness else math.inf
    ideal = ratio ** (1 / (2 * order + 1))
    # The kernel must span enough distinct values to fit the polynomial.
    narrowest = max(pilot.spacing * (degree + 1) / 3, length / 400)
    widest = max(length / 2, narrowest)
    return float(np.clip(ideal, narrowest * kernel.equivalence, widest * kernel.equivalence))


def density_bandwidth(
    scatter: Scatter, limits: tuple[float, float], kernel: Kernel, dimensions: int
) -> float:
    """Silverman's rule, with a weighted spread and Kish's effective size."""
    pilot = _Pilot.of(replace(scatter, y=None), limits)
    shares = pilot.weighted[:, 0] / pilot.weighted[:, 0].sum()
    deviation = math.sqrt(shares @ (pilot.x - shares @ pilot.x) ** 2)
    lower, upper = pilot.x[np.searchsorted(np.cumsum(shares), [0.25, 0.75])]
    spread = min(deviation, (upper - lower) / 1.34 or deviation)
    constant = 0.9 if dimensions == 1 else 1.0
    ideal = constant * spread * pilot.effective_size ** (-1 / (4 + dimensions))
    return float(max(ideal, pilot.spacing / 2, (limits[1] - limits[0]) / 1000) * kernel.equivalence)
