"""The two-level linear model, with weights at each level (Pfeffermann and others, 1998)."""

import math

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.batches import in_memory
from surveyfit._data.coding import Categories, Codes, describe_rows
from surveyfit._data.frames import evaluate, numeric
from surveyfit._data.measures import ONE
from surveyfit._data.rows import in_all_rows, indexer, refuse_rows, row_numbers, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.base import BaseDesign, refuse_negative_weights, require_design
from surveyfit._design.variance import Known
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights, adjustment_effects
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import lay_out
from surveyfit._memory import require_room
from surveyfit._multilevel.random_intercept import Levels, RandomIntercept, fit_random_intercept
from surveyfit._regression.glm import GlmProblem
from surveyfit._results.blocks import uncertainty_of_totals
from surveyfit._results.distributions import t_multiplier
from surveyfit._results.estimates import Estimation, TestedEstimates
from surveyfit._types import Column, Floats, Indices, Rows

_ROUNDING = 1e-6
# Enough to tell the correlation to two places.
_MOST_PAIRS = 2_000
# A replicate variance falls about as that correlation does. Calibrating replicates row by row
# leaves it above this, and splitting groups in two brings it to a half.
_LEAST_SHARED = 0.8


class MixedFit(TestedEstimates):
    """Coefficients, and then the two variances."""

    def __init__(
        self,
        estimation: Estimation,
        title: str,
        facts: dict[str, str],
        notes: Notes,
        group_df: float,
    ) -> None:
        self._group_df = group_df
        super().__init__(estimation, title, facts, notes)

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        """The groups' variance is skewed, so its interval is made on the log scale."""
        low, high = super()._limits(confidence)
        variance, error = self._estimates[-2], self._errors[-2]
        if variance > 0:
            margin = t_multiplier(np.minimum(self._df[-2], self._group_df), confidence) * error
            with np.errstate(over="ignore"):
                low[-2], high[-2] = variance * np.exp(np.array([-margin, margin]) / variance)
        return low, high

    @property
    def coef(self) -> Floats:
        """The estimates in the table's order; NaN where it has a null."""
        return self._estimates.copy()


@in_memory
def mixed(
    design: BaseDesign,
    formula: str,
    *,
    group: Column,
    group_weights: Column | None = None,
    scaling: str = "size",
) -> MixedFit:
    """Fit a linear model with a random intercept for each group, by pseudo-likelihood.

    Args:
        design: Its weights are the rows' overall weights. Each group must lie in one PSU.
        formula: The fixed part, as for `glm`.
        group: Such as a school, or a person in a panel.
        group_weights: The inverse of each group's chance of selection. By default, the mean
            weight of its rows.
        scaling: Within a group, make the rows' weights sum to its "size" or to its "effective"
            size, or leave them ("none").
    """
    require_design(design)
    one_of("scaling", scaling, ("size", "effective", "none"))
    notes, labels = Notes(), Categories.of(evaluate(design._data, group, "group"))
    design = design._about_model(notes)
    problem = GlmProblem.of(
        design,
        formula,
        Response("gaussian", "identity"),
        needed=[labels],
        besides=[group, group_weights],
    )
    rows = design._with_main_weight(problem.sample.rows)
    refuse_negative_weights(design, rows)
    groups = labels.codes.restricted(labels.codes.present(rows))
    own, weights = groups.values[indexer(rows)], take(design._weights, rows)
    sizes, totals = np.bincount(own), np.bincount(own, weights)
    if len(sizes) < 2 or sizes.max() < 2:
        raise SurveyError(
            f"{labels.series.name!r} must make two or more groups, and one with several rows."
        )
    _require_nested(design, labels.series, own, rows)

    upper = (
        totals / sizes
        if group_weights is None
        else _read_group_weights(design, group_weights, own, rows)
    )
    scales = {
        "size": sizes / totals,
        "effective": totals / np.bincount(own, weights**2),
        "none": 1 / upper,
    }[scaling]
    height = len(design._weights)
    combined = FitWeights(in_all_rows(weights * (upper * scales)[own], rows, height), None)
    start = problem.solve(
        lay_out(problem.sample.formula, problem.sample.values, rows, design._domain_rows),
        rows,
        combined,
    )
    for caution in start.cautions():
        notes.warn(caution)
    require_room([height, len(start.layout.labels), 4], "The rows' influence", "Use fewer terms.")
    fit = fit_random_intercept(start, Levels(groups, upper, totals * scales))
    estimates = fit.estimates

    def piece_of(values: Floats, factors: Floats) -> _core.ScoreBlock:
        columns = [in_all_rows(each, rows, height) for each in values.T]
        return _core.term_scores(KernelMatrix(KernelTerms.side_by_side(columns)), rows, factors)

    # A group's influence is spread over its rows, so that any design can total it.
    score_block = piece_of((fit.influence / totals[:, None])[own], design._weights)
    moves: Floats | float = 0.0
    if any(step.correction for step in design._steps):
        slopes = _sensitivities(fit, own, weights, scaling, group_weights is None)
        score_block = score_block.with_sensitivity(piece_of(slopes, np.ones(height)))
        moves = adjustment_effects(design, [score_block.sensitivity()])
    replicates = FitWeights.unit(design).times(design._weights).replicates
    linearisation = [score_block], np.eye(len(estimates))
    uncertainty = uncertainty_of_totals(linearisation, start.domain, replicates, moves)
    names = [*start.layout.labels, f"var({labels.series.name})", "var(residual)"]
    unmeasured = np.full(len(names), start.domain.within_one_psu().item())
    psus, alone = start.psus_behind(start.solution.transform)
    unmeasured[:-2] |= alone
    if _replicates_split_groups(design, own, rows):
        uncertainty = Known(np.full((len(names), len(names)), np.nan))
        notes.warn(
            f"The replicate weights split the groups of {labels.series.name!r}, so they cannot "
            "measure this model's errors, which are null. Declare the design with "
            f"psu={labels.series.name!r}, or the units that hold the groups."
        )
    if estimates[-2] == 0:
        unmeasured[-2] = True
        notes.warn(
            "The groups differ no more than chance would make them, so their variance is 0 and has "
            "no standard error."
        )
    estimation = Estimation(
        [pl.Series("term", names)],
        estimates,
        uncertainty,
        start.domain.repeated(len(names)),
        unmeasured=unmeasured,
        effective_psus=np.append(psus, start.domain.repeated(2).effective_psus()),
    )
    source = "their rows' mean" if group_weights is None else "given"
    facts = problem.sample.facts() | {
        "Groups": f"{len(sizes):,}; weights {source}; scaling {scaling}"
    }
    title = f"Survey mixed model: {formula.strip()}"
    return MixedFit(estimation, title, facts, notes, _variance_df(fit.influence[:, -2]))


