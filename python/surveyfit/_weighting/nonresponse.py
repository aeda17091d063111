"""Weighting respondents by the inverse of their estimated probability of responding.

Weighting classes are the saturated case of the logistic propensity model, with the weighted
response rate in each class (Chambers and Skinner, 2003, section 18.2).
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list
from surveyfit._data.batches import in_memory, plain
from surveyfit._data.coding import describe_rows
from surveyfit._data.frames import columns_behind, evaluate, numeric
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE
from surveyfit._data.rows import in_all_rows, indexer, refuse_rows, row_numbers, zeros_and_ones
from surveyfit._data.terms import MOST_COEFFICIENTS, KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.derived import AnyDesign, with_design_columns, with_step
from surveyfit._design.replicates import Adjustment, Ratio, Replicates
from surveyfit._design.steps import Correction, Selection, WeightingStep
from surveyfit._engine.models.families import LOGISTIC
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.model import read_formula
from surveyfit._engine.models.passes import Passes
from surveyfit._engine.models.solver import solve
from surveyfit._errors import SurveyError, listing
from surveyfit._formula.layout import lay_out
from surveyfit._formula.values import evaluate_predictors, require_known_values
from surveyfit._types import Column
from surveyfit._weighting.margins import cells_of

_SUBJECT = "The response model"
_ROLE = "the nonresponse adjustment"
# A fitted chance this small is a zero that the solver stopped short of.
_NO_CHANCE = 1e-8


@in_memory
def adjust_nonresponse(
    design: AnyDesign, responded: Column, *, classes: By = None, model: str | None = None
) -> AnyDesign:
    """Move the nonrespondents' weight to the respondents. Variances count the adjustment.

    Args:
        design: Respondents and nonrespondents alike.
        responded: True or 1 for a respondent.
        classes: Columns whose combinations are the weighting classes.
        model: Instead, the right side of a logistic model of response, such as "age + region".
    """
    sample = LoadedRows.of(design)
    if (not as_list(classes)) == (model is None):
        raise SurveyError("Give either classes= or model=, such as model='age + region'.")
    sample.require_some("the design")
    rows, before = sample.rows, sample.weights
    flag = numeric(evaluate(sample.data, responded, "responded"), "responded")
    remedy = "It must be true or 1 for a respondent, and false or 0 otherwise."
    answers = zeros_and_ones(flag, rows, "responded", remedy)

    if model is None:
        terms = _class_terms(sample, flag, classes)
    else:
        terms = _model_terms(sample, model, responded)
    outcome = Outcome(LOGISTIC, [flag])
    found = solve(_SUBJECT, terms, outcome, rows, before).found
    passes = Passes(KernelMatrix(terms, found.basis), outcome, rows, before)
    chances = passes.row_values(found.coefficients, LOGISTIC, "mean")
    remedy = "No respondent is like them, so nobody can take their weight. Simplify the model."
    refuse_rows(flag, chances < _NO_CHANCE, rows, "has no chance of being true", remedy)

    after = before * in_all_rows(answers / chances, rows, len(before), 1.0)
    factor = in_all_rows(before[indexer(rows)] * (answers - chances), rows, len(before))
    loading = in_all_rows(1 - chances, rows, len(before))
    correction = Correction(passes.matrix, rows, factor, loading, found.bread)
    basis = model or listing(evaluate(sample.data, c, "classes").name for c in as_list(classes))
    kept = in_all_rows(answers * chances, rows, len(before))
    selection = Selection(kept, replace(correction, factor=before))
    description = f"adjusted for nonresponse by {basis}"
    step = WeightingStep(description, before, correction, partial(_replay, passes), selection)
    return with_design_columns(with_step(design, after, step), columns_behind(responded))


def _class_terms(sample: LoadedRows, flag: pl.Series, classes: By) -> KernelTerms:
    columns = [evaluate(sample.data, column, "classes") for column in as_list(classes)]
    if len({column.name for column in columns}) < len(columns):
        raise SurveyError("classes= names a column twice. Drop one, or rename it with .alias().")
    factor, cells = cells_of(columns, sample.rows, _ROLE)
    if cells.height > MOST_COEFFICIENTS:
        raise SurveyError(
            f"There are {cells.height:,} classes; the limit is {MOST_COEFFICIENTS:,}."
        )
    terms = KernelTerms.side_by_side([factor])
    respondents = KernelMatrix(terms).totals(sample.rows, flag)
    if not respondents.all():
        empty = listing(f"({name})" for name in describe_rows(cells.filter(respondents == 0)))
        raise SurveyError(f"Nobody responded in {empty}. Merge each with a similar class.")
    return terms


def _model_terms(sample: LoadedRows, model: str, responded: Column) -> KernelTerms:
    formula = read_formula(sample, model, outcome=False, besides=[responded])
    rows = sample.rows
    values = evaluate_predictors(formula.predictors, sample.data, rows)
    require_known_values(values, rows, _ROLE)
    return lay_out(formula, values, rows, rows).bind(values)


def _replay(passes: Passes, replicates: Replicates) -> Replicates:
    """A replicate fails if it weights nonrespondents who resemble no respondent of its own."""
    matrix, rows = passes.matrix, plain(passes.rows)
    found = solve(_SUBJECT, matrix.terms, passes.outcome, rows, passes.weights, replicates).found
    assert found.refits is not None
    coefficients = found.refits.coefficients.copy()
    flat = np.bincount(np.array(found.refits.flat_replicates, np.int64), minlength=replicates.count)
    for replicate in np.flatnonzero(flat > len(found.flat_directions)).tolist():
        stranded = row_numbers(rows)[
            passes.row_values(coefficients[replicate], LOGISTIC, "mean") < _NO_CHANCE
        ]
        score_block = _core.group_scores(None, [ONE], None, stranded, plain(replicates.weights))
        if _core.replicate_totals(replicates, [score_block], [replicate]).any():
            coefficients[replicate] = np.nan
    return replicates.then(Adjustment(matrix, Ratio("floored", 1.0), -coefficients))
