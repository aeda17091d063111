"""The result of a GLM: a fit that also has a value for each row."""

from collections.abc import Callable
from typing import get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, one_of, whole_number
from surveyfit._data.batches import in_memory, plain
from surveyfit._data.coding import encode
from surveyfit._data.frames import evaluate
from surveyfit._data.groups import By
from surveyfit._data.rows import indexer, take
from surveyfit._data.terms import KernelMatrix
from surveyfit._display.result import Table, nullable
from surveyfit._display.summaries import Heading
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.models.families import Prediction, Residual
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._errors import Notes, SurveyError, nearest
from surveyfit._formula.values import codes_in, numbers_in
from surveyfit._regression.adequacy import (
    MOST_RISK_GROUPS,
    R_SQUARED_COLUMNS,
    archer_lemeshow,
    r_squared,
)
from surveyfit._regression.domain_fit import lack_of_fit
from surveyfit._results.tests import Tests
from surveyfit._types import Floats


class GlmFit(Fit):
    """A fitted GLM, or one for each `by` group. `glm` returns it."""

    _has_design_weights = False

    @in_memory
    def fitted(self, *, which: Prediction = "mean") -> pl.Series:
        """Each row's fitted "mean" or "linear" predictor; null in rows that were left out."""
        one_of("which", which, get_args(Prediction))
        return self._in_all_rows("fitted", lambda model: model.fitted(which))

    @in_memory
    def residuals(self, *, kind: Residual = "response") -> pl.Series:
        """Each row's "response", "pearson", "deviance" or "working" residual, unweighted.

        They are null in rows that were left out.
        """
        one_of("kind", kind, get_args(Residual))
        return self._in_all_rows("residual", lambda model: model.row_values(kind))

    @in_memory
    def partial_residuals(self, variable: str) -> pl.Series:
        """Working residuals plus the centred sum of the terms in `variable` alone."""
        return self._in_all_rows(
            "partial_residual", lambda m: m.row_values("working") + component(m, variable)
        )

    def r_squared(self) -> Table:
        """A row for each fitted group, with the share of the deviance that the model explains.

        For a binary outcome `r_squared` is McFadden's. `cox_snell` and `nagelkerke` are null
        unless the family is binomial or Poisson.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> explained = fit.r_squared().table()
        """
        figures, notes = np.array([r_squared(model) for model in self._models]), Notes()
        if np.isnan(figures[:, 0]).any():
            notes.warn("The outcome has no variation to explain, so R² is null.")
        keys = self._sample.groups.keys(np.array(list(self._fits.fitted)), R_SQUARED_COLUMNS)
        table = pl.DataFrame([*keys, *map(nullable, R_SQUARED_COLUMNS, figures.T)])
        title = f"R² of: {self._heading.title}"
        return Table(table, len(keys), Heading(title, self._sample.facts(), tuple(notes)))

    @in_memory
    def goodness_of_fit(self, *, groups: int = 10) -> Tests:
        """Archer and Lemeshow's test of a binary model, as in Stata's `estat gof`.

        It tests that the mean residual is zero in each of some `groups` of equal weight, in order
        of fitted probability.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> calibration = fit.goodness_of_fit(groups=8)
        """
        count = whole_number("groups", groups, 2, MOST_RISK_GROUPS)
        title = f"Archer-Lemeshow test of fit of: {self._heading.title}"
        return self._tests(lambda model: [archer_lemeshow(model.loaded, count)], title)

    @in_memory
    def lack_of_fit(self, *, cells: By = None) -> Tests:
        """Test a binary model against the proportions in its domains, with Rao and Scott's F.

        The domains are the distinct combinations of the predictors, split further by any `cells`.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ sex + region", family="binomial")
            >>> interaction = fit.lack_of_fit()
        """
        if self._models[0].family != "binomial" or not self._has_design_weights:
            raise SurveyError(
                "lack_of_fit tests a binomial glm with the design's weights. For other models, "
                "test added terms."
            )
        data, values = self._sample.loaded.data, self._fits.model.values
        further = [evaluate(data, column, "cells") for column in as_list(cells)]
        predictors = [*codes_in(values), *(encode(plain(each)) for each in numbers_in(values))]
        title = f"Second-order Rao-Scott test of domain proportions in: {self._heading.title}"
        return self._tests(lambda model: [lack_of_fit(model.loaded, predictors, further)], title)

    def _in_all_rows(self, name: str, compute: Callable[[LoadedFit], Floats]) -> pl.Series:
        values = np.full(self._sample.data.height, np.nan)
        for model in (each.loaded for each in self._models):
            values[indexer(model.rows)] = compute(model)
        return nullable(name, values)


def component(fit: LoadedFit, column: str) -> Floats:
    """The centred sum of the terms that depend on that column alone."""
    layout, solution = fit.layout, fit.solution
    own = [t for t in layout.spans if {c for v in t for c in v.columns} == {column}]
    if not own:
        used = [name for variable in layout.formula.predictors for name in variable.columns]
        raise SurveyError(f"No term depends on {column!r} alone. {nearest(str(column), used)}")
    positions = [k for term in own for k in layout.spans[term]]
    coefficients = np.zeros(len(layout.labels))
    coefficients[positions] = solution.transform[positions] @ solution.working
    values = KernelMatrix(fit.terms).combination(coefficients, fit.rows)
    return values - np.average(values, weights=take(fit.sample.weights, fit.rows))
