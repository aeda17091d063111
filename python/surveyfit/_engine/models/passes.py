"""A model's passes over its rows, whether those are in memory or streamed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, Scores, by_batch, map_batches, plain
from surveyfit._data.terms import KernelMatrix
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.families import Quantity, Response
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._types import Floats, Rows


@dataclass(frozen=True)
class Passes(HoldsLazy, lazy=("rows", "weights", "matrix", "outcome")):
    matrix: KernelMatrix
    outcome: Outcome
    rows: MaybeLazy[Rows]
    weights: MaybeLazy[Floats]
    active: Sequence[int] = ()
    """The working columns that a Cox model's baseline does not absorb."""

    def scores(self, working: Floats) -> Scores:
        """The terms of the estimating equations."""
        return map_batches(Passes._scores, self, working)

    def evaluate(self, working: Floats, observed: bool = False) -> tuple[float, Floats, Floats]:
        """The deviance, score and information."""
        parts = list(by_batch(Passes._evaluate, self, working, observed))
        score = np.sum([part.score for part in parts], axis=0)
        information = np.sum([part.information for part in parts], axis=0)
        return sum(part.deviance for part in parts), score, information

    def row_values(self, working: Floats, response: Response, quantity: Quantity) -> Floats:
        """For rows in memory."""
        return self.kernel().row_values(working, response, quantity)

    def kernel(self) -> _core.Model:
        return _core.Model(
            self.matrix, self.outcome, plain(self.rows), plain(self.weights), self.active
        )

    def _scores(self, working: Floats) -> _core.ScoreBlock:
        return self.kernel().scores(working)

    def _evaluate(self, working: Floats, observed: bool) -> "_core.Evaluation":
        return self.kernel().evaluate(working, observed)

    def answer(self, request: object, replicates: Replicates | None) -> Floats:
        return self.kernel().answer(request, replicates)
