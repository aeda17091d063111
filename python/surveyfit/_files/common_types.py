"""One type for a column that files store differently, such that equal values stay equal."""

import graphlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import polars as pl

from surveyfit._errors import SurveyError, warn


@dataclass(frozen=True)
class Clash:
    name: str
    origins: dict[pl.DataType, str]
    """A file with each type."""
    labels: Callable[[], Iterator[pl.Series]]
    """The distinct values of the files in which it is text."""

    def __str__(self) -> str:
        known = {dtype: file for dtype, file in self.origins.items() if dtype != pl.Null}
        kinds = " and ".join(f"{dtype.base_type()} in {file}" for dtype, file in known.items())
        return f"Column {self.name!r} is {kinds}"


def common_type(clash: Clash) -> tuple[pl.DataType, int]:
    """With the width to which zeros must pad whole numbers that become text."""
    dtypes = [each for each in clash.origins if each != pl.Null] or [pl.Float64()]
    if len(dtypes) == 1:
        return dtypes[0], 0
    others = [each for each in dtypes if each not in (pl.String, pl.Categorical, pl.Enum)]
    if not others:
        return _common_levels(clash, dtypes), 0
    zones = {getattr(each, "time_zone", None) for each in dtypes}
    if (
        all(each.is_numeric() or each == pl.Boolean for each in dtypes)
        or all(each == pl.Duration for each in dtypes)
        or (all(each in (pl.Date, pl.Datetime) for each in dtypes) and len(zones) == 1)
    ):
        return supertype(dtypes), 0
    if any(each.is_float() or each.is_nested() for each in dtypes):
        raise SurveyError(f"{clash}. Make them agree, or leave it out of columns=.")
    width = _width_of_codes(clash) if all(each.is_integer() for each in others) else None
    if width is None:
        warn(
            f"{clash}, so it is read as text, and one value may be spelled in two ways. "
            "Make the files agree, or check its levels."
        )
    return pl.String(), width or 0


def converted(column: pl.Expr, own: pl.DataType, common: pl.DataType, width: int) -> pl.Expr:
    if own.is_integer() and common == pl.String:
        return column.cast(pl.String).str.zfill(width)
    # A plain cast would make 0.1 in single precision 0.10000000149.
    goes_by_text = own == pl.Float32 or common == pl.Enum
    return (column.cast(pl.String) if goes_by_text else column).cast(common)


def supertype(dtypes: Iterable[pl.DataType]) -> pl.DataType:
    return _supertype(tuple(dict.fromkeys(dtypes)))


@lru_cache
def _supertype(dtypes: tuple[pl.DataType, ...]) -> pl.DataType:
    empty = [pl.DataFrame(schema={"x": each}) for each in dtypes]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]


def stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Polars' own relaxed stacking would take some names for patterns."""
    dtypes = [supertype(each) for each in zip(*(frame.dtypes for frame in frames), strict=True)]
    return pl.concat(
        frame if frame.dtypes == dtypes else pl.DataFrame([*map(pl.Series.cast, frame, dtypes)])
        for frame in frames
    )


def _width_of_codes(clash: Clash) -> int | None:
    """The width to which zeros pad the files' codes, or 0; None if numbers cannot be matched."""
    widths: set[int] = set()
    padded: set[int] = set()
    for labels in clash.labels():
        if not labels.str.contains("^-?[0-9]+$").all():
            return None
        widths.update(labels.str.len_bytes().unique())
        padded.update(labels.filter(labels.str.contains("^0[0-9]")).str.len_bytes().unique())
    if not padded:
        return 0
    return min(widths) if padded == {min(widths)} else None


def _common_levels(clash: Clash, dtypes: list[pl.DataType]) -> pl.DataType:
    """An order of all the levels that agrees with each file's, if there is one."""
    orders = [each.categories.to_list() for each in dtypes if isinstance(each, pl.Enum)]
    if not orders:
        return pl.String()
    sorter = graphlib.TopologicalSorter[str]({level: () for order in orders for level in order})
    for earlier, later in (pair for order in orders for pair in pairwise(order)):
        sorter.add(later, earlier)
    with suppress(graphlib.CycleError):
        levels = list(sorter.static_order())
        if len(orders) == len(dtypes) or all(each.is_in(levels).all() for each in clash.labels()):
            return pl.Enum(levels)
    warn(
        f"The files do not order the levels of {clash.name!r} alike, so they are sorted as text. "
        "Cast it to an Enum to set their order."
    )
    return pl.String()
