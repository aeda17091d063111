"""Student's t, which every table needs, without the third of a second that SciPy takes to load.

The tail is an incomplete beta function. With x = df / (df + t²) = exp(-u) and a = df / 2,

    P(|T| > t) = ∫ exp(-a v) / √(1 - exp(-v)) dv / B(a, ½), for v from u up.

Far out that is a power series in x. Nearer the centre it is a series of incomplete gamma functions,
asymptotic in a, once a recurrence has made a large. Both have a fixed number of terms, so a
column takes a few dozen array operations.
"""

import math
from functools import lru_cache

import numpy as np

from surveyfit._types import Floats

# From here up, both asymptotic series are exact to rounding.
_LARGE = 12
# The error that Newton's method leaves is about the square of its last step.
_LAST_STEP = 1e-8
# The power series is used for x below 1/e, where this many terms leave less than 1e-17.
_POWERS = np.arange(40.0)
# Student's t is then the normal to rounding, as far out as a tail can be represented.
_MOST_DF = 1e25
# Of v²ᵏ in √((v/2) / sinh(v/2)). Its radius is 2π, so for v up to 1 each is a 40th of the last.
_COEFFICIENTS = (
    -0.020833333333333332,
    0.000390625,
    -7.879670965608466e-06,
    1.6967665791721782e-07,
    -3.805064191721906e-09,
    8.748377596315407e-11,
    -2.044523359411974e-12,
    4.833351797967704e-14,
    -1.152434101767386e-15,
    2.76605204359937e-17,
)
# Of a⁻¹, a⁻³, ... in log(Γ(a + ½) / (Γ(a) √a)), from Stirling's series.
_STIRLING = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224, -5461 / 425984)
_STEPS = np.arange(float(_LARGE))
_BINOMIALS = np.cumprod(np.append(1, 1 - 0.5 / _POWERS[1:]))
# Rows at a time, so that the tables of terms stay in the cache.
_TILE = 2048
_erfc = np.frompyfunc(math.erfc, 1, 1)


def _by_parts() -> tuple[Floats, Floats]:
    """The series, once each ∫ exp(-r v) v^(k - ½) dv is integrated by parts down to k = 0.

    What multiplies that first integral, by power of 1 / r; and what multiplies exp(-r u) √u, by
    powers of 1 / r and of u.
    """
    size = 2 * len(_COEFFICIENTS) + 1
    gammas = np.cumprod(np.append(1, np.arange(size - 1) + 0.5))
    first, edges = np.zeros(size), np.zeros((size, size))
    first[::2] = gammas[::2] * np.append(1, _COEFFICIENTS)
    for k in range(2, size, 2):
        edges[k - np.arange(k), np.arange(k)] = first[k] / gammas[1 : k + 1]
    return first, edges


_FIRST, _EDGES = _by_parts()


def _powers(base: Floats, count: int) -> Floats:
    return np.vander(base, count, increasing=True)


def _inverse_beta(a: Floats) -> Floats:
    """1 / B(a, ½). A difference of log gammas would lose digits as a grows."""
    large, steps = a + _LARGE, a[:, None] + _STEPS
    series = (_powers(large**-2, len(_STIRLING)) * _STIRLING).sum(axis=1) / large
    return np.sqrt(large / np.pi) * np.exp(series) * (steps / (steps + 0.5)).prod(axis=1)


def _far_tail(a: Floats, u: Floats) -> Floats:
    """The integral, with 1 / √(1 - x) expanded in powers of x."""
    terms = _BINOMIALS * _powers(np.exp(-u), len(_POWERS)) / (a[:, None] + _POWERS)
    return np.exp(-a * u) * terms.sum(axis=1)


def _near_tail(a: Floats, u: Floats) -> Floats:
    """The integral at a + _LARGE, and what each step of 1 down to a adds."""
    steps = a[:, None] + _STEPS
    scales = np.cumprod((steps + 0.5) / steps, axis=1)
    added = (scales * np.exp(-u[:, None] * steps) / (steps + 0.5)).sum(axis=1)
    rate = a + (_LARGE - 0.25)
    z, inverses = rate * u, _powers(1 / rate, len(_FIRST))
    first = np.sqrt(np.pi / rate) * np.asarray(_erfc(np.sqrt(z)), float)
    # Not a matrix product, whose rounding would depend on the number of rows.
    edges = (np.einsum("ni,ij->nj", inverses, _EDGES) * _powers(u, len(_FIRST))).sum(axis=1)
    total = first * (inverses * _FIRST).sum(axis=1) + np.sqrt(u) * np.exp(-z) * edges
    return scales[:, -1] * total + np.sqrt(-np.expm1(-u)) * added


def _tail_integral(a: Floats, u: Floats) -> Floats:
    found, is_far = np.empty_like(u), u > 1
    for method, rows in ((_far_tail, is_far.nonzero()[0]), (_near_tail, (~is_far).nonzero()[0])):
        for start in range(0, len(rows), _TILE):
            tile = rows[start : start + _TILE]
            found[tile] = method(a[tile], u[tile])
    return found


def two_sided_tail(t: Floats | float, df: Floats | float) -> Floats:
    """P(|T| > |t|), for positive degrees of freedom or NaN."""
    sizes, dfs = np.broadcast_arrays(np.abs(t, dtype=float), np.minimum(df, _MOST_DF, dtype=float))
    with np.errstate(all="ignore"):
        a, ratio = dfs.ravel() / 2, sizes.ravel() / np.sqrt(dfs.ravel())
        # Beyond 1e150 the square would overflow, and the 1 has long been lost.
        u = np.where(ratio < 1e150, np.log1p(ratio**2), 2 * np.log(sizes.ravel()) - np.log(2 * a))
        # Most tables have one value for all rows.
        scale = _inverse_beta(a[:1] if (a == a[:1]).all() else a)
        tails = np.minimum(_tail_integral(a, u) * scale, 1)
    return np.where(u == 0, 1.0, tails).reshape(sizes.shape)


def two_sided_quantile(tail: float, df: Floats) -> Floats:
    """The t with P(|T| > t) = tail, for a vector of positive degrees of freedom or NaN."""
    # Tables ask again and again for the same few, and the search costs more than a small mean.
    if len(df) <= 8 and not np.isnan(df).any():
        return np.array(_remembered(tail, tuple(df.tolist())))
    return _search(tail, df)


@lru_cache(maxsize=1024)
def _remembered(tail: float, df: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(_search(tail, np.array(df, float)).tolist())


def _search(tail: float, df: Floats) -> Floats:
    """Newton's method on the log of the tail, which is convex in u and nearly straight."""
    a = np.minimum(df, _MOST_DF, dtype=float) / 2
    if tail >= 1:
        return np.where(np.isnan(a), np.nan, 0.0)
    with np.errstate(all="ignore"):
        target = tail / (scale := _inverse_beta(a))
        # Two lower bounds, from which the steps can only rise: the density is highest at the
        # centre, and the power series exceeds its first term.
        u = np.maximum(np.log1p(((1 - tail) / (2 * scale)) ** 2), -np.log(a * target) / a)
        # Each stops by itself, so that its value does not depend on the others.
        is_open = np.ones(len(a), bool)
        for _ in range(50):
            integral = _tail_integral(a, u)
            step = np.log(integral / target) * integral * np.exp(a * u) * np.sqrt(-np.expm1(-u))
            u = np.where(is_open, u + np.maximum(step, 0), u)
            is_open &= step > _LAST_STEP * u
            if not is_open.any():
                break
        return np.sqrt(-2 * a * np.expm1(-u)) * np.exp(u / 2)
