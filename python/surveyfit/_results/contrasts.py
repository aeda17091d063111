"""Reading what `.contrast(...)` is given as a function of the estimates and its Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_numbers, number
from surveyfit._data.coding import label, labels
from surveyfit._data.overall import ALL
from surveyfit._design.variance import combine
from surveyfit._errors import SurveyError, counted, nearest
from surveyfit._memory import require_room
from surveyfit._types import Flags, Floats

# Steps are small beside the estimate, so they stay inside a logarithm's domain, and beside its
# error, over which the delta method already takes the function as linear.
_STEP = 1e-3
# Relative to the estimate. A smaller difference would keep under ten digits.
_LEAST_STEP = 1e-6
# A gradient with less than this share of its length outside the earlier ones' span repeats them.
# Numerical derivatives keep about ten digits.
_DEPENDENT = 1e-8

Single = Sequence[Any] | Mapping[Any, float] | Callable[[Floats], Any] | Floats
Given = Single | Mapping[str, Single]


@dataclass(frozen=True)
class Contrast:
    function: Callable[[Floats], Floats]
    jacobian: Floats
    is_linear: bool = False
    names: pl.Series | None = None

    @staticmethod
    def linear(matrix: Floats) -> "Contrast":
        return Contrast(partial(combine, matrix), matrix, is_linear=True)

    @staticmethod
    def stacked(parts: "Sequence[Contrast]") -> "Contrast":
        return Contrast(
            lambda values: np.concatenate([each.function(values) for each in parts]),
            np.vstack([each.jacobian for each in parts]),
            all(each.is_linear for each in parts),
        )

    def keys(self) -> list[pl.Series]:
        if self.names is not None:
            return [self.names]
        return (
            [pl.Series("contrast", np.arange(count))] if (count := len(self.jacobian)) > 1 else []
        )

    def only(self, rows: Flags) -> "Contrast":
        return Contrast(
            lambda values: self.function(values)[rows], self.jacobian[rows], self.is_linear
        )

    def independent(self) -> Flags:
        """The rows whose gradients do not depend on earlier ones."""
        sizes = np.abs(np.nan_to_num(self.jacobian)).max(axis=0)
        basis, kept = np.empty((0, len(sizes))), []
        for gradient in np.nan_to_num(self.jacobian) / np.where(sizes > 0, sizes, 1):
            rest = gradient - basis @ gradient @ basis
            length = np.linalg.norm(rest)
            kept.append(length > _DEPENDENT * np.linalg.norm(gradient))
            if kept[-1]:
                basis = np.vstack([basis, rest / length])
        # An undefined contrast stays, so that the test is null and says so.
        return np.array(kept) | np.isnan(self.jacobian).any(axis=1)

    def require_consistent(self, null: Floats, kept: Flags) -> None:
        """The contrasts that are dropped must ask for nothing that the others rule out."""
        if not kept.any():
            raise SurveyError("The contrasts depend on no estimate, so there is nothing to test.")
        if self.is_linear and not kept.all():
            implied = self.jacobian @ np.linalg.lstsq(self.jacobian[kept], null[kept])[0]
            if (wrong := np.abs(implied - null) > _DEPENDENT * np.abs(null).max()).any():
                row = int(wrong.argmax())
                raise SurveyError(
                    f"Contrast {row + 1} follows from earlier ones, whose nulls make it "
                    f"{implied[row]:.6g} and not {null[row]:.6g}. Drop it, or correct null."
                )


def read_contrast(given: Any, keys: pl.DataFrame, estimates: Floats, errors: Floats) -> Contrast:
    def is_one(value: Any) -> bool:
        return callable(value) or isinstance(value, Mapping | list | tuple | np.ndarray)

    read = partial(_read_one, keys=keys, estimates=estimates, errors=errors)
    if isinstance(given, Mapping) and given and all(map(is_one, given.values())):
        parts = [read(each) for each in given.values()]
        names = [
            label(name) if len(part.jacobian) == 1 else f"{label(name)}[{k}]"
            for name, part in zip(given, parts, strict=True)
            for k in range(len(part.jacobian))
        ]
        return replace(Contrast.stacked(parts), names=pl.Series("contrast", names))
    if isinstance(given, list | tuple) and any(isinstance(each, Mapping) for each in given):
        return Contrast.stacked([read(each) for each in given])
    return read(given)


def read_null(null: Any, count: int) -> Floats:
    values = [number("null", each, "a finite number") for each in as_numbers(null)]
    if len(values) not in (1, count):
        raise SurveyError(
            f"null has {len(values)} values for {counted(count, 'contrast')}. Give one number, or "
            "one for each."
        )
    return np.full(count, values)


def _read_one(given: Any, keys: pl.DataFrame, estimates: Floats, errors: Floats) -> Contrast:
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
    return Contrast.linear(matrix)


def _by_label(given: Mapping[Any, Any], keys: pl.DataFrame, count: int) -> Floats:
    """A row's label is its value in the table's label column, or a tuple if there are several."""
    names = list(zip(*map(labels, keys), strict=True))
    rows = {row: k for k, row in enumerate(names)}
    coefficients = np.zeros(count)
    for key, value in given.items():
        wanted = tuple(map(label, key if isinstance(key, tuple) else (key,)))
        if wanted not in rows:
            # The table has a null where the summary prints "All".
            wanted = tuple(ALL if each == label(None) else each for each in wanted)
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
