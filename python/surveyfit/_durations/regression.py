"""Regression for times to events."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from surveyfit._arguments import as_list, one_of
from surveyfit._data.batches import in_memory
from surveyfit._data.coding import Categories
from surveyfit._data.groups import By, Groups
from surveyfit._data.rows import refuse_rows, take
from surveyfit._data.terms import KernelTerms
from surveyfit._design.base import BaseDesign
from surveyfit._durations.histories import Histories
from surveyfit._durations.models import REMEDY, CoxOutcome, FittedCox
from surveyfit._engine.inference.fit import Fit, FitOptions
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.likelihood import FittedLikelihood, Likelihood, Start
from surveyfit._engine.models.model_rows import ModelSample, read_formula
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._formula.layout import Layout
from surveyfit._results.estimates import Estimates
from surveyfit._types import Column, Rows

DISTRIBUTIONS = ("weibull", "exponential", "lognormal", "loglogistic")


class DurationFit(Fit):
    """A model of durations. It has no mean to predict or to average."""

    def predict(self, new_data: Any, *, which: str = "linear") -> Estimates:
        """The linear predictor: a log relative hazard, or a log time."""
        return super().predict(new_data, which=one_of("which", which, ("linear",)))

    def margins(self, variable: str, *, covariates: str = "sampled") -> NoReturn:
        """Not defined for these models."""
        raise SurveyError("A model of durations has no margins. Use .contrast or kaplan_meier.")


@in_memory
def cox(
    design: BaseDesign,
    formula: str,
    *,
    time: Column,
    event: Column,
    entry: Column | None = None,
    ties: str = "efron",
    strata: By = None,
    by: By = None,
    df_method: str = "design",
) -> DurationFit:
    """Fit Cox's proportional hazards model by weighted partial likelihood.

    Args:
        formula: The predictors alone, such as "age + C(race)".
        time: When each row's spell ends.
        event: Whether it ends in an event, or is censored.
        entry: When it begins. Give one row for each interval of a time-varying covariate or a
            recurrent event, and keep a person's rows in one PSU.
        ties: "efron", which gives tied events their mean weight, or "breslow".
        strata: Columns whose combinations each have their own baseline hazard.

    The other arguments are those of `glm`.
    """
    efron = one_of("ties", ties, ("efron", "breslow")) == "efron"
    options = FitOptions.of(design, df_method, False)
    histories = Histories.of(design, time, event, entry)
    besides = [time, event, entry, strata, by]
    parsed = replace(read_formula(design, formula, outcome=False, besides=besides), intercept=True)
    baselines = Groups.of(design._data, strata)
    if not parsed.terms:
        raise SurveyError("A Cox model needs a predictor. For the curve alone, use kaplan_meier.")
    sample = ModelSample.read(
        design, parsed, [*histories.columns, *map(Categories.of, baselines.columns)], by
    )
    facts = {"Baseline strata": listing(baselines.names)} if as_list(strata) else {}
    title = f"Survey Cox model ({ties.capitalize()} ties)"

    def solve(layout: Layout, terms: KernelTerms, rows: Rows) -> FittedCox:
        outcome = CoxOutcome(histories.risk_sets(rows, baselines.codes), efron)
        weights = FitWeights.of(design)
        return FittedCox(
            design, layout, terms, rows, weights, outcome.solve(terms, weights), outcome
        )

    return _fit(sample, histories, solve, options, title, facts)


@in_memory
def survival_regression(
    design: BaseDesign,
    formula: str,
    *,
    time: Column,
    event: Column,
    entry: Column | None = None,
    distribution: str = "weibull",
    by: By = None,
    df_method: str = "design",
) -> DurationFit:
    """Fit log(time) = xβ + scale · error, so that a positive coefficient means longer times.

    `distribution` is "weibull", "exponential", "lognormal" or "loglogistic". All but the
    exponential end with the term `log_scale`. The other arguments are those of `cox`.
    """
    one_of("distribution", distribution, DISTRIBUTIONS)
    options = FitOptions.of(design, df_method, False)
    histories = Histories.of(design, time, event, entry)
    parsed = read_formula(design, formula, outcome=False, besides=[time, event, entry, by])
    sample = ModelSample.read(design, parsed, histories.columns, by)
    remedy = "The model is of log time: add half the unit of measurement, or use cox."
    refuse_rows(
        histories.time,
        take(histories.time, sample.rows) == 0,
        sample.rows,
        "(for time) is zero",
        remedy,
    )

    kind = f"survival regression ({distribution})"

    def solve(layout: Layout, terms: KernelTerms, rows: Rows) -> FittedLikelihood:
        weights = np.abs(take(design._weights, rows))
        exposure, events = (
            float(weights @ take(each, rows)) for each in (histories.time, histories.event)
        )
        entries = [] if histories.entry is None else [histories.entry]
        likelihood = Likelihood(
            name=distribution,
            columns=[histories.time, histories.event, *entries],
            rows=rows,
            start=Start(np.log(exposure / events)),
            title=kind,
            remedy=REMEDY,
            link="log",
            scale_term=None if distribution == "exponential" else "log_scale",
        )
        return likelihood.fit(design, layout, terms)

    return _fit(sample, histories, solve, options, f"Survey {kind}", {})


def _fit(
    sample: ModelSample,
    histories: Histories,
    solve: Callable[[Layout, KernelTerms, Rows], GroupFit],
    options: FitOptions,
    kind: str,
    facts: dict[str, str],
) -> DurationFit:
    design, notes = sample.design, Notes()
    histories.check(sample.rows)

    def fit_group(layout: Layout, rows: Rows) -> GroupFit:
        histories.require_events(design._with_main_weight(rows))
        model = solve(layout, layout.bind(sample.values), rows)
        if model.solution.rank == 0:
            raise SurveyError(
                f"No term of {layout.formula.text!r} varies among rows at risk together. Add one."
            )
        return model

    title = f"{kind}: {histories.time.name} ~ {sample.formula.text.strip()}"
    return DurationFit(sample, sample.fit_groups(fit_group, notes), options, title, notes, facts)
