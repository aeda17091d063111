"""SAS transport files, of versions 5 and 8."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.statistical.base import StatisticalShard, Variable
from surveyfit._files.statistical.decoding import Decoder
from surveyfit._files.statistical.layout import (
    Block,
    Cursor,
    converted_blocks,
    cursor_on,
    damaged,
    numbers_in,
    texts_in,
    trimmed,
    warn_of_damage,
)
from surveyfit._files.statistical.times import sas_timing

_CARD = 80
_COLUMN_LAYOUT = "h2xh2x8s40s8s20xi32s"
_HEADING = b"HEADER RECORD*******"
_MISSING_MARKS = list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ")
# An IBM number has a sign and a power of 16 in its first byte, then a fraction of 56 bits.
_SCALES = np.outer([1, -1], 16.0 ** np.arange(-64, 64) / 2.0**56).ravel()
_WITHOUT_FRACTION = np.where(np.isin(np.arange(256), _MISSING_MARKS), np.nan, 0.0)


@dataclass(frozen=True)
class _Column:
    name: bytes
    is_text: bool
    offset: int
    stated_offset: int
    width: int
    display: str
    label: bytes


class TransportShard(StatisticalShard):
    def __init__(self, location: Location, options: Options) -> None:
        super().__init__(location, Decoder(options.encoding, None))
        with cursor_on(location.on_disk()) as cursor:
            columns, stated_height = _read_columns(cursor)
            self._start, self._width = cursor.place, sum(each.width for each in columns)
            height = _count_rows(cursor, self._width, location.on_disk())
        if height < stated_height:
            warn_of_damage(location, f"has {height:,} rows where {stated_height:,} are declared")
        # Some writers leave every offset at zero.
        if any(each.stated_offset not in (0, each.offset) for each in columns):
            warn_of_damage(location, "has columns whose widths do not fit their places")
        variables = [
            Variable(
                self._decoder.text(each.name).strip(),
                pl.String() if each.is_text else pl.Float64(),
                sas_timing(each.display),
                description=self._decoder.description(each.label),
            )
            for each in columns
        ]
        self._declare(variables, height)
        self._columns_by_name = dict(zip(self.names, columns, strict=True))

    def _stored(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        texts = [name for name in columns if self._columns_by_name[name].is_text]

        def frame(block: Block, place: int) -> pl.DataFrame:
            if _has_heading(block.ravel()[-place % _CARD :]):
                raise _several_members()
            return trimmed([self._series(block, name) for name in columns], texts)

        assert self.height is not None
        path = self._location.on_disk()
        return converted_blocks(path, self._start, self.height, self._width, frame)

    def _series(self, block: Block, name: str) -> pl.Series:
        column = self._columns_by_name[name]
        if column.is_text:
            cells = block[:, column.offset : column.offset + column.width]
            return texts_in(cells, b" ", name, self._decoder)
        return pl.Series(name, _numbers(block, column), nan_to_null=True)


def _numbers(block: Block, column: _Column) -> np.ndarray:
    offset = column.offset
    if column.width < 8:
        # A short number has lost the end of its fraction.
        padded = np.zeros((len(block), 8), np.uint8)
        padded[:, : column.width] = block[:, offset : offset + column.width]
        block, offset = padded, 0
    bits = numbers_in(block, offset, ">i8")
    # Where the sign is set, this counts from the end of the tables, which comes to the same.
    first = bits >> 56
    bits &= 2**56 - 1
    values = _SCALES[first]
    values *= bits
    marked = np.flatnonzero((bits == 0) & (first != 0))
    values[marked] = _WITHOUT_FRACTION[first[marked]]
    return values


def _read_columns(cursor: Cursor) -> tuple[list[_Column], int]:
    """With the count of rows that version 8 may state, or 0. Leaves the cursor at the first row."""
    cursor.order = ">"
    has_long_names = cursor.take(3 * _CARD).startswith(_HEADING + b"LIBV8")
    size = _number_in(_heading(cursor, b"MEMB")[74:78])
    cursor.skip(3 * _CARD)
    count = _number_in(_heading(cursor, b"NAM")[48:58])
    if size not in (136, 140) or not 0 < count * size <= cursor.size:
        raise damaged("it describes no columns")
    columns: list[_Column] = []
    offset = 0
    for first in range(cursor.place, cursor.place + count * size, size):
        described = cursor.go(first).numbers(_COLUMN_LAYOUT)
        kind, width, name, label, display, place, long_name = described
        if not ((kind == 1 and 2 <= width <= 8) or (kind == 2 and width > 0)):
            raise damaged(f"its column {len(columns) + 1} has no valid type or width")
        name = long_name if has_long_names and long_name.strip(b" \0") else name
        shown = display.decode("latin-1").strip(" \0")
        columns.append(_Column(name, kind == 2, offset, place, width, shown, label))
        offset += width
    cursor.skip(-cursor.place % _CARD)
    # Version 8 may put long labels here.
    while not (card := cursor.take(_CARD)).startswith(_HEADING + b"OBS"):
        pass
    return columns, _number_in(card[48:63]) if has_long_names else 0


def _heading(cursor: Cursor, kind: bytes) -> bytes:
    if not (card := cursor.take(_CARD)).startswith(_HEADING + kind):
        raise damaged(f"it lacks a header record at byte {cursor.place - _CARD:,}")
    return card


def _number_in(digits: bytes) -> int:
    return int(digits) if digits.strip().isdigit() else 0


def _count_rows(cursor: Cursor, width: int, path: Path) -> int:
    """A transport file has no count of rows, but only padding can follow the last."""
    start = cursor.place
    height, left = divmod(cursor.size - start, width)
    if cursor.size % _CARD or cursor.go(cursor.size - left).take(left).strip(b" \0"):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            if whole.find(_HEADING, start) >= 0:
                raise _several_members()
        raise damaged("it does not end on a whole row")
    # Spaces fill the last card, and may look like narrow rows.
    while height and cursor.size - (last := start + (height - 1) * width) < _CARD:
        if cursor.go(last).take(width).strip(b" "):
            break
        height -= 1
    return height


def _has_heading(content: Block) -> bool:
    """Among bytes that begin with a card."""
    cards = content[: len(content) // _CARD * _CARD].reshape(-1, _CARD)
    cards = cards[cards[:, 0] == _HEADING[0], : len(_HEADING)]
    return bool((cards == np.frombuffer(_HEADING, np.uint8)).all(axis=1).any())


def _several_members() -> SurveyError:
    return SurveyError("it holds several data sets. Save each in a transport file of its own.")
