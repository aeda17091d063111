"""Fitting a model with weights other than the design's."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import MaybeLazy, loaded
from surveyfit._data.coding import Categories
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.inference.group_fits import GroupFits
from surveyfit._engine.inference.weight_report import weight_facts
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model import Fitter, Model
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._regression.auxiliary import Auxiliary
from surveyfit._regression.optimal_weights import OPTIMAL_FAMILIES, fit_optimally
from surveyfit._regression.weight_model import WeightModel, WeightTerms, read_weight_model

WeightingName = Literal[
    "design", "none", "stabilized", "smoothed", "smoothed_stabilized", "optimal"
]
WEIGHTINGS: dict[WeightingName, str] = {
    "design": "w",
    "none": "1",
    "stabilized": "w / E(w|x)",
    "smoothed": "E(w|x,y)",
    "smoothed_stabilized": "E(w|x,y) / E(w|x)",
    "optimal": "E(w|x,y) q(x)",
}


def weightings_for(family: str) -> list[WeightingName]:
    return [name for name in WEIGHTINGS if name != "optimal" or family in OPTIMAL_FAMILIES]


@dataclass(frozen=True)
class Weighting:
    name: WeightingName
    model: WeightModel

    @staticmethod
    def of(
        name: WeightingName, model: object, family: str, superpopulation: bool = False
    ) -> "Weighting":
        one_of("weighting", name, WEIGHTINGS)
        if name not in weightings_for(family):
            raise SurveyError(
                f"Optimal weights are for Gaussian, binomial and Poisson outcomes, not {family}. "
                "Use weighting='smoothed_stabilized'."
            )
        if model is not None and name in ("design", "none"):
            raise SurveyError(
                f"weighting={name!r} uses no weight_model. Choose another, or drop it."
            )
        if superpopulation and name != "design":
            raise SurveyError(
                f"The errors of weighting={name!r} are about the model's parameter already. "
                "Drop superpopulation=True."
            )
        return Weighting(name, read_weight_model(model))

    def prepared(self, sample: AnalysisRows, notes: Notes) -> AnalysisRows:
        return sample if self.name == "design" else loaded(sample).about_model(notes)

    def fitter(
        self, model: Model, y: MaybeLazy[pl.Series] | Categories, notes: Notes
    ) -> Fitter | None:
        """None for the model's own."""
        if self.name == "design":
            return None
        unit = FitWeights.unit(model.sample)

        def fit(layout: Layout, group: AnalysisRows) -> GroupFit:
            fit_with = partial(model.fit, layout, group.at(group.weighted))
            if self.name == "none":
                return fit_with(unit)
            terms = WeightTerms.of(Auxiliary.of(model, layout, group, y), self.model)
            if self.name == "optimal":
                return fit_optimally(fit_with, terms, unit, self.model.variance)
            if self.name == "stabilized":
                numerator = FitWeights.of(group)
            else:
                numerator = terms.given_outcome(unit).applied(unit, 1)
            if self.name == "smoothed":
                return fit_with(numerator)
            return fit_with(terms.given_predictors(unit, notes).applied(numerator, -1))

        return fit

    def facts(self, fits: GroupFits) -> dict[str, str]:
        if self.name == "design":
            return {}
        floor = f", with a floor of {self.model.floor:g}" if self.model.floor else ""
        named = {"Weighting": f"{self.name}: {WEIGHTINGS[self.name]}{floor}"}
        return named | weight_facts(list(fits.fitted.values()))
