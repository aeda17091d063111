"""Newton's method for a few equations whose derivatives are numerical, whatever their units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surveyfit._types import Floats

_MOST_ITERATIONS, _MOST_HALVINGS = 100, 40
# A sum counts as zero below this share of its terms' sizes, which is some way above rounding.
_ZERO = 1e-12
# A probe aims to move some sum by this share of its terms' sizes. Extrapolated differences then
# err by about its fourth power, and by rounding over it.
_PROBE = 1e-3
# The differences over a probe and over its half must agree to this, or the terms are not smooth.
_SMOOTH = 1e-4
# Beyond this condition number, errors of 1e-12 in the derivatives would show in a standard error.
_SINGULAR = 1e9


class NoRoot(Exception):
    pass


@dataclass(frozen=True)
class Sums:
    values: Floats
    sizes: Floats
    """The sums of the terms' absolute values."""

    def are_zero(self) -> bool:
        return bool((np.abs(self.values) <= _ZERO * self.sizes).all() and self.are_finite())

    def are_finite(self) -> bool:
        return bool(np.isfinite(self.sizes).all())


Equations = Callable[[Floats], Sums]


@dataclass(frozen=True)
class Root:
    theta: Floats
    inverse_jacobian: Floats
    probes: Floats
    """For each parameter, a change that is small but well above rounding."""


def find_root(equations: Equations, theta: Floats, probes: Floats | None = None) -> Root:
    probes = _PROBE * np.where(theta == 0, 1.0, np.abs(theta)) if probes is None else probes
    sums = equations(theta)
    if not sums.are_finite():
        raise NoRoot(f"some terms are not finite at {theta.tolist()}")
    for _ in range(_MOST_ITERATIONS):
        sizes = np.where(sums.sizes > 0, sums.sizes, 1.0)
        columns = [_slopes(equations, theta, k, probe, sizes) for k, probe in enumerate(probes)]
        probes = np.array([probe for probe, _ in columns])
        scaled = np.column_stack([slopes for _, slopes in columns]) * probes / sizes[:, None]
        # A parameter without effect at the start, such as a rate under a level of zero, waits.
        inverse = probes[:, None] * np.linalg.pinv(scaled, rcond=1 / _SINGULAR) / sizes
        step = -inverse @ sums.values
        if sums.are_zero() or (np.abs(step) <= 4 * np.spacing(np.abs(theta))).all():
            if np.linalg.cond(scaled) > _SINGULAR:
                raise NoRoot(f"their derivatives are singular at {theta.tolist()}")
            return Root(theta + step, inverse, probes)
        theta, sums = _damped(equations, theta, step, inverse, probes)
    raise NoRoot(f"{_MOST_ITERATIONS} iterations led to {theta.tolist()}")


def follow_root(equations: Equations, near: Root) -> Floats:
    """For slightly different equations. The known derivatives serve while steps keep halving."""
    theta, last = near.theta, np.inf
    while not (sums := equations(theta)).are_zero():
        step = -near.inverse_jacobian @ sums.values
        length = np.abs(step / near.probes).max()
        if not length < last / 2:
            return find_root(equations, near.theta, near.probes).theta
        theta, last = theta + step, length
    return theta


def _damped(
    equations: Equations, theta: Floats, step: Floats, inverse: Floats, probes: Floats
) -> tuple[Floats, Sums]:
    """Halves the step until the next would be shorter: Deuflhard's natural monotonicity test."""
    length = np.linalg.norm(step / probes)
    for halvings in range(_MOST_HALVINGS):
        trial = theta + step / 2**halvings
        sums = equations(trial)
        if sums.are_finite() and np.linalg.norm(inverse @ sums.values / probes) < length:
            return trial, sums
    raise NoRoot(f"no step from {theta.tolist()} brings them nearer to zero")


def _slopes(
    equations: Equations, theta: Floats, k: int, probe: float, sizes: Floats
) -> tuple[float, Floats]:
    """A probe that suits parameter k, and the sums' derivatives by Richardson's extrapolation."""

    def difference(change: float) -> Floats:
        up, down = theta.copy(), theta.copy()
        up[k], down[k] = theta[k] + change, theta[k] - change
        with np.errstate(all="ignore"):
            return (equations(up).values - equations(down).values) / (up[k] - down[k])

    first, ceiling, moved = probe, np.inf, False
    for _ in range(_MOST_HALVINGS):
        wide, narrow = difference(probe), difference(probe / 2)
        with np.errstate(all="ignore"):
            effect = float(np.abs(narrow * probe / sizes).max())
            disagreement = np.abs((wide - narrow) * probe / sizes).max()
        moved = moved or effect > 0
        if not np.isfinite(disagreement) or disagreement > _SMOOTH * effect + _ZERO:
            ceiling = probe = probe / 10
        elif effect < _PROBE / 100 and probe < ceiling:
            probe = min(probe * min(_PROBE / max(effect, _ZERO), 1e3), ceiling)
        else:
            return probe, (4 * narrow - wide) / 3
    if moved:
        raise NoRoot(f"they have no derivative at {theta.tolist()}")
    return first, np.zeros(len(theta))
