"""Reading the variables of a descriptive analysis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, as_numbers, number
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import MISSING, Categories, Codes
from surveyfit._data.frames import evaluate_described, numeric, output_name
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._errors import SurveyError
from surveyfit._types import Column, Floats, Indices

Variables = Column | Sequence[Column]

MOST_LEVELS = 1_000


def read_variables(sample: AnalysisRows, y: Variables) -> list[MaybeLazy[pl.Series]]:
    """Named for what they compute."""
    if not as_list(y):
        raise SurveyError(f"y={y!r} names no variable. Give a column or a list of them.")
    return [evaluate_described(sample.data, column, "the variable") for column in as_list(y)]


@overload
def read_numbers(sample: LoadedRows, y: Variables) -> Sequence[pl.Series]: ...
@overload
def read_numbers(sample: AnalysisRows, y: Variables) -> Sequence[MaybeLazy[pl.Series]]: ...
def read_numbers(sample: AnalysisRows, y: Variables) -> Sequence[MaybeLazy[pl.Series]]:
    return [numeric(column, "the variable") for column in read_variables(sample, y)]


def as_labelled(
    y: Variables, columns: Sequence[MaybeLazy[pl.Series]]
) -> list[MaybeLazy[pl.Series]]:
    """Under the names that Polars gives them, which a table uses."""
    names = map(output_name, as_list(y), columns)
    pairs = zip(columns, names, strict=True)
    return [column if column.name == name else column.alias(name) for column, name in pairs]


def variable_labels(
    y: Variables, columns: Sequence[MaybeLazy[pl.Series]], widths: Sequence[int] | int = 1
) -> list[pl.Series]:
    """The column `variable`, if y is a list."""
    names = np.repeat([column.name for column in as_labelled(y, columns)], widths).tolist()
    return [pl.Series("variable", names, pl.String)] if isinstance(y, list | tuple) else []


def read_quantiles(quantiles: object) -> Floats:
    wanted = [
        number("quantiles", q, "from 0 to 1", lambda q: 0 <= q <= 1) for q in as_numbers(quantiles)
    ]
    if not wanted:
        raise SurveyError("quantiles is empty. Give one or more, such as [0.25, 0.5, 0.75].")
    return np.array(wanted)


def all_levels(factor: Categories) -> tuple[Codes, pl.Series]:
    """Codes and their levels, with those that the type declares but no row has."""
    column, codes = factor.series, factor.codes
    levels = codes.labels_in(column)
    if isinstance(column.dtype, pl.Enum | pl.Boolean):
        every = column.dtype.categories if isinstance(column.dtype, pl.Enum) else [False, True]
        if len(every) > codes.count:
            levels = pl.Series(every, dtype=column.dtype)
            codes = replace(codes, values=map_batches(_declared_codes, column), count=len(levels))
    if not 0 < codes.count <= MOST_LEVELS:
        raise SurveyError(
            f"Column {column.name!r} has {codes.count:,} levels, and a table takes 1 to "
            f"{MOST_LEVELS:,}. If it is a measurement, bin it or estimate its mean."
        )
    return codes, levels


def _declared_codes(column: pl.Series) -> Indices:
    return column.to_physical().cast(pl.UInt32).fill_null(MISSING).to_numpy()
