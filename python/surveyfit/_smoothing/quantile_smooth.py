"""Weighted quantile regression on splines (Lumley and Scott, 2017, section 2).

A general linear programme is too slow on a million rows. So Newton's method minimises a rounded
check loss, which also gives the standard errors, and a small programme over the rows nearest
that curve then finds the exact minimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import probability, read_points, whole_number
from surveyfit._data.groups import By
from surveyfit._data.rows import in_all_rows, row_numbers, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.group_estimates import GroupEstimates, concatenate
from surveyfit._engine.models.families import LINEAR, GlmLike, Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.solver import solve
from surveyfit._engine.statistics.variables import read_quantiles
from surveyfit._errors import Notes
from surveyfit._formula.expansions import MOST_SPLINE_COLUMNS
from surveyfit._formula.layout import lay_out
from surveyfit._formula.parsing import parse_formula
from surveyfit._smoothing.binning import Scatter
from surveyfit._smoothing.curves import Curve, Curves, position_label
from surveyfit._smoothing.inputs import default_grid, read_curve
from surveyfit._types import Flags, Floats

_FEWEST_CANDIDATES = 1_000


@dataclass(frozen=True)
class CheckLoss(GlmLike):
    """Quantile regression's loss, with its corner rounded over residuals of about `width`."""

    share: float
    width: float
    name, family, link, kind = "glm", "quantile", "identity", "quantile regression"

    def response_at(self, working: Floats) -> Response:
        return LINEAR


def quantile_smooth(
    design: BaseDesign,
    formula: str,
    quantiles: float | Sequence[float],
    *,
    spline_df: int = 4,
    at: Sequence[float] | Floats | None = None,
    by: By = None,
) -> Curves:
    """Estimate quantiles of y as cubic splines in x.

    Args:
        design: The sample, or a domain of it.
        formula: "y ~ x".
        quantiles: Strictly between 0 and 1.
        spline_df: The columns of the spline, as in `bs(x, df=...)`; at least 3.
        at: Where to estimate. By default, 401 points over each group's data.
        by: Columns whose combinations are the groups.
    """
    shares = [probability("quantiles", share) for share in read_quantiles(quantiles).tolist()]
    spline = parse_formula(
        f"bs(x, df={whole_number('spline_df', spline_df, 3, MOST_SPLINE_COLUMNS)})", outcome=False
    )
    points, sample, notes = read_points(at), LoadedRows.of(design), Notes()
    x, y = read_curve(sample, formula, by)
    sample = sample.complete([x, y], by)
    [variable] = spline.predictors

    def estimate(group: LoadedRows) -> Curve:
        rows = group.rows
        grid = default_grid(Scatter(group, x)) if points is None else points
        layout = lay_out(spline, {variable: x}, rows, rows)
        terms, on_grid = (layout.bind({variable: values}) for values in (x, pl.Series(grid)))
        span = _core.column_range(x, rows)
        outside = (grid < span.min) | (grid > span.max)
        weights = FitWeights.of(group).main_only()
        start = GroupFit.of(group, layout, terms, Outcome(LINEAR, [y]), weights).loaded
        widths = _widths(start, take(sample.weights, rows))
        blocks = []
        for share in shares:
            model = _rounded_fit(start, [CheckLoss(share, width) for width in widths])
            labels = [pl.Series("quantile", [share] * len(grid)), position_label(x.name, grid)]
            blocks.append(_block(model, labels, on_grid, outside, share))
        curves = concatenate(blocks)
        # A sparse end widens the band, as it does a smooth's, and needs no warning.
        return Curve(replace(curves, effective_psus=None), None, curves.effective_psus)

    title = f"Quantile smooth of {y.name} on {x.name} (cubic spline, {spline_df} df)"
    return Curves(sample, sample.each(estimate, notes), title, y.name, notes)._with(
        _kind="Quantile smooth", _inherited_settings={"Spline": f"{spline_df} df"}
    )


def _widths(least_squares: LoadedFit, weights: Floats) -> list[float]:
    """Ever narrower roundings, down to half the residuals' spread times n^(-1/3)."""
    residuals = least_squares.row_values("response")
    widest = float(np.abs(residuals).mean()) or 1.0
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    size = weights.sum() ** 2 / (weights**2).sum()
    narrowest = (
        0.5 * max(min((upper - lower) / 1.34, 1.25 * widest), 1e-3 * widest) * size ** (-1 / 3)
    )
    stages = 1 + int(np.ceil(np.log(widest / narrowest) / np.log(5)))
    return np.geomspace(widest, narrowest, max(stages, 2)).tolist()


def _rounded_fit(start: LoadedFit, losses: list[CheckLoss]) -> LoadedFit:
    subject, weights = f"The curve of the {losses[0].share:g} quantile", FitWeights.of(start.sample)
    first, last = (replace(start.outcome, likelihood=loss) for loss in (losses[0], losses[-1]))
    solution = solve(
        subject, start.terms, first, start.rows, weights.values, weights.replicates, losses[1:]
    )
    return replace(start, solution=solution, outcome=last, weights=weights)


def _block(
    model: LoadedFit, labels: list[pl.Series], on_grid: KernelTerms, outside: Flags, share: float
) -> GroupEstimates:
    columns = KernelMatrix(on_grid).dense(len(outside))
    combinations = columns @ model.solution.transform
    block = model.combine(
        labels, combinations, undefined=outside | model.solution.breaks_aliasing(columns)
    )
    return block.moved_to(block.estimates + combinations @ _step_to_exact(model, share))


def _step_to_exact(model: LoadedFit, share: float) -> Floats:
    """From the rounded minimum to the exact one (after Portnoy and Koenker, 1997).

    Rows far from the curve keep their side, so they add only a constant to the dual programme.
    If any then changes side, more rows become candidates.
    """
    from scipy.optimize import linprog

    weights, rows = model.sample.weights, row_numbers(model.rows)
    matrix = model.matrix
    residuals, own = model.row_values("response"), take(weights, rows)
    sides, distances = np.where(residuals > 0, share, share - 1), np.abs(residuals)
    # A row of negative weight would make the programme non-convex, so it keeps its side.
    movable, unit, scale = own > 0, float(own.mean()), float(distances.mean()) or 1.0
    count = max(_FEWEST_CANDIDATES, int(2 * np.sqrt(len(rows) * model.solution.rank)))
    while True:
        near = movable & (distances <= np.quantile(distances, min(count / len(rows), 1)))
        fixed = in_all_rows(np.where(near, 0.0, own * sides) / unit, model.rows, len(weights))
        pull = matrix.totals(model.rows, fixed)
        bounds = np.outer(own[near] / unit, [share - 1, share])
        found = linprog(
            -residuals[near] / scale, A_eq=matrix.dense(rows[near]).T, b_eq=-pull, bounds=bounds
        )
        step = -found.eqlin.marginals * scale if found.success else np.zeros(len(pull))
        moved = residuals - matrix.combination(step, model.rows)
        crossed = movable & ~near & (moved * np.sign(residuals) < -1e-9 * scale)
        if count >= len(rows) or (found.success and not crossed.any()):
            return step
        count *= 3
