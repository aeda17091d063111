"""A walk through the header of a .sav or .sas7bdat file, before a library is given it.

polars-readstat ends the process if a damaged size asks for too much memory, and has no way to
choose an encoding or to leave times as numbers. So sizes are checked here, and the bytes noted that
a private copy must change.
"""

import codecs
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

from surveyfit._files.statistical.layout import Cursor, cursor_on, damaged

Patch = tuple[int, bytes]
"""A place in the file, and what to write there."""

_SPSS_HEADER_BYTES = 176
# The last group of compression codes is filled up, and another may mark the end.
_SPSS_END_BYTES = 16
# What a transfer may add to a file.
_PADDING = b"\0\x1a\r\n "
_SPSS_UTF8 = 65001
# Lower codes say only that the text is some kind of ASCII.
_SPSS_FIRST_CODE_PAGE = 437
_SPSS_PLAIN_FORMAT = 0x050802

_SAS_ENCODING_PLACE, _SAS_WINDOWS = 70, 62
_SAS_TITLE = range(92, 156)
_SAS_ENCODINGS = {
    20: "utf-8",
    **{28 + k: f"iso8859-{k}" for k in range(1, 10)},
    40: "iso8859-15",
    **{60 + k: f"cp125{k}" for k in range(9)},
}
# SAS's codes for an encoding that was never chosen, for ASCII and for any.
_SAS_NO_ENCODING = (0, 28, 204)
_SAS_KIND_BITS, _SAS_ROWS_PAGE, _SAS_COMPRESSION_PAGE = 0x8F00, 0x0100, 0x8000
_SAS_ROW_SIZE, _SAS_COLUMN_COUNT, _SAS_FORMAT = b"\xf7" * 4, b"\xf6" * 4, b"\xfe\xfb\xff\xff"


@dataclass
class Header:
    encoding: str | None = None
    """As declared, by Python's name. It is "other" for one that is left to the library."""
    as_windows: list[Patch] = field(default_factory=list)
    """Make the file declare Windows-1252, from which any bytes can be recovered."""
    as_numbers: list[Patch] = field(default_factory=list)
    """Each removes a column's display format. SPSS has one for each numeric column only."""
    in_ascii: list[Patch] = field(default_factory=list)
    """Replace names that the library would take for UTF-8, whatever the file declares."""
    stand_ins: dict[bytes, bytes] = field(default_factory=dict)
    """The ASCII of the same length that replaces each of those names."""
    has_deleted_rows: bool = False
    height: int = -1
    """As declared. It is negative if unknown."""
    has_undeclared_rows: bool = False
    """The libraries stop at the declared height, whatever follows."""

    def replace_names(self, place: int, content: bytes) -> None:
        if not content.isascii():
            self.in_ascii.append((place, re.sub(rb"[^\0\t =]+", self._stand_in, content)))

    def _stand_in(self, match: re.Match[bytes]) -> bytes:
        if (name := match[0]).isascii():
            return name
        if name not in self.stand_ins:
            # No real name begins with a digit.
            number = sum(len(each) == len(name) for each in self.stand_ins)
            self.stand_ins[name] = str(number).zfill(len(name))[-len(name) :].encode()
        return self.stand_ins[name]


