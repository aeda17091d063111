"""Stata's strL values, which lie after the rows. A row has only a key to each."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from surveyfit._files.statistical.layout import damaged
from surveyfit._files.statistical.stata_header import Header

_MARK = b"GSO"
_BYTES_SEARCHED_AT_ONCE = 1 << 24
# A key packs a column's number and a row's into 64 bits, of which the column takes these.
_COLUMN_BITS = {117: 32, 118: 16, 119: 24, 120: 16, 121: 24}


class LongTexts:
    def __init__(self, content: mmap.mmap, header: Header) -> None:
        self._content, section = content, header.long_texts
        row_code = "u4" if header.version == 117 else "u8"
        parts = {"mark": "S3", "column": "u4", "row": row_code, "kind": "u1", "length": "u4"}
        layout = np.dtype(list(parts.items())).newbyteorder(">" if header.order == ">" else "<")
        places, heads = _candidates(content, section, layout)
        ends = places + layout.itemsize + heads["length"]
        is_real = _in_chain(places, ends, section)
        heads, ends = heads[is_real], ends[is_real]
        columns, rows = heads["column"].astype(np.uint64), heads["row"].astype(np.uint64)
        bits = _COLUMN_BITS[header.version]
        keys = columns << (64 - bits) | rows if header.order == ">" else rows << bits | columns
        order = np.argsort(keys)
        # The key 0 stands for empty text.
        self._keys = np.r_[np.uint64(0), keys[order]]
        self._starts, self._ends = np.r_[0, (ends - heads["length"])[order]], np.r_[0, ends[order]]

    def joined(self, keys: NDArray[np.uint64]) -> bytes:
        """Their texts, with a zero byte between each two and nowhere else."""
        found = np.searchsorted(self._keys, keys, side="right") - 1
        if (self._keys[found] != keys).any():
            raise damaged("a row refers to a long text that it lacks")
        slices = map(slice, self._starts[found].tolist(), self._ends[found].tolist())
        return b"\0".join([self._content[each].replace(b"\0", b"") for each in slices])


@contextmanager
def long_texts(path: Path, header: Header) -> Iterator[LongTexts]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield LongTexts(content, header)


def _candidates(
    content: mmap.mmap, section: range, layout: np.dtype[np.void]
) -> tuple[NDArray[np.int64], NDArray[np.void]]:
    """Wherever the mark of an entry stands, and what follows it there."""
    size = layout.itemsize
    places, heads = [np.empty(0, np.int64)], [np.empty((0, size), np.uint8)]
    for first in section[::_BYTES_SEARCHED_AT_ONCE]:
        end = min(first + _BYTES_SEARCHED_AT_ONCE + size - 1, section.stop)
        if end - first >= size:
            windows = sliding_window_view(np.frombuffer(content[first:end], np.uint8), size)
            found = np.flatnonzero(windows[:, 0] == _MARK[0])
            found = found[(windows[found, 1] == _MARK[1]) & (windows[found, 2] == _MARK[2])]
            places.append(first + found)
            heads.append(windows[found])
    return np.concatenate(places), np.concatenate(heads).view(layout)[:, 0]


def _in_chain(
    places: NDArray[np.int64], ends: NDArray[np.int64], section: range
) -> NDArray[np.bool_]:
    """The mark may also stand within a text, but a real entry begins where another ends."""
    is_real = ends <= section.stop
    # Text that merely has the mark is found out in one round. Only a forgery takes several.
    for _ in range(8):
        starts = np.r_[section.start, ends[is_real]]
        if np.array_equal(np.r_[places[is_real], section.stop], starts):
            return is_real
        is_real &= np.isin(places, starts)
    raise damaged("its long texts do not follow one another")
