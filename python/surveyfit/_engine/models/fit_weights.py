"""The weights that a model is fitted with, which need not be the design's."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, plain
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.replicates import Replicates
from surveyfit._design.steps import Correction
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._formula.layout import Layout
from surveyfit._types import Floats


class WeightFit(Protocol):
    """A fitted model of the weights, as far as it is reported."""

    @property
    def layout(self) -> Layout: ...
    def coefficients(self) -> GroupEstimates: ...
    def cautions(self) -> list[str]: ...


@dataclass(frozen=True)
class FitWeights(HoldsLazy, lazy=("values", "replicates", "corrections")):
    values: MaybeLazy[Floats]
    replicates: Replicates | None
    corrections: tuple[Correction, ...] = ()
    """For weights that depend on fitted models, what each adds to the influence values."""
    models: tuple[WeightFit, ...] = ()
    """Those models."""
    is_proportional: bool = True
    """To the design's weights, so that calibrating those calibrates these."""

    @staticmethod
    def of(sample: AnalysisRows) -> "FitWeights":
        return FitWeights(sample.weights, sample.replicates)

    @staticmethod
    def unit(sample: AnalysisRows) -> "FitWeights":
        """Weights of one. A replicate's are the rows' counts in its sample."""
        replicates = sample.replicates and sample.replicates.as_factors()
        return FitWeights(np.ones(sample.data.height), replicates, is_proportional=False)

    def times(self, factors: Floats) -> "FitWeights":
        replicates = self.replicates and self.replicates.times(factors)
        return replace(self, values=plain(self.values) * factors, replicates=replicates)

    def main_only(self) -> "FitWeights":
        return FitWeights(self.values, None, is_proportional=self.is_proportional)


def adjustment_effects(
    sample: AnalysisRows, sensitivities: list[_core.ScoreBlock], factors: Floats | None = None
) -> Floats | float:
    """What the design's adjustments add to some totals in each replicate, to first order.

    An estimate that uses the weights only in part is replicated with `FitWeights.unit`, and then
    moved by this. The scores are its derivatives by the weights' logarithms, at weights of 1,
    or of the `factors`.
    """
    replicates = sample.replicates
    if replicates is None or not replicates.adjustments:
        return 0.0
    weights = plain(sample.weights)
    adjusted = replicates.times(1 / np.where(weights == 0, np.inf, weights))
    after, before = (
        r if factors is None else r.times(factors) for r in (adjusted, replicates.as_factors())
    )
    return after.totals(sensitivities) - before.totals(sensitivities)
