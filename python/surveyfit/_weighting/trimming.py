"""Capping weights while keeping their sum."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from surveyfit import _core
from surveyfit._arguments import positive
from surveyfit._data.batches import in_memory, plain
from surveyfit._data.rows import in_all_rows, indexer, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.derived import AnyDesign, with_step
from surveyfit._design.replicates import Adjustment, Ratio, Replicates
from surveyfit._design.steps import Correction, WeightingStep
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Rows

# Limits that equal the mean weight must pass, though the weights' sum is rounded.
_ROUNDING = 1e-12
# Halving the logarithm's range this often narrows any plausible scale to its last bit.
_WIDEST_SCALE, _BISECTIONS = 2.0**200, 70


@in_memory
def trim(design: AnyDesign, *, upper: float | None = None, lower: float | None = None) -> AnyDesign:
    """Bring the domain's weights within limits, scaling the others to keep their sum.

    Zero weights stay zero. Variances count the trimming: a trimmed row has the limit as its weight
    in any sample, and the other rows share what it loses.

    Example:
        >>> design = sf.Design(sf.datasets.nhanes(), weights="WTMEC2YR")
        >>> sf.trim(design, upper=100_000).weights().max()
        100000.0
    """
    sample = LoadedRows.of(design)
    if upper is None and lower is None:
        raise SurveyError("trim needs upper=, lower= or both.")
    low = -np.inf if lower is None else positive("lower", lower)
    high = np.inf if upper is None else positive("upper", upper)
    sample.require_some("the design")
    rows, before = sample.weighted, sample.weights
    weights = take(before, rows)
    if lower is None and weights.min() < 0:
        raise SurveyError(
            f"Some weights are negative, down to {weights.min():.4g}, and scaling would push them "
            "further. Give lower= as well, or calibrate with bounds."
        )
    scaled = trimming_scale(np.sort(weights), low, high) * weights
    trimmed = np.clip(scaled, low, high)

    after, is_free = before.copy(), trimmed == scaled
    after[indexer(rows)] = trimmed
    free = in_all_rows(is_free.astype(float), rows, len(before), 1.0)
    limits = [
        f"{word} {limit:g}"
        for word, limit in (("at least", low), ("at most", high))
        if np.isfinite(limit)
    ]
    correction = None if is_free.all() else _correction(sample.rows, before, after, free)
    replay = partial(_replay, sample.rows, after, free)
    step = WeightingStep(f"trimmed to {' and '.join(limits)}", before, correction, replay)
    return with_step(design, after, step)


def _correction(rows: Rows, before: Floats, after: Floats, free: Floats) -> Correction:
    """What a row loses goes to the free rows, so it counts at their mean influence."""
    # If every row is at a limit, they share any change in the sum alike.
    sharing = free if take(free * after, rows).any() else np.ones(len(free))
    inverse = np.array([[1 / take(sharing * after, rows).sum()]])
    one = KernelMatrix(KernelTerms([], [], ()).with_intercept())
    sensitivity = free * after - before
    return Correction(
        one, rows, after - before, sharing, inverse, sensitivity=sensitivity, passes=free
    )


def trimming_scale(ordered: Floats, low: float, high: float) -> float:
    """The c for which weights `clip(c * w, low, high)` keep their sum."""
    sums, count = np.concatenate([[0.0], np.cumsum(ordered)]), len(ordered)
    wanted = sums[-1]
    if not count * low * (1 - _ROUNDING) <= wanted <= count * high * (1 + _ROUNDING):
        limit = high if wanted > count * high else low
        raise SurveyError(
            f"{count:,} weights cannot keep their sum of {wanted:,.10g} with a limit of {limit:g}: "
            f"all at the limit, they sum to {count * limit:,.10g}, a gap of "
            f"{wanted - count * limit:,.6g}. "
            f"The limits must enclose their mean, {wanted / count:.6g}."
        )

    def total(scale: float) -> float:
        first, end = np.searchsorted(ordered, [low / scale, high / scale])
        clipped = (first * low if first else 0) + ((count - end) * high if end < count else 0)
        return float(clipped + scale * (sums[end] - sums[first]))

    if low <= ordered[0] and ordered[-1] <= high:
        return 1.0
    small, large = 1 / _WIDEST_SCALE, _WIDEST_SCALE
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(small * large))
        small, large = (middle, large) if total(middle) < wanted else (small, middle)
    return large


def _replay(rows: Rows, after: Floats, free: Floats, replicates: Replicates) -> Replicates:
    """A trimmed row has its limit times its count in the replicate's sample, whatever the earlier
    steps made of it there. The free rows restore the replicate's sum."""
    if free.all():
        return replicates

    def totals(these: Replicates, *columns: Floats) -> Floats:
        matrix = KernelMatrix(KernelTerms.side_by_side(columns))
        return these.totals([_core.term_scores(matrix, rows, None)]).T

    exempting = (each if each.is_sampling else each.scaled(free) for each in replicates.adjustments)
    exempt = replace(replicates, adjustments=tuple(exempting))
    unadjusted = plain(replicates.weights) * math.prod(
        each.ratio.at_zero for each in exempt.adjustments
    )
    ratios = (1 - free) * after / np.where(free == 1, 1.0, unadjusted)
    [wanted] = totals(replicates, np.ones(len(free)))
    trimmed, others = totals(exempt, ratios, free)
    rises = (wanted - trimmed - others) / np.where(others == 0, np.inf, others)
    matrix = KernelMatrix(KernelTerms.side_by_side([ratios + free - 1, free]))
    return exempt.then(
        Adjustment(matrix, Ratio("linear"), np.column_stack([np.ones(len(rises)), rises]))
    )
