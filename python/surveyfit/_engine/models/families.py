"""Families and links, and the outcomes that each family accepts."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of, positive
from surveyfit._data.batches import MaybeLazy, check_batches
from surveyfit._data.rows import refuse_rows, take
from surveyfit._engine.models.likelihood import Likelihood, Mapping
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Rows

Family = Literal[
    "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial"
]
Link = Literal[
    "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse_squared", "sqrt"
]
Prediction = Literal["mean", "linear"]
Residual = Literal["response", "pearson", "deviance", "working"]
Quantity = Prediction | Residual

DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "inverse_gaussian": "inverse_squared",
    "negative_binomial": "log",
}
_SMALLEST_POSITIVE = float(np.finfo(float).tiny)
_RANGES = {
    "binomial": (0.0, 1.0, "between 0 and 1"),
    "poisson": (0.0, np.inf, "0 or more"),
    "negative_binomial": (0.0, np.inf, "0 or more"),
    "gamma": (_SMALLEST_POSITIVE, np.inf, "positive"),
    "inverse_gaussian": (_SMALLEST_POSITIVE, np.inf, "positive"),
}


class GlmLike(Likelihood):
    """A GLM, at least once its constants are known. Its rows have fitted values and residuals."""

    remedy = (
        "The best fit may lie on the edge of the valid means, as it can with a log or identity "
        "link. Try the family's default link, or merge sparse levels."
    )

    @abstractmethod
    def response_at(self, working: Floats) -> "Response": ...


@dataclass(frozen=True)
class Response(GlmLike):
    family: str
    link: str
    theta: float | None = None
    name = "glm"

    @staticmethod
    def of(
        family: str, link: str | None, theta: float | None, can_estimate_theta: bool = False
    ) -> "Response":
        one_of("family", family, DEFAULT_LINKS)
        link = DEFAULT_LINKS[family] if link is None else one_of("link", link, get_args(Link))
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

    @property
    def kind(self) -> str:
        return f"GLM ({self})"

    @property
    def mapping(self) -> Mapping:
        return Mapping(self.link)

    def subject(self, formula: str) -> str:
        return f"The model {formula!r} ({self})"

    def response_at(self, working: Floats) -> "Response":
        return self

    def check_range(self, outcome: MaybeLazy[pl.Series], rows: MaybeLazy[Rows]) -> None:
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


LINEAR = Response("gaussian", "identity")
LOGISTIC = Response("binomial", "logit")
