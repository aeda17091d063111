"""Designs declared by their replicate weights."""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list, as_numbers, number, one_of
from surveyfit._data.batches import MaybeLazy, as_stored, map_batches
from surveyfit._data.frames import as_frame, evaluate, expression_errors, numeric
from surveyfit._data.plans import collecting, share_pass, summing
from surveyfit._data.rows import refuse_rows, take
from surveyfit._data.scanned_frame import Frame, ScannedFrame
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import CENTERS, Center, Replicates, SuppliedColumns
from surveyfit._design.weights import false_zeros, read_weights, with_true_zeros
from surveyfit._errors import SurveyError, listing, nearest, warn
from surveyfit._types import Column, Flags, Floats

ReplicateMethod = Literal["brr", "jk1", "jk2", "jkn", "sdr", "bootstrap", "custom"]
REPLICATE_METHODS = get_args(ReplicateMethod)

# Enough to tell weights from factors, which differ by far more than such a sample's error.
_SAMPLED_ROWS = 256
# Replicates average about what their form implies. Beyond the first ratio they may have the other
# form, if its log ratio is several times smaller; beyond the second they are suspect in any case.
_MISFIT, _GROSS_MISFIT, _TIMES_NEARER = 1.5, 3, 3


class ReplicateDesign(BaseDesign):
    """A sample whose variances come from replicate weights.

    Args:
        data: A Polars DataFrame or LazyFrame, a pandas frame or an Arrow table.
        weights: The main weight.
        replicates: A list of columns, a Polars selector, or a prefix that matches the prefix
            plus digits, in numeric order. Negative replicate weights keep their sign.
        method: Sets the scale of R replicates: "brr" 1/(R(1-fay)²), "jk1" (R-1)/R, "jk2" 1,
            "sdr" 4/R, "bootstrap" 1/(R-1). "jkn" and "custom" need `scale`.
        fay: Fay's coefficient, for "brr".
        scale: What multiplies a replicate's squared deviation: one number, or one each.
        center: Measure deviations from the full-sample "estimate" or the replicates' "mean".
        factors: Whether the replicate columns multiply the main weight instead of replacing it.
        degrees_of_freedom: By default, replicates minus one.
    """

    __module__ = "surveyfit"

    def __init__(
        self,
        data: Any,
        *,
        weights: Column,
        replicates: Column | Sequence[Column],
        method: ReplicateMethod,
        fay: float = 0.0,
        scale: float | Sequence[float] | None = None,
        center: Center = "estimate",
        factors: bool = False,
        degrees_of_freedom: float | None = None,
    ) -> None:
        one_of("method", method, REPLICATE_METHODS)
        one_of("center", center, CENTERS)
        self._data = as_frame(data)
        main = read_weights(self._data, weights)
        columns = _replicate_columns(self._data, replicates, main.name)
        scales = _scales(method, len(columns), fay, scale)
        averages = collecting(_check_values, columns, main.values)
        weighted = map_batches(_has_any_weight, main.values, columns)
        count_weighted = summing(np.count_nonzero, weighted)
        share_pass(main.count, averages, count_weighted)
        count_main = main.count.result()
        samples = list(filter(None, averages.result()))
        _check_form(columns, samples[0].typical, samples[0].typical_main, bool(factors))
        if any(sample.has_false_zeros for sample in samples):
            columns = [map_batches(_with_true_zeros, column) for column in columns]
        base = SuppliedColumns(tuple(columns), bool(factors))
        self._replicates = Replicates(main.values, base, method_name(method, fay), scales, center)
        declared = [] if isinstance(replicates, str) else as_list(replicates)
        self._declare(main, degrees_of_freedom, [weights, *declared, *(c.name for c in columns)])
        # Usually no row has weight in replicates alone, and passes need not read them all.
        if not factors and count_weighted.result() > count_main:
            self._weighted = weighted
            self._rows = self._weighted_rows()


def _has_any_weight(main: Floats, columns: list[pl.Series]) -> Flags:
    weighted, weightless = main != 0, np.flatnonzero(main == 0).astype(np.uint32)
    for column in columns if len(weightless) else ():
        weighted[weightless] |= with_true_zeros(take(column, weightless)) != 0
    return weighted


def check_fay(fay: object, method: str) -> float:
    value = number("fay", fay, "at least 0 and below 1", lambda x: 0 <= x < 1)
    if value and method != "brr":
        raise SurveyError(f"fay={fay!r} applies only to 'brr', not to {method!r}. Leave it out.")
    return value


def method_name(method: str, fay: float) -> str:
    if fay:
        return f"Fay ({fay:g}) BRR"
    return method if method in ("jackknife", "bootstrap", "custom") else method.upper()


