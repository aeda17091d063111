"""The passes that the Rust solver asks for when a GLM's rows are streamed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import by_batch, recipes_in, summed, without_rows
from surveyfit._data.kept import kept
from surveyfit._data.rows import count_rows
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.families import CheckLoss, Outcome
from surveyfit._types import Floats


@dataclass(frozen=True)
class _Scores:
    scores: Floats
    loses_rows: list[bool]


@dataclass(frozen=True)
class GlmPasses:
    terms: KernelTerms
    outcome: Outcome
    weights: Floats
    replicates: Replicates | None

    def solve(self, refinements: list[CheckLoss]) -> "_core.Solved":
        if not recipes_in(self):
            return _core.fit_glm(
                self.terms, self.outcome, refinements, self.weights, self.replicates
            )
        shape, response = without_rows(self), self.outcome.response
        # A linear model takes so few passes that writing its columns would not pay.
        passes = (
            self if (response.family, response.link) == ("gaussian", "identity") else self._kept()
        )
        return _core.fit_glm_in_batches(
            passes, shape.terms, shape.outcome, shape.weights, shape.replicates
        )

    def _kept(self) -> "GlmPasses":
        columns, rows = kept(
            replace(self, outcome=replace(self.outcome, rows=0)), self.outcome.rows
        )
        return replace(columns, outcome=replace(columns.outcome, rows=rows))

    @property
    def rows(self) -> int:
        return count_rows(self.outcome.rows)

    def shifts(self) -> Floats:
        """From the first batch with any of the rows."""
        found = by_batch(_shifts, KernelMatrix(self.terms), self.outcome)
        return next(shifts for shifts in found if shifts is not None)

    def start_sums(self) -> Floats:
        constant = KernelMatrix(KernelTerms([], [], ()).with_intercept())
        return summed(_ask, constant, self.outcome, "start_sums", self.weights)

    def flat_summary(
        self, basis: "_core.Basis", effects: Floats, replicate: int | None, observed: bool
    ) -> Floats:
        replicates = None if replicate is None else self.replicates
        arguments = effects, self.weights, replicates, replicate or 0, observed
        return summed(
            _ask, KernelMatrix(self.terms, basis), self.outcome, "flat_summary", *arguments
        )

    def replicate_scores(
        self, basis: "_core.Basis", coefficients: Floats, chosen: list[int]
    ) -> _Scores:
        matrix, scores = KernelMatrix(self.terms, basis), np.zeros(coefficients.shape)
        loses_rows = np.zeros(len(chosen), bool)
        for part in by_batch(
            _ask, matrix, self.outcome, "replicate_scores", coefficients, self.replicates, chosen
        ):
            scores += part.scores
            loses_rows |= part.loses_rows
        return _Scores(scores, loses_rows.tolist())


def _ask(matrix: KernelMatrix, outcome: Outcome, method: str, *arguments: object) -> Any:
    return getattr(_core.Glm(matrix, outcome), method)(*arguments)


def _shifts(matrix: KernelMatrix, outcome: Outcome) -> Floats | None:
    return _core.Glm(matrix, outcome).shifts() if count_rows(outcome.rows) else None
