"""One batch of one pass, run here or on a worker."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.batches import Batch, Task
from surveyfit._files.shard import ReadError, reading
from surveyfit._files.stacking import Member
from surveyfit._types import Indices

# A network disk that drops out is usually back within a second.
_SECONDS_BEFORE_RETRIES = (0.2, 1.0)


@dataclass(frozen=True)
class Part:
    member: int
    rows: range
    """Among the member's."""
    start: int
    """The number of its first row among all the files' rows."""

    def has_any(self, rows: Indices) -> bool:
        first, end = np.searchsorted(rows, [self.start, self.start + len(self.rows)])
        return bool(first < end)


@dataclass(frozen=True)
class Work:
    """What a pass does with each part."""

    task: Task
    schema: dict[str, pl.DataType]
    """Of the columns that it reads."""
    labelling: list[pl.Expr]

    def run(self, member: Member, part: Part) -> Any:
        frame, origin = self._read(member, part.rows), member.shard.origin
        if self.labelling:
            with reading(origin):
                frame = frame.with_columns(self.labelling)
        if part.rows.start:
            origin += f", counting from its row {part.rows.start:,}"
        return self.task.run(Batch(frame, part.start, origin, self.schema))

    def _read(self, member: Member, rows: range) -> pl.DataFrame:
        for seconds in _SECONDS_BEFORE_RETRIES:
            try:
                return member.read(list(self.schema), rows)
            except ReadError:
                time.sleep(seconds)
        return member.read(list(self.schema), rows)
