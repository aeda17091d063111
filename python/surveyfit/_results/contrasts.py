"""Reading what `.contrast(...)` is given as a function of the estimates and its Jacobian."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._data.coding import label, labels
from surveyfit._design.variance import combine
from surveyfit._errors import SurveyError, nearest
from surveyfit._memory import require_room
from surveyfit._types import Floats

# Steps are small beside the estimate, so they stay inside a logarithm's domain, and beside its
# error, over which the delta method already takes the function as linear.
_STEP = 1e-3
# Relative to the estimate. A smaller difference would keep under ten digits.
_LEAST_STEP = 1e-6


@dataclass(frozen=True)
class Contrast:
    function: Callable[[Floats], Floats]
    jacobian: Floats


def read_contrast(given: Any, keys: pl.DataFrame, estimates: Floats, errors: Floats) -> Contrast:
    if callable(given):
        return _smooth(given, estimates, errors)
    if isinstance(given, Mapping):
        matrix = _by_label(given, keys, len(estimates))[None, :]
    else:
        try:
            matrix = np.array(given, np.float64, ndmin=2)
        except (TypeError, ValueError):
            matrix = np.empty((0, 0))
        if matrix.ndim != 2 or matrix.shape[1] != len(estimates) or not np.isfinite(matrix).all():
            raise SurveyError(
                f"A contrast of this result needs {len(estimates)} finite coefficients, one for "
                f"each row of its table, or a mapping or a function; got {given!r:.80}."
            )
    if not (matrix.size and matrix.any(axis=1).all()):
        raise SurveyError("The contrast's coefficients are all zero. Give some row a coefficient.")

    return Contrast(partial(combine, matrix), matrix)


def _by_label(given: Mapping[Any, Any], keys: pl.DataFrame, count: int) -> Floats:
    """A row's label is its value in the table's label column, or a tuple if there are several."""
    names = list(zip(*map(labels, keys), strict=True))
    rows = {row: k for k, row in enumerate(names)}
    coefficients = np.zeros(count)
    for key, value in given.items():
        wanted = tuple(map(label, key if isinstance(key, tuple) else (key,)))
        if wanted not in rows:
            hint = nearest(", ".join(wanted), [", ".join(row) for row in rows])
            raise SurveyError(f"No row is labelled {key!r} in the columns {keys.columns}. {hint}")
        if len(rows) < len(names) and names.count(wanted) > 1:
            raise SurveyError(f"Several rows are labelled {key!r}. Give coefficients in row order.")
        coefficients[rows[wanted]] += number(f"The coefficient of {key!r}", value, "a number")
    return coefficients


def _smooth(given: Callable[[Floats], Any], estimates: Floats, errors: Floats) -> Contrast:
    def function(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            result = np.asarray(given(values.copy()), np.float64).reshape(-1)
        return np.where(np.isfinite(result), result, np.nan)

    def slope(position: int, step: float) -> Floats:
        up, down = estimates.copy(), estimates.copy()
        up[position] += step
        down[position] -= step
        return (function(up) - function(down)) / float(up[position] - down[position])

    sizes, spreads = np.abs(estimates), np.nan_to_num(errors)
    steps = np.maximum(
        _STEP * np.minimum(sizes, spreads), _LEAST_STEP * np.maximum(sizes, spreads / 100)
    )
    shape = len(function(estimates)), len(estimates)
    require_room([*shape, 3], f"The derivatives of {shape[0]:,} contrasts")
    jacobian = np.zeros(shape)
    for position in np.flatnonzero(~np.isnan(estimates)).tolist():
        step = steps[position] or _LEAST_STEP
        # Richardson's extrapolation cancels the error in the square of the step.
        jacobian[:, position] = (4 * slope(position, step / 2) - slope(position, step)) / 3
    return Contrast(function, jacobian)