def _replicate_columns(
    frame: Frame, replicates: Any, main: str | None
) -> list[MaybeLazy[pl.Series]]:
    if isinstance(replicates, str):
        pattern = re.compile(re.escape(replicates) + "([0-9]{1,9})")
        matches = [pattern.fullmatch(name) for name in frame.columns if name != main]
        numbered = sorted((int(match[1]), match[0]) for match in matches if match)
        if not numbered:
            prefixes = {name.rstrip("0123456789") for name in frame.columns if name[-1:].isdigit()}
            hint = nearest(replicates, sorted(prefixes)) if prefixes else "List them by name."
            raise SurveyError(f"No column is named {replicates!r} plus digits (replicates). {hint}")
        _check_numbering(replicates, [index for index, _ in numbered])
        columns = [frame.get_column(name) for _, name in numbered]
    elif isinstance(replicates, pl.Expr):
        with expression_errors(frame, [replicates], "replicates"):
            chosen = frame.with_columns(replicates)
            typed = frame.empty if isinstance(frame, ScannedFrame) else frame
            selected = typed.lazy().select(replicates).collect_schema()
            columns = [chosen.get_column(name) for name in selected if name != main]
    else:
        entries = as_list(replicates)
        names = [entry for entry in entries if isinstance(entry, str)]
        if len(set(names)) < len(names):
            twice = listing({repr(name) for name in names if names.count(name) > 1})
            raise SurveyError(f"replicates lists {twice} more than once. List each column once.")
        columns = [evaluate(frame, entry, "replicates") for entry in entries]
    if len(columns) < 2:
        raise SurveyError(
            f"replicates={replicates!r} gives {len(columns)} columns; a variance needs at least 2."
        )
    return [as_stored(numeric(column, "replicates")) for column in columns]


def _check_numbering(prefix: str, indices: list[int]) -> None:
    if indices != list(range(indices[0], indices[0] + len(indices))) or indices[0] > 1:
        warn(
            f"The {len(indices)} replicate columns named {prefix!r} plus digits are numbered "
            f"{indices[0]} to {indices[-1]}, so some may be missing or stray. The scale depends "
            "on their count: check them, and list them by name if they are right."
        )


def _scales(method: ReplicateMethod, count: int, fay: object, scale: Any) -> Floats:
    implied = {
        "brr": 1 / (count * (1 - check_fay(fay, method)) ** 2),
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    if method in implied:
        if scale is not None:
            raise SurveyError(
                f"method={method!r} sets the scale to {implied[method]:.6g}. "
                "Leave scale out, or use method='custom'."
            )
        return np.full(count, implied[method])
    if scale is None:
        raise SurveyError(
            f"method={method!r} needs scale=: one number, or one per replicate. "
            "For a stratified jackknife it is (n-1)/n, where the replicate's stratum has n PSUs."
        )
    entries = as_numbers(scale)
    scales = [number("scale", each, "0 or more", lambda x: 0 <= x < math.inf) for each in entries]
    if len(scales) not in (1, count) or not any(scales):
        raise SurveyError(
            f"scale is [{listing(scales)}] for {count} replicates. "
            "Give one positive number, or one number per replicate."
        )
    return np.broadcast_to(scales, count).copy()


def _with_true_zeros(column: pl.Series) -> pl.Series:
    return pl.Series(column.name, with_true_zeros(take(column, len(column))))


class _Sampled(NamedTuple):
    """What a few rows show of the replicate weights."""

    typical: float
    typical_main: float
    has_false_zeros: bool
    """A method that drops rows drops each from some replicate, so a few rows are enough."""


def _check_values(columns: list[pl.Series], main: Floats) -> _Sampled | None:
    """None if no row has weight."""
    rows = len(main)
    found = _core.screen(rows, columns, [])
    if found.complete is not None or found.infinite is not None:
        for column in columns:
            bad = ~np.isfinite(take(column, rows))
            remedy = "Fill these in, or drop the rows from the data before declaring the design."
            refuse_rows(column, bad, rows, "(a replicate weight) is missing or infinite", remedy)
    weighted = np.flatnonzero(main) if main.min() == 0 else range(rows)
    sample = np.asarray(weighted[:: max(1, len(weighted) // _SAMPLED_ROWS)], np.uint32)
    if len(sample) == 0:
        return None
    ranges = [_core.column_range(column, sample) for column in columns]
    typical = sum(each.sum for each in ranges) / len(columns) / len(sample)
    has_false_zeros = bool(false_zeros(np.array([each.min for each in ranges])).any())
    return _Sampled(typical, float(main[sample].mean()), has_false_zeros)


def _check_form(
    columns: list[MaybeLazy[pl.Series]], typical: float, typical_main: float, factors: bool
) -> None:
    """Weights read as factors, or the reverse, would put totals' errors far out."""

    def distance(expected: float) -> float:
        return abs(math.log(typical / expected)) if typical > 0 else math.inf

    declared, other = (1.0, typical_main) if factors else (typical_main, 1.0)
    finding = (
        f"The replicate columns ({listing((c.name for c in columns), 2)}) average {typical:.4g} "
        f"and the main weight {typical_main:.4g}"
    )
    if (
        distance(declared) > math.log(_MISFIT)
        and distance(other) < distance(declared) / _TIMES_NEARER
    ):
        form = "full weights, not factors" if factors else "factors, not full weights"
        raise SurveyError(f"{finding}, so they are {form}. Pass factors={not factors}.")
    if distance(declared) > math.log(_GROSS_MISFIT):
        warn(f"{finding}, which does not fit factors={factors}. Check that they belong together.")
