"""New designs from old. Code outside this package has no other way to make one."""

from collections.abc import Set
from typing import TypeVar

from surveyfit._data.scanned_frame import Frame
from surveyfit._design.base import BaseDesign
from surveyfit._design.later_phases import with_all_steps
from surveyfit._design.phases import omitted_shares
from surveyfit._design.steps import WeightingStep, replay
from surveyfit._types import Floats

AnyDesign = TypeVar("AnyDesign", bound=BaseDesign)


def with_step(design: AnyDesign, weights: Floats, step: WeightingStep) -> AnyDesign:
    """With the `weights` that a step made, in the full sample and in every replicate."""
    steps, replicates = (*design._steps, step), design._replicates
    if replicates is not None:
        if omitted_shares(design._stages, steps) is None:
            replicates = replay(step, replicates)
        else:
            replicates = with_all_steps(replicates.of_base(), design._stages, steps)
    adjusted = design._with(
        _weights=weights,
        _has_weightless_rows=not weights.all(),
        _steps=steps,
        _replicates=replicates,
    )
    if step.selection is None:
        return adjusted
    return adjusted._with(_weighted=step.selection.chances > 0)._with_rows()


def with_design_columns(design: AnyDesign, names: Set[str]) -> AnyDesign:
    """With more columns that describe the design, and so are not among a formula's `.`."""
    return design._with(_own_columns=design._own_columns | names)


def with_data(design: AnyDesign, data: Frame) -> AnyDesign:
    """With other columns for the same rows."""
    return design._with(_data=data)
