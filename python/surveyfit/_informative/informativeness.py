"""Tests of whether the weights tell anything about the outcome, given the predictors."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.rows import in_all_rows, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.group_estimates import uncertainty_of_totals
from surveyfit._engine.inference.term_tests import run_test
from surveyfit._engine.models.families import Link
from surveyfit._engine.models.fit_weights import FitWeights, adjustment_effects
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import lay_out
from surveyfit._formula.variables import Variable
from surveyfit._informative.problems import AnyFamily, Problem, read_problem
from surveyfit._regression.auxiliary import Auxiliary, crossed
from surveyfit._regression.weight_model import WeightModel, WeightTerms, read_weight_model
from surveyfit._results.tests import TestResult, Tests, not_a_unit_test, wald_test
from surveyfit._types import Column, Floats

Method = Literal["estimating_equations", "dumouchel_duncan", "residual_correlation"]
METHODS = {
    "estimating_equations": "Estimating-equation",
    "dumouchel_duncan": "DuMouchel-Duncan",
    "residual_correlation": "Residual-correlation",
}
_IGNORABLE = "The predictors determine the weights, which makes the sampling ignorable"
# Weights are often stored in single precision.
_ROUNDING = 1e-7
# Smaller residuals, beside the coefficients, are rounding.
_EXACT_FIT = 1e-13
# Smaller eigenvalues, beside the largest, are rounding.
_SINGULAR = 1e-11
_POWERS = (1, 2, 3)


@not_a_unit_test
def test_informative(
    design: BaseDesign,
    formula: str,
    *,
    family: AnyFamily = "gaussian",
    method: Method = "estimating_equations",
    link: Link | None = None,
    theta: float | None = None,
    offset: Column | None = None,
    weight_model: WeightModel | None = None,
) -> Tests:
    """Test that an unweighted fit is unbiased. Each method is valid under clustering.

    Args:
        family: As for `glm`, or "multinomial".
        method: "estimating_equations" compares the unweighted scores with the stabilised ones.
            "dumouchel_duncan" adds the weight and its interactions to the unweighted model.
            "residual_correlation" relates the stabilised weights to powers of its residuals.

    The other arguments are those of `glm`.
    """
    sample = LoadedRows.of(design)
    one_of("method", method, METHODS)
    if method == "residual_correlation" and family == "multinomial":
        raise SurveyError("A multinomial model has no single residual. Use another method.")
    notes, weight_model = Notes(), read_weight_model(weight_model)
    problem = read_problem(sample.about_model(notes), formula, family, link, theta, offset)
    unit = FitWeights.unit(sample)
    model = problem.fit_weighted_rows(unit.main_only())
    rounding = _EXACT_FIT * np.abs(model.solution.working).max(initial=0)
    if family == "gaussian" and model.dispersion <= rounding**2:
        outcome = TestResult.unknown("The model fits every row exactly")
    elif method == "dumouchel_duncan":
        outcome = _test_weight_terms(problem, model, unit)
    else:
        auxiliary = Auxiliary.of(problem, model.layout, model.sample, problem.y)
        expected = WeightTerms.of(auxiliary, weight_model).given_predictors(unit.main_only(), notes)
        gaps = take(sample.weights, model.rows) / (expected.floor + expected.excess) - 1
        test = _GapTest(model, unit, np.where(np.abs(gaps) < _ROUNDING, 0.0, gaps))
        outcome = test.of_scores() if method == "estimating_equations" else test.of_residuals()
    title = f"{METHODS[method]} test of informative sampling for: {formula.strip()}"
    return Tests([outcome], [], title, problem.sample.facts())


@dataclass(frozen=True)
class _GapTest:
    """Tests that some values are uncorrelated with the stabilised weights less one."""

    model: LoadedFit
    unit: FitWeights
    gaps: Floats

    def of_scores(self) -> TestResult:
        """The book's equation 12.21, which this equals on unstratified, unclustered rows."""
        return self._test(self.model.own_scores())

    def of_residuals(self) -> TestResult:
        rows, residuals = self.model.rows, self.model.row_values("response")
        # In other families, higher moments vary with the predictors as the weights do.
        orders = _POWERS if self.model.family == "gaussian" else _POWERS[:1]
        powers = [(residuals / (residuals.std() or 1.0)) ** k for k in orders]
        height = self.model.sample.data.height
        columns = [in_all_rows(each - each.mean(), rows, height) for each in powers]
        matrix = KernelMatrix(KernelTerms.side_by_side(columns))
        return self._test(_core.term_scores(matrix, rows, None))

    def _test(self, values: _core.ScoreBlock) -> TestResult:
        model = self.model
        gaps = in_all_rows(self.gaps, model.rows, model.sample.data.height)
        df, ratios = model.domain.degrees_of_freedom().item(), gaps + 1
        score_block = values.reweighted(gaps).with_sensitivity(values.reweighted(ratios))
        # Directions without any variation by row are not tested; those lost to clustering are.
        products = _core.row_products(score_block, [score_block])
        roots = np.sqrt(np.diag(_core.row_products(values, [values])))
        scales = 1 / np.where(roots > 0, roots, np.inf)
        sizes, vectors = np.linalg.eigh(products * np.outer(scales, scales))
        directions = vectors[:, sizes > max(_SINGULAR * sizes[-1], _ROUNDING**2)].T * scales
        if len(directions) == 0:
            return TestResult.unknown(_IGNORABLE, 0, df)
        totals = directions @ _core.cell_totals([score_block])[0]
        replicates = self.unit.replicates and self.unit.replicates.times(gaps)
        moves = adjustment_effects(model.sample, [values], ratios)
        covariance = uncertainty_of_totals(
            ([score_block], directions), model.domain, replicates, moves
        ).covariance()
        return wald_test(totals, covariance, df, adjusted=True)


def _test_weight_terms(problem: Problem, model: LoadedFit, unit: FitWeights) -> TestResult:
    layout, weight = model.layout, Variable("the weight", "weight", "weight", ())
    formula = replace(
        problem.formula,
        terms=tuple(crossed(problem.formula.terms, weight)),
        predictors=(*problem.formula.predictors, weight),
    )
    values = problem.values | {weight: pl.Series("weight", model.sample.weights)}
    wider = replace(lay_out(formula, values, model.rows, model.rows), expansions=layout.expansions)
    model = replace(problem, values=values).fit(wider, model.sample, unit).loaded
    added = np.arange(len(layout.labels), len(wider.labels))
    # The Wald form rejects far too often, as the largest weights have high leverage.
    found = run_test(model, added, "adjusted_score", "design")
    if found.df == 0:
        return TestResult.unknown(_IGNORABLE, 0, found.denominator_df)
    return replace(found, design_effects=None)
