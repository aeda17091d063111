"""Two-step maximum likelihood under the sample distribution.

The sources are Chambers and Skinner (2003), chapter 12, and Eideh. The likelihood equations are
those of an unweighted model with an offset that turns population means into sample means.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.batches import plain
from surveyfit._data.groups import By
from surveyfit._data.rows import in_all_rows, take, zeros_and_ones
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.inference.group_fits import DfMethod, FitOptions, GroupFits
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.likelihood import Mapping
from surveyfit._engine.models.nuisance import Equations, Nuisance
from surveyfit._engine.models.solution import generalised_inverse
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import Layout
from surveyfit._informative.problems import Problem, read_problem
from surveyfit._informative.selection import Selection, SelectionKind, negative_chance
from surveyfit._regression.auxiliary import Auxiliary
from surveyfit._regression.categorical import ClassModel
from surveyfit._regression.glm_fit import GlmFit
from surveyfit._types import Column, Floats

SampleFamily = Literal["gaussian", "binomial", "poisson", "multinomial"]

# The rounds converge only linearly.
_MOST_ROUNDS = 300
# A round may shrink the variance to no less than this share, which keeps it positive.
_LEAST_SHRINKAGE = 0.1
# On the offset, in standard deviations. It is far below any standard error.
_TOLERANCE = 1e-10


def sample_likelihood(
    design: BaseDesign,
    formula: str,
    *,
    family: SampleFamily = "gaussian",
    selection: SelectionKind | None = None,
    selection_predictors: str | None = None,
    offset: Column | None = None,
    by: By = None,
    df_method: DfMethod = "design",
) -> Fit:
    """Fit a population model through the distribution that it and a selection model imply.

    Both models must be right, the outcome's distribution included. Errors count both steps.

    Args:
        family: "gaussian", "binomial", "poisson" or "multinomial", with its default link.
        selection: How the chance of selection depends on its predictors: "exponential" (the
            default, and Eideh's), "linear", "logit", "probit", or by the mean weight in "cells".
        selection_predictors: The right side of a formula in the model's predictors and outcome.
            By default all their terms, crossed with the outcome.

    The other arguments are those of `glm`.
    """
    one_of("family", family, get_args(SampleFamily))
    kind = "exponential" if selection is None else selection
    one_of("selection", kind, get_args(SelectionKind))
    has_classes = family in ("binomial", "multinomial")
    if kind == "cells" and not has_classes:
        raise SurveyError(f"selection='cells' needs a categorical outcome, not a {family} one.")
    sample, notes = LoadedRows.of(design), Notes()
    options = FitOptions.of(sample, df_method, False, offset)
    options = replace(options, estimator=f"sample likelihood, {kind} selection")
    problem = read_problem(sample.about_model(notes), formula, family, offset=offset, by=by)
    unit = FitWeights.unit(sample)

    def fit(layout: Layout, own: AnalysisRows) -> LoadedFit:
        group = own.loaded
        auxiliary = Auxiliary.of(problem, layout, group, problem.y)
        outcomes = _outcomes(problem, auxiliary.sample)
        chosen = Selection.fit(auxiliary, kind, selection_predictors, outcomes, unit, notes)
        if has_classes:
            model, nuisance = _fit_classes(problem, layout, chosen, unit.main_only())
        else:
            assert isinstance(problem, GlmModel)
            model, nuisance = _fit_number(problem, layout, chosen, unit.main_only())
        return model.with_nuisance(nuisance, replace(unit, models=(chosen.model,)))

    fits = GroupFits.solve(problem, options, notes, fit)
    first = next(iter(fits.fitted.values()))
    facts = {"Selection model": f"{kind}: {first.weights.models[0].layout.formula.text}"}
    if isinstance(problem, GlmModel):
        return GlmFit(fits, fits.coefficients(), problem.title("Sample likelihood"), notes, facts)
    title = f"Sample likelihood (multinomial): {formula.strip()}"
    return Fit(fits, fits.coefficients(), title, notes, facts)


def _outcomes(problem: Problem, group: LoadedRows) -> pl.Series:
    """The classes, or two values that fix a line."""
    if isinstance(problem, ClassModel):
        return problem.outcome(group).likelihood.mean_labels()[0]
    if problem.response.family == "binomial":
        zeros_and_ones(plain(problem.y), group.rows, "the outcome", "Give a row to each trial.")
    return pl.Series([0.0, 1.0])


def _with_offsets(
    problem: Problem, layout: Layout, group: LoadedRows, shifts: Sequence[Floats], unit: FitWeights
) -> LoadedFit:
    own = 0.0 if problem.offset is None else take(problem.offset, group.rows)
    offsets = [in_all_rows(shift + own, group.rows, group.data.height) for shift in shifts]
    return problem.fit(layout, group, unit, replace(problem.outcome(group), offsets=offsets)).loaded


def _fit_classes(
    problem: Problem, layout: Layout, selection: Selection, unit: FitWeights
) -> tuple[LoadedFit, Nuisance]:
    """Selection adds the log ratio of two classes' chances to their log odds."""
    group, (logs, derivatives) = selection.model.sample, selection.log_chances()
    model = _with_offsets(problem, layout, group, list(logs[1:] - logs[0]), unit)
    coefficients = model.solution.predictor_map @ model.solution.working
    matrix, offsets = KernelMatrix(model.terms), model.outcome.offsets
    predictors = np.column_stack([matrix.combination(own, group.rows) for own in coefficients])
    predictors += np.column_stack([take(offset, group.rows) for offset in offsets])
    slopes = _core.apply_mapping(Mapping("logit", "multinomial", len(logs)), predictors).slopes
    effects = np.vstack([selection.effect_on(model.matrix, s * derivatives) for s in slopes.T])
    return model, Nuisance((selection.equations(),), np.hstack([np.eye(len(effects)), -effects]))


def _fit_number(
    problem: GlmModel, layout: Layout, selection: Selection, unit: FitWeights
) -> tuple[LoadedFit, Nuisance]:
    """Alternates between the coefficients, and the variance and offset that they imply."""
    rows, (intercepts, at_one) = selection.model.rows, selection.predictors
    is_gaussian, y = problem.response.family == "gaussian", take(problem.y, rows)
    shift, slopes = np.zeros(len(y)), at_one - intercepts
    model = _with_offsets(problem, layout, selection.model.sample, [shift], unit)
    variance = model.dispersion
    if not variance > 0:
        raise SurveyError(f"The model fits {problem.y.name!r} exactly, so it has no likelihood.")
    for _ in range(_MOST_ROUNDS):
        means = np.maximum(model.fitted("mean"), -np.inf if is_gaussian else np.finfo(float).tiny)
        given = variance if is_gaussian else None
        moments = _core.sample_moments(given, selection.kind, means, intercepts, slopes).T
        if not (np.isfinite(moments).all() and (moments[1] > 0).all()):
            break
        last, shift = shift, moments[0] if is_gaussian else np.log1p(moments[0] / means)
        unexplained = (y - means) ** 2 - moments[0] ** 2 - moments[1]
        if np.abs(shift - last).max() < _TOLERANCE * np.sqrt(variance):
            return model, _stack_equations(model, selection, moments, given, unexplained)
        model = _with_offsets(problem, layout, selection.model.sample, [shift], unit)
        if is_gaussian:
            residuals = model.row_values("response")
            ratio = (residuals * (residuals + 2 * shift)).sum() / moments[1].sum()
            variance *= max(ratio, _LEAST_SHRINKAGE)
    if selection.kind == "linear":
        raise negative_chance()
    raise SurveyError(
        "The sample likelihood has no maximum under this selection model. Simplify "
        "selection_predictors, or use glm(weighting='stabilized')."
    )


def _stack_equations(
    model: LoadedFit,
    selection: Selection,
    moments: Floats,
    variance: float | None,
    unexplained: Floats,
) -> Nuisance:
    """The equations are for the coefficients, any variance, and the selection model."""
    rows, height, scale = model.rows, model.sample.data.height, variance or 1.0
    _, first_first, first_second, first_d, first_yd, second_second, second_d, second_yd = moments
    known = selection.estimable.all(axis=0)

    def times_columns(values: Floats) -> _core.ScoreBlock:
        return _core.term_scores(model.matrix, rows, in_all_rows(values, rows, height))

    columns = _core.term_scores(model.matrix, rows, None)
    information = _core.row_products(times_columns(first_first), [columns]) / scale
    effects = selection.effect_on(model.matrix, np.array([first_d - first_yd, first_yd]) * known)
    equations = [selection.equations()]
    if variance is not None:
        # In the parameter variance / (2 * its estimate), the information is symmetric.
        cross = _core.cell_totals([times_columns(first_second)]) / scale
        corner = np.array(second_second.sum() / scale)
        information = np.block([[information, cross.T], [cross, corner]])
        one = KernelMatrix(KernelTerms([], [], ()).with_intercept())
        on_variance = selection.effect_on(one, np.array([second_d - second_yd, second_yd]) * known)
        effects = np.vstack([effects, on_variance])
        equations.insert(0, Equations(one, rows, in_all_rows(unexplained, rows, height)))
    _, _, own = model.passes.evaluate(model.solution.working)
    solved = generalised_inverse(information)[: model.solution.rank]
    return Nuisance(tuple(equations), own @ solved @ np.hstack([np.eye(len(effects)), -effects]))