def spss_header(path: Path) -> Header:
    header = Header()
    with cursor_on(path) as cursor:
        is_zipped = cursor.accept(b"$FL3")
        cursor.order = "<" if cursor.go(64).number("i") in (2, 3) else ">"
        is_compressed, header.height = cursor.numbers("4xi4xi")
        cursor.go(_SPSS_HEADER_BYTES)
        words = 0
        while (kind := cursor.number("i")) != 999:
            if kind == 2:
                _spss_variable(cursor, header)
                words += 1
            elif kind == 3:
                for _ in range(cursor.number("I")):
                    cursor.skip(cursor.number("8xB") // 8 * 8 + 7)
            elif kind in (4, 6):
                cursor.skip(cursor.number("I") * (4 if kind == 4 else 80))
            elif kind == 7:
                _spss_extension(cursor, header)
            else:
                raise damaged(f"its dictionary has a record of the unknown type {kind}")
        cursor.skip(4)
        # A row has a word of 8 bytes for each record of a variable, and compression adds at most 1.
        row_bytes = words * (9 if is_compressed else 8)
        most = max(header.height, 0) * row_bytes + (_SPSS_END_BYTES if is_compressed else 0)
        if is_zipped:
            has_more = _unpacked_spss_bytes(cursor) > most
        else:
            cursor.go(min(cursor.place + most, cursor.size))
            has_more = bool(cursor.peek(row_bytes).strip(_PADDING))
        header.has_undeclared_rows = has_more and header.height >= 0
    return header


def _spss_variable(cursor: Cursor, header: Header) -> None:
    width, has_label, missing_count = cursor.numbers("3i")
    if not -1 <= width <= 255:
        raise damaged(f"it has a column of width {width:,}")
    if width == 0:
        header.as_numbers.append((cursor.place, 2 * _packed(cursor, _SPSS_PLAIN_FORMAT)))
    cursor.skip(8)
    header.replace_names(cursor.place, cursor.take(8))
    if has_label:
        cursor.skip((cursor.number("I") + 3) // 4 * 4)
    cursor.skip(8 * abs(missing_count))


def _spss_extension(cursor: Cursor, header: Header) -> None:
    place = cursor.place
    kind, size, count = cursor.numbers("3I")
    start = cursor.place
    cursor.skip(size * count)
    if kind == 3 and size * count == 32:
        page = cursor.go(start + 28).number("i")
        header.as_windows.append((start + 28, _packed(cursor, 1252)))
        if header.encoding is None and page >= _SPSS_FIRST_CODE_PAGE:
            header.encoding = "utf-8" if page == _SPSS_UTF8 else _known(f"cp{page}")
    elif kind in (13, 14):
        # The long names, and the lengths of long texts.
        header.replace_names(start, cursor.go(start).take(size * count))
    elif kind == 20:
        # Readers pass over a record whose kind they do not know.
        header.as_windows.append((place, _packed(cursor, 99)))
        header.encoding = _known(cursor.go(start).take(size * count).decode("latin-1"))


def _unpacked_spss_bytes(cursor: Cursor) -> int:
    """A .zsav file lists its compressed blocks at its end."""
    _, trailer, length = cursor.numbers("3Q")
    most, count = cursor.go(trailer).numbers("16x2I")
    if length != 24 * (count + 1):
        raise damaged("its list of compressed blocks has the wrong length")
    total = 0
    for _ in range(count):
        place, unpacked, packed = cursor.numbers("8xQ2I")
        # Deflate shrinks nothing by more than 1,032 times.
        if place + packed > trailer or unpacked > min(most, 1032 * packed):
            raise damaged("a compressed block has an impossible size")
        total += unpacked
    return total


def _known(encoding: str) -> str:
    try:
        return codecs.lookup(encoding.strip("\0 ")).name
    except (LookupError, ValueError):
        return "other"


def _packed(cursor: Cursor, number: int) -> bytes:
    return struct.pack(cursor.order + "i", number)


def sas_header(path: Path) -> Header:
    with cursor_on(path) as cursor:
        wide, padded, order = cursor.go(32).numbers("B2xBxB")
        cursor.order, word = "<" if order == 1 else ">", "Q" if wide == 0x33 else "I"
        code = cursor.go(_SAS_ENCODING_PLACE).number("B")
        header = Header(
            None if code in _SAS_NO_ENCODING else _SAS_ENCODINGS.get(code, "other"),
            [(_SAS_ENCODING_PLACE, bytes([_SAS_WINDOWS]))],
        )
        if not cursor.go(_SAS_TITLE.start).take(len(_SAS_TITLE)).isascii():
            header.in_ascii.append((_SAS_TITLE.start, b"DATA".ljust(len(_SAS_TITLE))))
        start, page_size, pages = cursor.go(200 if padded == 0x33 else 196).numbers("II" + word)
        if not page_size or start + pages * page_size > cursor.size:
            raise damaged("it ends before its last page")
        size, is_describing, rows = struct.calcsize("<" + word), True, 0
        for page in range(start, start + pages * page_size, page_size):
            kind, blocks, parts = cursor.go(page + 4 * size).numbers("3H2x")
            # Pages of rows alone, and of notes on compression, have no list of parts.
            if kind & _SAS_KIND_BITS == _SAS_ROWS_PAGE:
                is_describing, rows = False, rows + blocks
            elif kind & _SAS_COMPRESSION_PAGE:
                break
            elif is_describing:
                extent = range(page, page + page_size)
                is_describing = _sas_page(cursor, extent, parts, word, header)
            elif not rows:
                # The rows are compressed, and are not counted page by page.
                break
        header.has_undeclared_rows = rows > header.height >= 0
    return header


def _sas_page(cursor: Cursor, page: range, count: int, word: str, header: Header) -> bool:
    """Whether it has descriptions of the table, which come before the rows."""
    size = struct.calcsize("<" + word)
    has_descriptions = False
    for offset, length, packing in [cursor.numbers(f"2{word}B{size - 1}x") for _ in range(count)]:
        if packing or length < 2 * size:
            continue
        if offset + length > len(page):
            raise damaged("a description of its columns lies outside its page")
        place = page.start + offset
        mark = cursor.go(place).take(size)
        mark = mark if cursor.order == "<" else mark[::-1]
        has_descriptions |= mark[2:4] == b"\xff\xff"
        has_descriptions |= mark[:4] in (_SAS_ROW_SIZE, _SAS_COLUMN_COUNT)
        if _SAS_ROW_SIZE in (mark[:4], mark[4:]):
            width, header.height, deleted = cursor.go(place + 5 * size).numbers(f"3{word}")
            header.has_deleted_rows = deleted > 0
            if width > cursor.size:
                raise damaged(f"its rows are said to have {width:,} bytes")
        elif _SAS_COLUMN_COUNT in (mark[:4], mark[4:]) and cursor.number(word) > cursor.size:
            raise damaged("it has more columns than bytes")
        elif mark[:4] == _SAS_FORMAT:
            header.as_numbers.append((place + 22 + 3 * size, bytes(6)))
    return has_descriptions
