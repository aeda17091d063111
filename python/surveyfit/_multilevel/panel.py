"""Models for the covariance of a panel's waves (Chambers and Skinner, 2003, section 14.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.measures import Measure
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.result import nullable
from surveyfit._engine.inference.glance import Glance, Glances
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.sums import Sums
from surveyfit._engine.statistics.totals import Ratio
from surveyfit._engine.statistics.variables import read_numbers
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.estimates import TestedEstimates
from surveyfit._results.estimation import Estimation
from surveyfit._results.tests import TestResult, Tests, rao_scott_test, wald_test
from surveyfit._types import Column, Floats, Integers

Errors = Literal["independent", "ar1"]
PanelMethod = Literal["ols", "gls"]

MOST_WAVES = 20
# Estimated weights for q covariances on m degrees of freedom leave the errors' variance too small
# by a factor near (1 - q/m)². At a tenth, a 95% interval still covers about 92% of the time.
_GLS_DF_PER_COVARIANCE = 10
_CORRELATIONS = np.linspace(-0.999, 0.999, 101)
# An eigenvalue below this share of the largest is the rounding of a zero.
_SINGULAR = 1e-11
# So is a difference below this share of a variance.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Structure:
    """Each covariance is the person's variance, plus the residual's times rho to the lag."""

    lags: Integers
    serial: bool
    whitening: Floats

    def columns(self, rho: float) -> Floats:
        return np.column_stack([np.ones(len(self.lags)), rho**self.lags])

    def slopes(self, theta: Floats) -> Floats:
        if not self.serial:
            return self.columns(0.0)
        change = theta[1] * self.lags * theta[2] ** np.maximum(self.lags - 1, 0)
        return np.column_stack([self.columns(theta[2]), change])

    def fitted(self, theta: Floats) -> Floats:
        return self.columns(theta[2] if self.serial else 0.0) @ theta[:2]

    def fit(self, covariances: Floats) -> Floats:
        """NaN if the best correlation is 1 or -1."""
        from scipy.optimize import brentq

        def at(rho: float) -> tuple[Floats, float, float]:
            variances = np.linalg.lstsq(
                self.whitening @ self.columns(rho), self.whitening @ covariances
            )[0]
            theta = np.append(variances, [rho] if self.serial else [])
            gaps = self.whitening @ (covariances - self.fitted(theta))
            slope = gaps @ self.whitening @ self.slopes(theta)[:, -1]
            return theta, float(gaps @ gaps), float(slope)

        unknown = np.full(3 if self.serial else 2, np.nan)
        if not np.isfinite(covariances).all():
            return unknown
        if not self.serial:
            return at(0.0)[0]
        best = int(np.argmin([at(rho)[1] for rho in _CORRELATIONS]))
        low, high = _CORRELATIONS[np.clip([best - 1, best + 1], 0, len(_CORRELATIONS) - 1)]
        if not at(low)[2] > 0 > at(high)[2]:
            return unknown
        return at(brentq(lambda rho: at(rho)[2], low, high, xtol=1e-14))[0]


class PanelFit(TestedEstimates, Glances):
    """The variances, and any serial correlation."""

    _fit_test: TestResult
    _test_name: str
    _covariances: pl.DataFrame

    def test(self) -> Tests:
        """Test that the structure fits: second-order Rao-Scott, or adjusted Wald after GLS."""
        return Tests(
            [self._fit_test],
            [],
            f"{self._test_name} test of fit of: {self._heading.title}",
            self._heading.facts,
        )

    def fitted(self) -> pl.DataFrame:
        """The `observed` and `fitted` covariance of each pair of waves."""
        return self._covariances.clone()


def panel_covariance(
    design: BaseDesign,
    waves: Sequence[Column],
    *,
    errors: Errors = "independent",
    method: PanelMethod = "ols",
) -> PanelFit:
    """Fit y = the wave's mean + a person's intercept + an error, to the waves' covariances.

    Args:
        design: One row for each person, with longitudinal weights.
        waves: A column for each, equally spaced and in order. Only complete rows are used.
        errors: "independent" or "ar1".
        method: "ols", or "gls" on the covariances' design-based covariance, which is biased
            downwards unless the degrees of freedom are many.
    """
    serial = one_of("errors", errors, get_args(Errors)) == "ar1"
    one_of("method", method, get_args(PanelMethod))
    sample = LoadedRows.of(design)
    columns = read_numbers(sample, waves)
    terms = ["var(person)", "var(residual)", *(["rho"] if serial else [])]
    if not len(terms) <= len(columns) <= MOST_WAVES:
        raise SurveyError(
            f"errors={errors!r} takes {len(terms)} to {MOST_WAVES} waves, not {len(columns)}."
        )
    names, sample = [column.name for column in columns], sample.complete(columns)
    of_waves = Ratio(listing(names), [Measure("value", column) for column in columns])
    [means] = Sums.plan(sample, of_waves).result().estimates
    centred = [column.cast(pl.Float64) - mean for column, mean in zip(columns, means, strict=True)]
    first, second = np.triu_indices(len(columns))
    products = [
        Measure("value", centred[a] * centred[b]) for a, b in zip(first, second, strict=True)
    ]
    tabulation = estimate(sample, Ratio(listing(names), products), whole_covariance=True)
    found, covariance = tabulation.estimation, tabulation.estimation.uncertainty.covariance()

    whitening = np.eye(len(first))
    if method == "gls":
        sizes, vectors = np.linalg.eigh(np.nan_to_num(covariance))
        if sizes[0] <= _SINGULAR * sizes[-1]:
            raise SurveyError(
                f"The design has too few degrees of freedom to weight {len(first)} covariances. "
                "Use method='ols'."
            )
        whitening = vectors.T / np.sqrt(sizes)[:, None]
    structure = _Structure(second - first, serial, whitening)
    theta = structure.fit(found.estimates)
    if (
        abs(theta[1]) <= _ROUNDING * abs(theta[0])
        or np.ptp(found.estimates) <= _ROUNDING * found.estimates[0]
    ):
        raise SurveyError(
            f"{listing(names)} differ only by constants, so they have no errors to model."
        )
    if np.isnan(theta).any():
        raise SurveyError(
            "The best serial correlation is 1 or -1, so the variances cannot be separated. Use "
            "errors='independent'."
        )
    slopes, notes = whitening @ structure.slopes(theta), Notes()
    if theta[:2].min() < 0:
        notes.warn("A variance is estimated below zero, so the structure suits these waves badly.")
    count, df = len(theta), float(found.domains.degrees_of_freedom()[0])
    if method == "gls" and df < _GLS_DF_PER_COVARIANCE * (len(first) - count):
        notes.warn(
            f"GLS weights {len(first)} covariances by their own covariance, which has only "
            f"{df:,.10g} degrees of freedom. So the variances are biased downwards, their errors "
            "are too small and the test of fit rejects too often. Use method='ols'."
        )
    estimation = Estimation(
        [pl.Series("term", terms)],
        theta,
        found.uncertainty.transformed(structure.fit, np.linalg.pinv(slopes) @ whitening),
        found.domains.repeated(count),
        unmeasured=found.domains.repeated(count).within_one_psu(),
    )
    left = np.linalg.qr(slopes, "complete").Q[:, count:].T @ whitening
    fitted = structure.fitted(theta)
    effects = np.linalg.eigvalsh(np.nan_to_num(left @ covariance @ left.T))[::-1]
    statistic = float(((whitening @ (found.estimates - fitted)) ** 2).sum())
    test = rao_scott_test(statistic, np.maximum(effects, 0), df, True)
    if method == "gls" and len(effects):
        # Under GLS the statistic is a Wald form, so it takes the adjusted reference.
        gaps = left @ (found.estimates - fitted)
        test = wald_test(gaps, left @ covariance @ left.T, df, adjusted=True)
        test = replace(test, design_effects=effects)
    pairs = [
        pl.Series(title, np.array(names)[each])
        for title, each in (("first", first), ("second", second))
    ]
    table = pl.DataFrame(
        [*pairs, nullable("observed", found.estimates), nullable("fitted", fitted)]
    )
    title = f"Panel covariance ({errors} errors, {method.upper()}): {listing(names)}"
    return PanelFit(estimation, title, tabulation.facts, notes)._with(
        _kind=f"Panel covariance ({errors} errors, {method.upper()})",
        _fit_test=test,
        _glance=Glance.of_rows(sample, df, count),
        _test_name="Adjusted Wald" if method == "gls" else "Rao-Scott",
        _covariances=table,
    )
