"""Residual plots for a fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit._data.batches import in_memory
from surveyfit._data.coding import encode, labels
from surveyfit._data.frames import evaluate, is_categorical
from surveyfit._display.canvas import COLOURS, finish, plain
from surveyfit._engine.models.families import Residual
from surveyfit._errors import SurveyError, SurveyWarning
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._smoothing.smooth import smooth
from surveyfit.plot._data import Style, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODEL_LINE: dict[str, Any] = {
    "color": "black",
    "linewidth": 1,
    "linestyle": "--",
    "label": "model",
}


@in_memory
def residuals(
    fit: GlmFit, *, kind: Residual = "pearson", style: Style = "alpha", ax: "Axes | None" = None
) -> "Axes":
    """Draw residuals against fitted values, with a weighted smooth. `style` is as for `scatter`."""
    _require_fit(fit)
    ax = _points(fit, fit.fitted(), fit.residuals(kind=kind), style, ax)
    _add_smooth(fit, fit.fitted(), fit.residuals(kind=kind), ax)
    ax.axhline(0, **_MODEL_LINE)
    return finish(ax, "fitted value", f"{kind} residual", [""])


@in_memory
def partial_residuals(
    fit: GlmFit, variable: str, *, style: Style = "alpha", ax: "Axes | None" = None
) -> "Axes":
    """Draw a column's partial residuals, with its fitted terms and a weighted smooth."""
    _require_fit(fit)
    partial = fit.partial_residuals(variable)
    component = partial - fit.residuals(kind="working")
    x = evaluate(fit._sample.loaded.data, variable, "the plot")
    factors = [each.columns for each in fit._models[0].layout.levels]
    is_factor = is_categorical(x) or (variable,) in factors
    if is_factor:
        codes = encode(x)
        names, x = labels(codes.labels_in(x)), pl.Series(np.asarray(codes.values, float))
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
    ax = _points(fit, x + jitter if is_factor else x, partial, style, ax)
    curve = pl.DataFrame({"x": x, "y": component}).drop_nulls().unique("x").sort("x")
    if is_factor:
        ax.hlines(curve["y"], curve["x"] - 0.4, curve["x"] + 0.4, color="black", label="model")
        ax.set_xticks(range(len(names)), [plain(name) for name in names])
    else:
        _add_smooth(fit, x, partial, ax)
        thinned = curve.gather_every(max(curve.height // 2_000, 1))
        ax.plot(thinned["x"], thinned["y"], **_MODEL_LINE)
    return finish(ax, variable, "partial residual", [""])


def _require_fit(fit: GlmFit) -> None:
    if not isinstance(fit, GlmFit) or len(fit._models) > 1:
        raise SurveyError("Residual plots take the result of glm, without by=.")


def _points(fit: GlmFit, x: pl.Series, y: pl.Series, style: Style, ax: "Axes | None") -> "Axes":
    fitted = fit._sample.design.with_columns(x=x, y=y).filter(pl.col("y").is_not_null())
    return scatter(fitted, "x", "y", style=style, ax=ax)


def _add_smooth(fit: GlmFit, x: pl.Series, y: pl.Series, ax: "Axes") -> None:
    if x.filter(y.is_not_null()).n_unique() < 3:
        return
    with warnings.catch_warnings(action="ignore", category=SurveyWarning):
        curve = smooth(fit._sample.design.with_columns(x=x, y=y), "y ~ x").table()
    ax.plot(curve["x"], curve["estimate"], color=COLOURS[1], linewidth=2, label="weighted smooth")
