"""Splines and polynomials, with the same bases as R's `bs`, `ns` and `poly`."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list, number, whole_number
from surveyfit._errors import SurveyError
from surveyfit._formula.variables import Variable
from surveyfit._types import Floats

MOST_SPLINE_COLUMNS = 200
HIGHEST_DEGREE = 20


@dataclass(frozen=True)
class Spline:
    knots: list[float]
    degree: int
    natural: bool
    coefficients: Floats
    """Of the B-splines, in each of its columns."""
    """Combines the B-splines into the model's columns."""

    def columns(self, x: pl.Series) -> list[Floats]:
        return list(_core.spline_basis(x, self.knots, self.degree, self.natural, self.coefficients))

    def slopes(self, x: pl.Series) -> list[Floats]:
        """They are splines of one degree less, whose coefficients are scaled differences."""
        knots, degree = np.array(self.knots), self.degree
        widths = knots[degree + 1 : -1] - knots[1 : -degree - 1]
        scales = degree / np.where(widths > 0, widths, np.inf)
        coefficients = np.diff(self.coefficients, axis=0) * scales[:, None]
        at = x.cast(pl.Float64).clip(knots[0], knots[-1]) if self.natural else x
        return Spline(self.knots[1:-1], degree - 1, False, coefficients).columns(at)

    @property
    def width(self) -> int:
        return int(self.coefficients.shape[1])


@dataclass(frozen=True)
class Polynomial:
    """Orthonormal polynomials, by their three-term recurrence. Plain powers if it is all zero."""

    centres: Floats
    couplings: Floats
    norms: Floats

    def columns(self, x: pl.Series) -> list[Floats]:
        values = x.cast(pl.Float64).to_numpy()
        powers = [np.zeros_like(values), np.ones_like(values)]
        with np.errstate(all="ignore"):
            for centre, coupling in zip(self.centres, self.couplings, strict=True):
                powers.append((values - centre) * powers[-1] - coupling * powers[-2])
        return [power / norm for power, norm in zip(powers[2:], self.norms, strict=True)]

    def slopes(self, x: pl.Series) -> list[Floats]:
        """By differentiating the recurrence."""
        values = x.cast(pl.Float64).to_numpy()
        scaled = zip(self.columns(x), self.norms, strict=True)
        powers = [np.ones_like(values), *(column * norm for column, norm in scaled)]
        slopes = [np.zeros_like(values)] * 2
        with np.errstate(all="ignore"):
            for power, centre, coupling in zip(powers, self.centres, self.couplings, strict=False):
                slopes.append(power + (values - centre) * slopes[-1] - coupling * slopes[-2])
        return [slope / norm for slope, norm in zip(slopes[2:], self.norms, strict=True)]

    @property
    def width(self) -> int:
        return len(self.norms)


Expansion = Spline | Polynomial


def learn_expansion(variable: Variable, x: Floats) -> Expansion:
    """Fix the basis from the values `x`, unweighted."""
    try:
        if variable.wrapper == "poly":
            return _polynomial(x, **variable.options)
        return spline(x, natural=variable.wrapper == "ns", **variable.options)
    except SurveyError as error:
        raise SurveyError(f"In {variable.text}: {error}") from None


def _polynomial(x: Floats, degree: object = 1, raw: object = False) -> Polynomial:
    count = whole_number("degree", degree, 1, HIGHEST_DEGREE)
    centres, couplings, norms = np.zeros(count), np.zeros(count), np.ones(count)
    if raw:
        return Polynomial(centres, couplings, norms)
    if (distinct := pl.Series(x).n_unique()) <= count:
        raise SurveyError(f"there are {distinct} distinct values, so the degree must be lower.")
    earlier, current = np.zeros_like(x), np.ones_like(x)
    squares = [np.inf, float(len(x))]
    with np.errstate(all="ignore"):
        for k in range(count):
            centres[k] = (x * current**2).sum() / squares[-1]
            couplings[k] = squares[-1] / squares[-2]
            earlier, current = current, (x - centres[k]) * current - couplings[k] * earlier
            squares.append((current**2).sum())
    return Polynomial(centres, couplings, np.sqrt(squares[2:]))


def spline(
    x: Floats,
    *,
    natural: bool,
    df: object = None,
    knots: object = None,
    degree: object = 3,
    lower_bound: object = None,
    upper_bound: object = None,
) -> Spline:
    power = whole_number("degree", degree, 1, HIGHEST_DEGREE)
    low = x.min() if lower_bound is None else number("lower_bound", lower_bound, "a number")
    high = x.max() if upper_bound is None else number("upper_bound", upper_bound, "a number")
    if not low < high:
        raise SurveyError(f"the range is {low:g} to {high:g}, and a spline needs a wider one.")
    fewest = 1 if natural else power
    if knots is None:
        inner_count = (
            whole_number("df", fewest if df is None else df, fewest, MOST_SPLINE_COLUMNS) - fewest
        )
        inside = x[(x >= low) & (x <= high)]
        shares = np.linspace(0, 1, inner_count + 2)[1:-1]
        inner = np.quantile(inside if len(inside) else [low, high], shares).tolist()
    elif df is not None or len(as_list(knots)) > MOST_SPLINE_COLUMNS:
        raise SurveyError(f"give df or at most {MOST_SPLINE_COLUMNS} knots, not both.")
    else:
        wanted = f"inside the range, {low:g} to {high:g}"
        inner = sorted(number("knots", k, wanted, lambda k: low < k < high) for k in as_list(knots))
    if inner and not (low < inner[0] and inner[-1] < high):
        raise SurveyError(
            f"so many values equal {low if inner[0] == low else high:g} that a knot falls on the "
            "end of the range. Lower df, or give knots=[...]."
        )

    sequence = [float(low)] * (power + 1) + inner + [float(high)] * (power + 1)
    # The first B-spline is left out, since with it they would sum to the intercept.
    coefficients = np.eye(len(inner) + power + 1)[:, 1:]
    if natural:
        ends = np.array([_core.spline_curvature(end, sequence, power) for end in (low, high)])
        coefficients = (
            coefficients @ np.linalg.qr((ends @ coefficients).T, mode="complete").Q[:, 2:]
        )
    return Spline(sequence, power, natural, np.ascontiguousarray(coefficients))
