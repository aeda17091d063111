"""Fitting a model with weights other than the design's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import loaded
from surveyfit._data.coding import Categories
from surveyfit._design.base import BaseDesign, require_design
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model_rows import ModelSample
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._regression.auxiliary import Auxiliary
from surveyfit._regression.optimal_weights import OPTIMAL_FAMILIES, fit_optimally
from surveyfit._regression.weight_model import WeightModel, WeightTerms, read_weight_model
from surveyfit._types import Rows

Model = TypeVar("Model", bound=GroupFit)

WEIGHTINGS = {
    "design": "w",
    "none": "1",
    "stabilized": "w / E(w|x)",
    "smoothed": "E(w|x,y)",
    "smoothed_stabilized": "E(w|x,y) / E(w|x)",
    "optimal": "E(w|x,y) q(x)",
}


def weightings_for(family: str) -> list[str]:
    return [name for name in WEIGHTINGS if name != "optimal" or family in OPTIMAL_FAMILIES]


@dataclass(frozen=True)
class Weighting:
    name: str
    model: WeightModel

    @staticmethod
    def of(name: str, model: object, family: str, superpopulation: bool = False) -> "Weighting":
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

    def design(self, design: BaseDesign, notes: Notes) -> BaseDesign:
        require_design(design)
        if self.name == "design":
            return design
        return loaded(design)._about_model(notes)

    def fit(
        self,
        solve: Callable[[Layout, Rows, FitWeights], Model],
        sample: ModelSample,
        y: pl.Series | Categories,
        notes: Notes,
        offset: pl.Series | None = None,
    ) -> dict[int, Model | None]:
        weights = FitWeights.of(sample.design)
        if self.name == "design":
            return sample.fit_groups(lambda layout, rows: solve(layout, rows, weights), notes)
        unit = FitWeights.unit(sample.design)

        def fit_group(layout: Layout, rows: Rows) -> Model:
            if self.name == "none":
                return solve(layout, sample.design._with_main_weight(rows), unit)
            auxiliary = Auxiliary.of(sample, layout, rows, y, offset)

            def solve_with(weights: FitWeights) -> Model:
                return solve(layout, auxiliary.rows, weights)

            terms = WeightTerms.of(auxiliary, self.model)
            if self.name == "optimal":
                solve_glm = cast(Callable[[FitWeights], FittedGlm], solve_with)
                return cast(Model, fit_optimally(solve_glm, terms, unit, self.model.variance))
            top = (
                weights if self.name == "stabilized" else terms.given_outcome(unit).applied(unit, 1)
            )
            if self.name == "smoothed":
                return solve_with(top)
            return solve_with(terms.given_predictors(unit, notes).applied(top, -1))

        return sample.fit_groups(fit_group, notes)

    def facts(self) -> dict[str, str]:
        if self.name == "design":
            return {}
        floor = f", with a floor of {self.model.floor:g}" if self.model.floor else ""
        return {"Weighting": f"{self.name}: {WEIGHTINGS[self.name]}{floor}"}
