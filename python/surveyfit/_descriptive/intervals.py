"""Confidence intervals for proportions, and the NCHS verdict on whether to publish one."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit._engine.statistics.totals import divide
from surveyfit._results.distributions import special, t_multiplier
from surveyfit._results.thin import logit_limits
from surveyfit._types import Flags, Floats, Integers

INTERVALS = ("logit", "korn_graubard", "wilson", "wald")
VERDICTS = pl.Enum(["reliable", "unreliable_complement", "review", "unreliable"])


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

    def limits(self, interval: str, confidence: float) -> tuple[Floats, Floats]:
        exact = (
            self.korn_graubard(confidence)
            if interval == "korn_graubard" or self.extreme.any()
            else None
        )
        if interval == "korn_graubard" and exact is not None:
            return exact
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
        low, high = limits if exact is None else np.where(self.extreme, exact, limits)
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
        """By the NCHS Data Presentation Standards for Proportions (Parker et al., 2017)."""
        p, (low, high) = self.estimates, self.korn_graubard(0.95)
        width = high - low

        def too_wide(share: Floats) -> Flags:
            # A share of zero has no relative width, and goes to review instead.
            return (width > 0.05) & (share != 0) & ~(divide(width, share) <= 1.3)

        enough = np.minimum(self.effective_sizes(), self.sizes) >= 30
        conditions = [
            ~enough | ~(width < 0.3) | too_wide(p),
            self.extreme | (self.df < 8),
            too_wide(1 - p),
        ]
        verdicts = np.select(
            conditions, ["unreliable", "review", "unreliable_complement"], "reliable"
        )
        return pl.Series("reliability", verdicts, VERDICTS)
