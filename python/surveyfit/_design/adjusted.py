"""Linearised variances where the weights were themselves estimated.

With U the score blocks and Z the corrections' scores, the influence values are U - ZM, so

    V = V(U) - Cov(U, Z)M - M'Cov(Z, U) + M'V(Z)M.

That needs only the joint covariance of U and Z, and no domain needs a value in every row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from surveyfit import _core
from surveyfit._design.base import BaseDesign
from surveyfit._design.phases import SquaredTotals, omitted_shares
from surveyfit._design.products import Products
from surveyfit._design.steps import Correction
from surveyfit._memory import require_room
from surveyfit._types import Floats

# What is left of a control total's variance after the subtraction.
_ROUNDING = 1e-11

Sampling = Callable[[list[_core.ScoreBlock], list[_core.ScoreBlock]], Products]
"""The joint covariance of some score blocks on the last phase's rows, and others on the first's."""


@dataclass
class _Stack:
    """The score blocks, and beside them each correction's scores, from the last step backwards."""

    width: int
    subsampled: list[_core.ScoreBlock]
    first_phase: list[_core.ScoreBlock] = field(default_factory=list)
    sensitivities: list[tuple[Floats | None, list[_core.ScoreBlock]]] = field(default_factory=list)
    """In groups, each with the rows in which it still depends on the weights before."""
    mixing: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.mixing = np.zeros((0, self.width))
        self.sensitivities.append(
            (None, [score_block.sensitivity() for score_block in self.subsampled])
        )

    @property
    def end(self) -> int:
        return self.width + len(self.mixing)

    def add(self, correction: Correction, is_first_phase: bool) -> None:
        require_room([len(correction.inverse), self.end, 6], "The variance after calibration")
        loaded = np.zeros((len(correction.inverse), self.end))
        for passed, score_blocks in self.sensitivities:
            if score_blocks:
                own = correction.coefficients(score_blocks, passed)
                loaded[:, : own.shape[1]] += own
        if correction.passes is not None:
            self.sensitivities = [
                (correction.passes * (1.0 if passed is None else passed), score_blocks)
                for passed, score_blocks in self.sensitivities
            ]
            self.sensitivities.append((None, []))
        added = [correction.scores().shifted(self.end)]
        (self.first_phase if is_first_phase else self.subsampled).extend(added)
        if correction.first_phase is not None:
            added.append(
                _core.term_scores(correction.matrix, *correction.first_phase).shifted(self.end)
            )
            self.first_phase.append(added[-1])
        self.sensitivities[-1][1].extend(score_block.sensitivity() for score_block in added)
        own = loaded[:, : self.width] - loaded[:, self.width :] @ self.mixing
        self.mixing = np.vstack([self.mixing, own])


def adjusted_products(
    design: BaseDesign,
    score_blocks: list[_core.ScoreBlock],
    width: int,
    lead: int,
    sampling: Sampling,
) -> Products:
    stack, second, responses = _Stack(width, list(score_blocks)), design._second_phase, []
    for place, step in reversed(list(enumerate(design._steps))):
        if step.correction is not None:
            responses += _response_products(design, place, stack, lead)
            stack.add(step.correction, second is not None and place < second.step)
    joint = sampling(stack.subsampled, stack.first_phase)
    for each in responses:
        joint += each.padded(stack.end)

    mixing = stack.mixing
    own, cross = np.split(joint.full_columns[:width], [width - lead], axis=1)
    half = cross - mixing.T @ joint.full_columns[width:, width - lead :] / 2
    diagonal = joint.diagonal - 2 * np.einsum("ij,ji->i", half[:lead], mixing[:, :lead])
    full_columns = own - half @ mixing[:, lead:] - (half[lead:] @ mixing).T
    before, after = Products(joint.diagonal, own), Products(diagonal, full_columns)
    is_rounding = np.abs(after.variances()) < _ROUNDING * np.abs(before.variances())
    return after.inflated(np.where(is_rounding, 0.0, 1.0))


def _response_products(design: BaseDesign, place: int, stack: _Stack, lead: int) -> list[Products]:
    """A finite-population correction shrinks the variance of responding too, which it should not.

    This puts back Σ f(1 - p)(u - d·x'B)² over the respondents, for weights d before the step.
    """
    scales = omitted_shares(design._stages, design._steps[: place + 1])
    if scales is None or (selection := design._steps[place].selection) is None:
        return []
    residuals = [
        *stack.subsampled,
        *stack.first_phase,
        selection.balance.scores().shifted(stack.end),
    ]
    found = [SquaredTotals.of_rows(scales).products(residuals, lead)]
    if (second := design._second_phase) is not None and place < second.step:
        # Those squares also hold some of the second phase's variance, which is counted already.
        unselected = 1 - second.fractions[second.strata.values]
        found.append(
            SquaredTotals.of_rows(scales * unselected, -1).products(stack.subsampled, lead)
        )
    return found
