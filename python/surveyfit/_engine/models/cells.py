"""Sums a scan's rows into cells, batch by batch, so that a model needs one pass over the file.

The kernels do the same for rows in memory, where the saving is smaller and the bounds are tighter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit._data.batches import LazyColumn, by_batch, plain
from surveyfit._data.rows import count_rows
from surveyfit._design.replicates import Replicates
from surveyfit._engine.models.passes import Passes
from surveyfit._types import Floats, Rows

# Fewer rows are streamed as soon as their cells could be found.
_FEWEST_ROWS = 1 << 16
# A scan's cells take no more memory than one of its batches may.
_MOST_CELL_BYTES = 1 << 27


@dataclass(frozen=True)
class Cells:
    """Each batch's rows, summed where they agree in every variable."""

    columns: list[pl.Series]
    observations: int


def cells_of_scan(
    passes: Passes, rows: LazyColumn[Rows], replicates: Replicates | None
) -> Cells | None:
    """None where they would not pay."""
    # Each of many small groups would read the whole file for its own, where `kept` reads it once.
    if rows.count is None or rows.count < max(_FEWEST_ROWS, rows.source.height / 4):
        return None
    tables, seen, size = [], 0, 0.0
    for count, table in by_batch(_of_batch, passes, replicates):
        if table is None:
            return None
        tables.append(table)
        seen, size = seen + count, size + table.estimated_size()
        if seen >= _FEWEST_ROWS and size * rows.count / seen > _MOST_CELL_BYTES:
            return None
    whole = pl.concat(tables, how="vertical_relaxed", rechunk=False)
    return Cells(whole.get_columns(), rows.count)


def _narrowed(values: Floats) -> NDArray[Any]:
    """Codes, and sums of whole weights, are exact in half the room."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values) else values


def _of_batch(passes: Passes, replicates: Replicates | None) -> tuple[int, pl.DataFrame | None]:
    rows = count_rows(plain(passes.rows))
    # Cells pay if they halve a batch's rows. A short batch, such as the last, cannot tell.
    most = max(rows // 2, _FEWEST_ROWS // 4)
    room = _MOST_CELL_BYTES // (8 * replicates.count) if replicates else most
    columns = passes.kernel().cells(replicates, min(most, room))
    return rows, None if columns is None else pl.DataFrame([*map(_narrowed, columns)])
