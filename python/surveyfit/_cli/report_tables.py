"""A presented table in HTML that fits its page, without scrolling and without scripts."""

from collections.abc import Iterator, Sequence
from html import escape

from surveyfit._display.presented import Column, Presented

# In characters, with the gaps between columns: what a printed page holds, and a phone.
_PAGE, _PHONE, _GAP = 104, 46, 2
# The style sheet breaks even a single word beyond this.
_WIDEST = 28


def tables(shown: Presented) -> str:
    """Columns that do not fit go on in another table, beside the same labels."""
    return "".join(_table(shown.keys, figures) for figures in _panels(shown))


def _width(columns: Sequence[Column]) -> int:
    """With each cell on two lines at most, and heads on as many as they need."""

    def own(column: Column) -> int:
        texts = list(map(str, column.cells))
        word = max(map(len, " ".join([column.head, *texts]).split()), default=0)
        return min(max(word, max(map(len, texts), default=0) // 2 + 1), _WIDEST)

    return sum(own(column) + _GAP for column in columns)


def _panels(shown: Presented) -> Iterator[list[Column]]:
    room = left = _PAGE - _width(shown.keys)
    panel: list[Column] = []
    for column in shown.figures:
        width = _width([column])
        if panel and width > left:
            yield panel
            panel, left = [], room
        panel.append(column)
        left -= width
    yield panel


def _table(keys: Sequence[Column], figures: Sequence[Column]) -> str:
    heads = [f'<th scope="col" class="key" dir="auto">{escape(each.head)}</th>' for each in keys]
    heads += [f'<th scope="col"><bdi>{escape(each.head)}</bdi></th>' for each in figures]
    cells = [
        [f'<th scope="row" class="key" dir="auto">{escape(str(c))}</th>' for c in each.cells]
        for each in keys
    ]
    # On a phone, a wide table's rows become blocks, in which each cell repeats its head.
    is_wide = _width([*keys, *figures]) > _PHONE
    for each in figures:
        start = f'<td data-head="{escape(each.head)}">' if is_wide else "<td>"
        cells.append([f"{start}{escape(str(cell))}</td>" for cell in each.cells])
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    kind = ' class="wide"' if is_wide else ""
    return f"<table{kind}><thead><tr>{''.join(heads)}</tr></thead><tbody>\n{body}</tbody></table>"
