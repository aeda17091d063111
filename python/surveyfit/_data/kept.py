"""Recipes' values on disk, for a solver whose dozens of passes would each compute them again."""

import mmap
from typing import Any, TypeVar

import numpy as np
import polars as pl

from surveyfit._data.batches import Batch, Streamed, by_batch, map_batches, recipes_in, substitute
from surveyfit._data.private import PrivateFolder, has_room_for, writing_temporary_files
from surveyfit._data.rows import indexer, rows_where
from surveyfit._types import Flags, Rows

T = TypeVar("T")

_BYTES_WIDENED_AT_ONCE = 1 << 22


def kept(columns: T, rows: Rows) -> tuple[T, Rows]:
    """The same, read from a private folder where that is possible. Only kernels may use them.

    Each recipe in `columns` has a number for every row. It is computed once, however many models
    keep it, and the files go when the recipes do.
    """
    selection: Any = rows
    source = selection.source
    flags = (
        map_batches(_flags, rows, source.all_rows()) if selection.count != source.height else None
    )
    new = [each for each in recipes_in((columns, flags)) if each.kept is None]
    if not (source.is_local and has_room_for(8 * source.height * len(new))):
        return columns, rows
    if new:
        _write(new)
    columns, flags = substitute((columns, flags), lambda recipe: recipe.kept or recipe)
    own: Any = source.all_rows() if flags is None else map_batches(rows_where, flags)
    own.count = selection.count
    return columns, own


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


def _write(recipes: list[Streamed]) -> None:
    source, folder = recipes[0].source, PrivateFolder()
    columns = [_Column(folder, str(k), r.empty) for k, r in enumerate(recipes)]
    for _ in by_batch(_append_all, columns, recipes):
        pass
    for recipe, column in zip(recipes, columns, strict=True):
        width = column.dtype.itemsize
        recipe.kept = Streamed(source, column.read, (), frozenset(), True, row_bytes=width)


def _append_all(columns: list[_Column], values: list[Any]) -> None:
    for column, own in zip(columns, values, strict=True):
        column.append(own)
