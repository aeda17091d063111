"""Replicates for the variance of a later phase, where the first has a finite-population correction.

That correction shrinks every replicate, and with them the variance that subsampling or nonresponse
adds. Further replicates restore it. Each leaves the first phase as it is, and moves the weights of
one random group of the later phase's rows up or down.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._data.coding import Codes
from surveyfit._data.terms import KernelFactor, KernelMatrix, KernelTerm, KernelTerms
from surveyfit._design.phases import omitted_shares
from surveyfit._design.replicates import Adjustment, Ratio, Replicates
from surveyfit._design.stages import Stage
from surveyfit._design.steps import Correction, WeightingStep, replay
from surveyfit._types import Floats

# With more rows than groups, that part of a standard error is itself uncertain by about 4%.
_MOST_GROUPS = 256
# Small moves keep weights positive, and estimates near their linear terms.
_MOVE = 0.25


def with_all_steps(
    base: Replicates, stages: Sequence[Stage], steps: Sequence[WeightingStep]
) -> Replicates:
    """`base` has no adjustments."""
    shares = [omitted_shares(stages, steps[: k + 1]) for k in range(len(steps))]
    counts = [0 if s is None else min(int(np.count_nonzero(s)), _MOST_GROUPS) for s in shares]
    scales = np.append(base.scales, np.full(sum(counts), _MOVE**-2))
    replicates, first = replace(base, scales=scales, unvaried=sum(counts)), base.count
    for step, own, count in zip(steps, shares, counts, strict=True):
        replicates = replay(step, replicates)
        if own is not None and step.selection is not None:
            replicates = _moved(
                replicates, range(first, first + count), own, step.selection.balance
            )
        first += count
    return replicates


def _moved(replicates: Replicates, own: range, shares: Floats, balance: Correction) -> Replicates:
    """The `own` replicates then add Σ share · (a row's weighted residual)² to any variance."""
    # The seed is fixed, so that a design is the same every time.
    random, rows = np.random.default_rng(0), np.flatnonzero(shares)
    groups = Codes(np.zeros(len(shares), np.uint32), len(own), np.empty(0, np.uint32))
    plain(groups.values)[random.permutation(rows)] = np.arange(len(rows)) % len(own)
    moves = _MOVE * np.sqrt(shares) * random.choice([-1.0, 1.0], len(shares))

    def only_in_own(matrix: KernelMatrix, coefficients: Floats) -> Adjustment:
        every = np.zeros((replicates.count, coefficients.shape[1]))
        every[own] = coefficients
        return Adjustment(matrix, Ratio("linear"), every)

    by_group = KernelTerm([0], [0], np.arange(len(own)))
    moving = KernelTerms([moves], [KernelFactor(groups, None, len(own))], (by_group,))
    # The step would have answered the moves with other weights, which keep its totals.
    moved = _core.term_scores(balance.matrix, balance.rows, moves * balance.factor)
    answers = -_core.cell_totals([moved], groups) @ balance.inverse
    sampled = replace(only_in_own(KernelMatrix(moving), np.eye(len(own))), is_sampling=True)
    return replicates.then(sampled).then(
        only_in_own(balance.matrix, answers).scaled(balance.loading)
    )
