"""The result of a GLM: a fit that also has a value for each row."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import in_memory
from surveyfit._data.rows import indexer
from surveyfit._display.result import nullable
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._types import Floats


class GlmFit(Fit):
    """A fitted GLM, or one for each `by` group."""

    _models: Sequence[FittedGlm]

    @in_memory
    def fitted(self, *, which: str = "mean") -> pl.Series:
        """Each row's fitted "mean" or "linear" predictor; null in rows that were left out."""
        one_of("which", which, ("mean", "linear"))
        return self._by_row("fitted", lambda model: model.fitted(which))

    @in_memory
    def residuals(self, *, kind: str = "response") -> pl.Series:
        """Each row's "response", "pearson", "deviance" or "working" residual, unweighted.

        They are null in rows that were left out.
        """
        one_of("kind", kind, ("response", "pearson", "deviance", "working"))
        return self._by_row("residual", lambda model: model.row_values(kind))

    @in_memory
    def partial_residuals(self, variable: str) -> pl.Series:
        """Working residuals plus the centred sum of the terms in `variable` alone."""
        return self._by_row(
            "partial_residual", lambda m: m.row_values("working") + m.component(variable)
        )

    def _by_row(self, name: str, compute: Callable[[FittedGlm], Floats]) -> pl.Series:
        values = np.full(self._sample.design._data.height, np.nan)
        for model in self._models:
            values[indexer(model.rows)] = compute(model)
        return nullable(name, values)
