"""Reading binary headers and rows of fixed width, without trusting the sizes that they state."""

import os
import struct
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit._errors import SurveyError, warn
from surveyfit._files.statistical.decoding import Decoder

Block = NDArray[np.uint8]
"""The bytes of some rows, with a row of the array for each."""

# Smaller blocks cost more calls per column, and larger ones only take more memory.
_BLOCK_BYTES = 1 << 25
_FEWEST_ROWS = 1 << 12
_MOST_BLOCK_BYTES = 1 << 26
# Each thread holds a block, and more of them would wait for the interpreter.
_MOST_THREADS = 4
# Up to this, a text has too little padding to be worth dropping a word at a time.
_WORDS_OF_SHORT_TEXT = 5


def damaged(problem: str) -> SurveyError:
    return SurveyError(f"{problem}, so it is truncated or damaged. Fetch or save it again.")


def warn_of_damage(origin: object, doubt: str) -> None:
    """For a file that contradicts itself, as a careless writer's might."""
    warn(f"{origin} {doubt}, so it may be damaged. Check what was read, or fetch it again.")


class Cursor:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, os.fstat(file.fileno()).st_size
        self.order = "<"

    @property
    def place(self) -> int:
        return self._file.tell()

    def go(self, place: int) -> "Cursor":
        if not 0 <= place <= self.size:
            raise damaged("it ends before its header says")
        self._file.seek(place)
        return self

    def skip(self, count: int) -> None:
        self._require(count)
        self._file.seek(count, os.SEEK_CUR)

    def take(self, count: int) -> bytes:
        self._require(count)
        return self._file.read(count)

    def numbers(self, codes: str) -> tuple[Any, ...]:
        return struct.unpack(self.order + codes, self.take(struct.calcsize(self.order + codes)))

    def number(self, code: str) -> int:
        return self.numbers(code)[0]

    def fields(self, count: int, width: int) -> list[bytes]:
        content = self.take(count * width)
        return [content[first : first + width] for first in range(0, len(content), width)]

    def peek(self, count: int) -> bytes:
        content = self._file.read(count)
        self._file.seek(-len(content), os.SEEK_CUR)
        return content

    def accept(self, mark: bytes) -> bool:
        """Pass over these bytes if they come next."""
        if is_next := self.peek(len(mark)) == mark:
            self.skip(len(mark))
        return is_next

    def expect(self, mark: bytes) -> None:
        if not self.accept(mark):
            raise damaged(f"it lacks {mark.decode()} at byte {self.place:,}")

    def _require(self, count: int) -> None:
        if not 0 <= count <= self.size - self.place:
            raise damaged("it ends before its header says")


@contextmanager
def cursor_on(path: Path) -> Iterator[Cursor]:
    with path.open("rb") as file:
        yield Cursor(file)


def rows_at_once(width: int) -> int:
    """For rows of this many bytes."""
    return max(_BLOCK_BYTES // width, min(_FEWEST_ROWS, _MOST_BLOCK_BYTES // width), 1)


def converted_blocks(
    path: Path, start: int, height: int, width: int, convert: Callable[[Block, int], pl.DataFrame]
) -> Iterator[pl.DataFrame]:
    """In order, though several are under way. `convert` gets a block and its place in the file."""
    step, threads = rows_at_once(width), min(pl.thread_pool_size(), _MOST_THREADS)
    buffers = [np.empty((min(step, height), width), np.uint8) for _ in range(threads + 1)]

    def frame(first: int) -> pl.DataFrame:
        # Fresh memory would cost as much as the reading. No more blocks than these are under way.
        block = buffers[first // step % len(buffers)][: height - first]
        place = start + first * width
        with path.open("rb") as file:
            file.seek(place)
            if file.readinto(block.data) < block.size:
                raise damaged("it ends before its last row")
        return convert(block, place)

    with ThreadPoolExecutor(threads) as pool:
        coming: deque[Future[pl.DataFrame]] = deque()
        for first in range(0, height, step):
            coming.append(pool.submit(frame, first))
            if len(coming) > threads:
                yield coming.popleft().result()
        yield from (each.result() for each in coming)


def numbers_in(block: Block, offset: int, code: str) -> NDArray[Any]:
    """A copy, in this machine's byte order."""
    dtype = np.dtype(code)
    cells = block[:, offset : offset + dtype.itemsize]
    return cells.view(dtype)[:, 0].astype(dtype.newbyteorder("="))


def texts_in(cells: Block, padding: bytes, name: str, decoder: Decoder) -> pl.Series:
    """Each up to any zero byte. Some padding is left for `trimmed`, which takes all at once."""
    height, width = cells.shape
    # Whole words of eight bytes, and one of zeros to end each text.
    words = np.full((height, (width + 15) // 8), np.frombuffer(8 * padding, np.uint64))
    words[:, -1] = 0
    content = words.view(np.uint8)
    content[:, :width].view(f"V{width}")[:] = cells.view(f"V{width}")
    joined = _joined(words, padding)
    if len(joined) - np.count_nonzero(joined) > height:
        # Stata leaves whatever was in memory after the end of a text.
        content[np.logical_or.accumulate(content == 0, axis=1)] = 0
        joined = _joined(words, b"\0")
    return decoder.column(name, joined[:-1].tobytes())


def trimmed(columns: list[pl.Series], names: list[str]) -> pl.DataFrame:
    """Text ends before trailing spaces, and is missing if that leaves none."""
    frame, texts = pl.DataFrame(columns), pl.selectors.by_name(names).as_expr()
    return frame.with_columns(texts.str.strip_chars_end(" ").replace("", None)) if names else frame


def _joined(words: NDArray[np.uint64], padding: bytes) -> Block:
    """The texts without most of their padding, and with one zero for each run of zeros."""
    if words.shape[1] <= _WORDS_OF_SHORT_TEXT and padding == b"\0":
        content = words.view(np.uint8)
        is_wanted = np.roll(content != 0, 1)
        is_wanted[:, 0] = True
        return content.ravel()[is_wanted.ravel()]
    is_kept = words != np.frombuffer(8 * padding, np.uint64)
    is_kept[:, -1] = False
    follows_padding = is_kept.ravel() > np.roll(is_kept, 1).ravel()
    if np.count_nonzero(follows_padding) > np.count_nonzero(is_kept[:, 0]):
        is_kept = np.logical_or.accumulate(is_kept[:, ::-1], axis=1)[:, ::-1].copy()
    is_kept[:, 0] = is_kept[:, -1] = True
    is_first = np.zeros_like(is_kept)
    is_first[:, 0] = True
    content = words.ravel()[is_kept.ravel()].view(np.uint8)
    is_wanted = np.roll(content != 0, 1)
    is_wanted[::8] |= is_first.ravel()[is_kept.ravel()]
    return content[is_wanted]
