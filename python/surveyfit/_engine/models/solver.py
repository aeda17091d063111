"""A model's passes over its rows, whether those are in memory or streamed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import (
    HoldsLazy,
    LazyColumn,
    MaybeLazy,
    Scores,
    by_batch,
    map_batches,
    plain,
    summed,
    without_rows,
)
from surveyfit._data.kept import kept
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.families import LINEAR, Quantity, Response
from surveyfit._engine.models.likelihood import Likelihood, Outcome
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Rows

_REMEDIES = {
    "no_valid_start": "Use a link that suits the outcome's range, or add an intercept.",
    "overflow": "Rescale the variables with very large values.",
}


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
        return self._kernel().row_values(working, response, quantity)

    def _kernel(self) -> _core.Model:
        return _core.Model(
            self.matrix, self.outcome, plain(self.rows), plain(self.weights), self.active
        )

    def _scores(self, working: Floats) -> _core.ScoreBlock:
        return self._kernel().scores(working)

    def _evaluate(self, working: Floats, observed: bool) -> "_core.Evaluation":
        return self._kernel().evaluate(working, observed)

    def _answer(self, request: object, replicates: Replicates | None) -> Floats:
        return self._kernel().answer(request, replicates)


def solve(
    subject: str,
    terms: KernelTerms,
    outcome: Outcome,
    rows: MaybeLazy[Rows],
    weights: MaybeLazy[Floats],
    replicates: Replicates | None = None,
    refinements: Sequence[Likelihood] = (),
) -> Solution:
    """`refinements` are further likelihoods, each fitted from the solution of the one before."""
    streamed = None
    if isinstance(rows, LazyColumn):
        passes, own = Passes(KernelMatrix(terms), outcome, rows, weights), replicates
        # A linear model takes so few passes that writing its columns to disk would not pay.
        if outcome.likelihood != LINEAR:
            (passes, own), kept_rows = kept((replace(passes, rows=0), replicates), rows)
            passes = replace(passes, rows=kept_rows)
        streamed = partial(_sum_over_batches, passes, own)
        terms, outcome, rows, weights, replicates = without_rows(
            (terms, outcome, rows, weights, replicates)
        )
    with solver_errors(subject, outcome.likelihood.remedy):
        found = _core.fit_model(
            terms, outcome, plain(rows), plain(weights), replicates, refinements, streamed
        )
    if not found.basis.kept:
        raise SurveyError(f"{subject} has only columns of zeros. Add a term.")
    return outcome.likelihood.solution(found)


@contextmanager
def solver_errors(subject: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except _core.KernelError as error:
        cause, message = error.args
        advice = _REMEDIES.get(cause, remedy)
        raise SurveyError(f"{subject} did not converge ({message}). {advice}") from None


def _sum_over_batches(
    passes: Passes, replicates: Replicates | None, basis: "_core.Basis", request: object
) -> Floats:
    in_basis = replace(passes, matrix=replace(passes.matrix, basis=basis))
    # Eighty columns of weights are read only by the passes that need them.
    needs_replicates = hasattr(request, "chosen") or getattr(request, "replicate", None) is not None
    return summed(Passes._answer, in_basis, request, replicates if needs_replicates else None)
