"""A model's passes over its rows, whether those are in memory or streamed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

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
from surveyfit._data.rows import count_rows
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
# Fewer rows are streamed as soon as their cells could be found.
_FEWEST_ROWS = 1 << 16
# A scan's cells take no more memory than one of its batches may.
_MOST_CELL_BYTES = 1 << 27


@dataclass(frozen=True)
class Cells:
    """Each batch's rows, summed where they agree in every variable."""

    columns: list[pl.Series]
    observations: int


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

    def _cells(self, replicates: Replicates | None) -> tuple[int, pl.DataFrame | None]:
        rows = count_rows(plain(self.rows))
        # Cells pay if they halve a batch's rows. A short batch, such as the last, cannot tell.
        most = max(rows // 2, _FEWEST_ROWS // 4)
        room = _MOST_CELL_BYTES // (8 * replicates.count) if replicates else most
        columns = self._kernel().cells(replicates, min(most, room))
        return rows, None if columns is None else pl.DataFrame([*map(_narrowed, columns)])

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
        passes = Passes(KernelMatrix(terms), outcome, rows, weights)
        streamed = _streamed(passes, rows, replicates)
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


def _streamed(
    passes: Passes, rows: LazyColumn[Rows], replicates: Replicates | None
) -> Cells | Callable[["_core.Basis", object], Floats]:
    """What stands in for a scan's rows: their cells if those are few, or else passes over them."""
    is_linear = passes.outcome.likelihood == LINEAR
    if (replicates or not is_linear) and (cells := _cells(passes, rows, replicates)):
        return cells
    # A linear model takes so few passes that writing its columns to disk would not pay.
    if not is_linear:
        (passes, replicates), kept_rows = kept((replace(passes, rows=0), replicates), rows)
        passes = replace(passes, rows=kept_rows)
    return partial(_sum_over_batches, passes, replicates)


def _cells(passes: Passes, rows: LazyColumn[Rows], replicates: Replicates | None) -> Cells | None:
    # Each of many small groups would read the whole file for its own, where `kept` reads it once.
    if rows.count is None or rows.count < max(_FEWEST_ROWS, rows.source.height / 4):
        return None
    tables, seen, size = [], 0, 0.0
    for count, table in by_batch(Passes._cells, passes, replicates):
        if table is None:
            return None
        tables.append(table)
        seen, size = seen + count, size + table.estimated_size()
        if seen >= _FEWEST_ROWS and size * rows.count / seen > _MOST_CELL_BYTES:
            return None
    whole = pl.concat(tables, how="vertical_relaxed", rechunk=False)
    return Cells(whole.get_columns(), rows.count)


def _narrowed(values: Floats) -> NDArray[Any]:
    """Codes, and sums of whole weights, are exact in half the room."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values) else values


def _sum_over_batches(
    passes: Passes, replicates: Replicates | None, basis: "_core.Basis", request: object
) -> Floats:
    in_basis = replace(passes, matrix=replace(passes.matrix, basis=basis))
    # Eighty columns of weights are read only by the passes that need them.
    needs_replicates = hasattr(request, "chosen") or getattr(request, "replicate", None) is not None
    return summed(Passes._answer, in_basis, request, replicates if needs_replicates else None)
