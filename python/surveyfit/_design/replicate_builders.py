"""Jackknife, balanced and bootstrap replicates of a design's first stage."""

from typing import Literal, get_args

import numpy as np

from surveyfit import _core
from surveyfit._arguments import one_of, random_seed, whole_number
from surveyfit._design.base import BaseDesign
from surveyfit._design.hadamard import hadamard, smallest_order
from surveyfit._design.lonely import refuse_lonely
from surveyfit._design.replicate_design import check_fay, method_name
from surveyfit._design.replicates import CENTERS, Center, Deletions, Replicates, UnitCounts
from surveyfit._design.stages import Stage
from surveyfit._errors import SurveyError, warn
from surveyfit._types import Floats

BuiltMethod = Literal["jackknife", "brr", "bootstrap"]

MOST_BRR_REPLICATES = 16_384
"""Their Hadamard matrix has the square of that many entries."""
MOST_BOOTSTRAP_COUNTS = 4 * 10**9
"""PSUs times replicates, at one byte each."""


def build_replicates(
    design: BaseDesign,
    method: BuiltMethod,
    fay: float,
    count: int | None,
    seed: int | None,
    center: Center,
) -> Replicates:
    one_of("method", method, get_args(BuiltMethod))
    one_of("center", center, CENTERS)
    fay, stage, rule = check_fay(fay, method), design._stages[0], design._lonely_psu
    if count is not None and method == "jackknife":
        raise SurveyError("count does not apply to the jackknife, which has a replicate per PSU.")
    if seed is not None and method != "bootstrap":
        raise SurveyError(f"seed does not apply to {method!r}, which is not random. Leave it out.")

    base: Deletions | UnitCounts
    if method == "brr":
        base, scales = _balanced(stage, fay, count)
    else:
        lonely = np.flatnonzero(stage.lonely)
        if len(lonely) and (rule == "error" or len(lonely) == len(stage.sizes) == 1):
            refuse_lonely(stage, lonely)
        if method == "jackknife":
            base, scales = _jackknife(stage, centred=rule == "center")
        elif len(lonely) and rule == "center":
            raise SurveyError(
                f"The bootstrap cannot centre the single PSU of {stage.name_strata(lonely)}. "
                "Use the jackknife, or lonely_psu='average' or 'certainty'."
            )
        else:
            base, scales = _bootstrap(stage, count, random_seed(seed))
        if rule == "average":
            if stage.lonely.all():
                refuse_lonely(stage, lonely)
            scales = scales / (1 - stage.lonely.mean())
    if any(later.corrections.any() for later in design._stages[1:]):
        warn(
            "Replicates vary the first stage only, so they leave out the variance that later "
            "stages add. Use the design itself, or declare it without a finite-population "
            "correction, which errs on the safe side."
        )
    declared = design._steps[0].weights_before if design._steps else design._weights
    return Replicates(declared, base, method_name(method, fay), scales, center)


def _jackknife(stage: Stage, centred: bool) -> tuple[Deletions, Floats]:
    first, end, sizes = stage.starts[:-1], stage.starts[1:], stage.sizes
    scales = stage.corrections * (sizes - 1) / sizes
    if centred:
        # Dropping a lonely PSU from all G moves a total by G/(G-1) of its distance from the mean.
        everyone, lonely = stage.units.count, stage.lonely
        first, end = np.where(lonely, 0, first), np.where(lonely, everyone, end)
        scales = np.where(lonely, stage.corrections * (1 - 1 / everyone) ** 2, scales)
    deleted = np.flatnonzero(stage.by_unit(scales)).astype(np.uint32)
    first, end, scales = (stage.by_unit(values)[deleted] for values in (first, end, scales))
    return Deletions(stage.units, deleted, first, end), scales


def _balanced(stage: Stage, fay: float, count: int | None) -> tuple[UnitCounts, Floats]:
    sampled = stage.corrections > 0
    unpaired = np.flatnonzero(sampled & (stage.sizes != 2))
    if len(unpaired):
        raise SurveyError(
            f"BRR needs two PSUs in every stratum, which {stage.name_strata(unpaired)} "
            f"{'has' if len(unpaired) == 1 else 'have'} not. Use to_replicates('jackknife')."
        )
    pairs = int(sampled.sum())
    if pairs >= MOST_BRR_REPLICATES:
        raise SurveyError(
            f"BRR balances fewer than {MOST_BRR_REPLICATES:,} strata, and the design has "
            f"{pairs:,}. Use the jackknife or the bootstrap."
        )
    wanted = pairs + 1 if count is None else whole_number("count", count, 1, MOST_BRR_REPLICATES)
    order = smallest_order(max(wanted, pairs + 1))
    if count not in (None, order):
        raise SurveyError(f"count={count} cannot balance {pairs:,} strata. Use count={order}.")

    # Leaving out the row of ones puts every PSU in exactly half of the replicates.
    chosen = hadamard(order)[1 : pairs + 1] > 0
    counts = np.zeros((stage.units.count, order), np.uint8)
    firsts = stage.starts[:-1][sampled]
    counts[firsts], counts[firsts + 1] = chosen, ~chosen
    swing = stage.by_unit((1 - fay) * np.sqrt(stage.corrections))
    scales = np.full(order, 1 / (order * (1 - fay) ** 2))
    return UnitCounts(stage.units, 1 - swing, 2 * swing, counts), scales


def _bootstrap(stage: Stage, count: int | None, seed: int) -> tuple[UnitCounts, Floats]:
    most = min(MOST_BOOTSTRAP_COUNTS // stage.units.count, 10**6)
    count = whole_number("count", 500 if count is None else count, 2, most)
    sizes = stage.sizes
    swing = np.where(sizes > 1, np.sqrt(stage.corrections), 0.0)
    low, step = stage.by_unit(1 - swing), stage.by_unit(swing * sizes / np.maximum(sizes - 1, 1))
    counts = _core.bootstrap_counts(stage.starts, count, seed)
    return UnitCounts(stage.units, low, step, counts), np.full(count, 1 / (count - 1))
