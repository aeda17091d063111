"""Finding a delimited file's separator and header from its first records."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from surveyfit import _core
from surveyfit._errors import SurveyError

_SEPARATORS = ",;\t|"
# Enough to outnumber the lines of any title.
_RECORDS_SNIFFED = 200
# Qualtrics writes the questions, and then their identifiers.
_MOST_LABEL_ROWS = 2

Record = tuple[int, list[str]]
"""The number of lines up to its end, and its fields."""


@dataclass(frozen=True)
class Dialect:
    separator: str
    aligned: bool = False
    """Whether any run of spaces and tabs is one separator."""


@dataclass(frozen=True)
class Header:
    dialect: Dialect
    names: list[str]
    """Empty for a column that has none."""
    lines: int
    """Up to its end."""
    doubtful_title: str | None = None
    """A line above that may itself be the header."""
    label_rows: int = 0
    """Rows that describe the columns, below their names. They count as part of the header."""
    words_below: tuple[str, ...] = ()
    """The first row of data, if it has no number."""


def find_header(text: str, separator: str | None) -> Header:
    header = _find_names(text, separator)
    first = _core.first_records(text, header.dialect, header.lines + _MOST_LABEL_ROWS)
    rows = [row for row in _filled(first) if row[0] > header.lines]
    count = _label_rows(header.names, [fields for _, fields in rows])
    if count:
        return replace(header, lines=rows[count - 1][0], label_rows=count)
    if rows and not any(map(_is_number, rows[0][1])):
        return replace(header, words_below=tuple(rows[0][1]))
    return header


def _label_rows(names: list[str], rows: list[list[str]]) -> int:
    """Only those of Qualtrics and data.census.gov, which no row of data can be taken for."""
    for count, row in enumerate(rows, 1):
        if all(field.startswith(('{"ImportId":', "{'ImportId':")) for field in row):
            return count
    first = dict(zip(names, rows[0] if rows else (), strict=False))
    return int(first.get("GEO_ID") in ("Geography", "id"))


def _find_names(text: str, separator: str | None) -> Header:
    dialect = Dialect(separator or _find_separator(text))
    records = _records(text, dialect)
    first = next(iter(_filled(records)), (0, []))[1]
    if separator == " " or (separator is None and len(first) == 1):
        for spaces in (Dialect(" "), Dialect(" ", aligned=True)):
            if header := _header_of_spaces(text, spaces, is_stated=separator is not None):
                return header
    return _uneven_header(text, dialect, _filled(records)) or _header_below_title(dialect, records)


def _records(text: str, dialect: Dialect) -> list[Record]:
    return _core.first_records(text, dialect, _RECORDS_SNIFFED)


def _filled(records: list[Record]) -> list[Record]:
    return [(end, fields) for end, fields in records if any(fields)]


def _usual_width(records: list[Record]) -> tuple[int, int]:
    """The commonest number of fields, and how many of the records have it."""
    widths = Counter(len(fields) for _, fields in _filled(records))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def _find_separator(text: str) -> str:
    if declared := re.match(r'"?sep=([\t -~])"?\n', text):
        return declared[1]
    found = {each: _usual_width(_records(text, Dialect(each))) for each in _SEPARATORS}
    # Decimal commas split every row but the header, so they reach one record fewer.
    best = max(found, key=lambda each: (found[each][0] > 1, *found[each][::-1]))
    return best if found[best][0] > 1 else ","


def _header_of_spaces(text: str, dialect: Dialect, is_stated: bool) -> Header | None:
    """Spaces also stand within the labels of a lone column, so the table must be regular."""
    records = _filled(_records(text, dialect))
    while records and records[0][1][0].startswith("#"):
        records = records[1:]
    if len(records) < 2 or not all(records[0][1]) or all(map(_is_number, records[0][1])):
        return None
    (end, names), rows = records[0], [fields for _, fields in records[1:]]
    has_numbers = any(_is_number(field) for row in rows for field in row[-len(names) :])
    if not (is_stated or _is_quoted(text, end) or (has_numbers and len(names) > 1)):
        return None
    # One row that differs is a fault in the table, and is reported later with its line.
    width, count = _usual_width(records[1:])
    if width == len(names) > 1 and count >= max(len(rows) - 1, len(rows) / 2 + 0.5):
        return Header(dialect, names, end)
    return _uneven_header(text, dialect, records)


def _uneven_header(text: str, dialect: Dialect, records: list[Record]) -> Header | None:
    """A header with one field more or fewer than every row, for a reason that is plain."""
    if len(records) < 2 or len({len(fields) for _, fields in records[1:]}) > 1:
        return None
    (end, names), rows = records[0], [fields for _, fields in records[1:]]
    if len(names) == len(rows[0]) + 1 and all(names[:-1]) and not names[-1]:
        return Header(dialect, names[:-1], end) if len(names) > 2 else None
    if len(names) != len(rows[0]) - 1 or not all(names):
        return None
    if len(names) > 1 and not any(row[-1] for row in rows):
        return Header(dialect, [*names, ""], end)
    # R writes row names without a heading. A comma within a label or a number would also add a
    # field, so beside commas they must have R's quotes.
    are_distinct = len({row[0] for row in rows}) == len(rows)
    is_title = len(names) == 1 and not _is_number(rows[0][1])
    is_marked = dialect.separator != "," or (_is_quoted(text, end) and _is_quoted(text, end + 1))
    has_row_names = are_distinct and is_marked and not is_title
    return Header(dialect, ["", *names], end) if has_row_names else None


def _is_quoted(text: str, line: int) -> bool:
    return text.split("\n", line)[line - 1].startswith('"')


def _header_below_title(dialect: Dialect, records: list[Record]) -> Header:
    width = _usual_width(records)[0]
    used = len({k for _, fields in records for k, field in enumerate(fields[:width]) if field})
    title = None
    for (end, fields), (_, following) in zip(records, [*records[1:], (0, [])], strict=False):
        filled = [field for field in fields if field]
        if not filled:
            continue
        # An index column has no name, and a title starts on the left.
        is_sparse = len(filled) * 2 <= used and (bool(fields[0]) or not any(fields[used - 1 :]))
        stands_apart = not any(following) or fields[0].startswith(("#", "sep="))
        if is_sparse or (len(fields) != width and stands_apart):
            title = title if stands_apart else dialect.separator.join(filled)
            continue
        if all(map(_is_number, filled)):
            break
        if _is_title_of_full_width([row for row in records if row[0] >= end]):
            below = _header_below_title(dialect, [row for row in records if row[0] > end])
            title = None if fields[0].startswith("#") else dialect.separator.join(filled)
            return replace(below, doubtful_title=title)
        # Words above numbers are plainly the header. So are years.
        has_values = any(_is_number(f) and not re.fullmatch(r"(19|20)\d\d", f) for f in filled)
        is_plain = any(map(_is_number, following)) and not has_values
        return Header(dialect, fields, end, None if is_plain else title)
    raise SurveyError("it has no header row of column names. Add one, or give separator=.")


def _is_title_of_full_width(records: list[Record]) -> bool:
    """A title's own commas may give it a field for each column. Names and numbers follow it."""
    rows = [fields for _, fields in records[:4]]
    if len(rows) > 1 and not any(rows[1]):
        del rows[1]
    elif not rows[0][0].startswith("# "):
        return False
    if len(rows) < 3 or not all(rows[1]) or any(map(_is_number, rows[1])):
        return False
    return any(" " in field for field in rows[0]) and any(map(_is_number, rows[2]))


def _is_number(field: str) -> bool:
    return field.lstrip("+-").replace(",", "").replace(".", "").isdigit()
