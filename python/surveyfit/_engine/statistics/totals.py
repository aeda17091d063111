"""The contract for a statistic that is a smooth function of weighted totals.

Such a statistic streams, and all its replicates take one pass. A geometric mean is

    class GeometricMean(OfTotals):
        def __init__(self, y):
            super().__init__(y.name, [Measure("value", map_batches(pl.Series.log, y)), ONE])

        def value(self, totals, sizes):
            return np.exp(divide(totals[..., :1], totals[..., 1:]))
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit._data.batches import HoldsLazy, map_batches
from surveyfit._data.coding import Codes
from surveyfit._data.measures import ONE, Measure
from surveyfit._types import Floats, Indices, Integers

# Relative to a total. Its square, which is the derivative's error, is far below rounding.
_IMAGINARY_STEP = 1e-20


def divide(numerator: Floats | Integers | float, denominator: Floats | Integers) -> Floats:
    """NaN for a zero denominator."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


@dataclass(frozen=True)
class Centring(HoldsLazy, lazy=("denominator",)):
    """Turns a measure y into the influence value `scale * (y - ratio * denominator)`."""

    denominator: Measure
    ratios: Floats
    scales: Floats
    merged: int = 1
    """So many groups in a row then share their columns."""


@dataclass(frozen=True)
class Influence:
    """Influence values as the kernels compute them, with a column for each estimate."""

    parts: Sequence[tuple[Sequence[Measure], Centring | None, int]]
    """They add up. Each has its measures for one group after another, from the given column."""
    columns: Integers
    """By group and estimate."""

    @staticmethod
    def of_ratios(
        measures: Sequence[Measure], totals: Floats, factors: Floats | float = 1.0
    ) -> "Influence":
        """Of R = c·Y/X for each Y, where X is the last total: c·(y - x·Y/X)/X."""
        ratios = np.nan_to_num(divide(totals[:, :-1], totals[:, -1:]))
        centring = Centring(measures[-1], ratios, np.nan_to_num(divide(factors, totals[:, -1])))
        return Influence([(measures[:-1], centring, 0)], _places(ratios))

    @staticmethod
    def of_slopes(measures: Sequence[Measure], slopes: Floats) -> "Influence":
        """Σₖ slopeₖ·measureₖ, from slopes by group, estimate and total."""
        groups, estimates, _ = slopes.shape
        slopes, singles = np.where(np.isfinite(slopes), slopes, 0.0), list(_one_by_one(measures))
        needed = np.abs(slopes).max(axis=0) > 0
        # An estimate that nothing moves still needs its columns.
        needed[:, 0] |= ~needed.any(axis=1)
        parts = [
            ([singles[k]], Centring(ONE, np.zeros((groups, 1)), slopes[:, j, k].copy()), j * groups)
            for j, k in np.argwhere(needed).tolist()
        ]
        return Influence(parts, np.arange(groups * estimates).reshape(estimates, groups).T)


class OfTotals(ABC):
    """It uses the rows on which all its measures are known."""

    is_linear = False
    """Totals have a valid variance however few PSUs they come from. Other statistics do not."""
    strata: Codes | None = None
    """If set, each group has its totals for one of these after another, and they must be known."""

    def __init__(self, name: str, measures: Sequence[Measure]) -> None:
        """`name` is for messages. A deviation without parameters is from its group's mean, which
        keeps the digits of a square, and takes one more pass."""
        self.name, self.measures = name, measures

    @abstractmethod
    def value(self, totals: Floats, sizes: Integers) -> Floats:
        """From totals by group and measure, to estimates by group, with NaN where undefined.

        The totals may have further leading axes, such as replicates. `sizes` is a column of the
        groups' numbers of rows, which are the same in every replicate.
        """

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        """By the delta method, with slopes from a complex step: f'(t) = Im f(t + ih)/h.

        That is exact for arithmetic, powers, roots and logarithms. A `value` that takes absolute
        values or clips must state its own influence.
        """
        steps = _IMAGINARY_STEP * np.where(totals == 0, 1.0, np.abs(totals))
        with np.errstate(all="ignore"):
            slopes = [
                self.value(totals + 1j * steps * moved, sizes).imag / steps[:, [k]]
                for k, moved in enumerate(np.eye(totals.shape[1]))
            ]
        return Influence.of_slopes(self.measures, np.stack(slopes, axis=2))

    @property
    def ends_with_size(self) -> bool:
        """Whether its last total shows how a group's weight is spread among PSUs."""
        return self.measures[-1].kind == "one"


class Total(OfTotals):
    is_linear = True

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        return totals

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        return Influence([(self.measures, None, 0)], _places(totals))


class Ratio(OfTotals):
    """Of some totals to one other. By default they are means, or shares."""

    def __init__(
        self, name: str, numerators: Sequence[Measure], denominator: Measure = ONE
    ) -> None:
        super().__init__(name, [*numerators, denominator])

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        return divide(totals[..., :-1], totals[..., -1:])

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        return Influence.of_ratios(self.measures, totals)

    @property
    def ends_with_size(self) -> bool:
        return True


def _places(estimates: Floats) -> Integers:
    return np.arange(estimates.size).reshape(estimates.shape)


def _one_by_one(measures: Sequence[Measure]) -> Iterator[Measure]:
    """A measure for each total."""
    for measure in measures:
        if isinstance(codes := measure.values, Codes):
            for level in range(codes.count):
                yield Measure("value", map_batches(_has_level, codes.values, level))
        else:
            yield measure


def _has_level(codes: Indices, level: int) -> pl.Series:
    return pl.Series(codes) == level
