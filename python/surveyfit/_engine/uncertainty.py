"""The one choice between replicates and linearisation.

An estimator states both routes, and only the one that applies is taken. The replicates are an
argument, as a model may be replicated with other weights than the design's.
"""

from collections.abc import Callable
from functools import partial

from surveyfit._data.plans import Plan, known
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Replicated, Uncertainty
from surveyfit._types import Floats


def uncertainty_of(
    estimates: Floats,
    replicates: Replicates | None,
    *,
    linearised: Callable[[], Uncertainty],
    replicated: Callable[[Replicates], Floats],
) -> Uncertainty:
    """`replicated` gives a row of estimates for each replicate, with NaN where undefined."""
    return plan_uncertainty(
        known(estimates),
        replicates,
        linearised=lambda: known(linearised()),
        replicated=lambda replicates: known(replicated(replicates)),
    ).result()


def plan_uncertainty(
    estimates: Plan[Floats],
    replicates: Replicates | None,
    *,
    linearised: Callable[[], Plan[Uncertainty]],
    replicated: Callable[[Replicates], Plan[Floats]],
) -> Plan[Uncertainty]:
    """`uncertainty_of`, for routes that should share a pass over the rows with other plans."""
    if replicates is None:
        return linearised()
    return Plan(partial(Replicated, replicates), estimates, replicated(replicates))
