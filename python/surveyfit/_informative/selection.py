"""Models of the chance of selection, E(π|x,y), which is 1 / E(w|x,y) in the sample."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Categories
from surveyfit._data.rows import in_all_rows, refuse_rows, take
from surveyfit._data.terms import KernelMatrix
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.nuisance import Equations
from surveyfit._errors import Notes, SurveyError, counted
from surveyfit._regression.auxiliary import Auxiliary, crossed
from surveyfit._results.distributions import expit, special
from surveyfit._types import Flags, Floats

SelectionKind = Literal["exponential", "linear", "logit", "probit", "cells"]

# A mixture of aliases, each scaled to one, is zero to about the square root of rounding.
_BROKEN_ALIAS = 1e-7
_ROLE = "The selection model"


@dataclass(frozen=True)
class Selection:
    """A fitted selection model, evaluated in each row at several values of the outcome."""

    kind: str
    model: LoadedFit
    matrices: list[KernelMatrix]
    predictors: Floats
    """By outcome and row."""
    estimable: Flags

    @staticmethod
    def fit(
        auxiliary: Auxiliary,
        kind: str,
        text: str | None,
        outcomes: pl.Series,
        unit: FitWeights,
        notes: Notes,
    ) -> "Selection":
        if text is None:
            terms = crossed(auxiliary.own_terms(), auxiliary.outcome)
        else:
            auxiliary, terms = auxiliary.read(text, _ROLE.lower())
        auxiliary.require_linear_in_outcome(terms, _ROLE)
        if foreign := auxiliary.foreign_columns(terms) - set(auxiliary.outcome.columns):
            raise SurveyError(
                f"{_ROLE} uses {min(foreign)!r}, which the model lacks. Add it to the model, or "
                "use only the model's predictors and its outcome."
            )
        if not any(auxiliary.outcome in term for term in terms):
            terms.append((auxiliary.outcome,))
        if kind == "cells":
            terms = [tuple(dict.fromkeys(variable for term in terms for variable in term))]
            numbers = {v: auxiliary.values[v] for v in terms[0]}
            auxiliary = auxiliary.adding(
                {v: Categories.of(x) for v, x in numbers.items() if isinstance(x, pl.Series)}
            )

        sample, rows = auxiliary.sample, auxiliary.rows
        weights, lowest = sample.weights, 1.0 if kind in ("logit", "probit") else 0.0
        refuse_rows(
            sample.weight_column,
            take(weights, rows) < lowest,
            rows,
            f"(for weights) is below {lowest:g}",
            f"selection={kind!r} needs inverse probabilities; 'exponential' takes any scale.",
        )
        name, outcome = _regression_for(kind, auxiliary)
        fit_weights = unit.times(weights) if lowest else unit
        model = auxiliary.fit(name, terms, outcome, fit_weights, intercept=kind != "cells")
        solution = model.solution
        if len(solution.found.flat_directions):
            raise SurveyError(
                f"{_ROLE} predicts certain selection for some rows. Use selection='exponential'."
            )

        if kind == "cells":
            outcomes = outcomes.cast(model.layout.levels[auxiliary.outcome].dtype)
        columns = auxiliary.at_outcomes(model, outcomes)

        def combined(coefficients: Floats) -> Floats:
            return np.array(
                [KernelMatrix(each).combination(coefficients, rows) for each in columns]
            )

        predictors, aliases = (
            combined(solution.transform @ solution.working),
            solution.found.aliases,
        )
        estimable = np.ones(predictors.shape, bool)
        if len(aliases):
            # A row that breaks any one alias breaks a mixture with unrelated coefficients.
            sizes = np.abs(aliases) @ np.where(solution.found.scales > 0, solution.found.scales, 1)
            mixture = (np.log(2.0 + np.arange(len(aliases))) / sizes) @ aliases
            estimable = np.abs(combined(mixture)) < _BROKEN_ALIAS
        if not estimable.all():
            _borrow(predictors, estimable, model.row_values("linear"), notes)
        matrices = [KernelMatrix(each, solution.found.basis) for each in columns]
        model = model.moved_to(solution.working, observed=True)
        return Selection(kind, model, matrices, predictors, estimable)

    def log_chances(self) -> tuple[Floats, Floats]:
        """With their derivatives in the predictors."""
        u = self.predictors
        if self.kind == "exponential":
            return u, np.ones(u.shape)
        if self.kind == "logit":
            return special().log_expit(u), expit(-u)
        if self.kind == "probit":
            logs = special().log_ndtr(u)
            return logs, np.exp(-(u**2) / 2 - logs) / np.sqrt(2 * np.pi)
        if not (u > 0).all():
            raise negative_chance()
        sign = 1 if self.kind == "linear" else -1
        return sign * np.log(u), sign / u

    def equations(self) -> Equations:
        model = self.model
        weights, u = take(model.sample.weights, model.rows), model.row_values("linear")
        if self.kind == "exponential":
            residuals, by_weight = model.row_values("response"), -np.ones(len(u))
        elif self.kind == "cells":
            residuals, by_weight = model.row_values("response"), weights
        elif self.kind == "linear":
            residuals, by_weight = 1 / u - weights, -weights
        else:
            # The weighted binomial score: the residual times the slopes of log p and -log(1 - p).
            slopes = replace(self, predictors=np.array([u, -u])).log_chances()[1].sum(axis=0)
            residuals = weights * model.row_values("response") * slopes
            by_weight = residuals - slopes
        return Equations(model.matrix, model.rows, *map(self._in_all_rows, (residuals, by_weight)))

    def effect_on(self, matrix: KernelMatrix, slopes: Floats) -> Floats:
        """How totals of the selection model's equations move those of `matrix` times a mean, given
        that mean's slopes in the `predictors`."""
        rows, products = self.model.rows, []
        for own, each in zip(self.matrices, slopes * self.estimable, strict=True):
            scaled = _core.term_scores(matrix, rows, self._in_all_rows(each))
            products.append(_core.row_products(scaled, [_core.term_scores(own, rows, None)]))
        return np.asarray(np.sum(products, axis=0) @ self.model.solution.bread)

    def _in_all_rows(self, values: Floats) -> Floats:
        return in_all_rows(values, self.model.rows, self.model.sample.data.height)


def _regression_for(kind: str, auxiliary: Auxiliary) -> tuple[str, Outcome]:
    """What the predictor stands for, and the outcome that estimates it."""
    weights = auxiliary.sample.weights
    chances = 1 / np.where(weights > 0, weights, 1.0)
    if kind == "exponential":
        return "log π", Outcome(Response("gaussian", "identity"), [np.log(chances)])
    if kind == "linear":
        return "π", Outcome(Response("gamma", "inverse"), [weights])
    if kind == "cells":
        return "w", Outcome(Response("gaussian", "identity"), [weights])
    return f"{kind} π", Outcome(Response("binomial", kind), [chances])


def negative_chance() -> SurveyError:
    return SurveyError(
        "The linear selection model gives likely outcomes a negative chance of selection. "
        "Use selection='exponential' or 'logit'."
    )


def _borrow(predictors: Floats, estimable: Flags, fitted: Floats, notes: Notes) -> None:
    counts = estimable.sum(axis=0)
    means = (predictors * estimable).sum(axis=0) / np.maximum(counts, 1)
    np.copyto(predictors, np.where(counts > 0, means, fitted), where=~estimable)
    notes.warn(
        f"For {counted(int((counts < len(estimable)).sum()), 'row')}, some outcome never occurs "
        "with like predictors, so its chance of selection is taken as that of the others. "
        "Simplify selection_predictors to avoid that."
    )
