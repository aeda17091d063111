"""Families and links, and the outcomes that each family accepts."""

import operator
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of, positive
from surveyfit._data.batches import check_batches, map_batches
from surveyfit._data.coding import Categories, labels
from surveyfit._data.rows import refuse_rows, take
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Numbers, Rows

DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "inverse_gaussian": "inverse_squared",
    "negative_binomial": "log",
}
LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "inverse_squared", "sqrt")
_SMALLEST_POSITIVE = float(np.finfo(float).tiny)
_RANGES = {
    "binomial": (0.0, 1.0, "between 0 and 1"),
    "poisson": (0.0, np.inf, "0 or more"),
    "negative_binomial": (0.0, np.inf, "0 or more"),
    "gamma": (_SMALLEST_POSITIVE, np.inf, "positive"),
    "inverse_gaussian": (_SMALLEST_POSITIVE, np.inf, "positive"),
}


@dataclass(frozen=True)
class Response:
    family: str
    link: str
    theta: float | None = None

    @staticmethod
    def of(
        family: str, link: str | None, theta: float | None, can_estimate_theta: bool = False
    ) -> "Response":
        one_of("family", family, DEFAULT_LINKS)
        link = DEFAULT_LINKS[family] if link is None else one_of("link", link, LINKS)
        if family == "negative_binomial" and theta is None:
            if can_estimate_theta and link == "log":
                return Response(family, link)
            raise SurveyError(
                "Only glm estimates the negative binomial's shape, and only with the log link and "
                "the design's weights. Give theta=, for the variance mu + mu**2 / theta."
            )
        if theta is not None and family != "negative_binomial":
            raise SurveyError(
                f"theta={theta!r} does not go with family={family!r}. Only the negative "
                "binomial takes it, for the variance mu + mu**2 / theta."
            )
        return Response(family, link, None if theta is None else positive("theta", theta))

    def __str__(self) -> str:
        theta = "" if self.theta is None else f" (theta {self.theta:g})"
        return f"{self.family}{theta}, {self.link} link"

    def check_range(self, outcome: pl.Series, rows: Rows) -> None:
        if self.family in _RANGES:
            check_batches(self._check_batch, outcome, rows)

    def _check_batch(self, outcome: pl.Series, rows: Rows) -> None:
        low, high, wanted = _RANGES[self.family]
        span = _core.column_range(outcome, rows)
        if span.min < low or span.max > high:
            values = take(outcome, rows)
            remedy = f"A {self.family} outcome must be {wanted}: recode it, or change the family."
            bad = (values < low) | (values > high)
            refuse_rows(outcome, bad, rows, "(the outcome) is out of range", remedy)


@dataclass(frozen=True)
class CheckLoss:
    """Quantile regression's loss, with its corner rounded over residuals of about `width`."""

    share: float
    width: float
    family: str = "quantile"
    link: str = "identity"


@dataclass(frozen=True)
class Outcome:
    values: Numbers
    offset: Numbers | None
    response: Response | CheckLoss
    rows: Rows


@dataclass(frozen=True)
class Mapping:
    """From linear predictors to means: "single", "multinomial" or "ordinal"."""

    kind: str
    link: str
    means: int


def two_level_outcome(outcome: Categories, rows: Rows) -> tuple[pl.Series, str]:
    """The indicator of a factor's second level, and that level."""
    series, present = outcome.series, outcome.codes.present(rows)
    if len(present) == 2:
        levels = outcome.levels(present)
    elif isinstance(series.dtype, pl.Enum) and len(series.dtype.categories) == 2:
        levels = series.dtype.categories
    else:
        levels = outcome.levels()
    if len(levels) != 2:
        found = listing(map(repr, labels(outcome.levels(present[:20]))), 5)
        raise SurveyError(
            f"The outcome {series.name!r} has {len(present):,} levels ({found}), and a factor "
            "outcome needs two. Recode it as a number or as a condition."
        )
    return map_batches(operator.eq, series, levels[1]), labels(levels)[1]
