"""The two-level linear model, with weights at each level (Pfeffermann and others, 1998)."""

import math
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.batches import plain
from surveyfit._data.coding import Categories, Codes, describe_rows
from surveyfit._data.frames import evaluate, numeric
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import indexer, refuse_rows, row_numbers
from surveyfit._data.terms import KernelMatrix
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign, refuse_negative_weights
from surveyfit._design.variance import Known
from surveyfit._engine.group_estimates import uncertainty_of_totals
from surveyfit._engine.inference.glance import Glance, Glances
from surveyfit._engine.models.families import LINEAR
from surveyfit._engine.models.fit_weights import FitWeights, adjustment_effects
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._errors import Notes, SurveyError
from surveyfit._memory import require_room
from surveyfit._multilevel.random_intercept import (
    Levels,
    Nesting,
    RandomIntercept,
    fit_random_intercept,
)
from surveyfit._results.distributions import t_multiplier
from surveyfit._results.estimates import TestedEstimates
from surveyfit._results.estimation import Estimation
from surveyfit._types import Column, Flags, Floats, Indices, Rows

Scaling = Literal["size", "effective", "none"]

# A group's weight may have been stored in single precision.
_ROUNDING = 1e-6
# Enough to tell the correlation to two places.
_MOST_PAIRS = 2_000
# A replicate variance falls about as that correlation does. Calibrating replicates row by row
# leaves it above this, and splitting groups in two brings it to a half.
_LEAST_SHARED = 0.8


class MixedFit(TestedEstimates, Glances):
    """Coefficients, and then the two variances."""

    _group_df: float

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        """The groups' variance is skewed, so its interval is made on the log scale."""
        low, high = super()._interval(estimates, errors, df, confidence)
        variance, error = estimates[-2], errors[-2]
        if variance > 0:
            margin = t_multiplier(np.minimum(df[-2], self._group_df), confidence) * error
            with np.errstate(over="ignore"):
                low[-2], high[-2] = variance * np.exp(np.array([-margin, margin]) / variance)
        return low, high

    @property
    def coef(self) -> Floats:
        """The estimates in the table's order; NaN where it has a null."""
        return self._estimates.copy()


