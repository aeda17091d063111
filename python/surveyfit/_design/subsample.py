"""The design of a second phase: what it takes over from the first, and what it adds."""

from collections.abc import Set

import numpy as np

from surveyfit._data.coding import Codes
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.derived import with_design_columns, with_step
from surveyfit._design.phases import SecondPhase
from surveyfit._design.steps import WeightingStep
from surveyfit._errors import SurveyError
from surveyfit._types import Floats, Indices


class Subsample(BaseDesign):
    def __init__(
        self,
        first: BaseDesign,
        weights: Floats,
        step: WeightingStep,
        selected_by: Set[str],
        strata: Indices,
        sizes: Floats,
        fractions: Floats,
    ) -> None:
        """`strata` are by row, and the subsample's `sizes` and `fractions` by stratum."""
        vars(self).update(vars(with_design_columns(with_step(first, weights, step), selected_by)))
        self._first = first
        if first._replicates is None:
            examples = np.unique(strata, return_index=True)[1].astype(np.uint32)
            codes = Codes(strata, len(sizes), examples)
            self._second_phase = SecondPhase.of(
                len(first._steps), first._stages, codes, sizes, fractions
            )


def first_phase_to_calibrate_to(design: Subsample) -> LoadedRows:
    """With any columns that the subsample has gained since."""
    first = design._first
    if design._domain is not first._domain or len(design._steps) > len(first._steps) + 1:
        raise SurveyError(
            "Calibrate to the first phase once, before any filter or other adjustment."
        )
    return LoadedRows.of(first._with(_data=design._data))
