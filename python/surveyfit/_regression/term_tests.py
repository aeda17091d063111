"""Tests that some of a model's coefficients are zero (Lumley and Scott, 2017, sections 3 and 4)."""

from dataclasses import replace

import numpy as np

from surveyfit import _kernels
from surveyfit._design.variance import sandwich
from surveyfit._errors import SurveyError, nearest
from surveyfit._formula.layout import Layout
from surveyfit._formula.parsing import parse_formula, term_name
from surveyfit._regression.model import FittedModel
from surveyfit._results.blocks import Block, uncertainty_of_totals
from surveyfit._results.distributions import mixture_p_value
from surveyfit._results.tests import Outcome, generalised_design_effects, wald_test
from surveyfit._types import Floats, Integers

METHODS = {
    "wald": "Wald",
    "adjusted_wald": "Adjusted Wald",
    "lrt": "Rao-Scott likelihood-ratio",
    "score": "Quasi-score",
}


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


def subspace(model: FittedModel, columns: Integers) -> tuple[Block, Floats]:
    """The estimable coefficients of some columns, in a well-conditioned basis, and their
    generalised design effects."""
    solution = model.solution
    combinations = solution.span(
        np.flatnonzero(np.isin(solution.columns, columns) & ~solution.aliased)
    )
    block = model.combine([], combinations)
    simple = sandwich(combinations, solution.bread) * model.mean_weight * model.dispersion
    known = not (np.isnan(block.estimates).any() or block.unmeasured)
    covariance = block.covariance() if known else np.full(simple.shape, np.nan)
    return block, generalised_design_effects(covariance, simple)


def run_test(model: FittedModel, columns: Integers, method: str, df_method: str) -> Outcome:
    solution = model.solution
    if model.mapping.kind == "ordinal" and 0 in columns:
        raise SurveyError(
            "An ordinal model has no intercept to test. Use .contrast on its thresholds."
        )
    tested = np.isin(solution.columns, columns) & ~solution.aliased
    count = int(tested.sum())
    df = model.domain.degrees_of_freedom().item() - model.lost_df(df_method)
    if count == 0:
        return Outcome.unknown("The terms have no estimable coefficient", 0, df)
    block, effects = subspace(model, columns)
    if block.unmeasured:
        return Outcome.unknown(
            "There are too few rows or PSUs to measure sampling error", count, df
        )
    if method == "score":
        outcome = _score_test(model, columns, solution.span(np.flatnonzero(tested)), block, df)
    elif np.isnan(effects).any():
        return Outcome.unknown(
            "A tested coefficient diverges or has no variance; try method='score'", count, df
        )
    elif method == "lrt":
        gain = max(_restricted(model, columns)[1] - solution.found.deviance, 0)
        ratio = gain / (model.mean_weight * model.dispersion) if effects.sum() > 0 else np.nan
        outcome = Outcome(
            ratio / (effects.sum() or np.nan), count, df, mixture_p_value(ratio, effects, df)
        ).checked()
        if np.isnan(ratio):
            return Outcome.unknown("The design gives the coefficients no variance", count, df)
    else:
        outcome = wald_test(block.estimates, block.covariance(), df, method == "adjusted_wald")
    if outcome.caution is None and (lost := block.undefined_replicates()) and method != "score":
        caution = f"{lost} replicates leave a tested coefficient undefined, so they are left out."
        outcome = replace(outcome, caution=caution)
    return replace(outcome, design_effects=effects)


def _restricted(model: FittedModel, columns: Integers) -> tuple[Floats, float]:
    """The fit without some columns, as the whole model's working coefficients, and its deviance."""
    solution, weights = model.solution, model.weights.main_only()
    dropped = np.isin(solution.columns, columns) | solution.aliased
    if dropped.all():
        zeros = np.zeros(solution.rank)
        return zeros, model.kernel().evaluate(zeros, weights.values, False).deviance
    smaller = model.refit(model.terms.without(np.unique(solution.columns[dropped])), weights)
    coefficients = np.zeros(len(dropped))
    coefficients[~dropped] = smaller.transform @ smaller.working
    estimable = ~solution.aliased
    working = np.linalg.solve(solution.transform[estimable], coefficients[estimable])
    return working.astype(np.float64), smaller.found.deviance


def _score_test(
    model: FittedModel, columns: Integers, combinations: Floats, block: Block, df: float
) -> Outcome:
    """Rao, Scott and Skinner's statistic is the Wald form of one step from the restricted fit."""
    null = model.moved_to(_restricted(model, columns)[0])
    own, jacobian = [null.own_scores()], combinations @ null.own_score_map
    steps = jacobian @ _kernels.cell_totals(own)[0]
    # Replicates carry their own refits of any weight model.
    refitted = null.weights.replicates is not None and null.nuisance is None
    linearisation = (own, jacobian) if refitted else null.linearise(combinations)
    covariance = uncertainty_of_totals(
        linearisation, null.domain, null.weights.replicates
    ).covariance()
    if block.added is not None:
        covariance = covariance + block.added @ block.added.T
    return wald_test(steps, covariance, df)
