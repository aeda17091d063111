"""The Gini coefficient."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import Scores
from surveyfit._data.groups import By
from surveyfit._data.measures import Measure
from surveyfit._data.rows import in_all_rows
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.steps import OfSteps, Steps, Sweep, estimate_sorted
from surveyfit._engine.statistics.summary import Summary
from surveyfit._errors import SurveyError
from surveyfit._results.estimates import Estimates
from surveyfit._types import Column


def gini(design: BaseDesign, y: Column, *, by: By = None, overall: bool = False) -> Estimates:
    """Estimate the Gini coefficient, ΣΣ wᵢwⱼ|yᵢ - yⱼ| / (2 Σw Σwy).

    Some values may be negative, as incomes are, but their total must be positive. `by` and
    `overall` are as for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> inequality = sf.gini(design, "income", by="region")
    """
    sample = LoadedRows.of(design)
    column = sample.numbers(y, "the variable")
    found = estimate_sorted(sample.complete([column], by), column, _Gini(), overall)
    if np.isnan(found.estimation.estimates).all():
        raise SurveyError(
            f"The total of {column.name!r} is zero or less. Gini needs it positive. "
            "Filter out or recode the negative values."
        )
    gap = "Gini is null for {}, as it needs a positive total."
    return _Coefficients(replace(found, gap=gap), f"Gini of {column.name}")._with(_kind="Gini")


class _Gini(OfSteps):
    sweep = Sweep("gini")

    def scores(self, steps: Steps) -> list[Scores]:
        sample, weights = steps.sample, steps.sample.weights
        values = in_all_rows(_core.gini_influence(steps, weights), sample.rows, len(weights))
        measures = [Measure("value", values)]
        return [_core.group_scores(sample.groups.codes, measures, None, sample.rows, weights)]


class _Coefficients(Summary):
    def _extra_columns(self) -> list[pl.Series]:
        return []
