"""Times that differ only by rounding, such as 0.1 + 0.2 and 0.3, are the same time."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy
from surveyfit._types import Floats

# Two steps of a Float32. A Float64 gets room for cancellation, as in 2020.3 - 2020.2.
_SINGLE, _DOUBLE = 2.0**-22, 1e-11
# Whole numbers, such as seconds since 1970, are exact however large.
_MOST_SLACK = 0.25


def precision(columns: Sequence[MaybeLazy[pl.Series]]) -> float:
    return _SINGLE if any(column.dtype == pl.Float32 for column in columns) else _DOUBLE


def slack(times: Floats, share: float) -> Floats:
    """How far rounding to that precision may have moved each time."""
    return np.minimum(share * np.abs(times), _MOST_SLACK)


def with_exact_ties(columns: Sequence[pl.Series]) -> Sequence[pl.Series]:
    """Each run of nearly equal times becomes its earliest, across all the columns."""
    if not any(column.dtype.is_float() for column in columns):
        return columns
    times = np.concatenate([column.cast(pl.Float64).to_numpy() for column in columns])
    times.sort()
    times = times[slice(*np.searchsorted(times, [0, np.inf]))]
    share, lower, upper = precision(columns), times[:-1], times[1:]
    near = np.flatnonzero((lower != upper) & (lower >= upper * (1 - share)))
    near = near[upper[near] - lower[near] <= _MOST_SLACK]
    if len(near) == 0:
        return columns
    earlier, later = lower[near], upper[near]
    starts = np.append(True, earlier[1:] != later[:-1])
    run = np.cumsum(starts) - 1
    first, last = earlier[starts][run], later[np.append(starts[1:], True)][run]
    # A longer run is a crowd of distinct times, which must not collapse.
    tied = last - first <= 2 * slack(last, share)
    old, new = pl.Series(later[tied]), pl.Series(first[tied])
    return [column.cast(pl.Float64).replace(old, new) for column in columns]
