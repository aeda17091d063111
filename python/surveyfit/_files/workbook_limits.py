"""The size of a workbook's sheets, found before a library sets aside memory for every cell."""

import re
import struct

import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._files.location import Location

# Each cell up to the last row and column takes some 50 bytes, empty or not. Any sheet may have this
# many, and one more for each byte that it unpacks to, of which a filled cell takes 10 to 100.
FREE_CELLS = 1 << 22

# A record that gives a sheet's first and last rows and columns. Some writers count one too many.
_XLS_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(.{12})\x00\x00", re.DOTALL)
_XLS_ROWS, _XLS_COLUMNS = 65_537, 257
_XLSB_DIMENSIONS = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)
_XLSB_START_BYTES = 1024


def require_modest_sheets(workbook: Location) -> None:
    if workbook.start(2) != b"PK":
        _require_possible_xls(workbook.on_disk().read_bytes())
        return
    for part in workbook.contents():
        name = part.members[-1].lower()
        if name == "content.xml":
            measure = _open_document_size
        elif "sheet" in name and name.endswith((".xml", ".bin")):
            measure = _xlsx_size if name.endswith(".xml") else _xlsb_size
        else:
            continue
        with part.open() as stream:
            content = stream.read()
        rows, columns = measure(content)
        if rows * columns > FREE_CELLS + len(content):
            raise SurveyError(
                f"a sheet reaches to row {rows:,} and column {columns:,}, but is nearly empty. "
                "Delete the stray cells far from its table, or save the table as CSV."
            )


def _require_possible_xls(content: bytes) -> None:
    """The format's own limits are modest, so it is enough that a sheet claims no more."""
    for found in _XLS_DIMENSIONS.findall(content):
        first_row, rows, first_column, columns = struct.unpack("<2I2H", found)
        if not (first_row <= rows <= _XLS_ROWS and first_column <= columns <= _XLS_COLUMNS):
            raise SurveyError("a sheet has an impossible size, so it is damaged. Fetch it again.")


def _tags(content: bytes, names: str) -> pl.DataFrame:
    text = pl.Series("tag", [content.decode(errors="replace")])
    return text.str.extract_all(rf"<(?:\w+:)?(?:{names})(?:[\s/][^>]*)?>")[0].to_frame("tag")


def _attribute(pattern: str) -> pl.Expr:
    return pl.col("tag").str.extract(pattern.replace("=", r"""\s*=\s*["']"""))


def _is_named(name: str) -> pl.Expr:
    return pl.col("tag").str.contains(rf"^<(?:\w+:)?{name}[\s/>]")


def _largest(cells: pl.DataFrame, row: pl.Expr, column: pl.Expr) -> tuple[int, int]:
    rows, columns = cells.select(row.max().alias("row"), column.max().alias("column")).row(0)
    return int(rows or 0), int(columns or 0)


def _xlsx_size(content: bytes) -> tuple[int, int]:
    """A row or a cell may leave out its place, and then follows the one before."""
    tags = _tags(content, "row|c").with_columns(
        is_row=_is_named("row"), place=_attribute(r"\sr=(\w+)").str.to_uppercase()
    )
    place, is_row = pl.col("place"), pl.col("is_row")
    letters = place.str.strip_chars_end("0123456789")
    names = tags.select(letters.filter(~is_row).drop_nulls().unique()).to_series()
    numbers = {name: _column_number(name) for name in names}
    tags = tags.with_columns(
        row=place.str.extract(r"(\d+)$").cast(pl.Float64),
        column=letters.replace_strict(numbers, default=None, return_dtype=pl.Float64),
        line=is_row.cum_sum(),
    )
    row = pl.col("row").forward_fill().fill_null(0) + (is_row & place.is_null()).cum_sum()
    column = pl.col("column").forward_fill().fill_null(0) + (~is_row & place.is_null()).cum_sum()
    # Cells that are only formatted take no memory.
    is_filled = ~is_row & ~pl.col("tag").str.ends_with("/>")
    return _largest(tags, row.filter(is_filled), column.over("line").filter(is_filled))


def _column_number(letters: str) -> float:
    return sum((ord(letter) - ord("A") + 1) * 26.0**k for k, letter in enumerate(letters[:-9:-1]))


def _open_document_size(content: bytes) -> tuple[int, int]:
    """Of its largest sheet. Rows and cells say how often they repeat."""
    tags = _tags(content, "table|table-row|table-cell|covered-table-cell").with_columns(
        sheet=_is_named("table").cum_sum(),
        is_row=_is_named("table-row"),
        repeats=_attribute(r"number-(?:rows|columns)-repeated=(\d+)").cast(pl.Float64).fill_null(1),
    )
    is_row, repeats = pl.col("is_row"), pl.col("repeats")
    tags = tags.with_columns(line=is_row.cum_sum()).with_columns(
        row=pl.when(is_row).then(repeats).otherwise(0).cum_sum().over("sheet"),
        column=pl.when(is_row).then(0).otherwise(repeats).cum_sum().over("line"),
    )
    filled = tags.filter(pl.col("tag").str.contains("value|formula"))
    sheets = filled.group_by("sheet").agg(pl.col("row", "column").max())
    largest = sheets.sort(pl.col("row") * pl.col("column")).tail(1)
    return _largest(largest, pl.col("row"), pl.col("column"))


def _xlsb_size(content: bytes) -> tuple[int, int]:
    """As the sheet declares it."""
    if (match := _XLSB_DIMENSIONS.search(content, 0, _XLSB_START_BYTES)) is None:
        return 0, 0
    _, last_row, _, last_column = struct.unpack("<4I", match[1])
    return last_row + 1, last_column + 1
