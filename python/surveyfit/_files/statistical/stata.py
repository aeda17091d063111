"""Stata's .dta files, from format 102 to 121."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import polars as pl

from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.statistical.base import StatisticalShard, Variable
from surveyfit._files.statistical.decoding import Decoder
from surveyfit._files.statistical.layout import (
    Block,
    converted_blocks,
    cursor_on,
    numbers_in,
    texts_in,
    trimmed,
)
from surveyfit._files.statistical.stata_header import LONG_TEXT, TEXT, Column, read_header
from surveyfit._files.statistical.stata_long_texts import long_texts
from surveyfit._files.statistical.times import stata_timing

_DTYPES = {"i1": pl.Int8, "i2": pl.Int16, "i4": pl.Int32, "f4": pl.Float32, "f8": pl.Float64}
# From format 113, the top of each integer type stands for . and .a to .z.
_MISSING_CODES = 27
_FIRST_MISSING_FLOAT = {"f4": 2.0**127, "f8": 2.0**1023}
_MISSING_DOUBLE_TO_105 = 2.0**333


class StataShard(StatisticalShard):
    def __init__(self, location: Location, options: Options) -> None:
        with cursor_on(location.on_disk()) as cursor:
            self._header = header = read_header(cursor)
        decoder = Decoder(options.encoding, "utf-8" if header.version >= 118 else None)
        super().__init__(location, decoder)
        # Labels that no column uses may be in any encoding.
        used = {each.label_set for each in header.columns} & header.label_sets.keys()
        label_sets = {name: self._labels_of(header.label_sets[name]) for name in used}
        descriptions = header.variable_labels or [b""] * len(header.columns)
        variables = [
            Variable(
                decoder.text(each.name),
                _DTYPES.get(each.storage, pl.String)(),
                stata_timing(each.display),
                label_sets.get(each.label_set, {}) if each.storage in _DTYPES else {},
                decoder.description(described),
            )
            for each, described in zip(header.columns, descriptions, strict=True)
        ]
        self._declare(variables, header.height)
        self._columns_by_name = dict(zip(self.names, header.columns, strict=True))

    def _labels_of(self, raw: dict[int, bytes]) -> dict[float | str, str]:
        """Without those of missing values."""
        missing = self._first_missing("i4")
        return {float(c): self._decoder.text(text) for c, text in raw.items() if c < missing}

    def _stored(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        header, path = self._header, self._location.on_disk()
        chosen = {name: self._columns_by_name[name] for name in columns}
        padded = [name for name, each in chosen.items() if each.storage == TEXT]
        with ExitStack() as stack:
            if any(each.storage == LONG_TEXT for each in chosen.values()):
                texts = stack.enter_context(long_texts(path, header))

            def series(block: Block, name: str, column: Column) -> pl.Series:
                if column.storage in _DTYPES:
                    return self._numbers(block, column).alias(name)
                if column.storage != LONG_TEXT:
                    cells = block[:, column.offset : column.offset + column.width]
                    return texts_in(cells, b"\0", name, self._decoder)
                keys = numbers_in(block, column.offset, header.order + "u8")
                distinct, inverse = np.unique(keys, return_inverse=True)
                decoded = self._decoder.column(name, texts.joined(distinct))
                return decoded.replace("", None).gather(inverse)

            def frame(block: Block, place: int) -> pl.DataFrame:
                return trimmed([series(block, *each) for each in chosen.items()], padded)

            yield from converted_blocks(path, header.rows_start, header.height, header.width, frame)

    def _numbers(self, block: Block, column: Column) -> pl.Series:
        values = numbers_in(block, column.offset, self._header.order + column.storage)
        is_present = values < self._first_missing(column.storage)
        if column.storage == "f8" and self._header.version <= 105:
            is_present &= values != _MISSING_DOUBLE_TO_105
        series = pl.Series(values)
        return series if is_present.all() else series.set(pl.Series(~is_present), None)

    def _first_missing(self, storage: str) -> Any:
        if storage in _FIRST_MISSING_FLOAT:
            return _FIRST_MISSING_FLOAT[storage]
        codes = _MISSING_CODES if self._header.version >= 113 else 1
        return np.iinfo(storage).max + 1 - codes
