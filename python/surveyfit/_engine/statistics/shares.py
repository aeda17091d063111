"""Shares as a result: their intervals, and the NCHS verdict on whether to publish one."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.totals import divide
from surveyfit._errors import Notes
from surveyfit._results.distributions import special, t_multiplier
from surveyfit._results.thin import logit_limits, most_without_events
from surveyfit._types import Flags, Floats, Integers

Interval = Literal["logit", "korn_graubard", "wilson", "wald"]
INTERVALS = get_args(Interval)
VERDICTS = pl.Enum(["reliable", "unreliable_complement", "review", "unreliable"])

# The limits in the NCHS Data Presentation Standards for Proportions (Parker et al., 2017).
_FEWEST_ROWS, _FEWEST_DF = 30, 8
_NARROW, _WIDEST, _WIDEST_RELATIVE = 0.05, 0.3, 1.3
# A share's error that is far more than the rounding of replicate weights could add up to.
_REAL_ERROR = 1e-3


@dataclass(frozen=True)
class Shares:
    estimates: Floats
    errors: Floats
    df: Floats
    sizes: Integers

    @property
    def extreme(self) -> Flags:
        """Exactly 0 or 1, where the standard error says nothing about the uncertainty."""
        return (self.estimates == 0) | (self.estimates == 1)

    def effective_sizes(self) -> Floats:
        p = self.estimates
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.extreme, self.sizes, p * (1 - p) / self.errors**2)

    def limits(self, interval: Interval, confidence: float) -> tuple[Floats, Floats]:
        if interval == "korn_graubard":
            return self.korn_graubard(confidence)
        p, t = self.estimates, t_multiplier(self.df, confidence) * np.array([[-1], [1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            if interval == "logit":
                limits = logit_limits(p, t[1] * self.errors)
            elif interval == "wilson":
                shrinkage = t**2 / self.effective_sizes()
                half = np.sign(t) * np.sqrt(shrinkage * (p * (1 - p) + shrinkage / 4))
                limits = (p + shrinkage / 2 + half) / (1 + shrinkage)
            else:
                # Negative weights can put a share outside 0 to 1, and then its limits too.
                limits = p + t * self.errors
                limits = np.where((p >= 0) & (p <= 1), limits.clip(0, 1), limits)
        if self.extreme.any():
            # Korn and Graubard's limits have a closed form here, which spares importing SciPy.
            most = most_without_events(self.sizes, confidence)
            exact = np.where(p == 0, [np.zeros_like(most), most], [1 - most, p])
            limits = np.where(self.extreme, exact, limits)
        low, high = limits
        return low, high

    def korn_graubard(self, confidence: float) -> tuple[Floats, Floats]:
        """Clopper and Pearson's interval, at an effective size adjusted for degrees of freedom."""
        p, tail = self.estimates, (1 - confidence) / 2
        adjustment = t_multiplier(self.sizes.astype(float) - 1, confidence) / t_multiplier(
            self.df, confidence
        )
        adjusted = np.minimum(self.effective_sizes() * adjustment**2, self.sizes)
        n = np.where(self.extreme, self.sizes, adjusted)
        low = np.where(p == 0, 0.0, special().betaincinv(n * p, n * (1 - p) + 1, tail))
        high = np.where(p == 1, 1.0, special().betaincinv(n * p + 1, n * (1 - p), 1 - tail))
        return low, high

    def reliability(self) -> pl.Series:
        p, (low, high) = self.estimates, self.korn_graubard(0.95)
        width = high - low

        def too_wide(share: Floats) -> Flags:
            # A share of zero has no relative width, and goes to review instead.
            return (width > _NARROW) & (share != 0) & ~(divide(width, share) <= _WIDEST_RELATIVE)

        enough = np.minimum(self.effective_sizes(), self.sizes) >= _FEWEST_ROWS
        conditions = [
            ~enough | ~(width < _WIDEST) | too_wide(p),
            self.extreme | (self.df < _FEWEST_DF),
            too_wide(1 - p),
        ]
        verdicts = np.select(
            conditions, ["unreliable", "review", "unreliable_complement"], "reliable"
        )
        return pl.Series("reliability", verdicts, VERDICTS)


class Proportions(Summary):
    """Shares of levels."""

    def __init__(
        self, tabulation: Tabulation, title: str, interval: Interval, reliability: bool
    ) -> None:
        self._method, self._has_verdicts = interval, reliability
        p = tabulation.estimation.estimates
        super().__init__(tabulation, title, p * (1 - p))

    def _shares(self) -> Shares:
        return Shares(self._estimates, self._errors, self._df, self._sizes)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        return Shares(estimates, errors, df, self._sizes).limits(self._method, confidence)

    def _lacks_events(self) -> Flags:
        return self._shares().extreme

    def _unmoved(self, suspects: Flags) -> Flags:
        """An empty level has no error, but the group's other levels usually clear it for free."""
        domain = self._estimation.domains.index
        return super()._unmoved(suspects & ~np.isin(domain, domain[self._errors > _REAL_ERROR]))

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"Interval": self._method}

    def _extra_columns(self) -> list[pl.Series]:
        verdicts = [self._shares().reliability()] if self._has_verdicts else []
        return [*super()._extra_columns(), *verdicts]

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._shares().extreme,
            "The share of {} is exactly 0 or 1, so its standard error is unreliable. It has a "
            "one-sided Korn-Graubard interval, from the group's own number of rows.",
        )
        self._report(
            notes,
            np.abs(self._estimates - 0.5) > 0.5,
            "Negative weights put the share of {} outside 0 to 1, so only a Wald interval exists.",
        )
