"""A text file's characters, in whatever encoding it was saved."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from surveyfit._errors import SurveyError, warn
from surveyfit._files.location import Location

# Enough for every thread to have many pieces, and small enough for the allocator to reuse.
BLOCK_BYTES = 1 << 24
# A longer line means that the file is no table, and would fill the memory.
MOST_LINE_BYTES = 1 << 27

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = "cp1252"
# Accented letters and curly quotes in UTF-8, which make no sense as Windows-1252.
_UTF8_SIGNS = (re.compile(rb"\xc3[\x80-\xbf]"), re.compile(rb"\xe2\x80[\x90-\xa6]"))
# Other code pages betray themselves by whole words of accents, or by symbols within words.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{4}|[a-z][\x82-\x84\x86-\x89\x8b\x8c\x8e\x98\x9b\x9f]")
_BYTES_JUDGED = 1 << 18


def marked_encoding(start: bytes) -> str | None:
    """By a byte-order mark, or by the zeros of UTF-16."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2], start[1::2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > 2 * others.count(0):
            return name
    return None


def require_encoding(name: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise SurveyError(f"encoding={name!r} is not known. Try 'cp1252' or 'latin-1'.") from None


class Text:
    """In the encoding that the file marks, or the user states, or else UTF-8 or Windows-1252."""

    def __init__(self, location: Location, stated: str | None) -> None:
        if stated is not None:
            require_encoding(stated)
        start = location.start(4096)
        self._location, self._encoding = location, marked_encoding(start) or stated
        self._guess: str | None = None
        """A word that was read as Windows-1252."""
        self._has_warned = False

    def start(self, size: int) -> str:
        """The whole lines in the first `size` bytes, with line feeds for line ends."""
        with closing(self._decoded(size)) as blocks:
            text = next(blocks, "").replace("\r\n", "\n").replace("\r", "\n")
        if len(self._location.start(size + 1)) > size:
            return text[: text.rfind("\n") + 1]
        return text if text.endswith("\n") else text + "\n"

    def has_line_end(self) -> bool:
        with closing(self._decoded(BLOCK_BYTES)) as blocks:
            return any("\n" in block or "\r" in block for block in blocks)

    def blocks(self) -> Iterator[str]:
        """They end anywhere. The next is read and decompressed while one is in use."""
        with closing(self._decoded(BLOCK_BYTES)) as blocks, ThreadPoolExecutor(1) as reader:
            coming = reader.submit(next, blocks, None)
            while (block := coming.result()) is not None:
                coming = reader.submit(next, blocks, None)
                yield block
        if self._guess is not None and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._location} is not UTF-8, so it is read as Windows-1252, which gives "
                f"{self._guess!r}. If that is wrong, give encoding=."
            )

    def lines(self) -> Iterator[bytes]:
        """Blocks of whole lines in UTF-8, each ending in a line feed."""
        line_ends, left = io.IncrementalNewlineDecoder(None, translate=True), b""
        for block in self.blocks():
            whole, line_feed, left = (left + line_ends.decode(block).encode()).rpartition(b"\n")
            if line_feed:
                yield whole + line_feed
            if len(left) > MOST_LINE_BYTES:
                raise SurveyError(f"it has a line of over {MOST_LINE_BYTES >> 20} MB.")
        if left:
            yield left + b"\n"

    def _decoded(self, size: int) -> Generator[str, None, None]:
        encoding = self._encoding or "utf-8"
        decoder = codecs.getincrementaldecoder(encoding)()
        done, is_ascii = 0, True
        with self._location.open() as stream:
            while True:
                raw = stream.read(size)
                try:
                    text = decoder.decode(raw, final=not raw)
                except UnicodeDecodeError as error:
                    if self._encoding or not is_ascii or not self._guess_windows(error):
                        raise self._undecodable(error, encoding, done) from None
                    encoding, text = _WINDOWS, error.object.decode(_WINDOWS)
                    decoder = codecs.getincrementaldecoder(encoding)()
                if not self._encoding and encoding == _WINDOWS and _has_utf8(raw):
                    raise SurveyError(
                        "it mixes UTF-8 with another encoding. Save it in one, or give encoding=."
                    )
                if "\0" in text:
                    line = self._line_at(done) + text.count("\n", 0, text.index("\0"))
                    raise SurveyError(
                        f"line {line:,} has a zero byte, so it is not text, or is damaged. "
                        "Fetch or save it again."
                    )
                # Old Windows programs end a file with Ctrl-Z.
                if text := (text if done else text.lstrip("\ufeff")).rstrip("\x1a"):
                    yield text
                if not raw:
                    return
                done, is_ascii = done + len(raw), is_ascii and text.isascii()

    def _guess_windows(self, error: UnicodeDecodeError) -> bool:
        raw, first = error.object, max(error.start - 20, 0)
        if _has_utf8(raw) or _NOT_WESTERN.search(raw, first, first + _BYTES_JUDGED):
            return False
        try:
            text = raw.decode(_WINDOWS)
        except UnicodeDecodeError:
            return False
        word = re.search(r'[^\s,;|"]*[^\x00-\x7f][^\s,;|"]*', text[first : error.start + 20])
        self._guess = word[0] if word else ""
        return True

    def _line_at(self, place: int) -> int:
        with self._location.open() as stream:
            sizes = (min(BLOCK_BYTES, place - first) for first in range(0, place, BLOCK_BYTES))
            return 1 + sum(stream.read(size).count(b"\n") for size in sizes)

    def _undecodable(self, error: UnicodeDecodeError, encoding: str, done: int) -> SurveyError:
        line = self._line_at(done) + error.object.count(b"\n", 0, error.start)
        tried = encoding if self._encoding else "UTF-8, nor like Windows-1252"
        return SurveyError(
            f"line {line:,} has the byte {error.object[error.start]:#04x}, which is not {tried}. "
            "Give its encoding, such as encoding='cp1252', 'cp1251' or 'mac_roman'."
        )


def _has_utf8(raw: bytes) -> bool:
    return any(sign.search(raw) for sign in _UTF8_SIGNS)
