"""Normal linear models of an outcome that is censored, or known only to an interval."""

import math

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._data.batches import in_memory
from surveyfit._data.frames import evaluate_described, numeric
from surveyfit._data.groups import By
from surveyfit._data.rows import refuse_rows, take
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import Fit, FitOptions
from surveyfit._engine.models.likelihood import FittedLikelihood, Likelihood, Start
from surveyfit._engine.models.model_rows import ModelSample, read_formula
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import evaluate_variable
from surveyfit._types import Column, Rows

_REMEDY = "The predictors may fit the limits perfectly: drop some, or merge sparse levels."


@in_memory
def tobit(
    design: BaseDesign,
    formula: str,
    *,
    lower: float | None = None,
    upper: float | None = None,
    by: By = None,
    df_method: str = "design",
) -> Fit:
    """Fit a normal linear model in which an outcome at or beyond a limit is censored there.

    The last term is `log_scale`. Predictions and margins are of the uncensored outcome. The other
    arguments are those of `glm`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> fit = sf.tobit(design, "hours ~ age + sex", upper=45)  # top-coded at 45
    """
    options = FitOptions.of(design, df_method, False)
    low = -math.inf if lower is None else number("lower", lower, "a number", lambda x: x == x)
    high = math.inf if upper is None else number("upper", upper, "above lower", lambda x: x > low)
    parsed = read_formula(design, formula, besides=[by])
    assert parsed.outcome is not None
    if parsed.outcome.wrapper is not None:
        raise SurveyError(f"{parsed.outcome.text} cannot be a censored outcome. Give a number.")
    y = numeric(evaluate_variable(parsed.outcome, design._data, design._rows), "the outcome")
    held = y.cast(pl.Float64).clip(low, high)
    limits = held.replace(low, -math.inf), held.replace(high, math.inf)
    title = f"Survey tobit (limits {low:g} and {high:g}): {parsed.text.strip()}"
    return _fit(ModelSample.read(design, parsed, [y], by), *limits, options, "tobit model", title)


@in_memory
def interval_regression(
    design: BaseDesign,
    formula: str,
    *,
    lower: Column,
    upper: Column,
    by: By = None,
    df_method: str = "design",
) -> Fit:
    """Fit a normal linear model to an outcome that is known only to lie between two columns.

    The formula has the predictors alone. Equal limits are an exact value, a null or infinite one
    is open, and a row with both open is missing. The rest is as for `tobit`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> tens = pl.col("hours") // 10 * 10
        >>> fit = sf.interval_regression(design, "age + sex", lower=tens, upper=tens + 10)
    """
    options = FitOptions.of(design, df_method, False)
    parsed = read_formula(design, formula, outcome=False, besides=[lower, upper, by])
    low, high = _limit(design, lower, "lower", -math.inf), _limit(design, upper, "upper", math.inf)
    known = low.is_finite() | high.is_finite()
    sample = ModelSample.read(design, parsed, [known.cast(pl.Int8).replace(0, None)], by)
    reversed_limits = take(low > high, sample.rows) == 1
    remedy = "Check that lower and upper are not swapped, and set codes for missing to null."
    refuse_rows(low, reversed_limits, sample.rows, f"(for lower) is above {high.name!r}", remedy)
    title = f"Survey interval regression: [{low.name}, {high.name}] ~ {parsed.text.strip()}"
    return _fit(sample, low, high, options, "interval regression", title)


def _limit(design: BaseDesign, column: Column, role: str, open_end: float) -> pl.Series:
    given = numeric(evaluate_described(design._data, column, role), role).cast(pl.Float64)
    return given.set(~given.is_finite().fill_null(False), open_end)


def _fit(
    sample: ModelSample, low: pl.Series, high: pl.Series, options: FitOptions, kind: str, title: str
) -> Fit:
    design, notes = sample.design, Notes()

    def solve(layout: Layout, rows: Rows) -> FittedLikelihood:
        start = _start(low, high, design._with_main_weight(rows))
        likelihood = Likelihood(
            name="interval", columns=[low, high], rows=rows, start=start, title=kind, remedy=_REMEDY
        )
        return likelihood.fit(design, layout, layout.bind(sample.values))

    used = design._with_main_weight(sample.rows)
    below, above = (int(np.isinf(take(limit, used)).sum()) for limit in (low, high))
    facts = {"Censored rows": f"{below:,} below a limit, {above:,} above one"}
    return Fit(sample, sample.fit_groups(solve, notes), options, title, notes, facts)


def _start(lower: pl.Series, upper: pl.Series, rows: Rows) -> Start:
    """From the mean and spread of the finite limits."""
    low, high = take(lower, rows), take(upper, rows)
    if low.max() <= high.min():
        raise SurveyError(
            f"One value of {lower.name!r} is within every row's limits, so the scale cannot be "
            "estimated. Check the limits, or use glm for an outcome with two levels."
        )
    finite = np.concatenate([low[np.isfinite(low)], high[np.isfinite(high)]])
    return Start(finite.mean(), math.log(finite.std()), finite.std())
