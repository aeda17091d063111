"""Regression for times to events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NoReturn, get_args

import polars as pl

from surveyfit._arguments import as_list, one_of
from surveyfit._data.batches import MaybeLazy, check_batches
from surveyfit._data.coding import Categories
from surveyfit._data.groups import By, Groups
from surveyfit._data.rows import refuse_rows, take
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._durations.histories import Histories
from surveyfit._durations.models import Accelerated, AcceleratedModel, CoxModel, DurationModel
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.inference.margins import Covariates
from surveyfit._engine.models.families import Prediction
from surveyfit._engine.models.model import complete_cases, read_formula
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.estimates import Estimates
from surveyfit._types import Column, Rows

Distribution = Literal["weibull", "exponential", "lognormal", "loglogistic"]
Ties = Literal["efron", "breslow"]


class DurationFit(Fit):
    """A model of durations. It has no mean to predict or to average."""

    def predict(self, new_data: Any, *, which: Prediction = "linear") -> Estimates:
        """The linear predictor: a log relative hazard, or a log time."""
        one_of("which", which, ("linear",))
        return super().predict(new_data, which=which)

    def margins(
        self,
        variable: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: By = None,
        covariates: Covariates = "sampled",
    ) -> NoReturn:
        """Not defined for these models."""
        raise SurveyError(
            "A model of durations has no margins. Use .curve, .contrast or kaplan_meier."
        )


def cox(
    design: BaseDesign,
    formula: str,
    *,
    time: Column,
    event: Column,
    entry: Column | None = None,
    ties: Ties = "efron",
    strata: By = None,
    by: By = None,
    df_method: DfMethod = "design",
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
    efron = one_of("ties", ties, get_args(Ties)) == "efron"
    sample = LoadedRows.of(design)
    options = FitOptions.of(sample, df_method)
    histories = Histories.of(sample, time, event, entry).with_exact_ties()
    besides = [time, event, entry, strata, by]
    parsed = replace(read_formula(sample, formula, outcome=False, besides=besides), intercept=True)
    baselines = Groups.of(sample.data, strata)
    if not parsed.terms:
        raise SurveyError("A Cox model needs a predictor. For the curve alone, use kaplan_meier.")
    needed: list[MaybeLazy[pl.Series] | Categories] = [*histories.columns]
    needed += map(Categories.of, baselines.columns)
    model = CoxModel(*complete_cases(sample, parsed, needed, by), histories, baselines.codes, efron)
    facts = {"Baseline strata": listing(baselines.names)} if as_list(strata) else {}
    return _fit(model, options, f"Survey Cox model ({ties.capitalize()} ties)", facts)


def survival_regression(
    design: BaseDesign,
    formula: str,
    *,
    time: Column,
    event: Column,
    entry: Column | None = None,
    distribution: Distribution = "weibull",
    by: By = None,
    df_method: DfMethod = "design",
) -> DurationFit:
    """Fit log(time) = xβ + scale · error, so that a positive coefficient means longer times.

    `distribution` is "weibull", "exponential", "lognormal" or "loglogistic". All but the
    exponential end with the term `log_scale`. The other arguments are those of `cox`.
    """
    one_of("distribution", distribution, get_args(Distribution))
    sample = AnalysisRows.of(design)
    options = FitOptions.of(sample, df_method)
    histories = Histories.of(sample, time, event, entry)
    parsed = read_formula(sample, formula, outcome=False, besides=[time, event, entry, by])
    likelihood = Accelerated(distribution, () if distribution == "exponential" else ("log_scale",))
    model = AcceleratedModel(
        *complete_cases(sample, parsed, histories.columns, by), histories, likelihood
    )
    check_batches(_refuse_zero, histories.time, model.sample.rows)
    return _fit(model, options, f"Survey {likelihood.kind}", {})


def _refuse_zero(time: pl.Series, rows: Rows) -> None:
    remedy = "The model is of log time: add half the unit of measurement, or use cox."
    refuse_rows(time, take(time, rows) == 0, rows, "(for time) is zero", remedy)


def _fit(
    model: DurationModel, options: FitOptions, kind: str, facts: dict[str, str]
) -> DurationFit:
    model.histories.check(model.sample.rows)
    notes = Notes()
    fits = GroupFits.solve(model, options, notes)
    title = f"{kind}: {model.histories.time.name} ~ {model.formula.text.strip()}"
    return DurationFit(fits, fits.coefficients(), title, notes, facts)
