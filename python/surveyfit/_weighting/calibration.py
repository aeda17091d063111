"""Post-stratification, raking, and linear and logit calibration."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from surveyfit import _core
from surveyfit._arguments import as_numbers, number, one_of
from surveyfit._data.batches import in_memory
from surveyfit._data.rows import in_all_rows
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.derived import AnyDesign, with_step
from surveyfit._design.replicates import Adjustment, Ratio, Replicates
from surveyfit._design.steps import Correction, WeightingStep
from surveyfit._engine.models.solution import generalised_inverse
from surveyfit._errors import SurveyError, counted, listing, warn
from surveyfit._types import Floats, Rows
from surveyfit._weighting.margins import TOLERANCE, Margin, read_margins

CalibrationMethod = Literal["linear", "raking", "logit"]
Linearization = Literal["design", "exact"]

# A total under this share of the largest, as of a centred variable, is judged against that share.
_NEAR_ZERO = 1e-6


@in_memory
def calibrate(
    design: AnyDesign,
    totals: Mapping[Any, Any] | list[Any],
    *,
    method: CalibrationMethod = "linear",
    bounds: tuple[float, float] | None = None,
    linearization: Linearization = "design",
) -> AnyDesign:
    """Adjust the weights to reproduce known totals. Later analyses get the calibrated variance.

    Args:
        design: The sample. For a domain, the totals are the domain's.
        totals: Maps a factor to `{level: count}`, a tuple of factors to `{(level, level): count}`,
            or a numeric column to its total. One factor alone is post-stratification. A list of
            such keys declares weights that arrive already calibrated on them; in a list, a
            one-column tuple marks numeric codes as a factor.
        method: "linear" (GREG), "raking", or "logit", which needs bounds.
        bounds: The least and greatest ratio of new to old weight.
        linearization: Variances use residuals from a regression on those variables, under the
            "design" weights as in R, or under the calibrated weights' derivative, which is
            "exact". They differ where raking or bounds move the weights far.

    Example:
        >>> data = sf.datasets.nhanes()
        >>> design = sf.Design(data, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> raked = sf.calibrate(design, {"RIAGENDR": {1: 140e6, 2: 145e6}}, method="raking")
        >>> round(raked.weights().sum())
        285000000
    """
    sample = LoadedRows.of(design)
    is_exact = one_of("linearization", linearization, get_args(Linearization)) == "exact"
    ratio = read_ratio(method, bounds)
    sample.require_some("the design")
    weights, step = calibrate_to(sample, read_margins(sample, totals), ratio, is_exact)
    return with_step(design, weights, step)


def calibrate_to(
    sample: LoadedRows, margins: list[Margin], ratio: Ratio, is_exact: bool = False
) -> tuple[Floats, WeightingStep]:
    """The new weights, and the step that makes them."""
    rows, before = sample.rows, sample.weights
    terms = KernelTerms.side_by_side([margin.column for margin in margins])
    current = KernelMatrix(terms).totals(rows, before)
    sizes = np.cumsum([len(term.coefficients) for term in terms.terms])[:-1]
    pairs = zip(margins, np.split(current, sizes), strict=True)
    targets = np.concatenate([now if m.totals is None else m.totals for m, now in pairs])
    _check_bounds(margins, current, targets, ratio)

    solve = partial(_solve, terms, targets, ratio, rows, before)
    found = solve(None)
    after = before * in_all_rows(found.ratios, rows, len(before), 1.0)
    _check_totals(margins, KernelMatrix(terms).totals(rows, after), targets, current, ratio)
    if negative := int((after < 0).sum()):
        warn(
            f"Calibration left {counted(negative, 'negative weight')}, down to {after.min():.4g}. "
            "They keep their sign. To avoid them, use method='raking' or bounds=."
        )

    matrix, slopes, inverse = KernelMatrix(terms, found.basis), np.ones(1), found.inverse
    if is_exact:
        slopes = _slopes(ratio, found.ratios)
        weighted = _core.term_scores(matrix, rows, before * in_all_rows(slopes, rows, len(before)))
        gram = _core.row_products(weighted, [_core.term_scores(matrix, rows, None)])
        inverse = generalised_inverse(gram)
    loading = slopes / np.where(found.ratios == 0, np.inf, found.ratios)
    correction = Correction(matrix, rows, after, in_all_rows(loading, rows, len(before)), inverse)
    description = f"calibrated to {listing(margin.name for margin in margins)} ({ratio.kind})"
    replay = partial(_replay, solve, matrix, ratio)
    return after, WeightingStep(description, before, correction, replay)


def _slopes(ratio: Ratio, ratios: Floats) -> Floats:
    """The derivative F'(u) of each ratio F(u), from its value. It is zero at a bound."""
    low, high = ratio.low, ratio.high
    if ratio.kind == "logit":
        return (ratios - low) * (high - ratios) / ((1 - low) * (high - 1))
    return np.where((low < ratios) & (ratios < high), ratios if ratio.kind == "raking" else 1, 0.0)


def read_ratio(method: CalibrationMethod, bounds: Any) -> Ratio:
    one_of("method", method, get_args(CalibrationMethod))
    if bounds is None and method != "logit":
        return Ratio(method)
    if len(as_numbers(bounds)) != 2:
        raise SurveyError(
            f"bounds={bounds!r} will not do for {method!r}. Give two, as in (0.5, 2)."
        )
    finite = method == "logit"
    low = number(
        "bounds[0]", bounds[0], "a number below 1", lambda x: x < 1 and not (finite and np.isinf(x))
    )
    high = number(
        "bounds[1]", bounds[1], "a number above 1", lambda x: x > 1 and not (finite and np.isinf(x))
    )
    return Ratio(method, low, high)


def _solve(
    terms: KernelTerms,
    targets: Floats,
    ratio: Ratio,
    rows: Rows,
    weights: Floats,
    replicates: Replicates | None,
) -> "_core.Calibrated":
    try:
        return _core.calibrate(terms, targets, ratio, rows, weights, replicates)
    except _core.KernelError as error:
        raise SurveyError(f"Calibration failed: {error.args[1]}. Rescale the variables.") from None


def _replay(
    solve: "partial[_core.Calibrated]", matrix: KernelMatrix, ratio: Ratio, replicates: Replicates
) -> Replicates:
    found = solve(replicates)
    if found.by_replicate is None:
        raise SurveyError(
            "The totals are on the very edge of what the bounds allow, so the replicates cannot "
            "be calibrated. Widen the bounds."
        )
    return replicates.then(Adjustment(matrix, ratio, found.by_replicate))


def _names(margins: list[Margin]) -> list[str]:
    return [name for margin in margins for name in margin.names()]


def _check_bounds(margins: list[Margin], current: Floats, targets: Floats, ratio: Ratio) -> None:
    is_count = np.concatenate(
        [[False] if m.cells is None else [True] * m.cells.height for m in margins]
    )
    reachable = np.clip(
        targets, *np.outer([ratio.low, ratio.high], np.where(current > 0, current, 1))
    )
    beyond = np.flatnonzero(is_count & (current > 0) & (reachable != targets))
    if len(beyond):
        k = beyond[0]
        raise SurveyError(
            f"The bounds ({ratio.low:g}, {ratio.high:g}) cannot reach {_names(margins)[k]}: its "
            f"weights sum to {current[k]:,.8g}, and the total {targets[k]:,.8g} needs a ratio of "
            f"{targets[k] / current[k]:.4g}, leaving a gap of {targets[k] - reachable[k]:,.6g}. "
            "Widen the bounds, or merge levels."
        )


def _check_totals(
    margins: list[Margin], reached: Floats, targets: Floats, current: Floats, ratio: Ratio
) -> None:
    scales = np.maximum(np.abs(targets), np.abs(current))
    scales = np.maximum(scales, _NEAR_ZERO * scales.max(initial=np.finfo(float).tiny))
    gaps = np.nan_to_num(np.abs(reached - targets) / scales, nan=np.inf)
    if gaps.max() > TOLERANCE:
        names = _names(margins)
        worst = [k for k in np.argsort(-gaps)[:3] if gaps[k] > TOLERANCE]
        shown = "; ".join(
            f"{names[k]} reaches {reached[k]:,.10g} of {targets[k]:,.10g}, "
            f"a gap of {targets[k] - reached[k]:,.6g}"
            for k in worst
        )
        within, widen = "", ""
        if np.isfinite([ratio.low, ratio.high]).any():
            within = f" within the bounds ({ratio.low:g}, {ratio.high:g})"
            widen = "widen the bounds, "
        raise SurveyError(
            f"No weights{within} reproduce all the totals: {shown}. Check that the totals are "
            f"consistent, {widen}or merge sparse levels."
        )
