"""Tests that some of a model's coefficients are zero (Lumley and Scott, 2017, sections 3 and 4)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from surveyfit import _kernels
from surveyfit._design.variance import sandwich
from surveyfit._engine.group_estimates import GroupEstimates, uncertainty_of_totals
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.solution import NO_COLUMN, Solution, generalised_inverse
from surveyfit._errors import SurveyError, nearest
from surveyfit._formula.layout import Layout
from surveyfit._formula.parsing import Term, parse_formula, term_name
from surveyfit._results.distributions import mixture_p_value
from surveyfit._results.pooled_tests import Joint, joint_test
from surveyfit._results.tests import (
    TestResult,
    generalised_design_effects,
    rao_scott_test,
    wald_test,
)
from surveyfit._results.thin import too_few_psus
from surveyfit._types import Flags, Floats, Integers

TestMethod = Literal["wald", "adjusted_wald", "lrt", "score", "working_score"]
METHODS = {
    "wald": "Wald",
    "adjusted_wald": "Adjusted Wald",
    "lrt": "Rao-Scott likelihood-ratio",
    "score": "Quasi-score",
    "working_score": "Working score",
}
_SCORE_TESTS = ("score", "adjusted_score", "working_score")


def find_columns(layout: Layout, names: list[str]) -> Integers:
    """The layout's columns for some terms, in any spelling, or labels of coefficients."""
    by_key = {frozenset(v.key for v in term): span for term, span in layout.spans.items()}
    by_name = {frozenset(v.name for v in term): span for term, span in layout.spans.items()}
    columns: set[int] = set()
    for name in names:
        if name in layout.labels:
            columns.add(layout.labels.index(name))
            continue
        try:
            terms = parse_formula(name, outcome=False).terms
        except SurveyError:
            terms = ()
        spans = [
            by_key.get(frozenset(v.key for v in t), by_name.get(frozenset(v.name for v in t)))
            for t in terms
        ]
        if not spans or None in spans:
            known = [":".join(v.name for v in term) for term in layout.spans]
            known += map(term_name, layout.spans)
            # One level's test answers another question, so only a name with a level gets one.
            known += [each for each in layout.labels if "[" in name or "[" not in each]
            raise SurveyError(
                f"The model has no term {name!r}. {nearest(name, dict.fromkeys(known))}"
            )
        columns.update(column for span in spans for column in span or ())
    return np.array(sorted(columns), np.int64)


def subspace(model: GroupFit, columns: Integers) -> tuple[GroupEstimates, Floats]:
    """The estimable coefficients of some columns, in a well-conditioned basis, and their
    generalised design effects."""
    solution = model.solution
    combinations = solution.span(
        np.flatnonzero(np.isin(solution.columns, columns) & ~solution.aliased)
    )
    block = model.combine([], combinations)
    simple = sandwich(combinations, solution.bread) * model.mean_weight * model.dispersion
    known = not (np.isnan(block.estimates).any() or model.is_unmeasured)
    covariance = block.covariance() if known else np.full(simple.shape, np.nan)
    return block, generalised_design_effects(covariance, simple)


def _tested(model: GroupFit, columns: Integers) -> Flags:
    """Among the table's coefficients."""
    if model.mapping.kind == "ordinal" and 0 in columns:
        raise SurveyError(
            "An ordinal model has no intercept to test. Use .contrast on its thresholds."
        )
    return np.isin(model.solution.columns, columns) & ~model.solution.aliased


def run_pooled_test(
    models: Sequence[GroupFit | None], names: list[str], method: str, df_method: str
) -> TestResult:
    """The Wald test of one group's fits to several imputations."""
    fits = [each for each in models if each is not None]
    if len(fits) < len(models):
        return TestResult.unknown("The group has no fit in some imputation")
    tested = np.any([_tested(fit, find_columns(fit.layout, names)) for fit in fits], axis=0)
    if not tested.any():
        return TestResult.unknown("The terms have no estimable coefficient", 0)
    if any(np.isnan(fit.solution.coefficients()[tested]).any() for fit in fits):
        return TestResult.unknown("A tested coefficient is null in some imputation")
    # One well-conditioned basis serves them all, as each must estimate the same combinations.
    first = fits[0].solution
    basis = np.linalg.inv(np.linalg.qr((first.transform[tested] / first.working_scales).T).R).T
    parts = []
    for fit in fits:
        coefficients = fit.solution.transform[tested]
        psus, alone = fit.psus_behind(coefficients)
        block = fit.combine([], basis @ coefficients, undefined=bool(alone.any()))
        block = replace(block, effective_psus=psus)
        parts.append(joint_of(block, fit.degrees_of_freedom(df_method)))
    return joint_test(parts, method)


def joint_of(block: GroupEstimates, df: float) -> Joint:
    psus = block.effective_psus
    has_few = psus is not None and too_few_psus(psus, np.full(len(psus), df)).any()
    covariance = block.covariance() * (np.nan if np.any(block.unmeasured) else 1)
    return Joint(block.estimates, covariance, df, bool(has_few))


