"""The lines of a text file, in frames."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from surveyfit._files.location import Location
from surveyfit._files.text import BLOCK_BYTES, Text


def numbered_lines(location: Location, text: Text) -> Iterator[pl.DataFrame]:
    """Each `line` that is not blank, with its `number`."""
    done = yield from _plain_lines(location)
    if done is None:
        return
    first = 1
    for block in text.lines():
        lines = _split(block, first)
        yield _not_blank(lines.slice(max(done + 1 - first, 0)))
        first += lines.height


def _plain_lines(location: Location) -> Generator[pl.DataFrame, None, int | None]:
    """ASCII needs no decoding, which would take longer than all the rest.

    Returns the number of lines done if the file turns out to hold anything else.
    """
    with location.open() as stream, ThreadPoolExecutor(1) as reader:

        def read() -> bytes:
            return stream.read(BLOCK_BYTES) + stream.readline(BLOCK_BYTES)

        done, coming = 0, reader.submit(read)
        while block := coming.result():
            is_whole = block.endswith(b"\n") or (b"\n" in block and len(block) < BLOCK_BYTES)
            if not (is_whole and block.isascii()) or b"\0" in block or b"\x1a" in block[-4:]:
                return done
            coming = reader.submit(read)
            lines = _split(block, done + 1)
            done += lines.height
            yield _not_blank(lines)
    return None


def _split(block: bytes, first: int) -> pl.DataFrame:
    return pl.read_lines(block, row_index_name="number", row_index_offset=first)


def _not_blank(lines: pl.DataFrame) -> pl.DataFrame:
    is_blank = lines["line"].str.len_bytes() == 0
    return lines.filter(~is_blank) if is_blank.any() else lines
