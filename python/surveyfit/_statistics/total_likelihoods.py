"""Likelihoods of a population's total T, from a sample of n of its N values with the total t.

They are in sections 5.2.3 to 5.2.6 of Chambers and Skinner (2003), where the last two are garbled.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._results.distributions import special
from surveyfit._types import Floats

# Of the negative binomial's r. Above, it is the Poisson; below, all the total is in one unit.
_LOG_SHAPES = (-20.0, 14.0)
# Beyond this a float no longer holds every whole number.
_LARGEST_TOTAL = 1 << 53


class TotalLikelihood(ABC):
    population: int

    @property
    @abstractmethod
    def best(self) -> float:
        """The total with the largest likelihood."""

    @abstractmethod
    def relative(self, total: float) -> float:
        """The log of a total's likelihood over the largest."""

    @abstractmethod
    def extremes(self, drop: float) -> tuple[float, float]:
        """The least and greatest totals whose log likelihood is within `drop` of the largest."""


def _log_choose(top: Floats | float, bottom: Floats | float) -> Floats:
    """By the beta function, which keeps its digits when the top is large."""
    return np.asarray(
        -np.log1p(top) - special().betaln(np.subtract(top, bottom) + 1, np.add(bottom, 1))
    )


def _log_shares(total: Floats | float, shape: float) -> Floats:
    """log C(total + shape - 1, total)"""
    return np.asarray(-np.log(np.add(total, shape)) - special().betaln(shape, np.add(total, 1)))


class _OfCounts(TotalLikelihood):
    """The total is a whole number, and the likelihood rises to one peak."""

    def __init__(self, y: Floats, population: int) -> None:
        self.population, self.n, self.t = population, len(y), int(y.sum())

    @abstractmethod
    def _log(self, total: float) -> float: ...

    @property
    def _most(self) -> int:
        return self.t if self.n == self.population else _LARGEST_TOTAL

    @cached_property
    def best(self) -> int:
        # The peak is near N·t/n. Far beyond it, neighbours' likelihoods differ only by rounding.
        end = min(self._most, 2 * self.population * (self.t + 1) // self.n)
        return _first(self.t, end, lambda total: self._log(total + 1) <= self._log(total))

    def relative(self, total: float) -> float:
        if not self.t <= round(total, 6) <= self._most:
            return -math.inf
        if self.t == self._most:
            return 0.0
        return self._log(min(max(total, self.t), self._most)) - self._log(self.best)

    def extremes(self, drop: float) -> tuple[float, float]:
        low = _first(self.t, self.best, lambda total: self.relative(total) >= -drop)
        high = _first(self.best, self._most, lambda total: self.relative(total + 1) < -drop)
        return low, math.inf if high == _LARGEST_TOTAL else high


def _first(start: int, end: int, holds: Callable[[int], bool]) -> int:
    """The first whole number at which something begins to hold, or else the `end`."""
    return start + bisect_left(range(start, end), True, key=holds)


class Bernoulli(_OfCounts):
    """C(T, t)·C(N - T, n - t)"""

    @property
    def _most(self) -> int:
        return self.population - self.n + self.t

    def _log(self, total: float) -> float:
        return float(self._logs(total, np.array([self.t], float))[0])

    def _logs(self, total: float, t: Floats) -> Floats:
        possible = (t <= total) & (self.n - t <= self.population - total)
        logs = np.full(len(t), -np.inf)
        own = t[possible]
        logs[possible] = _log_choose(total, own) + _log_choose(
            self.population - total, self.n - own
        )
        return logs

    def misleading(self, true: int, alternative: int, *, log_ratio: float) -> float:
        samples = np.arange(self.n + 1.0)
        own, other = self._logs(true, samples), self._logs(alternative, samples)
        return float(
            np.exp(own - _log_choose(self.population, self.n))[other >= own + log_ratio].sum()
        )


class Poisson(_OfCounts):
    """C(T, t)·(1 - n/N)^(T - t)"""

    def _log(self, total: float) -> float:
        unseen = (total - self.t) * math.log1p(-self.n / self.population)
        return float(_log_choose(total, self.t)) + unseen


class NegativeBinomial(_OfCounts):
    """The maximum over r of ΠC(y + r - 1, y)·C(T - t + (N - n)r - 1, T - t)/C(T + Nr - 1, T)"""

    def __init__(self, y: Floats, population: int) -> None:
        super().__init__(y, population)
        self._values, self._counts = pl.Series("y", y).value_counts().sort("y").to_numpy().T

    def _log(self, total: float) -> float:
        from scipy.optimize import minimize_scalar

        def loss(log_shape: float) -> float:
            r, unseen = math.exp(log_shape), self.population - self.n
            seen = self._counts @ _log_shares(self._values, r)
            rest = _log_shares(total - self.t, unseen * r) - _log_shares(total, self.population * r)
            return -float(seen + rest)

        return -float(minimize_scalar(loss, bounds=_LOG_SHAPES, options={"xatol": 1e-8}).fun)


@dataclass(frozen=True)
class Normal(TotalLikelihood):
    """[1 + (T/N - bZ)²/((n - 1)v)]^(-(n - 1)/2), under the ratio model."""

    population: int
    df: int
    mean: float
    variance: float

    @staticmethod
    def of(name: str, y: Floats, z: Floats, size_total: float, population: int) -> "Normal":
        if size_total < z.sum():
            raise SurveyError(
                f"size_total={size_total:g} is less than the sample's own total, {z.sum():g}. "
                "Give the whole population's."
            )
        slope, mean_size, df = y.sum() / z.sum(), size_total / population, len(y) - 1
        if not (squares := ((y - slope * z) ** 2 / z).sum()) > 0:
            raise SurveyError(f"{name!r} shows no spread, and a normal model needs some. Add rows.")
        variance = mean_size * (mean_size - z.sum() / population) / z.sum() * squares / df
        return Normal(population, df, float(slope * mean_size), float(variance))

    @property
    def best(self) -> float:
        return self.mean * self.population

    def relative(self, total: float) -> float:
        gap = total / self.population - self.mean
        if self.variance == 0:
            return 0.0 if math.isclose(total, self.best) else -math.inf
        return -self.df / 2 * math.log1p(gap**2 / (self.df * self.variance))

    def extremes(self, drop: float) -> tuple[float, float]:
        reach = self.population * math.sqrt(
            self.df * self.variance * math.expm1(2 * drop / self.df)
        )
        return self.best - reach, self.best + reach
