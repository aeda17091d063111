"""Lazy columns' values on disk, for a solver whose many passes would each compute them again."""

import mmap
from typing import Any, TypeVar

import numpy as np
import polars as pl

from surveyfit._data.batches import (
    Batch,
    LazyColumn,
    MaybeLazy,
    check_batches,
    is_every_row,
    lazy_columns,
    map_batches,
    substitute,
    with_count,
)
from surveyfit._data.private import PrivateFolder, has_room_for, writing_temporary_files
from surveyfit._data.rows import indexer, rows_where
from surveyfit._types import Flags, Rows

T = TypeVar("T")

_BYTES_WIDENED_AT_ONCE = 1 << 22


def kept(columns: T, rows: LazyColumn[Rows]) -> tuple[T, MaybeLazy[Rows]]:
    """The same, read from a private folder where that is possible. Only kernels may use them.

    Each lazy column in `columns` has a number for every row. It is computed once, however many
    models keep it, and the files go when the columns do.
    """
    source = rows.source
    flags = None if is_every_row(rows) else map_batches(_flags, rows, source.all_rows())
    new = [each for each in lazy_columns((columns, flags)) if each.kept is None]
    if not (source.is_local and has_room_for(8 * source.height * len(new))):
        return columns, rows
    if new:
        _write(new)
    columns, flags = substitute((columns, flags), lambda each: each.kept or each)
    own = source.all_rows() if flags is None else map_batches(rows_where, flags)
    return columns, with_count(own, rows.count)


def _flags(rows: Rows, height: int) -> Flags:
    flags = np.zeros(height, bool)
    flags[indexer(rows)] = True
    return flags


class _Column:
    """A file of numbers in the narrowest type that every batch has had."""

    def __init__(self, folder: PrivateFolder, name: str, empty: Any) -> None:
        self._folder, self._path, self._empty = folder, folder.path / name, empty
        self.dtype: np.dtype[Any] = np.dtype(bool)
        self._path.touch()

    def append(self, values: Any) -> None:
        array = _as_array(values)
        with writing_temporary_files():
            if (widest := np.result_type(array, self.dtype)) != self.dtype:
                self._widen(widest)
            with self._path.open("ab") as file:
                file.write(np.ascontiguousarray(array, self.dtype).data)

    def read(self, batch: Batch) -> Any:
        if batch.frame.height == 0:
            return self._empty
        with self._path.open("rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        values = np.frombuffer(content, self.dtype)[batch.start :][: batch.frame.height]
        return pl.Series(self._empty.name, values) if isinstance(self._empty, pl.Series) else values

    def _widen(self, dtype: np.dtype[Any]) -> None:
        narrow = self._path.rename(self._path.with_suffix(".narrow"))
        with narrow.open("rb") as old, self._path.open("wb") as new:
            while content := old.read(_BYTES_WIDENED_AT_ONCE):
                new.write(np.frombuffer(content, self.dtype).astype(dtype).data)
        narrow.unlink()
        self.dtype = dtype


def _as_array(values: Any) -> Any:
    """Kernels take NaN for null."""
    if not isinstance(values, pl.Series):
        return values
    if values.has_nulls():
        return values.cast(pl.Float64).to_numpy()
    return (values.cast(pl.UInt8) if values.dtype == pl.Boolean else values).to_numpy()


def _write(columns: list[LazyColumn[Any]]) -> None:
    source, folder = columns[0].source, PrivateFolder()
    files = [_Column(folder, str(k), each.empty) for k, each in enumerate(columns)]
    check_batches(_append_all, files, columns)
    for column, file in zip(columns, files, strict=True):
        width = file.dtype.itemsize
        column.kept = LazyColumn(source, file.read, (), frozenset(), True, row_bytes=width)


def _append_all(columns: list[_Column], values: list[Any]) -> None:
    for column, own in zip(columns, values, strict=True):
        column.append(own)
