"""A run's tables as one Excel workbook, with a sheet for each."""

import io
import math
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from itertools import count
from typing import Any

from surveyfit._cli.execute import FinishedJob
from surveyfit._display.figures import Figure
from surveyfit._display.presented import Presented
from surveyfit._display.wording import one_line
from surveyfit._errors import SurveyError, optional_import

# Excel's limits.
_LONGEST_NAME, _LONGEST_TEXT, _MOST_ROWS, _MOST_COLUMNS = 31, 32_767, 1 << 20, 1 << 14
_HEAD_ROW = 2
_NARROWEST, _WIDEST = 12, 50


def workbook_writer() -> Any:
    return optional_import("xlsxwriter", "A workbook needs", "tables")


def workbook(run: FinishedJob) -> bytes:
    content = io.BytesIO()
    # Excel keeps this name for itself.
    taken = {"history"}
    with workbook_writer().Workbook(content, {"in_memory": True}) as book:
        # With today's date, the same job would not give the same bytes.
        book.set_properties({"title": one_line(run.job.title), "created": datetime(2000, 1, 1)})
        look = cache(lambda **options: book.add_format(options))
        for request, finished in run.analyses.items():
            for name, each in finished.named(request.name).items():
                shown = each.presented(keeps_long=True)
                titles = [one_line(request.title), shown.title] if request.title else [shown.title]
                notes = [*shown.lines_below(), *run.job.definitions_for(request)]
                notes += [f"Note: {message}" for message in run.warnings]
                _require_room(name, shown, len(notes))
                _fill(book.add_worksheet(_sheet_name(name, taken)), look, shown, titles, notes)
    return content.getvalue()


def _sheet_name(name: str, taken: set[str]) -> str:
    endings = ("" if k == 1 else f" ({k})" for k in count(1))
    names = (name[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
    free = next(each for each in names if each.lower() not in taken)
    taken.add(free.lower())
    return free


def _require_room(name: str, shown: Presented, notes: int) -> None:
    if _HEAD_ROW + shown.height + notes + 2 > _MOST_ROWS or len(shown.columns) > _MOST_COLUMNS:
        raise SurveyError(
            f"The table {name!r} has {shown.height:,} rows of {len(shown.columns):,} columns, "
            "more than a sheet holds. Use fewer groups, or leave out the workbook."
        )


def _fill(
    sheet: Any, look: Any, shown: Presented, titles: Sequence[str], notes: Sequence[str]
) -> None:
    def write_text(row: int, column: int, text: str, **options: Any) -> None:
        # Unlike `write`, this makes no formula, link or number of it. The format keeps it text
        # when the cell is edited.
        text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take it for its own markup of rich text.
            text += " "
        sheet.write_string(row, column, text, look(quote_prefix=True, **options))

    for row, title in enumerate(titles):
        write_text(row, 0, title, bold=row == 0)
    for place, column in enumerate(shown.columns):
        align = "left" if place < len(shown.keys) else "right"
        write_text(_HEAD_ROW, place, column.head, bold=True, text_wrap=True, bottom=1, align=align)
        for row, cell in enumerate(column.cells, _HEAD_ROW + 1):
            if isinstance(cell, Figure) and cell.value is not None and math.isfinite(cell.value):
                sheet.write_number(row, place, cell.value, look(num_format=cell.excel_format))
            else:
                write_text(row, place, str(cell), align=align)
        longest = max((len(str(cell)) for cell in column.cells), default=0)
        sheet.set_column(place, place, min(max(longest + 2, _NARROWEST), _WIDEST))
    for row, note in enumerate(notes, _HEAD_ROW + shown.height + 2):
        write_text(row, 0, note, font_size=9)
    sheet.freeze_panes(_HEAD_ROW + 1, 0)