def mixed(
    design: BaseDesign,
    formula: str,
    *,
    group: Column,
    group_weights: Column | None = None,
    scaling: Scaling = "size",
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
    sample, notes = LoadedRows.of(design), Notes()
    one_of("scaling", scaling, get_args(Scaling))
    labels = Categories.of(evaluate(sample.data, group, "group"))
    sample = sample.about_model(notes)
    problem = GlmModel.read(
        sample, formula, LINEAR, needed=[labels], besides=[group, group_weights]
    )
    rows, weights = problem.sample.loaded.weighted, sample.weights
    refuse_negative_weights(sample.design, rows)
    groups = Nesting(labels.codes.restricted(labels.codes.present(rows)), rows)
    members = _core.bucket(groups.codes, rows)
    sizes, totals = np.diff(members.starts), groups.totals(ONE, weights)
    if len(sizes) < 2 or sizes.max() < 2:
        raise SurveyError(
            f"{labels.series.name!r} must make two or more groups, and one with several rows."
        )
    examples = members.rows[members.starts[1:] - 1]
    _require_nested(sample, plain(labels.series), groups, examples)

    upper = totals / sizes
    if group_weights is not None:
        upper = _read_group_weights(sample, group_weights, groups, examples)
    squares = groups.totals(Measure("value", weights), weights)
    scales = {"size": sizes / totals, "effective": totals / squares, "none": 1 / upper}[scaling]
    combined = groups.in_each_row(upper * scales) * pl.Series(weights)
    start = problem.fit_weighted_rows(FitWeights(combined.to_numpy(), None))
    for caution in start.cautions():
        notes.warn(caution)
    require_room(
        [len(sizes), len(start.layout.labels), 16], "The groups' influence", "Use fewer terms."
    )
    fit = fit_random_intercept(start, Levels(groups, upper, totals * scales))
    estimates = fit.estimates

    # A group's influence is spread over its rows, so that any design can total it.
    shares = KernelMatrix.sum_of([(groups.indicators, fit.influence / totals[:, None])])
    scores = _core.term_scores(shares, rows, weights)
    moves: Floats | float = 0.0
    if sample.has_estimated_weights:
        slopes = _sensitivities(fit, weights, totals, squares, scaling, group_weights is None)
        scores = scores.with_sensitivity(_core.term_scores(slopes, rows, None))
        moves = adjustment_effects(sample, [scores.sensitivity()])
    replicates = sample.replicates and sample.replicates.as_factors().times(weights)
    linearisation = [scores], np.eye(len(estimates))
    uncertainty = uncertainty_of_totals(linearisation, start.domain, replicates, moves)
    names = [*start.layout.labels, f"var({labels.series.name})", "var(residual)"]
    unmeasured = np.full(len(names), start.domain.within_one_psu().item())
    psus, alone = start.psus_behind(start.solution.transform)
    unmeasured[:-2] |= alone
    if _replicates_split_groups(sample, members):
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
    return MixedFit(estimation, title, facts, notes)._with(
        _group_df=_variance_df(fit.influence[:, -2]),
        _layout=start.layout,
        _glance=Glance.of_rows(
            start.sample, start.degrees_of_freedom("design"), start.solution.rank + 2
        ),
    )


def _sensitivities(
    fit: RandomIntercept,
    weights: Floats,
    totals: Floats,
    squares: Floats,
    scaling: Scaling,
    is_mean_weight: bool,
) -> KernelMatrix:
    """The estimates' derivatives by the logarithm of each row's weight w, which moves its own
    scaled weight, its group's scale and perhaps its group's weight.

    By log w, the derivative of a group's log Σw is w/Σw, and that of its log Σw² is 2w²/Σw².
    """
    products, by_scale = fit.influence_by_row_weight()
    weighted = fit.levels.groups.indicators.times(weights)
    # The powers of Σw in the group's weight and in its scale.
    in_weight = 1 if is_mean_weight else 0
    in_scale = {"size": -1, "effective": 1, "none": -in_weight}[scaling]
    products.append((weighted, (in_scale * by_scale + in_weight * fit.influence) / totals[:, None]))
    if scaling == "effective":
        products.append((weighted.times(weights), -2 * by_scale / squares[:, None]))
    return KernelMatrix.sum_of(products)


def _variance_df(influence: Floats) -> float:
    """Satterthwaite's, for a sum of the groups' squared influence values, which are skewed."""
    squares = influence**2
    spread = ((squares - squares.mean()) ** 2).sum()
    return float(2 * squares.sum() ** 2 / spread) if spread > 0 else np.inf


def _replicates_split_groups(sample: LoadedRows, members: "_core.Buckets") -> bool:
    """Whether supplied replicates move two rows of one group, taken at random, independently."""
    if sample.replicates is None or sample.knows_psus:
        return False
    sizes, random = np.diff(members.starts), np.random.default_rng(0)
    chosen = np.flatnonzero(sizes > 1)
    chosen = chosen[:: math.ceil(len(chosen) / _MOST_PAIRS)]
    starts, sizes = members.starts[chosen], sizes[chosen]
    one = random.integers(sizes)
    another = (one + random.integers(1, sizes)) % sizes
    paired = members.rows[np.concatenate([starts + one, starts + another])]
    places = np.zeros(sample.data.height, np.uint32)
    places[paired] = np.arange(len(paired))
    codes = Codes(places, len(paired), paired)
    scores = _core.group_scores(codes, [ONE], None, np.sort(paired), sample.weights)
    first, second = np.split(sample.replicates.as_factors().totals([scores]) - 1, 2, axis=1)
    return bool(2 * (first * second).sum() < _LEAST_SHARED * (first**2 + second**2).sum())


def _among(rows: Rows, flags: pl.Series) -> Flags:
    return flags.fill_null(True).to_numpy()[indexer(rows)]


def _require_nested(
    sample: LoadedRows, labels: pl.Series, groups: Nesting, examples: Indices
) -> None:
    if (psus := sample.psu_codes) is not None:
        units = pl.Series(plain(psus.values))
        if (strays := _among(groups.rows, units != groups.in_each_row(units[examples]))).any():
            [name] = describe_rows(labels[row_numbers(groups.rows)[strays][:1]].to_frame())
            raise SurveyError(
                f"The group ({name}) spans several PSUs, and the errors need it inside one. "
                f"Declare psu={labels.name!r}, or the units that hold the groups."
            )


def _read_group_weights(
    sample: LoadedRows, column: Column, groups: Nesting, examples: Indices
) -> Floats:
    series = numeric(evaluate(sample.data, column, "group_weights"), "group_weights")
    values = series.cast(pl.Float64)

    def refuse(bad: pl.Series, problem: str) -> None:
        problem, remedy = f"(for group_weights) {problem}", "Give every row its group's weight."
        refuse_rows(series, _among(groups.rows, bad), groups.rows, problem, remedy)

    refuse((values <= 0) | ~values.is_finite(), "is not a positive number")
    by_group = values[examples]
    refuse((values / groups.in_each_row(by_group) - 1).abs() > _ROUNDING, "varies within a group")
    return by_group.to_numpy()
