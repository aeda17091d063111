"""Fitting a model to its rows, whether those are in memory or streamed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from surveyfit import _core
from surveyfit._data.batches import LazyColumn, MaybeLazy, plain, summed, without_rows
from surveyfit._data.kept import kept
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.cells import cells_of_scan
from surveyfit._engine.models.families import LINEAR
from surveyfit._engine.models.likelihood import Likelihood, Outcome
from surveyfit._engine.models.passes import Passes
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Rows

_REMEDIES = {
    "no_valid_start": "Use a link that suits the outcome's range, or add an intercept.",
    "overflow": "Rescale the variables with very large values.",
}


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
    cells, sum_over_batches = None, None
    if isinstance(rows, LazyColumn):
        passes = Passes(KernelMatrix(terms), outcome, rows, weights)
        if replicates or outcome.likelihood != LINEAR:
            cells = cells_of_scan(passes, rows, replicates)
        if cells is None:
            sum_over_batches = _streamed(passes, rows, replicates)
        terms, outcome, rows, weights, replicates = without_rows(
            (terms, outcome, rows, weights, replicates)
        )
    with solver_errors(subject, outcome.likelihood.remedy):
        found = _core.fit_model(
            terms,
            outcome,
            plain(rows),
            plain(weights),
            replicates,
            refinements,
            cells,
            sum_over_batches,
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


def _streamed(
    passes: Passes, rows: LazyColumn[Rows], replicates: Replicates | None
) -> Callable[["_core.Basis", object], Floats]:
    # A linear model takes so few passes that writing its columns to disk would not pay.
    if passes.outcome.likelihood != LINEAR:
        (passes, replicates), kept_rows = kept((replace(passes, rows=0), replicates), rows)
        passes = replace(passes, rows=kept_rows)
    return partial(_sum_over_batches, passes, replicates)


def _sum_over_batches(
    passes: Passes, replicates: Replicates | None, basis: "_core.Basis", request: object
) -> Floats:
    in_basis = replace(passes, matrix=replace(passes.matrix, basis=basis))
    # Eighty columns of weights are read only by the passes that need them.
    needs_replicates = hasattr(request, "chosen") or getattr(request, "replicate", None) is not None
    return summed(Passes.answer, in_basis, request, replicates if needs_replicates else None)
