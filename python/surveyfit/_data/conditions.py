"""The condition of a domain, in each form that users give one."""

import sys
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.descriptions import describe
from surveyfit._data.foreign import index_mark
from surveyfit._data.frames import evaluate
from surveyfit._data.scanned_frame import Frame, ScannedFrame
from surveyfit._errors import SurveyError

# A note under a table has more room than a title.
_MOST_CHARACTERS = 400


def read_condition(
    frame: Frame, condition: Any, own_index: int | None
) -> tuple[MaybeLazy[pl.Series], str]:
    """Its value in each row, and its words. `own_index` marks the data's pandas index."""
    if not isinstance(condition, str | pl.Expr):
        return _on_rows(frame, _as_mask(condition, frame.height, own_index)), "selected rows"
    column = condition
    if isinstance(condition, str) and condition not in frame.columns:
        from surveyfit._data.sql.expression import Sql

        column = Sql.of(condition).on(frame, "filter", is_filter=True)
    flags = evaluate(frame, column, "filter")
    if flags.dtype != pl.Boolean:
        raise SurveyError(
            f"The filter on {flags.name!r} gives {flags.dtype} values. "
            "Use a condition, such as pl.col('age') >= 20."
        )
    if isinstance(condition, str):
        return flags, condition
    return flags, describe(condition, _MOST_CHARACTERS) or flags.name


def _as_mask(given: Any, height: int, own_index: int | None) -> pl.Series:
    pandas = sys.modules.get("pandas")
    is_pandas = pandas is not None and isinstance(given, pandas.Series)
    if not (is_pandas or isinstance(given, np.ndarray | pl.Series)):
        raise SurveyError(
            "For filter, give a condition as text, a column name or a Polars expression, or a "
            f"Boolean mask, not a {type(given).__name__}."
        )
    if given.shape != (height,):
        raise SurveyError(
            f"The filter's mask has shape {given.shape}, and the data has {height:,} rows. Give "
            "a value for every row of design.data, including those outside the domain."
        )
    if not str(given.dtype).lower().startswith("bool"):
        raise SurveyError(
            f"The filter's mask holds {given.dtype} values. It must be Boolean, as in age >= 20."
        )
    if is_pandas:
        # pandas would align it by its index, so taking it in order could pick other rows.
        if index_mark(given.index) != own_index:
            raise SurveyError(
                "The filter's mask has another index than the design's data. Make it from the "
                "same frame, or pass mask.to_numpy() if its rows are in the same order."
            )
        given = given.to_numpy(dtype=bool, na_value=False)
    # A scan reads the mask later, by when its owner may have changed it.
    return given if isinstance(given, pl.Series) else pl.Series(np.ma.filled(given, False).copy())


def _on_rows(frame: Frame, mask: pl.Series) -> MaybeLazy[pl.Series]:
    if isinstance(frame, ScannedFrame):
        return map_batches(mask.slice, frame.source.start(), frame.source.all_rows())
    return mask
