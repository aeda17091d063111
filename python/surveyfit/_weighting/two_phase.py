"""Two-phase samples (Chambers and Skinner, 2003, chapter 19)."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list
from surveyfit._data.batches import plain
from surveyfit._data.coding import describe_rows
from surveyfit._data.frames import columns_behind, evaluate, numeric
from surveyfit._data.groups import By
from surveyfit._data.rows import in_all_rows, indexer, rows_where, zeros_and_ones
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.derived import with_step
from surveyfit._design.replicates import Adjustment, Ratio, Replicates
from surveyfit._design.steps import Correction, Selection, WeightingStep
from surveyfit._design.subsample import Subsample, first_phase_to_calibrate_to
from surveyfit._engine.models.solution import generalised_inverse
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Column, Floats, Rows
from surveyfit._weighting.calibration import CalibrationMethod, calibrate_to, read_ratio
from surveyfit._weighting.margins import TOLERANCE, Margin, cells_of, read_margins


class TwoPhaseDesign(Subsample):
    """A simple random subsample, within strata, of another sample. Only its rows are analysed.

    The variance is the first phase's, estimated from the subsample, plus the second's. If the
    first phase has replicates, each repeats the subsample's weighting instead.

    Args:
        first_phase: A `Design` or a `ReplicateDesign` with every row, selected or not.
        selected: True or 1 for a row of the subsample.
        strata: Columns whose combinations are the second phase's strata.
    """

    __module__ = "surveyfit"

    def __init__(self, first_phase: BaseDesign, *, selected: Column, strata: By = None) -> None:
        if isinstance(first_phase, TwoPhaseDesign):
            raise SurveyError(
                "The first phase is itself a TwoPhaseDesign. Three phases are not offered."
            )
        first = LoadedRows.of(first_phase)
        first.require_some("the first phase")
        rows, height = first.rows, first.data.height
        flag = numeric(evaluate(first.data, selected, "selected"), "selected")
        remedy = "Mark every row of the first phase as true or false."
        chosen = zeros_and_ones(flag, rows, "selected", remedy)
        columns = [evaluate(first.data, each, "strata") for each in as_list(strata)]
        factor, cells = cells_of(
            columns or [pl.Series("stratum", ["all"]).new_from_index(0, height)],
            rows,
            "the second phase's strata",
        )
        places = factor.levels_by_row()
        own = places[indexer(rows)]
        sizes, counts = np.bincount(own, chosen).astype(np.float64), np.bincount(own)
        if (few := sizes < np.minimum(counts, 2)).any():
            names = listing(f"({name})" for name in describe_rows(cells.filter(few)))
            raise SurveyError(
                f"Fewer than two rows were selected in {names}. Merge each with a similar stratum."
            )

        weights = first.weights * in_all_rows(chosen * (counts / sizes)[own], rows, height)
        is_chosen = in_all_rows(chosen, rows, height)
        chosen_rows = rows_where(is_chosen == 1)
        matrix = KernelMatrix(KernelTerms.side_by_side([factor]))
        # Each stratum's weights answer to its number of selected rows.
        balance = Correction(matrix, chosen_rows, is_chosen, is_chosen, np.diag(1 / sizes))
        description = f"second phase of {int(sizes.sum()):,} rows"
        if columns:
            description += f" in {len(sizes):,} strata"
        selection = Selection(is_chosen * (sizes / counts)[places], balance)
        replay = partial(_expanded, matrix, rows, chosen_rows)
        step = WeightingStep(description, first.weights, None, replay, selection)
        columns_used = columns_behind(selected)
        super().__init__(first.design, weights, step, columns_used, places, sizes, sizes / counts)

    def calibrate_to_first_phase(
        self,
        variables: Any,
        *,
        method: CalibrationMethod = "linear",
        bounds: tuple[float, float] | None = None,
    ) -> Self:
        """Make the subsample reproduce the first phase's estimated size and totals.

        Args:
            variables: A list, as for `calibrate`, of what is known in every first-phase row.
            method: As for `calibrate`. A first phase with replicates takes only "linear".
            bounds: As for `calibrate`.
        """
        ratio, first = read_ratio(method, bounds), first_phase_to_calibrate_to(self)
        if first.replicates is not None and ratio != Ratio("linear"):
            raise SurveyError(
                "With replicates, calibration to the first phase is linear and has no bounds."
            )
        margins = read_margins(first, as_list(variables))
        if all(margin.cells is None for margin in margins):
            margins.append(
                Margin("the first phase's size", pl.ones(first.data.height, eager=True), None, None)
            )
        matrices = (KernelMatrix(KernelTerms.side_by_side([margin.column])) for margin in margins)
        totals = (matrix.totals(first.rows, first.weights) for matrix in matrices)
        margins = [
            replace(margin, totals=each) for margin, each in zip(margins, totals, strict=True)
        ]
        second = LoadedRows.of(self)
        weights, step = calibrate_to(second, margins, ratio)
        assert step.correction is not None
        correction = replace(step.correction, first_phase=(first.rows, -first.weights))
        replay = partial(_recalibrated, correction.matrix, first.rows, second.rows)
        return with_step(self, weights, replace(step, correction=correction, replay=replay))


def _expanded(strata: KernelMatrix, rows: Rows, chosen: Rows, replicates: Replicates) -> Replicates:
    """Each replicate has its own sampling fractions (Kim, Navarro and Fuller, 2006).

    They count rows, so the first phase's adjustments of the weights play no part.
    """
    counts, sizes = (_totals(replicates.as_factors(), strata, each) for each in (rows, chosen))
    ratios = np.where(counts == 0, 1.0, counts / np.where(sizes == 0, np.nan, sizes))
    expanded = replicates.then(Adjustment(strata, Ratio("linear"), ratios - 1))
    return replace(expanded, first_phase=replicates)


def _recalibrated(
    matrix: KernelMatrix, rows: Rows, chosen: Rows, replicates: Replicates
) -> Replicates:
    assert replicates.first_phase is not None
    gaps = _totals(replicates.first_phase, matrix, rows) - _totals(replicates, matrix, chosen)
    width, height = gaps.shape[1], len(plain(replicates.weights))
    columns = (in_all_rows(matrix.combination(e, chosen), chosen, height) for e in np.eye(width))
    grams = np.stack([_totals(replicates.times(c), matrix, chosen) for c in columns], axis=1)
    # Linear calibration solves (Σ wxx')λ = the gap in the totals, for each replicate's own w.
    pairs = zip(grams, gaps, strict=True)
    solved = np.array([generalised_inverse(np.nan_to_num(gram)) @ gap for gram, gap in pairs])
    missed = np.abs(np.einsum("rij,rj->ri", grams, solved) - gaps)
    solved[(missed > TOLERANCE * np.abs(grams).max(axis=2)).any(axis=1)] = np.nan
    return replicates.then(Adjustment(matrix, Ratio("linear"), solved))


def _totals(replicates: Replicates, matrix: KernelMatrix, rows: Rows) -> Floats:
    return replicates.totals([_core.term_scores(matrix, rows, None)])
