"""What a Stata file says of itself, before and after its rows."""

from dataclasses import dataclass, field

from surveyfit._errors import SurveyError
from surveyfit._files.statistical.layout import Cursor, damaged

TEXT, LONG_TEXT = "text", "long text"
_NUMBERS = ("i1", "i2", "i4", "f4", "f8")
_VERSIONS = (102, 103, 104, 105, 108, 110, 111, 112, 113, 114, 115, 117, 118, 119, 120, 121)
_FIRST_WITH_TAGS = 117
_FEWEST_LABEL_BYTES = 12


@dataclass(frozen=True)
class Column:
    name: bytes
    storage: str
    """A NumPy type, or one of the two kinds of text."""
    offset: int
    width: int
    display: str
    label_set: bytes


@dataclass
class Header:
    version: int
    order: str
    height: int
    columns: list[Column] = field(default_factory=list)
    variable_labels: list[bytes] = field(default_factory=list)
    rows_start: int = 0
    long_texts: range = range(0)
    """Their bytes in the file."""
    label_sets: dict[bytes, dict[int, bytes]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return sum(each.width for each in self.columns)

    @property
    def name_width(self) -> int:
        return 129 if self.version >= 118 else 33 if self.version >= 110 else 9


def read_header(cursor: Cursor) -> Header:
    return _tagged(cursor) if cursor.accept(b"<stata_dta><header><release>") else _untagged(cursor)


def _require_version(version: int) -> None:
    if version not in _VERSIONS:
        raise SurveyError(f"it is in Stata's format {version}, which is not known. Use saveold.")


def _untagged(cursor: Cursor) -> Header:
    version, order = cursor.numbers("BBxx")
    _require_version(version)
    cursor.order = ">" if order == 1 else "<"
    count, height = cursor.numbers("HH" if version == 102 else "HI")
    header, label_width = Header(version, cursor.order, height), 81 if version >= 108 else 32
    cursor.skip(label_width + (18 if version >= 105 else 0))
    codes = cursor.numbers(f"{count}B")
    names = cursor.fields(count, header.name_width)
    cursor.skip(2 * (count + 1))
    displays = cursor.fields(count, 49 if version >= 114 else 12 if version >= 105 else 7)
    _add_columns(header, codes, names, displays, cursor.fields(count, header.name_width))
    header.variable_labels = cursor.fields(count, label_width)
    while version >= 105:
        kind, length = cursor.numbers("BI" if version >= 110 else "BH")
        if kind == 0:
            break
        cursor.skip(length)
    header.rows_start = cursor.place
    cursor.skip(header.height * header.width)
    # A transfer may have padded the file with zeros or Ctrl-Z.
    while cursor.peek(_FEWEST_LABEL_BYTES).strip(b"\0\x1a\r\n"):
        (_read_labels if version >= 108 else _read_short_labels)(cursor, header)
    return header


def _tagged(cursor: Cursor) -> Header:
    version = int(digits) if (digits := cursor.take(3)).isdigit() else 0
    _require_version(version)
    is_unicode, is_wide = version >= 118, version in (119, 121)
    cursor.expect(b"</release><byteorder>")
    cursor.order = ">" if cursor.take(3) == b"MSF" else "<"
    cursor.expect(b"</byteorder><K>")
    count = cursor.number("I" if is_wide else "H")
    cursor.expect(b"</K><N>")
    header = Header(version, cursor.order, cursor.number("Q" if is_unicode else "I"))
    cursor.expect(b"</N><label>")
    cursor.skip(cursor.number("H" if is_unicode else "B"))
    cursor.expect(b"</label><timestamp>")
    cursor.skip(cursor.number("B"))
    cursor.expect(b"</timestamp></header><map>")
    # The places of the sections. Some writers get those of the earlier ones wrong.
    *_, rows_place, _, labels_place, _, _ = cursor.numbers("14Q")
    cursor.expect(b"</map><variable_types>")
    codes = cursor.numbers(f"{count}H")
    cursor.expect(b"</variable_types><varnames>")
    names = cursor.fields(count, header.name_width)
    cursor.expect(b"</varnames><sortlist>")
    cursor.skip((count + 1) * (4 if is_wide else 2))
    cursor.expect(b"</sortlist><formats>")
    displays = cursor.fields(count, 57 if is_unicode else 49)
    cursor.expect(b"</formats><value_label_names>")
    _add_columns(header, codes, names, displays, cursor.fields(count, header.name_width))
    if cursor.accept(b"</value_label_names><variable_labels>"):
        header.variable_labels = cursor.fields(count, 321 if is_unicode else 81)

    cursor.go(rows_place).expect(b"<data>")
    header.rows_start = cursor.place
    cursor.skip(header.height * header.width)
    cursor.expect(b"</data><strls>")
    header.long_texts = range(cursor.place, labels_place - len(b"</strls>"))
    cursor.go(header.long_texts.stop).expect(b"</strls><value_labels>")
    while cursor.accept(b"<lbl>"):
        _read_labels(cursor, header)
        cursor.expect(b"</lbl>")
    cursor.expect(b"</value_labels>")
    return header


def _add_columns(
    header: Header,
    codes: tuple[int, ...],
    names: list[bytes],
    displays: list[bytes],
    label_sets: list[bytes],
) -> None:
    offset = 0
    for code, name, display, label_set in zip(codes, names, displays, label_sets, strict=True):
        storage, width = _storage(code, header.version)
        shown = _ended(display).decode("latin-1")
        header.columns.append(Column(name, storage, offset, width, shown, _ended(label_set)))
        offset += width


def _storage(code: int, version: int) -> tuple[str, int]:
    """A type and its width in bytes."""
    if version >= _FIRST_WITH_TAGS:
        if code == 32768:
            return LONG_TEXT, 8
        if code == 65525:
            raise SurveyError("it has aliases of another frame's variables. Use frunalias first.")
        numbers, width, widest = list(range(65530, 65525, -1)), code, 2045
    elif version >= 111:
        numbers, width, widest = list(range(251, 256)), code, 244
    else:
        numbers, width, widest = list(b"bilfd"), code - 127, 128
    if code in numbers:
        storage = _NUMBERS[numbers.index(code)]
        return storage, int(storage[1])
    if not 1 <= width <= widest:
        raise damaged(f"it has a column of the unknown type {code}")
    return TEXT, width


def _read_labels(cursor: Cursor, header: Header) -> None:
    cursor.skip(4)
    name = _ended(cursor.take(header.name_width))
    count, length = cursor.numbers("3xII")
    starts, codes = cursor.numbers(f"{count}I"), cursor.numbers(f"{count}i")
    texts = cursor.take(length) + b"\0"
    if max(starts, default=0) > length:
        raise damaged("a value label lies outside its table")
    labels = (texts[start : texts.index(0, start)] for start in starts)
    header.label_sets[name] = dict(zip(codes, labels, strict=True))


def _read_short_labels(cursor: Cursor, header: Header) -> None:
    count, name = cursor.numbers("H9sx")
    codes = cursor.numbers(f"{count}h")
    header.label_sets[_ended(name)] = dict(zip(codes, cursor.fields(count, 8), strict=True))


def _ended(raw: bytes) -> bytes:
    return raw.partition(b"\0")[0]
