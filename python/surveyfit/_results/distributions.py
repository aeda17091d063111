"""Reference distributions, NaN where there are no degrees of freedom.

SciPy takes as long to import as Polars, so only the rarer distributions use it, and on demand.
"""

from typing import Any

import numpy as np

from surveyfit._results.student import two_sided_quantile, two_sided_tail
from surveyfit._types import Floats

# Beside its mean, a statistic so small that its p-value rounds to 1.
_NO_STATISTIC = 1e-100
# On so many degrees of freedom, χ²ₘ/m is as good as constant.
_ENDLESS_DF = 1e9


def special() -> Any:
    import scipy.special

    return scipy.special


def logit(p: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(p / (1 - p))


def expit(x: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def _usable(df: Floats | float) -> Floats:
    return np.where(np.asarray(df) > 0, df, np.nan)


def t_multiplier(df: Floats | float, confidence: float) -> Floats:
    """How many standard errors a two-sided interval reaches."""
    usable = _usable(df)
    # A survival curve has one value for a million rows, which need no sorting.
    if usable.size and (usable == usable.flat[0]).all():
        return np.full(usable.shape, two_sided_quantile(1 - confidence, usable.flat[:1])[0])
    distinct, inverse = np.unique(usable, return_inverse=True)
    return np.asarray(two_sided_quantile(1 - confidence, distinct)[inverse])


def t_p_value(statistic: Floats, df: Floats) -> Floats:
    return two_sided_tail(statistic, _usable(df))


def f_p_value(statistic: float, df: float, denominator_df: float) -> float:
    if np.isinf(denominator_df):
        return float(special().chdtrc(df, statistic * df))
    return float(special().fdtrc(df, _usable(denominator_df), statistic))


def f_quantile(share: float, df: float, denominator_df: float) -> float:
    return float(special().fdtri(df, denominator_df, share))


def mixture_p_value(statistic: float, weights: Floats, denominator_df: float) -> float:
    """P(Σ weight·χ²₁ > statistic·χ²ₘ/m), by inverting the moment generating function.

    The path leaves the real axis at the saddlepoint, so far tails keep their relative accuracy.
    """
    from scipy.optimize import brentq

    if not (denominator_df > 0 and weights.sum() > 0 and statistic >= 0):
        return np.nan
    if statistic <= _NO_STATISTIC * weights.sum():
        return 1.0
    m = min(denominator_df, _ENDLESS_DF)
    slopes = 2 * np.append(weights, -statistic / m) / weights.max()
    halves = np.append(np.full(len(weights), 0.5), m / 2)
    centre = brentq(
        lambda s: (halves * slopes / (1 - slopes * s)).sum() - 1 / s, 1e-12, 0.5 - 1e-15, xtol=1e-14
    )
    spread = ((halves * (slopes / (1 - slopes * centre)) ** 2).sum() + centre**-2) ** -0.5
    # Leaning to the right makes the integrand decay however large m is.
    step = 0.02
    path = spread * np.exp(np.arange(-30, 70, step) + 1.35j)
    points = centre + path
    logs = sum(
        -half * special().log1p(-slope * points) for half, slope in zip(halves, slopes, strict=True)
    )
    return float(np.clip((np.exp(logs) * path / points).imag.sum() * step / np.pi, 0, 1))
