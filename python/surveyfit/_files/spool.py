"""Typed columns, kept so that a file is parsed only once however many passes follow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import polars as pl

from surveyfit._data.frames import pick
from surveyfit._data.private import PrivateFolder, writing_temporary_files
from surveyfit._files.common_types import stacked

# Opening a file takes a millisecond, which is then small beside reading it.
_STRETCH_BYTES = 1 << 26


@dataclass(frozen=True)
class _Stretch:
    rows: range
    content: pl.DataFrame | Path

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        first, end = max(rows.start, self.rows.start), min(rows.stop, self.rows.stop)
        place = first - self.rows.start, end - first
        if isinstance(self.content, pl.DataFrame):
            return pick(self.content, columns).slice(*place)
        stored = pl.scan_ipc(self.content, glob=False, hive_partitioning=False)
        return stored.select(pl.selectors.by_name(columns)).slice(*place).collect()


class Spool:
    """Columns come in sets, each from one pass over the file."""

    def __init__(self, on_disk: bool) -> None:
        self._on_disk, self._numbers = on_disk, count()
        self._folder: PrivateFolder | None = None
        self._sets: list[list[_Stretch]] = []
        self._set_of: dict[str, int] = {}

    def __contains__(self, column: str) -> bool:
        return column in self._set_of

    def keeping(self, columns: list[str], frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Pass the frames on. Once they end, they replace any earlier copy of these columns."""
        stretches: list[_Stretch] = []
        waiting: list[pl.DataFrame] = []
        size = 0.0
        for frame in frames:
            yield frame
            if frame.height:
                waiting.append(frame)
                size += frame.estimated_size()
            if size >= _STRETCH_BYTES:
                stretches.append(self._keep(waiting, stretches))
                waiting, size = [], 0
        if waiting:
            stretches.append(self._keep(waiting, stretches))
        self._sets.append(stretches)
        self._set_of |= dict.fromkeys(columns, len(self._sets) - 1)

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        """Each column has the narrowest type that holds all its stretches."""
        by_set: dict[int, list[str]] = {}
        for name in columns:
            by_set.setdefault(self._set_of[name], []).append(name)
        parts = [self._read_set(self._sets[k], names, rows) for k, names in by_set.items()]
        return parts[0] if len(parts) == 1 else pl.concat(parts, how="horizontal")

    def _read_set(self, stretches: list[_Stretch], columns: list[str], rows: range) -> pl.DataFrame:
        within = (s for s in stretches if s.rows.start < rows.stop and rows.start < s.rows.stop)
        return stacked([each.read(columns, rows) for each in within])

    def _keep(self, frames: list[pl.DataFrame], earlier: list[_Stretch]) -> _Stretch:
        frame, start = (stacked(frames), earlier[-1].rows.stop if earlier else 0)
        rows = range(start, start + frame.height)
        if not self._on_disk:
            return _Stretch(rows, frame)
        self._folder = self._folder or PrivateFolder()
        path = self._folder.path / f"{next(self._numbers)}.arrow"
        with writing_temporary_files():
            frame.write_ipc(path)
        return _Stretch(rows, path)
