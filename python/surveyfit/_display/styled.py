"""A presented table in Great Tables, which writes it as HTML or LaTeX."""

from html import escape
from typing import TYPE_CHECKING

import polars as pl

from surveyfit._display.presented import Presented
from surveyfit._errors import SurveyError, optional_import

if TYPE_CHECKING:
    from great_tables import GT

# Great Tables takes seconds over so many, and no page would hold them.
_MOST_CELLS = 100_000


def styled(shown: Presented) -> "GT":
    library = optional_import("great_tables", "Styled tables need", "tables")
    if (count := shown.height * len(shown.columns)) > _MOST_CELLS:
        raise SurveyError(
            f"The table has {count:,} cells, and a styled one can have {_MOST_CELLS:,}. "
            "Use fewer groups, or write .table() to a file."
        )
    # Heads may repeat, and Great Tables would read some as patterns.
    columns = {f"column_{k}": column for k, column in enumerate(shown.columns)}
    frame = pl.DataFrame({name: list(map(str, each.cells)) for name, each in columns.items()})
    # In a plain head, text within double braces would be typeset as a unit.
    heads = {
        name: library.html(escape(each.head).replace("{", "&#123;"))
        for name, each in columns.items()
    }
    table = library.GT(frame).tab_header(shown.title).cols_label(heads)
    table = table.cols_align("left").cols_align("right", frame.columns[len(shown.keys) :])
    # Its own footnotes cannot be written as LaTeX.
    for line in shown.lines_below():
        table = table.tab_source_note(line)
    return table
