"""Whether a domain's weight lies in so few PSUs that they cannot show its sampling error.

A mean's variance comes from each PSU's distance from that mean, and a PSU with much of the weight
pulls the mean towards itself. If k equal PSUs hold a domain and the rest of their strata do not,
its estimated size has a squared coefficient of variation of 1/k. So the inverse of that is an
effective number of PSUs, and it needs no PSU labels on a design that has only replicates.
"""

import numpy as np

from surveyfit import _core, _kernels
from surveyfit._data.batches import LazyColumn, MaybeLazy, map_batches
from surveyfit._data.coding import Codes
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import Plan, summing
from surveyfit._data.rows import every_nth
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import Replicates
from surveyfit._design.stage_variance import plan_stage_products
from surveyfit._types import Flags, Floats, Rows

# No more effective PSUs than this are ever too few, whatever the degrees of freedom.
ENOUGH_PSUS = 8
# A relative error that is only the rounding of replicate weights, which may be single precision.
ROUNDING = 1e-6
# A sample of this many rows adds about 1/500 to 1/k, which is small beside 1/8.
_SCREENED_ROWS = 1_000


def plan_effective_psus(
    design: BaseDesign, rows: MaybeLazy[Rows], groups: Codes | None
) -> Plan[Floats]:
    """For each group; NaN for one without weight."""
    score_block = map_batches(_core.group_scores, groups, [ONE], None, rows, design._weights)
    sizes = summing(_core.cell_totals, [score_block])
    if not design._stages:
        replicates = design._replicates
        assert replicates is not None
        by_replicate = replicates.plan_totals([score_block])
        return Plan(lambda s, each: from_replicates(replicates, s[0], each), sizes, by_replicate)
    products = plan_stage_products(design._stages[0], [score_block], score_block.end)
    return Plan(lambda s, found: _from_variances(s[0], found.diagonal), sizes, products)


def effective_psus(
    design: BaseDesign, rows: MaybeLazy[Rows], groups: Codes | None, wanted: Flags, fewest_rows: int
) -> Floats:
    """The same, but infinite where a sample of the rows shows that the `wanted` groups, which
    have `fewest_rows` or more, have enough."""
    if (step := fewest_rows // _SCREENED_ROWS) > 1 and not isinstance(rows, LazyColumn):
        rough = plan_effective_psus(design, every_nth(rows, step), groups).result()
        if (rough[wanted] > ENOUGH_PSUS).all():
            return np.full(len(wanted), np.inf)
    return plan_effective_psus(design, rows, groups).result()


def from_replicates(replicates: Replicates, sizes: Floats, by_replicate: Floats) -> Floats:
    return _from_variances(sizes, (replicates.deviations(sizes, by_replicate) ** 2).sum(axis=0))


def _from_variances(sizes: Floats, variances: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return sizes**2 / np.maximum(variances, 0)


def moved_together(design: BaseDesign, rows: MaybeLazy[Rows], groups: Codes | None) -> Flags:
    """Groups whose rows all have one factor in each replicate, as the rows of a PSU do.

    No replicate then moves the mean of any variable, so an arbitrary one serves as the test.
    """
    replicates = design._replicates
    assert replicates is not None
    measures = [ONE, Measure("value", map_batches(_probe, design._weights))]
    score_blocks = [map_batches(_core.group_scores, groups, measures, None, rows, design._weights)]
    totals = np.vstack([_kernels.cell_totals(score_blocks), replicates.totals(score_blocks)])
    sizes, sums = totals[:, ::2], totals[:, 1::2]
    means = sums / np.where(sizes == 0, np.nan, sizes)
    return np.asarray(~(np.abs(means - means[0]) > ROUNDING).any(axis=0))


def _probe(weights: Floats) -> Floats:
    return np.random.default_rng(0).random(len(weights))
