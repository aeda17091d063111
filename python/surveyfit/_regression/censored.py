"""Normal linear models of an outcome that is censored, or known only to an interval."""

import math
from dataclasses import dataclass

import polars as pl

from surveyfit import _kernels
from surveyfit._arguments import number
from surveyfit._data.batches import MaybeLazy, check_batches, map_batches
from surveyfit._data.frames import numeric
from surveyfit._data.groups import By
from surveyfit._data.rows import refuse_rows, take
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.models.likelihood import Likelihood, Outcome
from surveyfit._engine.models.model import Model, complete_cases, read_formula
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.values import evaluate_variable
from surveyfit._types import Column, Rows


def tobit(
    design: BaseDesign,
    formula: str,
    *,
    lower: float | None = None,
    upper: float | None = None,
    by: By = None,
    df_method: DfMethod = "design",
) -> Fit:
    """Fit a normal linear model in which an outcome at or beyond a limit is censored there.

    The last term is `log_scale`. Predictions and margins are of the uncensored outcome. The other
    arguments are those of `glm`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> fit = sf.tobit(design, "hours ~ age + sex", upper=45)  # top-coded at 45
    """
    sample = AnalysisRows.of(design)
    options = FitOptions.of(sample, df_method)
    low = -math.inf if lower is None else number("lower", lower, "a number", lambda x: x == x)
    high = math.inf if upper is None else number("upper", upper, "above lower", lambda x: x > low)
    parsed = read_formula(sample, formula, besides=[by])
    assert parsed.outcome is not None
    if parsed.outcome.wrapper is not None:
        raise SurveyError(f"{parsed.outcome.text} cannot be a censored outcome. Give a number.")
    y = numeric(evaluate_variable(parsed.outcome, sample.data, sample.rows), "the outcome")
    limits = map_batches(_censored, y, low, high, low), map_batches(_censored, y, low, high, high)
    model = CensoredModel(*complete_cases(sample, parsed, [y], by), *limits, "tobit model")
    title = f"Survey tobit (limits {low:g} and {high:g}): {parsed.text.strip()}"
    return _fit(model, options, title)


def _censored(y: pl.Series, low: float, high: float, open_at: float) -> pl.Series:
    """One limit of each row's interval, which is open where the outcome is censored."""
    end = -math.inf if open_at == low else math.inf
    return y.cast(pl.Float64).clip(low, high).replace(open_at, end)


def interval_regression(
    design: BaseDesign,
    formula: str,
    *,
    lower: Column,
    upper: Column,
    by: By = None,
    df_method: DfMethod = "design",
) -> Fit:
    """Fit a normal linear model to an outcome that is known only to lie between two columns.

    The formula has the predictors alone. Equal limits are an exact value, a null or infinite one
    is open, and a row with both open is missing. The rest is as for `tobit`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> tens = pl.col("hours") // 10 * 10
        >>> fit = sf.interval_regression(design, "age + sex", lower=tens, upper=tens + 10)
    """
    sample = AnalysisRows.of(design)
    options = FitOptions.of(sample, df_method)
    parsed = read_formula(sample, formula, outcome=False, besides=[lower, upper, by])
    low = map_batches(_opened, sample.numbers(lower, "lower"), -math.inf)
    high = map_batches(_opened, sample.numbers(upper, "upper"), math.inf)
    cases = complete_cases(sample, parsed, [map_batches(_null_if_both_open, low, high)], by)
    model = CensoredModel(*cases, low, high, "interval regression")
    check_batches(_refuse_reversed, low, high, model.sample.rows)
    title = f"Survey interval regression: [{low.name}, {high.name}] ~ {parsed.text.strip()}"
    return _fit(model, options, title)


def _opened(limit: pl.Series, end: float) -> pl.Series:
    return limit.cast(pl.Float64).set(~limit.cast(pl.Float64).is_finite().fill_null(False), end)


def _null_if_both_open(low: pl.Series, high: pl.Series) -> pl.Series:
    return (low.is_finite() | high.is_finite()).cast(pl.Int8).replace(0, None)


def _refuse_reversed(low: pl.Series, high: pl.Series, rows: Rows) -> None:
    remedy = "Check that lower and upper are not swapped, and set codes for missing to null."
    refuse_rows(
        low, take(low > high, rows) == 1, rows, f"(for lower) is above {high.name!r}", remedy
    )


@dataclass(frozen=True)
class Interval(Likelihood):
    title: str
    origin: float
    name = "interval"
    remedy = "The predictors may fit the limits perfectly: drop some, or merge sparse levels."
    constants = ("log_scale",)

    @property
    def kind(self) -> str:
        return self.title


@dataclass(frozen=True)
class CensoredModel(Model, lazy=("low", "high")):
    low: MaybeLazy[pl.Series]
    high: MaybeLazy[pl.Series]
    kind: str

    def outcome(self, group: AnalysisRows) -> Outcome:
        lows, highs = (
            _kernels.column_range(each, group.weighted) for each in (self.low, self.high)
        )
        if lows.max <= highs.min:
            raise SurveyError(
                f"One value of {self.low.name!r} is within every row's limits, so the scale cannot "
                "be estimated. Check the limits, or use glm for an outcome with two levels."
            )
        return Outcome(Interval(self.kind, highs.min), [self.low, self.high])


def _fit(model: CensoredModel, options: FitOptions, title: str) -> Fit:
    notes, rows = Notes(), model.sample.weighted
    fits = GroupFits.solve(model, options, notes)
    opened = (map_batches(pl.Series.is_infinite, each) for each in (model.low, model.high))
    below, above = (_kernels.column_range(each, rows).sum for each in opened)
    facts = {"Censored rows": f"{below:,.0f} below a limit, {above:,.0f} above one"}
    return Fit(fits, fits.coefficients(), title, notes, facts)