def _sensitivities(
    fit: RandomIntercept, own: Indices, weights: Floats, scaling: str, is_mean_weight: bool
) -> Floats:
    """The estimates' derivatives by the logarithm of each row's weight, which moves its own scaled
    weight, its group's scale and perhaps its group's weight."""
    by_row = fit.influence_by_row_weight()
    by_scale = np.column_stack([np.bincount(own, each) for each in by_row.T])
    share, square_share = (w / np.bincount(own, w)[own] for w in (weights, weights**2))
    on_group_weight = share if is_mean_weight else np.zeros(len(share))
    on_scale = {"size": -share, "effective": share - 2 * square_share, "none": -on_group_weight}
    return (
        by_row
        + on_scale[scaling][:, None] * by_scale[own]
        + on_group_weight[:, None] * fit.influence[own]
    )


def _variance_df(influence: Floats) -> float:
    """Satterthwaite's, for a sum of the groups' squared influence values, which are skewed."""
    squares = influence**2
    spread = ((squares - squares.mean()) ** 2).sum()
    return float(2 * squares.sum() ** 2 / spread) if spread > 0 else np.inf


def _replicates_split_groups(design: BaseDesign, own: Indices, rows: Rows) -> bool:
    """Whether supplied replicates move two rows of one group independently."""
    if design._replicates is None or design._stages:
        return False
    shuffled = np.random.default_rng(0).permutation(len(own))
    order = shuffled[np.argsort(own[shuffled], kind="stable")]
    sizes = np.bincount(own)
    firsts = (np.cumsum(sizes) - sizes)[sizes > 1]
    firsts = firsts[:: math.ceil(len(firsts) / _MOST_PAIRS)]
    paired = row_numbers(rows)[order[np.concatenate([firsts, firsts + 1])]]
    places = Codes(np.zeros(design._data.height, np.uint32), len(paired), paired)
    places.values[paired] = np.arange(len(paired))
    score_block = _core.group_scores(places, [ONE], None, np.sort(paired), design._weights)
    first, second = np.split(design._replicates.as_factors().totals([score_block]) - 1, 2, axis=1)
    return bool(2 * (first * second).sum() < _LEAST_SHARED * (first**2 + second**2).sum())


def _by_group(values: Floats, own: Indices) -> Floats:
    """One of each group's values."""
    picked = np.zeros(int(own.max()) + 1)
    picked[own] = values
    return picked


def _require_nested(design: BaseDesign, labels: pl.Series, own: Indices, rows: Rows) -> None:
    if design._stages:
        units = design._stages[0].units.values[indexer(rows)].astype(np.float64)
        if (strays := units != _by_group(units, own)[own]).any():
            [name] = describe_rows(labels[indexer(rows)][int(strays.argmax()) :][:1].to_frame())
            raise SurveyError(
                f"The group ({name}) spans several PSUs, and the errors need it inside one. "
                f"Declare psu={labels.name!r}, or the units that hold the groups."
            )


def _read_group_weights(design: BaseDesign, column: Column, own: Indices, rows: Rows) -> Floats:
    series = numeric(evaluate(design._data, column, "group_weights"), "group_weights")
    values, remedy = take(series, rows), "Give every row its group's weight."
    refuse_rows(
        series,
        ~((values > 0) & (values < np.inf)),
        rows,
        "(for group_weights) is not a positive number",
        remedy,
    )
    by_group = _by_group(values, own)
    refuse_rows(
        series,
        np.abs(values / by_group[own] - 1) > _ROUNDING,
        rows,
        "(for group_weights) varies within a group",
        remedy,
    )
    return by_group
