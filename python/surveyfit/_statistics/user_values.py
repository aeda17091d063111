"""What goes into a user's function, and checks on what comes out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.frames import evaluate, numeric
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Column, Floats


def read_columns(sample: LoadedRows, columns: Column | Sequence[Column]) -> list[pl.Series]:
    found = [evaluate(sample.data, column, "columns") for column in as_list(columns)]
    if not found:
        raise SurveyError("columns is empty. Name those that the function reads.")
    if repeated := [name for name, n in Counter(each.name for each in found).items() if n > 1]:
        raise SurveyError(f"columns has {listing(map(repr, repeated))} twice. Use .alias().")
    return [numeric(each, "columns") if each.dtype.is_numeric() else each for each in found]


def require_function(argument: str, function: object) -> None:
    if not callable(function):
        raise SurveyError(f"{argument}={function!r} must be a function.")


def as_floats(returned: Any, argument: str) -> Floats:
    try:
        array = np.asarray(returned.to_numpy() if isinstance(returned, pl.DataFrame) else returned)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise SurveyError(
            f"{argument} returned {returned!r:.80}. It must return an array of real numbers."
        )
    return array.astype(np.float64)


def by_row_and_estimate(returned: Any, argument: str, rows: int, names: Sequence[Any]) -> Floats:
    """From an array or frame with a column for each name, or a mapping from the names."""
    if isinstance(returned, pl.DataFrame) and set(returned.columns) == set(names):
        returned = returned.to_dict()
    if isinstance(returned, Mapping) and set(returned) == set(names):
        array = as_floats([np.asarray(returned[name]) for name in names], argument).T
    else:
        array = as_floats(returned, argument)
    if array.shape == (rows,):
        array = array[:, None]
    if array.shape != (rows, len(names)):
        raise SurveyError(
            f"{argument} returned the shape {array.shape}. It must be ({rows}, {len(names)}): a "
            "row for each row of the data, and a column for each estimate."
        )
    return array
