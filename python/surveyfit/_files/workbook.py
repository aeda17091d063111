"""Spreadsheets. A sheet is written out as CSV, so that its table is judged by the same rules."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from importlib.util import find_spec
from typing import Any

import polars as pl

from surveyfit._data.private import PrivateFolder, writing_temporary_files
from surveyfit._errors import SurveyError, counted, first_line, listing, optional_import, warn
from surveyfit._files.delimited import DelimitedShard
from surveyfit._files.location import Location
from surveyfit._files.names import folded
from surveyfit._files.options import Options
from surveyfit._files.shard import refusing_panics
from surveyfit._files.stamps import Stamp
from surveyfit._files.text import Text
from surveyfit._files.workbook_limits import require_modest_sheets

# More digits than an integer holds. As text it is a code, and as a number it is a double.
_LONG_NUMBER = r"^-?\d{19,}$"
_MOMENT = r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?$"
# A time with no date counts from here.
_DAY_ZERO = datetime(1899, 12, 31)


class WorkbookShard(DelimitedShard):
    honours = frozenset({"sheet", "decimal", "leading_zeros", "missing"})

    def __init__(self, location: Location, options: Options) -> None:
        self._workbook = location
        stamp = Stamp(location.path)
        table = _as_csv(location, options)
        super().__init__(table, replace(options, separator=",", encoding="utf-8"))
        self.stamp, self._has_table = stamp, True

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be on another machine, and writes its own CSV."""
        return super().__getstate__() | {"_has_table": False}

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        if not self._has_table:
            self._text = Text(_as_csv(self._workbook, self._options), "utf-8")
            self._has_table = True
        return super().frames(columns)


def _as_csv(location: Location, options: Options) -> Location:
    library = optional_import("fastexcel", "Workbooks need", "files")
    require_modest_sheets(location)
    try:
        with refusing_panics():
            # As bytes, since the library would tell a path's format by its suffix.
            book = library.read_excel(location.on_disk().read_bytes())
            name, shown = _choose_sheet(book, options.sheet, location)
            if b"opendocument" in location.start(256):
                shown = _with_durations(shown, _load(book, name, "duration").to_polars())
            cells = _exact_cells(book, name, shown, options.decimal)
    except library.FastExcelError as error:
        raise SurveyError(
            f"it is damaged, locked with a password, or no workbook ({first_line(error)}). "
            "Save it again as .xlsx or CSV."
        ) from None
    folder = PrivateFolder()
    with writing_temporary_files():
        cells.write_csv(folder.path / "sheet.csv", include_header=False)
    return Location(folder.path / "sheet.csv", shown_as=str(location), folder=folder)


def _load(book: Any, name: str, dtype: str) -> Any:
    return book.load_sheet(name, header_row=None, dtypes=dtype)


def _choose_sheet(book: Any, wanted: str | None, location: Location) -> tuple[str, pl.DataFrame]:
    """Its name, and its cells as text."""
    names = book.sheet_names
    if wanted is not None:
        alike = [name for name in names if folded(name).strip() == folded(wanted).strip()]
        if not alike:
            known = listing(map(repr, names), 20)
            raise SurveyError(f"it has no sheet {wanted!r}. Give sheet= as one of {known}.")
        names = [wanted] if wanted in names else alike
    sheets = (_load(book, name, "string") for name in names)
    filled = [sheet for sheet in sheets if sheet.height and sheet.width]
    visible = [sheet for sheet in filled if sheet.visible == "visible"] or filled
    if not filled:
        raise SurveyError(
            "it has no data." if wanted is None else f"its sheet {wanted!r} is empty."
        )
    if len(visible) > 1:
        raise SurveyError(
            "it has several sheets with data. Give sheet= as one of "
            f"{listing((repr(sheet.name) for sheet in visible), 20)}."
        )
    if hidden := [repr(sheet.name) for sheet in filled if sheet is not visible[0]]:
        warn(
            f"{location} is read from its sheet {visible[0].name!r}, and not from the hidden "
            f"{listing(hidden)}. To choose, give sheet=."
        )
    shown = visible[0].to_polars()
    _warn_of_errors(visible[0], shown, location)
    return visible[0].name, shown


def _warn_of_errors(sheet: Any, shown: pl.DataFrame, location: Location) -> None:
    """The library tells an error from an empty cell only through pyarrow."""
    if not (find_spec("pyarrow") and any(texts.has_nulls() for texts in shown)):
        return
    unread = getattr(sheet.to_arrow_with_errors()[1], "errors", [])
    # #N/A is how a sheet says that a value is missing.
    places = [e.offset_position[1] for e in unread if re.search(r"'Error\((?!NA\))", e.detail)]
    if places:
        headings = (shown.to_series(k).drop_nulls().first() for k in sorted(set(places)))
        warn(
            f"{location} has {counted(len(places), 'cell')} with an error such as #DIV/0! or "
            f"#REF!, read as missing, below {listing(map(repr, headings))}. If that is not meant, "
            "mend the formulas."
        )


def _with_durations(shown: pl.DataFrame, durations: pl.DataFrame) -> pl.DataFrame:
    """OpenDocument's times have no text. They get the one that Excel's have."""
    return shown.with_columns(
        texts.fill_null((_DAY_ZERO + elapsed).dt.to_string("%Y-%m-%d %H:%M:%S%.f"))
        for texts, elapsed in zip(shown, durations, strict=True)
    )


def _exact_cells(book: Any, name: str, shown: pl.DataFrame, decimal: str | None) -> pl.DataFrame:
    """The library's text rounds numbers to nine decimals, so they are read again as numbers."""
    numbers = _load(book, name, "float").to_polars()
    filled = [texts for texts in shown if texts.null_count() < len(texts)]
    needs_truths = decimal == "," or any(texts.str.contains(_LONG_NUMBER).any() for texts in filled)
    # A number can be read as true or false, and text cannot, which tells the two apart.
    truths = _load(book, name, "boolean").to_polars() if needs_truths else None
    columns = []
    for texts in filled:
        values = numbers[texts.name]
        is_inexact = texts.cast(pl.Float64, strict=False) != values
        if truths is not None:
            is_inexact |= truths[texts.name].is_not_null() & texts.str.contains(_LONG_NUMBER)
        texts = values.cast(pl.String).zip_with(is_inexact.fill_null(False), texts)
        if truths is not None and decimal == ",":
            with_commas = texts.str.replace(".", ",", literal=True)
            texts = with_commas.zip_with(truths[texts.name].is_not_null(), texts)
        columns.append(_plain_times(texts.replace("", None)))
    return pl.DataFrame(columns)


def _plain_times(texts: pl.Series) -> pl.Series:
    """The library writes a date with a time of day, and a time with a date."""
    is_moment = texts.str.contains(_MOMENT).fill_null(False)
    if not is_moment.any():
        return texts
    full = texts.str.replace("T", " ", literal=True).set(~is_moment, None)
    moments = full.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
    if (moments.dt.date() == _DAY_ZERO.date()).any() and (moments.dt.year() <= 1900).all():
        hours = (moments - _DAY_ZERO).dt.total_hours().cast(pl.String).str.zfill(2)
        full = hours + full.str.slice(len("1899-12-31 00"))
    elif full.str.ends_with(" 00:00:00").all():
        full = full.str.slice(0, len("1899-12-31"))
    return full.zip_with(full.is_not_null(), texts)
