"""Models of the expected weight (Kim and Skinner, 2013, section 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from surveyfit._arguments import number, one_of
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories
from surveyfit._data.rows import in_all_rows, refuse_rows, take
from surveyfit._design.replicates import Adjustment, Ratio
from surveyfit._design.steps import Correction
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights, adjustment_effects
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.nuisance import Equations
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._formula.parsing import Term
from surveyfit._regression.auxiliary import Auxiliary, crossed
from surveyfit._types import Floats

Variance = Literal["constant", "fitted"]

_ROLE = "the weight model"


@dataclass(frozen=True)
class WeightModel:
    """E(w) = floor + exp(zφ), fitted by unweighted gamma regression of w - floor.

    Args:
        predictors: z, by default the model's own columns. Give the right side of a formula, or a
            list of variables, which means their cells if all are factors. E(w|x,y) adds the
            outcome unless a term names it, and E(w|x) leaves such terms out.
        floor: Below every weight. Kim and Skinner use 1.
        variance: For the optimal weights of a Gaussian outcome: "constant", or "fitted" as
            log-linear in the model's columns.
    """

    __module__ = "surveyfit"

    predictors: str | Sequence[str] | None = None
    floor: float = 0.0
    variance: Variance = "constant"

    def __post_init__(self) -> None:
        number("floor", self.floor, "0 or more", lambda x: 0 <= x < np.inf)
        one_of("variance", self.variance, get_args(Variance))
        given = self.predictors
        if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
            object.__setattr__(self, "predictors", tuple(given))
        elif not isinstance(given, str | None):
            raise SurveyError(
                f"predictors={given!r} must be text such as 'x + z', or a list of names."
            )


def read_weight_model(given: object) -> WeightModel:
    if not isinstance(given, WeightModel | None):
        raise SurveyError(f"weight_model={given!r} must be a surveyfit.WeightModel(...).")
    return given or WeightModel()


@dataclass(frozen=True)
class ExpectedWeight:
    model: LoadedFit
    floor: float
    excess: Floats
    """Over the floor, in the fitted rows."""

    def applied(self, weights: FitWeights, power: int) -> FitWeights:
        """Weights times this one to the power of 1 or -1, with what its estimation adds."""
        model, expected = self.model, self.floor + self.excess
        rows, height = model.rows, model.sample.data.height
        replicates, refits = weights.replicates, model.solution.found.refits
        corrections = weights.corrections
        # The model's equations sum z((w - floor) / excess - 1), so w enters as z·w / excess.
        slopes = in_all_rows(take(model.sample.weights, rows) / self.excess, rows, height)
        if replicates is not None and refits is not None:
            ratio = Ratio("floored" if power == 1 else "inverse_floored", self.floor)
            sensitivity = Equations(model.matrix, rows, slopes).scores(np.ones(height))
            moves = adjustment_effects(model.sample, [sensitivity]) + np.zeros(
                refits.coefficients.shape
            )
            coefficients = refits.coefficients + moves @ model.solution.bread
            replicates = replicates.then(Adjustment(model.matrix, ratio, coefficients))
        else:
            scores = in_all_rows(
                take(model.outcome.columns[0], rows) / self.excess - 1, rows, height
            )
            loading = in_all_rows(-power * self.excess / expected, rows, height)
            bread = model.solution.bread
            corrections += (
                Correction(model.matrix, rows, scores, loading, bread, sensitivity=slopes),
            )
        values = plain(weights.values) * in_all_rows(expected**power, rows, height)
        models = (*weights.models, model)
        return FitWeights(values, replicates, corrections, models, weights.is_proportional)


@dataclass(frozen=True)
class WeightTerms:
    """A weight model, read for one set of rows."""

    auxiliary: Auxiliary
    floor: float
    without_outcome: list[Term]
    with_outcome: list[Term]
    intercept: bool = True

    @staticmethod
    def of(auxiliary: Auxiliary, model: WeightModel) -> "WeightTerms":
        sample, given, outcome = auxiliary.sample, model.predictors, auxiliary.outcome
        refuse_rows(
            sample.weight_column,
            take(sample.weights, auxiliary.rows) <= model.floor,
            auxiliary.rows,
            f"(for weights) is at or below the weight model's floor of {model.floor:g}",
            "Lower the floor.",
        )
        if given is None:
            own = list(auxiliary.layout.formula.terms)
            return WeightTerms(auxiliary, model.floor, own, [*auxiliary.own_terms(), (outcome,)])
        text = given if isinstance(given, str) else " + ".join(given) or "1"
        auxiliary, terms = auxiliary.read(text, _ROLE)
        plain = [term for term in terms if not auxiliary.uses_outcome(term)]
        variables = tuple(dict.fromkeys(variable for term in plain for variable in term))
        factors = [isinstance(auxiliary.values[variable], Categories) for variable in variables]
        if isinstance(given, tuple) and factors and all(factors):
            cells = [term for term in crossed([variables], outcome) if term != (outcome,)]
            return WeightTerms(auxiliary, model.floor, [variables], cells, intercept=False)
        with_outcome = [*terms, (outcome,)] if plain == terms else terms
        return WeightTerms(auxiliary, model.floor, plain, with_outcome)

    def given_predictors(self, unit: FitWeights, notes: Notes) -> ExpectedWeight:
        if foreign := self.auxiliary.foreign_columns(self.without_outcome):
            notes.warn(
                f"The weights are stabilised on {listing(sorted(foreign))}, which the model lacks. "
                "That biases the fit unless they tell nothing more about the outcome."
            )
        return self._fit("E(w|x)", self.without_outcome, unit)

    def given_outcome(self, unit: FitWeights) -> ExpectedWeight:
        return self._fit("E(w|x,y)", self.with_outcome, unit)

    def _fit(self, name: str, terms: list[Term], unit: FitWeights) -> ExpectedWeight:
        weights = self.auxiliary.sample.weights
        outcome = Outcome(
            Response("gamma", "log"), [weights - self.floor if self.floor else weights]
        )
        model = self.auxiliary.fit(name, terms, outcome, unit, self.intercept)
        model = model.moved_to(model.solution.working, observed=True)
        return ExpectedWeight(model, self.floor, model.row_values("mean"))