def run_test(model: GroupFit, columns: Integers, method: str, df_method: str) -> TestResult:
    """`method` is one of `METHODS`, or "adjusted_score": the score test in the adjusted form."""
    solution = model.solution
    tested = _tested(model, columns)
    count, df = int(tested.sum()), model.degrees_of_freedom(df_method)
    if count == 0:
        return TestResult.unknown("The terms have no estimable coefficient", 0, df)
    block, effects = subspace(model, columns)
    if model.is_unmeasured:
        return TestResult.unknown(
            "There are too few rows or PSUs to measure sampling error", count, df
        )
    psus, alone = model.psus_behind(solution.transform[tested])
    if alone.all() or (alone.any() and method in ("wald", "adjusted_wald")):
        reason = "One PSU alone identifies a tested coefficient (merge sparse levels)"
        return TestResult.unknown(reason, count, df)
    if method in _SCORE_TESTS:
        combinations = solution.span(np.flatnonzero(tested))
        outcome = _score_test(model, columns, combinations, block, df, method)
    elif np.isnan(effects).any():
        return TestResult.unknown(
            "A tested coefficient diverges or has no variance; try method='score'", count, df
        )
    elif method == "lrt":
        gain = max(_restricted(model, columns)[1] - solution.found.deviance, 0)
        ratio = gain / (model.mean_weight * model.dispersion) if effects.sum() > 0 else np.nan
        outcome = TestResult(
            ratio / (effects.sum() or np.nan), count, df, mixture_p_value(ratio, effects, df)
        ).checked()
        if np.isnan(ratio):
            return TestResult.unknown("The design gives the coefficients no variance", count, df)
    else:
        outcome = wald_test(block.estimates, block.covariance(), df, method == "adjusted_wald")
    if (
        outcome.caution is None
        and (lost := block.undefined_replicates())
        and method not in _SCORE_TESTS
    ):
        caution = f"{lost} replicates leave a tested coefficient undefined, so they are left out."
        outcome = replace(outcome, caution=caution)
    # A score test takes its residuals from the smaller model, which those PSUs do not pull.
    if method not in _SCORE_TESTS and too_few_psus(psus, np.full(count, df)).any():
        outcome = outcome.with_few_psus("a tested coefficient")
    return outcome if method == "working_score" else replace(outcome, design_effects=effects)


def run_marginal_test(model: GroupFit, term: Term, method: str, df_method: str) -> TestResult:
    """Test a term in the model without the interactions that contain it. With them, its
    coefficients would be its effect at the other factors' reference levels."""
    spans = model.layout.spans
    containing = [k for other, span in spans.items() if set(term) < set(other) for k in span]
    columns = np.array(spans[term], np.int64)
    if not containing:
        return run_test(model, columns, method, df_method)
    dropped = np.array(containing, np.int64)
    try:
        smaller = _without(model, dropped)
    except SurveyError as error:
        return TestResult.unknown(f"{error} That model lacks the term's interactions")
    return run_test(smaller, columns - np.searchsorted(dropped, columns), method, df_method)


def _without(model: GroupFit, columns: Integers) -> GroupFit:
    """The model refitted without some columns, on the same rows and weights."""
    terms, nuisance = model.terms.without(columns), model.nuisance
    if nuisance is None:
        return model.refit(terms, model.weights)
    smaller = model.refit(terms, model.weights.main_only())
    # The smaller model's scores are combinations of the larger's, and so is the part of them
    # that the nuisance equations explain.
    solution = smaller.solution
    embedding = _embedding(solution, model.solution, np.isin(model.solution.columns, columns))
    own, others = np.split(embedding.T @ nuisance.jacobian, [model.solution.rank], axis=1)
    if model.mapping.means == 1:
        # The larger's scores are replaced by their regression on the smaller's.
        own = own @ generalised_inverse(model.solution.bread) @ embedding @ solution.bread
    else:
        own = np.eye(solution.rank)
    return smaller.with_nuisance(
        replace(nuisance, jacobian=np.hstack([own, others])), model.weights
    )


def _embedding(smaller: Solution, larger: Solution, dropped: Flags) -> Floats:
    """From the working coefficients of a model to those of one with the `dropped` ones too."""
    transform = np.zeros((len(dropped), smaller.rank))
    transform[~dropped] = smaller.transform
    estimable = ~larger.aliased
    return np.linalg.solve(larger.transform[estimable], transform[estimable]).astype(np.float64)


def _restricted(model: GroupFit, columns: Integers) -> tuple[Floats, float]:
    """The fit without some columns, as the whole model's working coefficients, and its deviance."""
    solution, weights = model.solution, model.weights.main_only()
    has_column = solution.columns != NO_COLUMN
    dropped = np.isin(solution.columns, columns) | (solution.aliased & has_column)
    if (dropped | solution.aliased).all():
        zeros = np.zeros(solution.rank)
        return zeros, model.passes.evaluate(zeros)[0]
    smaller = model.refit(
        model.terms.without(np.unique(solution.columns[dropped])), weights
    ).solution
    return _embedding(smaller, solution, dropped) @ smaller.working, smaller.found.deviance


def _score_test(
    model: GroupFit,
    columns: Integers,
    combinations: Floats,
    block: GroupEstimates,
    df: float,
    method: str,
) -> TestResult:
    """Rao, Scott and Skinner's statistic is the Wald form of one step from the restricted fit."""
    null = model.moved_to(_restricted(model, columns)[0])
    own, jacobian = [null.own_scores()], combinations @ null.solution.bread
    steps = jacobian @ _kernels.cell_totals(own)[0]
    # Replicates carry their own refits of any weight model.
    refitted = null.weights.replicates is not None and null.nuisance is None
    linearisation = (own, jacobian) if refitted else null.linearise(combinations)
    covariance = uncertainty_of_totals(
        linearisation, null.domain, null.weights.replicates
    ).covariance()
    if block.added is not None:
        covariance = covariance + block.added @ block.added.T
    if method != "working_score":
        adjusted = method == "adjusted_score"
        return wald_test(steps, covariance, df, adjusted, "method='working_score'")
    simple = sandwich(combinations, null.solution.bread) * model.mean_weight * model.dispersion
    effects = generalised_design_effects(covariance, simple)
    if not effects.sum() > 0:
        return TestResult.unknown("The design gives the scores no variance", len(steps), df)
    return rao_scott_test(float(steps @ generalised_inverse(simple) @ steps), effects, df, True)
