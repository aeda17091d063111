"""Regression and mass imputation of a mean (Chambers and Skinner, 2003, 17.1 and 19.22-19.24)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._arguments import number
from surveyfit._data.batches import plain
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import complete_rows, count_rows, indexer, rows_where
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import side_by_side
from surveyfit._engine.group_estimates import Linearisation
from surveyfit._engine.inference.averages import Averages, with_sampled_rows, with_totals
from surveyfit._engine.inference.counterfactuals import as_it_stands
from surveyfit._engine.inference.predictions import require_seen_levels
from surveyfit._engine.inference.scenarios import Scenario
from surveyfit._engine.models.families import Family, Response
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._engine.statistics.totals import divide
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.values import codes_in, numbers_in
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates
from surveyfit._results.estimation import Estimation
from surveyfit._types import Floats, Integers, Rows

# Each group's predictions are summed in a pass of their own, and the covariance is kept whole.
_MOST_GROUPS = 1_000


def imputed_mean(
    design: BaseDesign,
    formula: str,
    *,
    family: Family = "gaussian",
    by: By = None,
    shift: float = 0.0,
) -> Estimates:
    """Estimate a mean, with a model's predictions in place of the missing outcomes.

    One weighted GLM is fitted to all the rows that have the outcome, and standard errors count its
    error. A group needs no respondent, but then rests on the model alone.

    Args:
        design: The sample, or a domain of it. For mass imputation, the first phase.
        formula: The outcome and its predictors, as for `glm`.
        family: As for `glm`, with its default link.
        by: Columns whose combinations are the groups.
        shift: Added to the linear predictor of every imputed row, for a sensitivity analysis.

    Example:
        >>> adults = sf.datasets.nhanes_adults()
        >>> design = sf.Design(adults, weights="weight", strata="stratum", psu="psu")
        >>> lower = sf.imputed_mean(design, "income_ratio ~ age + race", by="sex", shift=-0.5)
    """
    whole, notes = LoadedRows.of(design), Notes()
    shift, response = number("shift", shift, "a finite number"), Response.of(family, None, None)
    model = GlmModel.read(whole, formula, response, besides=[by])
    [fit] = (each.loaded for each in model.fit_groups(notes).values() if each)
    sample, observed, imputed = _rows(whole, model, by)
    require_seen_levels(fit.layout, model.values, imputed)
    groups, present = sample.groups, sample.groups.present(sample.rows)
    if len(present) > _MOST_GROUPS:
        raise SurveyError(
            f"by= makes {len(present):,} groups; the limit is {_MOST_GROUPS:,}. Merge some."
        )

    case = as_it_stands(fit, Scenario.observed(model, None))
    if shift:
        case = replace(case, offset=np.full(sample.data.height, shift))
    by_group = groups.split(imputed)
    predictions = Averages(fit, [case], [plain(by_group[group]) for group in present])
    filled = _Filled(predictions, sample, plain(model.y), observed, present)
    facts = sample.facts() | {"Imputed": _imputed_words(sample, imputed, shift)}
    title = f"Imputed mean of {model.y.name}, by {model.title('a GLM')}"
    return ImputedMeans(filled.estimation(), title, facts, notes)


def _rows(whole: LoadedRows, model: GlmModel, by: By) -> tuple[LoadedRows, Rows, Rows]:
    """The rows in some group that have the outcome or its predictors, and those two kinds."""
    groups = Groups.of(whole.data, by)
    grouped = complete_rows(whole.rows, [], groups.coded)
    observed = complete_rows(grouped, [model.y])
    has_outcome, can_be_predicted = np.zeros((2, whole.data.height), bool)
    has_outcome[indexer(observed)] = True
    predictable = complete_rows(grouped, numbers_in(model.values), codes_in(model.values))
    can_be_predicted[indexer(predictable)] = True
    sample = replace(whole, rows=rows_where(has_outcome | can_be_predicted), groups=groups)
    sample.require_some(", ".join([model.y.name, *groups.names]))
    return sample, observed, rows_where(can_be_predicted & ~has_outcome)


def _imputed_words(sample: LoadedRows, imputed: Rows, shift: float) -> str:
    count = f"{count_rows(sample.at(imputed).weighted):,} of those rows"
    return f"{count}, with the linear predictor shifted by {shift:g}" if shift else count


@dataclass(frozen=True)
class _Filled:
    """θ = (Σwy over a group's respondents + Σwŷ over its other rows)/Σw."""

    predictions: Averages
    sample: LoadedRows
    y: pl.Series
    observed: Rows
    present: Integers

    def estimation(self) -> Estimation:
        fit, sample = self.predictions.fit, self.sample
        seen, sizes = self._in_groups(_kernels.cell_totals(side_by_side(self._known_terms())))[:, 0]
        predicted, gradient, undefined = self.predictions.sums(sizes)
        estimates = np.where(undefined, np.nan, divide(seen, sizes) + predicted)
        fixed = fit.combine([], gradient, undefined=undefined).moved_to(estimates)
        linearise = partial(self._linearise, gradient, np.nan_to_num(estimates), sizes)
        found = with_sampled_rows(fit, fixed, gradient, linearise, self._by_replicate)

        own = Domains.of(sample.design, [(sample.rows, sample.groups.codes)]).take(self.present)
        rows = sample.groups.plan_tally(sample.weighted).result()[self.present]
        # A group with nothing to impute has a plain mean, which borrows no rows from the model.
        is_plain = np.array([count_rows(each) == 0 for each in self.predictions.groups])
        every = Domains.of(sample.design, [(_either(sample.rows, fit.rows, sample), None)])
        domains = Domains.joined([own, every]).take(
            np.where(is_plain, np.arange(len(rows)), len(rows))
        )
        keys = sample.groups.keys(self.present, ESTIMATE_COLUMNS)
        return Estimation(
            keys,
            estimates,
            found.uncertainty,
            domains,
            unmeasured=np.where(is_plain, own.within_one_psu() | (rows == 1), found.unmeasured),
            probabilities=fit.gives_probabilities,
            by=[key.name for key in keys],
        )

    def _known_terms(self) -> Sequence[_core.ScoreBlock]:
        """Each group's sum of the observed outcomes, and then each one's size."""
        codes, weights = self.sample.groups.codes, self.sample.weights
        seen = _core.group_scores(codes, [Measure("value", self.y)], None, self.observed, weights)
        sizes = _core.group_scores(codes, [ONE], None, self.sample.rows, weights)
        return [seen, sizes]

    def _in_groups(self, totals: Floats) -> Floats:
        """From rows of the totals of `_known_terms`, to those two by row and present group."""
        return np.stack(np.split(totals, 2, axis=1))[..., self.present]

    def _linearise(self, gradient: Floats, estimates: Floats, sizes: Floats) -> Linearisation:
        chosen = np.eye(self.sample.groups.count)[self.present]
        slopes = np.hstack([np.eye(len(sizes)), chosen, -estimates[:, None] * chosen])
        score_blocks = [*self.predictions.terms(), *self._known_terms()]
        scaled = np.nan_to_num(divide(slopes, sizes[:, None]))
        return with_totals(self.predictions.fit, gradient, score_blocks, scaled)

    def _by_replicate(self, replicates: Replicates) -> Floats:
        seen, sizes = self._in_groups(replicates.totals(side_by_side(self._known_terms())))
        return divide(seen + self.predictions.replicate_totals(replicates), sizes)


def _either(first: Rows, second: Rows, sample: LoadedRows) -> Rows:
    flags = np.zeros(sample.data.height, bool)
    flags[indexer(first)] = flags[indexer(second)] = True
    return rows_where(flags)


class ImputedMeans(Estimates):
    """Means of observed and predicted outcomes."""

    _NO_ESTIMATE = (
        "The mean for {} is null: it has no weight, or its predictions depend on an aliased or "
        "diverging term. Merge sparse levels."
    )
