"""Control totals, matched to the data by variable and level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._data.coding import describe_rows, encode, labels, nest
from surveyfit._data.frames import evaluate, is_categorical, numeric
from surveyfit._data.labels import counts_by_level
from surveyfit._data.rows import require_known
from surveyfit._data.terms import MOST_COEFFICIENTS, KernelFactor, indicators
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Floats, Rows

# Calibrated weights reproduce the totals this closely.
TOLERANCE = 1e-8
# Margins must agree more closely still, or their gap alone could use up the tolerance.
_AGREEMENT = TOLERANCE / 10


@dataclass(frozen=True)
class Margin:
    name: str
    column: pl.Series | KernelFactor
    cells: pl.DataFrame | None
    """The levels of each total; None for a numeric variable."""
    totals: Floats | None
    """None to keep what the weights give now."""

    def names(self) -> list[str]:
        return [f"the total of {self.name}"] if self.cells is None else describe_rows(self.cells)


def read_margins(sample: LoadedRows, totals: Any) -> list[Margin]:
    given = list(totals.items()) if isinstance(totals, Mapping) else []
    if isinstance(totals, list):
        given = [(tuple(key) if isinstance(key, list) else key, None) for key in totals]
    if not given:
        raise SurveyError(
            "totals must map variables to their totals, as in "
            "{'sex': {'F': 5100, 'M': 4900}, 'income': 4.2e8}."
        )
    margins = [_margin(sample, key, value) for key, value in given]
    count = sum(1 if margin.cells is None else margin.cells.height for margin in margins)
    if count > MOST_COEFFICIENTS:
        raise SurveyError(
            f"There are {count:,} totals; the limit is {MOST_COEFFICIENTS:,}. Merge cells."
        )
    for first, second in combinations(margins, 2):
        _check_agreement(first, second)
    return margins


def cells_of(
    columns: Sequence[pl.Series], rows: Rows, role: str
) -> tuple[KernelFactor, pl.DataFrame]:
    """The combinations of the columns in `rows`, where none may be missing."""
    codes = [encode(column) for column in columns]
    for column, each in zip(columns, codes, strict=True):
        require_known(column, rows, role, each)
    nested = nest(codes)
    present = nested.present(rows)
    return indicators(nested, present), pl.DataFrame(columns)[nested.examples[present]]


def _margin(sample: LoadedRows, key: Any, value: Any) -> Margin:
    keys = list(key) if isinstance(key, tuple) else [key]
    columns = [evaluate(sample.data, each, "calibration") for each in keys]
    name = " by ".join(column.name for column in columns)
    if not keys or len({column.name for column in columns}) < len(keys):
        raise SurveyError(f"The margin {key!r} must name one or more different columns.")
    has_levels = isinstance(key, tuple) or (is_categorical(columns[0]) and value is None)
    if not (has_levels or isinstance(value, Mapping)):
        if is_categorical(columns[0]) and columns[0].dtype != pl.Boolean:
            raise SurveyError(f"{name!r} is a factor, so give its totals as {{level: count}}.")
        column = numeric(columns[0], "calibration")
        require_known(column, sample.rows, "calibration")
        total = (
            None if value is None else np.array([number(f"totals[{name!r}]", value, "a number")])
        )
        return Margin(name, column, None, total)
    if value is not None and not isinstance(value, Mapping):
        raise SurveyError(f"Give the totals of {key!r} by cell, as {{(level, level): count}}.")
    factor, cells = cells_of(columns, sample.rows, "calibration")
    return Margin(name, factor, cells, None if value is None else _match(name, cells, value))


def _match(name: str, cells: pl.DataFrame, given: Mapping[Any, Any]) -> Floats:
    counts = counts_by_level(given, f"totals[{name!r}]", f"The totals of {name} give")
    sampled = dict.fromkeys(zip(*map(labels, cells), strict=True))
    problems = []
    if lacking := [", ".join(cell) for cell in sampled if not counts.get(cell)]:
        problems.append(f"in the sample but with no positive total: {listing(map(repr, lacking))}")
    if unsampled := [
        f"{', '.join(c)!r} ({n:,.10g})" for c, n in counts.items() if n and c not in sampled
    ]:
        problems.append(f"with a total but not in the sample: {listing(unsampled)}")
    if problems:
        raise SurveyError(
            f"The levels of {name} do not match. Levels {'; levels '.join(problems)}. "
            "Correct the spelling, or merge them with other levels on both sides."
        )
    return np.array([counts[cell] for cell in sampled])


def _check_agreement(first: Margin, second: Margin) -> None:
    """Two tables of counts must give the same totals for the variables that they share."""
    if first.cells is None or second.cells is None or first.totals is None or second.totals is None:
        return
    shared = [name for name in first.cells.columns if name in second.cells.columns]
    sums = []
    for cells, totals in ((first.cells, first.totals), (second.cells, second.totals)):
        names = describe_rows(cells[shared]) if shared else ["the population"] * len(totals)
        distinct, index = np.unique(names, return_inverse=True)
        sums.append(np.bincount(index, totals))
    gaps = np.abs(sums[0] - sums[1])
    worst = int(np.argmax(gaps / sums[0]))
    if gaps[worst] > _AGREEMENT * sums[0][worst]:
        raise SurveyError(
            f"The margins are inconsistent: for {distinct[worst]}, {first.name} sums to "
            f"{sums[0][worst]:,.12g} and {second.name} to {sums[1][worst]:,.12g}, a gap of "
            f"{gaps[worst]:,.6g}. Scale one to the other."
        )
