"""Dates, times and durations, which arithmetic counts in the unit that they are stored in."""

import polars as pl

_IN_A_DAY = {"day": 1, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def in_like_units(inputs: pl.DataFrame) -> pl.DataFrame:
    """Columns stored in different units all become days."""
    timed = [column for column in inputs if column.dtype.is_temporal()]
    moments = [column for column in timed if isinstance(column.dtype, pl.Date | pl.Datetime)]
    if len({_zone(column) is None for column in moments}) > 1:
        # What has no time zone can only be set against the local clock.
        timed = [each.dt.replace_time_zone(None) if _zone(each) else each for each in timed]
    if len(set(map(_unit, timed))) > 1:
        timed = [each.to_physical() / _IN_A_DAY[_unit(each)] for each in timed]
    return inputs.with_columns(timed) if timed else inputs


def stored_like(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """New data in the unit of the fit's."""
    both_moments = all(isinstance(each, pl.Date | pl.Datetime) for each in (column.dtype, dtype))
    if not both_moments and not (column.dtype == pl.Duration and dtype == pl.Duration):
        return column
    zone = getattr(dtype, "time_zone", None)
    if both_moments and (_zone(column) is None) != (zone is None):
        column = column.cast(pl.Datetime("us")) if column.dtype == pl.Date else column
        column = column.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    return column.cast(dtype)


def _zone(column: pl.Series) -> str | None:
    return getattr(column.dtype, "time_zone", None)


def _unit(column: pl.Series) -> str:
    return "day" if column.dtype == pl.Date else getattr(column.dtype, "time_unit", "ns")
