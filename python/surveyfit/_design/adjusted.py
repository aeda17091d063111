"""Linearised variances where the weights were themselves estimated.

Each such step takes a regression's fitted values from the influence values (see `Correction`). With
U the score blocks, Z the steps' scores and B the coefficients, the influence values are U - ZB.
Their variance needs only the joint covariance of U and Z, so no domain needs a value in every row.
"""

from dataclasses import dataclass, field

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import plain
from surveyfit._design.base import BaseDesign
from surveyfit._design.phases import SquaredTotals, omitted_shares
from surveyfit._design.products import Products
from surveyfit._design.steps import Correction
from surveyfit._memory import require_room
from surveyfit._types import Floats

# What is left of a control total's variance after the subtraction, as a share of it.
_ROUNDING = 1e-11
# The most tables of the size of B that the variance holds at once.
_TABLES = 6


@dataclass
class AdjustedScores:
    """U, and beside it each step's Z, from the last step backwards."""

    width: int
    """Of U."""
    leading: int
    subsampled: list[_core.ScoreBlock]
    """Those on the last phase's rows."""
    first_phase: list[_core.ScoreBlock] = field(default_factory=list)
    responses: list[Products] = field(default_factory=list)
    """What responding adds to the joint covariance, beyond what the stages count."""
    sensitivities: list[tuple[Floats | None, list[_core.ScoreBlock]]] = field(default_factory=list)
    """In groups, each with the rows in which it still depends on the weights before."""
    coefficients: Floats = field(init=False)
    """B."""

    def __post_init__(self) -> None:
        self.coefficients = np.zeros((0, self.width))
        self.sensitivities.append((None, [scores.sensitivity() for scores in self.subsampled]))

    @staticmethod
    def of(
        design: BaseDesign, score_blocks: list[_core.ScoreBlock], width: int, leading: int
    ) -> "AdjustedScores":
        adjusted, second = AdjustedScores(width, leading, list(score_blocks)), design._second_phase
        for place, step in reversed(list(enumerate(design._steps))):
            if step.correction is not None:
                is_first_phase = second is not None and place < second.step
                adjusted._add_response(design, place)
                adjusted._add(step.correction, is_first_phase)
        return adjusted

    @property
    def end(self) -> int:
        return self.width + len(self.coefficients)

    def products(self, sampling: Products) -> Products:
        """The covariance of U - ZB, from the joint one that `sampling` gives U and Z:

        V(U) - Cov(U, Z)B - B'Cov(Z, U) + B'V(Z)B = V(U) - HB - (HB)',
        where H = Cov(U, Z) - B'V(Z)/2.
        """
        b, width, leading = self.coefficients, self.width, self.leading
        if len(b) == 0:
            return sampling
        joint = sum((each.padded(self.end) for each in self.responses), sampling)
        v_u, cov_uz = np.split(joint.full_columns[:width], [width - leading], axis=1)
        v_z = joint.full_columns[width:, width - leading :]
        h = cov_uz - b.T @ v_z / 2
        before = Products(joint.diagonal, v_u)
        after = Products(
            joint.diagonal - 2 * np.einsum("ij,ji->i", h[:leading], b[:, :leading]),
            v_u - h @ b[:, leading:] - (h[leading:] @ b).T,
        )
        is_rounding = np.abs(after.variances()) < _ROUNDING * np.abs(before.variances())
        return after.inflated(np.where(is_rounding, 0.0, 1.0))

    def _add(self, correction: Correction, is_first_phase: bool) -> None:
        count = len(correction.inverse)
        require_room([count, self.end, _TABLES], "The variance after calibration")
        regressions = np.zeros((count, self.end))
        for passed, score_blocks in self.sensitivities:
            if score_blocks:
                own = correction.coefficients(score_blocks, passed)
                regressions[:, : own.shape[1]] += own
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
        self.sensitivities[-1][1].extend(scores.sensitivity() for scores in added)
        # This step regresses what the later ones left, U - ZB, and regression is linear.
        of_u, of_z = np.split(regressions, [self.width], axis=1)
        self.coefficients = np.vstack([self.coefficients, of_u - of_z @ self.coefficients])

    def _add_response(self, design: BaseDesign, place: int) -> None:
        """A finite-population correction wrongly shrinks the variance of responding too.

        This puts back Σ f(1 - p)(u - d·x'B)² over the respondents, for weights d before the step.
        """
        scales = omitted_shares(design._stages, design._steps[: place + 1])
        if scales is None or (selection := design._steps[place].selection) is None:
            return
        balance = selection.balance.scores().shifted(self.end)
        residuals = [*self.subsampled, *self.first_phase, balance]
        self.responses.append(SquaredTotals.of_rows(scales).products(residuals, self.leading))
        if (second := design._second_phase) is not None and place < second.step:
            # Those squares also hold some of the second phase's variance, which is counted already.
            unselected = 1 - second.fractions[plain(second.strata.values)]
            counted = SquaredTotals.of_rows(scales * unselected, -1)
            self.responses.append(counted.products(self.subsampled, self.leading))
