"""A presented table in HTML that fits its page, without scrolling and without scripts."""

from collections.abc import Iterator, Sequence
from html import escape

from surveyfit._display.presented import Column, Presented

# In characters, with the gaps between columns: what a printed page holds, and a phone.
_PAGE, _PHONE, _GAP = 104, 46, 2
# Labels wrap beyond this.
_WIDEST_LABEL = 22


def tables(shown: Presented) -> str:
    """Columns that do not fit go on in another table, beside the same labels."""
    return "".join(_table(shown.keys, figures) for figures in _panels(shown))


def _width(columns: Sequence[Column], is_label: bool) -> int:
    def own(column: Column) -> int:
        longest = max((len(str(cell)) for cell in column.cells), default=0)
        word = max(map(len, column.head.split()), default=0)
        return max(min(longest, _WIDEST_LABEL) if is_label else longest, min(word, _WIDEST_LABEL))

    return sum(own(column) + _GAP for column in columns)


def _panels(shown: Presented) -> Iterator[list[Column]]:
    room, panel = _PAGE - _width(shown.keys, True), list[Column]()
    for column in shown.figures:
        if panel and _width([*panel, column], False) > room:
            yield panel
            panel = []
        panel.append(column)
    yield panel


def _table(keys: Sequence[Column], figures: Sequence[Column]) -> str:
    heads = [f'<th scope="col" class="key" dir="auto">{escape(each.head)}</th>' for each in keys]
    heads += [f'<th scope="col"><bdi>{escape(each.head)}</bdi></th>' for each in figures]
    cells = [
        [f'<th scope="row" class="key" dir="auto">{escape(str(c))}</th>' for c in each.cells]
        for each in keys
    ]
    # On a phone, a wide table's rows become blocks, in which each cell repeats its head.
    is_wide = _width(keys, True) + _width(figures, False) > _PHONE
    for each in figures:
        start = f'<td data-head="{escape(each.head)}">' if is_wide else "<td>"
        cells.append([f"{start}{escape(str(cell))}</td>" for cell in each.cells])
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    kind = ' class="wide"' if is_wide else ""
    return f"<table{kind}><thead><tr>{''.join(heads)}</tr></thead><tbody>\n{body}</tbody></table>"
