"""Plausible values, as one design for each draw."""

from collections.abc import Sequence
from typing import TypeVar

import polars as pl

from surveyfit._data.frames import require_columns
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._errors import SurveyError, listing

AnyDesign = TypeVar("AnyDesign", bound=BaseDesign)


def plausible(design: AnyDesign, /, **draws: Sequence[str]) -> list[AnyDesign]:
    """A design for each plausible value, in which each keyword is a column. Pool their results.

    Args:
        design: The sample, or a domain of it.
        draws: For each new column, the columns of its plausible values. Several are paired in
            order, as they were drawn together.

    Example:
        >>> data = pl.DataFrame({"PV1": [480, 510, 530, 455], "PV2": [495, 500, 545, 450]})
        >>> designs = sf.plausible(sf.Design(data), math=["PV1", "PV2"])
        >>> pooled = sf.pool(sf.mean(each, "math") for each in designs)
    """
    data = AnalysisRows.of(design).data
    if not draws:
        raise SurveyError('Name the plausible values, as in math=["PV1MATH", "PV2MATH"].')
    for name, columns in draws.items():
        is_list = isinstance(columns, list | tuple) and all(isinstance(c, str) for c in columns)
        if not is_list or len(columns) < 2:
            raise SurveyError(
                f"{name}={columns!r:.80} must list two or more columns, one for each draw."
            )
        require_columns(data, columns, name)
        if repeated := [each for each in columns if columns.count(each) > 1]:
            raise SurveyError(f"{name} lists {repeated[0]!r} twice. Give each draw once.")
    if len(set(map(len, draws.values()))) > 1:
        counts = listing(f"{name} has {len(columns)}" for name, columns in draws.items())
        raise SurveyError(f"The numbers of draws differ: {counts}. Give as many of each.")
    return [
        design.with_columns([pl.col(old).alias(new) for new, old in zip(draws, each, strict=True)])
        for each in zip(*draws.values(), strict=True)
    ]
