"""One file's table, of which any rows and columns can be read."""

import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import polars as pl

from surveyfit._errors import SurveyError, first_line
from surveyfit._files.common_types import supertype
from surveyfit._files.location import Location
from surveyfit._files.names import with_composed_labels
from surveyfit._files.spool import Spool
from surveyfit._files.stamps import Stamp

Labels = dict[float | str, str]
Keep = Literal["memory", "disk", "nowhere"]
"""Where the rows go when a file is first read."""


class ReadError(SurveyError):
    """The system or a library failed to read a file, which it may yet do if asked again."""


@contextmanager
def reading(location: object) -> Iterator[None]:
    """Turn any reader's complaint into one that names the file."""
    from zipfile import BadZipFile

    of_libraries = (pl.exceptions.PolarsError, pl.exceptions.PanicException, BadZipFile, zlib.error)
    try:
        yield
    except (OSError, EOFError, KeyError, RuntimeError, ValueError, *of_libraries) as error:
        reason = first_line(error)[:600]
        if reason.startswith("Cannot read "):
            raise
        if isinstance(error, SurveyError):
            raise SurveyError(f"Cannot read {location}: {reason}") from None
        raise ReadError(
            f"Cannot read {location}: {reason}. Check that the file is whole and readable."
        ) from None


@contextmanager
def refusing_panics() -> Iterator[None]:
    """Each library in Rust has a class of its own for them, which cannot be imported."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise SurveyError(
            "its parts do not fit together, so it is damaged. Fetch or save it again."
        ) from None


class Shard(ABC):
    """A format supplies `names` and `frames`. Its rows are parsed once, and kept in a spool."""

    names: list[str]
    schema: pl.Schema | None = None
    """Left as None if only the rows can tell it, as in text. `_first_pass` must then set it."""
    height: int | None = None
    """Left as None if the file does not declare it."""
    honours: frozenset[str] = frozenset()
    """The options that apply to the format, besides `columns` and `missing`."""
    is_steady = True
    """Whether every reading gives the same rows in the same order."""
    codes: frozenset[str] = frozenset()
    """The columns that are text only for how their numbers are spelled, as 01.10 is."""
    converted_from: tuple[tuple[str, int], ...] = ()
    """The marks of the files of which this one is a typed copy."""

    def __init__(self, location: Location | str) -> None:
        """A text stands for a table that is no file."""
        self.origin = str(location)
        self.stamp = Stamp(location.path) if isinstance(location, Location) else None
        self._labels: dict[str, Labels] = {}
        self.variable_labels: dict[str, str] = {}
        self._codebooks: list[Path] = []
        self._spool: Spool | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own spool."""
        return vars(self) | {"_spool": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @abstractmethod
    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """All the rows of these columns in one pass, a few megabytes at a time."""

    def paths(self) -> list[Path]:
        return [] if self.stamp is None else [*self._codebooks, self.stamp.path]

    def marks(self) -> list[tuple[str, int]]:
        """Names and sizes, by which its files are known again in any folder."""
        with reading(self.origin):
            return [(path.name, path.stat().st_size) for path in self.paths()]

    def keep_as_written(self, columns: list[str]) -> None:  # noqa: B027
        """Make text of these numbers, if the format holds their spelling."""

    def value_labels(self) -> dict[str, Labels]:
        return self._labels

    def prepare(self, columns: list[str], keep: Keep) -> None:
        """Settle the height and these columns' types, with a pass if that takes one."""
        self._spool = None if keep == "nowhere" else Spool(on_disk=keep == "disk")
        self._columns, self._is_text = columns, self.schema is None
        if self._is_text or self.height is None:
            with reading(self.origin):
                self._first_pass(columns)

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        """At least one row of at least one column. Types may be narrower than the schema's."""
        with reading(self.origin):
            self._require_unchanged()
            frame = self._slice(columns, rows)
            self._require_unchanged()
            self._require_height(frame.height, len(rows))
            return frame

    def _first_pass(self, columns: list[str]) -> None:
        self._spooled(columns)

    def _slice(self, columns: list[str], rows: range) -> pl.DataFrame:
        with self._lock:
            self._spool = spool = self._spool or Spool(on_disk=True)
            if absent := [name for name in columns if name not in spool]:
                self._spooled(self._read_with(absent))
        return spool.read(columns, rows)

    def _read_with(self, absent: list[str]) -> list[str]:
        """The columns to spool when some are first asked for. A copy, too, parses text once."""
        return self._columns if self._is_text else absent

    def _spooled(self, columns: list[str]) -> pl.Schema:
        """Make a pass, and return the types that it found."""
        frames = map(with_composed_labels, self.frames(columns))
        height, types = 0, {name: set[pl.DataType]([pl.Null()]) for name in columns}
        for frame in frames if self._spool is None else self._spool.keeping(columns, frames):
            height += frame.height
            for name, dtype in frame.schema.items():
                types[name].add(dtype)
        self._require_unchanged()
        self.height = height if self.height is None else self.height
        self._require_height(height, self.height)
        return pl.Schema({name: supertype(each) for name, each in types.items()})

    def _require_unchanged(self) -> None:
        if self.stamp is not None:
            self.stamp.require_unchanged()

    @staticmethod
    def _require_height(found: int, declared: int) -> None:
        if found != declared:
            raise SurveyError(
                f"it has {found:,} rows where {declared:,} are declared, so it is truncated."
            )
