"""Intervals on thin information: few PSUs, and probabilities near 0 or 1."""

import numpy as np

from surveyfit._design.concentration import ENOUGH_PSUS
from surveyfit._results.distributions import expit, logit, t_multiplier, t_p_value
from surveyfit._types import Flags, Floats, Integers

# Of 95% intervals. The limit meant is about 10%, but the formula takes the PSUs as equal, and
# overstates the misses when one large PSU and many small ones have the same effective number.
_MOST_MISSES = 0.135
# The textbooks' rule for a binomial's normal approximation.
_FEWEST_EVENTS = 10


def too_few_psus(psus: Floats, df: Floats) -> Flags:
    """Whether an interval on `df` degrees of freedom misses too often.

    From k effective PSUs, a variance is too small by (k - 1)/k and has k - 1 degrees of freedom.
    """
    few = (psus < ENOUGH_PSUS) & (df > 0)
    if few.any():
        # Rounding leaves few distinct values, however many rows there are.
        k = np.maximum(psus[few].round(1), 1.1)
        reach = t_multiplier(df[few], 0.95) * np.sqrt((k - 1) / k)
        few[few] = t_p_value(reach, k - 1) > _MOST_MISSES
    return few


def logit_limits(p: Floats, margins: Floats) -> Floats:
    """Lower and upper limits, from the half-widths of symmetric intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return expit(logit(p) + np.array([[-1], [1]]) * margins / (p * (1 - p)))


def log_limits(estimates: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """The same on the log scale, for positive estimates."""
    with np.errstate(over="ignore"):
        factors = np.exp(margins / np.where(estimates > 0, estimates, np.nan))
    return estimates / factors, estimates * factors


def is_near_an_end(p: Floats, errors: Floats, margins: Floats) -> Flags:
    """Probabilities with too few effective events for a symmetric interval, or no room for it."""
    room = np.minimum(p, 1 - p)
    return (margins > room) | (room**2 * (1 - room) < _FEWEST_EVENTS * errors**2)


def most_without_events(sizes: Integers, confidence: float) -> Floats:
    """Clopper and Pearson's upper limit for a probability, when no row has the event."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log((1 - confidence) / 2) / sizes)
