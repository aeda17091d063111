"""Estimates and their intervals, drawn in HTML so that any script and any width can be read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from surveyfit._display.charts import MOST_ROWS_DRAWN
from surveyfit._display.figures import UNIT_KEYS, Figure
from surveyfit._display.presented import Presented

# A phone has room for the numbers of so many steps, and fewer of long ones.
_STEPS, _STEPS_OF_LONG_NUMBERS, _LONG = 4, 2, 1e4


@dataclass(frozen=True)
class _Row:
    label: str
    estimate: float
    low: float
    high: float


def interval_charts(shown: Presented) -> str:
    """One for each unit. Ratios go on a log scale."""
    names = {column.name for column in shown.figures}
    if not ({"estimate", "conf_low"} <= names and 1 < shown.height <= MOST_ROWS_DRAWN):
        return ""
    is_ratio = shown.unit.is_ratio
    null = float(is_ratio) if "p_value" in names else None
    head = next(column.head for column in shown.figures if column.name == "estimate")
    panels: dict[str, list[_Row]] = {}
    for unit, row in _rows(shown):
        if not is_ratio or row.low > 0:
            panels.setdefault(unit, []).append(row)
    return "".join(
        _chart(f"{unit}: {head.lower()}" if unit else head, rows, null, is_ratio)
        for unit, rows in panels.items()
        # A lone point shows nothing that its row does not, unless there is a null to miss.
        if len(rows) > 1 or null is not None
    )


def _rows(shown: Presented) -> Iterator[tuple[str, _Row]]:
    """Each with the name of its unit."""
    figures = {column.name: column.cells for column in shown.figures}
    for row in range(shown.height):
        cells = [figures[name][row] for name in ("estimate", "conf_low", "conf_high")]
        values = [each.value for each in cells if isinstance(each, Figure)]
        known = [value for value in values if value is not None and math.isfinite(value)]
        keys = {column.name: str(column.cells[row]) for column in shown.keys}
        if values[0] not in known or keys.get("term") == "Intercept":
            continue
        units = [name for name in keys if name in UNIT_KEYS]
        if shown.unit.is_percent:
            units = [name for name in units if name == "degree"]
        unit = [f"Degree {keys[n]}" if n == "degree" else keys[n] for n in units]
        if "term" in units and ": " in keys["term"]:
            # The levels of one factor share its axis. Each number's slope has its own unit.
            parts = keys["term"].split(" \N{MULTIPLICATION SIGN} ")
            factors = " \N{MULTIPLICATION SIGN} ".join(part.partition(": ")[0] for part in parts)
            unit[units.index("term")] = factors
            units.remove("term")
        if "first" in keys and "second" in keys:
            keys["second"] += f" against {keys.pop('first')}"
        label = ", ".join(text for name, text in keys.items() if name not in units)
        mark = cells[0].mark if isinstance(cells[0], Figure) else ""
        yield ", ".join(unit), _Row(label + mark, known[0], min(known), max(known))


def _chart(caption: str, rows: Sequence[_Row], null: float | None, is_log: bool) -> str:
    ends = [*(row.low for row in rows), *(row.high for row in rows)]
    ends += [] if null is None else [null]
    ticks = (_log_ticks if is_log else _ticks)(min(ends), max(ends))
    scale = math.log if is_log else float

    def place(value: float) -> float:
        return 100 * (scale(value) - scale(ticks[0])) / (scale(ticks[-1]) - scale(ticks[0]))

    def mark(kind: str, value: float, text: str = "") -> str:
        return f'<i class="{kind}" style="left:{place(value):.2f}%">{text}</i>'

    grid = "".join(mark("grid", tick) for tick in ticks)
    grid += "" if null is None else mark("null", null)
    lines = [
        f'<span dir="auto">{escape(row.label)}</span><div>{grid}<i class="limits" '
        f'style="left:{place(row.low):.2f}%;right:{100 - place(row.high):.2f}%"></i>'
        f"{mark('point', row.estimate)}</div>"
        for row in rows
    ]
    axis = "".join(mark("tick", tick, f"{tick:z,.12g}") for tick in ticks)
    lines.append(f'<span></span><div class="axis">{axis}</div>')
    body = "".join(f'<div class="line">{line}</div>' for line in lines)
    note = ", with confidence limits" + " (log scale)" * is_log
    return f"<figure><figcaption><bdi>{escape(caption)}</bdi>{note}</figcaption>{body}</figure>"


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers, of which the first and the last enclose the range."""
    size = max(abs(low), abs(high))
    # Ticks any closer would print alike.
    span = high - low if high - low > 1e-9 * size else size or 1.0
    least = span / (_STEPS_OF_LONG_NUMBERS if max(size, size / span, 1 / span) >= _LONG else _STEPS)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * each for each in (1, 2, 5, 10) if power * each >= least)
    first = math.floor(low / step)
    return [k * step for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    if high < 2 * low and (even := _ticks(low, high))[0] > 0:
        return even
    base = 2.0 if high < 50 * low else 10.0
    first, last = math.floor(math.log(low, base)), math.ceil(math.log(high, base))
    step = math.ceil((last - first) / _STEPS)
    powers = range(first // step * step, last + step, step)
    # A separated fit's limits may reach the ends of the floating-point range.
    return [base ** min(max(power, -300), 300) for power in powers]
