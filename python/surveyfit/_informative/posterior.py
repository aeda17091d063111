"""Draws from a posterior distribution, summarised like any other estimates."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import polars as pl

from surveyfit._design.domains import Domains
from surveyfit._design.variance import Known
from surveyfit._display.result import nullable
from surveyfit._errors import Notes, SurveyError
from surveyfit._informative.convergence import diagnose
from surveyfit._results.contrasts import Contrast
from surveyfit._results.estimates import Contrasts, Estimates
from surveyfit._results.estimation import Estimation
from surveyfit._types import Floats

_HIGHEST_R_HAT = 1.05
_FEWEST_EFFECTIVE_DRAWS = 400
_NO_TESTS = "A posterior has no tests. Look at the interval or the draws of a .contrast."


class Posterior(Estimates):
    """Posterior means, standard deviations and equal-tailed intervals. `df` is infinite."""

    _logarithmic = True

    def __init__(
        self,
        keys: Sequence[pl.Series],
        draws: Floats,
        domain: Domains,
        title: str,
        facts: dict[str, str],
        notes: Notes,
    ) -> None:
        """`draws` are by chain, draw and row of the table."""
        self._draws, self._domain, count = draws, domain, draws.shape[2]
        self._pooled = draws.reshape(-1, count)
        means = self._pooled.mean(axis=0)
        diagnoses = diagnose(np.nan_to_num(draws))
        self._r_hats, self._effective = np.where(np.isfinite(means), diagnoses, np.nan)
        covariance = Known(np.atleast_2d(np.cov(self._pooled.T)))
        df = np.full(count, np.inf)
        estimation = Estimation(keys, means, covariance, domain.repeated(count), df)
        super().__init__(estimation, title, facts, notes)

    def draws(self) -> pl.DataFrame:
        """A row for each draw, with its `.chain` and a column for each estimate."""
        chains, count, _ = self._draws.shape
        names = self._keys.to_series().cast(pl.String) if self._keys.width else ["contrast"]
        columns = (nullable(*pair) for pair in zip(names, self._pooled.T, strict=True))
        return pl.DataFrame([pl.Series(".chain", np.repeat(np.arange(chains), count)), *columns])

    def _joint_test(self, read: Contrast, null: Floats, method: str) -> NoReturn:
        raise SurveyError(_NO_TESTS)

    def _derived(
        self,
        result: type[Contrasts],
        read: Contrast,
        keys: Sequence[pl.Series],
        kind: str,
        notes: Notes,
        null: Floats | float = 0.0,
        by: Sequence[str] = (),
    ) -> "Posterior":
        """The posterior of a combination or function of the estimates, from every draw."""
        if np.any(null):
            raise SurveyError(_NO_TESTS)
        draws = np.array([read.function(draw) for draw in self._pooled])
        draws = draws.reshape(*self._draws.shape[:2], -1)
        if not np.isfinite(draws).all():
            notes.warn("The contrast is undefined in some draws, so it is null.")
        title = f"{kind} from: {self._heading.title}"
        draws = np.where(np.isfinite(draws), draws, np.nan)
        return Posterior(keys, draws, self._domain, title, self._heading.facts, notes)

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        low, high = np.quantile(self._pooled, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        return low, high

    def _extra_columns(self) -> list[pl.Series]:
        figures = {"r_hat": self._r_hats, "effective_draws": self._effective.round()}
        return [nullable(*each) for each in figures.items()]

    def _report_gaps(self, notes: Notes) -> None:
        self._report(
            notes,
            (self._r_hats > _HIGHEST_R_HAT) | (self._effective < _FEWEST_EFFECTIVE_DRAWS),
            f"The chains have not mixed for {{}}: R-hat is above {_HIGHEST_R_HAT}, or there are "
            f"under {_FEWEST_EFFECTIVE_DRAWS} effective draws. Raise draws= and warmup=, or use "
            "fewer strata.",
        )
