"""Dates that are held as text: how they are written, and the SQL that reads them."""

import re
from dataclasses import dataclass
from itertools import product

import polars as pl

from surveyfit._data.sql.operands import Data, Operand
from surveyfit._data.sql.tokens import quoted
from surveyfit._errors import SurveyError

# Real columns mix a few layouts, such as with and without seconds. Each costs a parse.
_MOST_LAYOUTS = 24
_MONTHS = "january|february|march|april|june|july|august|september|october|november|december"
_FIELDS = {
    "%Y": "[0-9]{4}",
    "%y": "[0-9]{2}",
    "%B": f"(?i:{_MONTHS})",
    "%b": "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
    "%A": "(?i:(?:mon|tues|wednes|thurs|fri|satur|sun)day)",
    "%a": "(?i:mon|tue|wed|thu|fri|sat|sun)",
    "%p": "(?i:[ap]m)",
    "%.f": r"(?:\.[0-9]+)?",
    # %1 and %2 are a day and a month, in an order that only the whole column can tell.
    **dict.fromkeys(["%1", "%2"], "(?:[12][0-9]|3[01]|0?[1-9])"),
    **dict.fromkeys(["%d", "%m", "%H", "%I"], "[0-9]{1,2}"),
    **dict.fromkeys(["%M", "%S"], "[0-9]{2}"),
}
_DAYS = [
    *(f"%Y{s}{month}{s}%d" for s in "-/." for month in ("%m", "%b")),
    *(f"%1{s}%2{s}{year}" for year in ("%Y", "%y") for s in "/-."),
    *(
        layout.replace("%b", month)
        for month in ("%b", "%B")
        for layout in (
            *(f"%d{s}%b{s}{year}" for year in ("%Y", "%y") for s in ("-", " ", "/", "")),
            *("%b %d, %Y", "%b %d %Y", "%b. %d, %Y", "%b-%d-%Y", "%d %b, %Y", "%d. %b %Y"),
            *("%a, %d %b %Y", "%A, %b %d, %Y", "%A, %d %b %Y", "%b %Y", "%b-%Y"),
        )
    ),
    "%m/%Y",
]
_CLOCKS = [
    f"{gap}{clock}"
    for gap in (" ", "T", ", ", ":")
    for rest in (":%M", ":%M:%S%.f")
    for clock in (f"%H{rest}", f"%I{rest} %p", f"%I{rest}%p")
]
_ZONE = r" ?(?:Z|UTC|GMT|[-+][0-9]{2}(?::?[0-9]{2})?)"
_ISO_DAY = "[0-9]{4}-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])"
_ORDERS = (("%d", "%m"), ("%m", "%d"))

Order = tuple[str, str]


def _pattern(layout: str) -> str:
    parts = re.findall(r"%\.f|%.|.", layout)
    return "".join(_FIELDS.get(part) or (f"[{part}]" if part in ".+" else part) for part in parts)


_ANY_DAY = f"^(?:{'|'.join(map(_pattern, _DAYS))})(?:$|[ T,:]+[0-9]+:)"


def has_dates(values: pl.Series) -> bool:
    """Whether most look like dates. A few such values among other codes are chance."""
    return 2 * values.str.strip_chars().str.contains(_ANY_DAY).sum() >= max(len(values), 1)


def sorts_as_dates(values: pl.Series) -> bool:
    return values.str.contains(f"^{_ISO_DAY}($|[ T][0-9]{{2}}:)").all()


def is_iso_prefix(text: str) -> bool:
    """Whether it is no date, and yet has its place among ISO dates, as '2024-03' has."""
    if re.fullmatch(_ISO_DAY, text):
        return pl.Series([text]).str.to_date("%Y-%m-%d", strict=False).has_nulls()
    return bool(re.fullmatch("[0-9]{4}(-0[1-9]|-1[0-2])?", text))


@dataclass(frozen=True)
class _Layout:
    format: str
    zone: str
    """As it is written after the time."""

    @staticmethod
    def of(text: str) -> "_Layout | None":
        for day in _DAYS:
            if not re.match(_pattern(day), text):
                continue
            if re.fullmatch(_pattern(day), text):
                return _Layout(day, "")
            for clock in _CLOCKS:
                if found := re.fullmatch(f"{_pattern(day + clock)}({_ZONE})?", text):
                    return _Layout(day + clock, found[1] or "")
        return None

    @property
    def pattern(self) -> str:
        return f"^{_pattern(self.format + self.zone)}$"

    def spelled(self, order: Order) -> str:
        return self.format.replace("%1", order[0]).replace("%2", order[1]) + self.zone

    @property
    def minutes_ahead(self) -> int:
        digits = re.sub("[^0-9]", "", self.zone).ljust(4, "0")
        return (-1 if "-" in self.zone else 1) * (60 * int(digits[:2]) + int(digits[2:]))


@dataclass(frozen=True)
class Dates:
    operand: Operand
    layouts: list[_Layout]
    order: Order
    is_ordered: bool
    """Whether its own values show that the day, or the month, comes first."""

    @property
    def has_times(self) -> bool:
        return any("%M" in layout.format for layout in self.layouts)

    @property
    def has_zones(self) -> bool:
        return bool(self.layouts) and all(layout.zone for layout in self.layouts)

    @property
    def sql(self) -> str:
        return self.moments(False) if self.has_times else f"CAST({self.moments(False)} AS DATE)"

    def moments(self, in_utc: bool) -> str:
        text, parts = f"NULLIF(TRIM({self.operand.as_text}), '')", []
        for layout in self.layouts:
            own = f"CASE WHEN {text} ~ {quoted(layout.pattern)} THEN {text} END"
            part = f"STRPTIME({own if len(self.layouts) > 1 else text}, "
            part += f"{quoted(layout.spelled(self.order))})"
            if in_utc and (ahead := layout.minutes_ahead):
                part += f" {'-' if ahead > 0 else '+'} INTERVAL '{abs(ahead)} minutes'"
            parts.append(part)
        return f"COALESCE({', '.join(parts or [f'STRPTIME({text}, {quoted(_DAYS[0])})'])})"


def as_dates(operand: Operand, data: Data, lent: Order | None = None) -> Dates:
    """`lent` is the order of day and month if the values allow either."""
    groups = _by_layout(operand, data.values(operand).str.strip_chars())
    readings: dict[Order, list[pl.Series]] = {order: [] for order in _ORDERS}
    faults: dict[Order, str] = {}
    for order, (layout, texts) in product(_ORDERS, groups.items()):
        read = texts.str.to_datetime(layout.spelled(order), strict=False, time_unit="us")
        readings[order].append(read)
        if read.has_nulls():
            faults.setdefault(order, texts.filter(read.is_null())[0])
    orders = [order for order in _ORDERS if order not in faults]
    if not orders:
        first, second = faults.values()
        if first == second:
            raise _no_date(operand, first)
        raise SurveyError(
            f"{operand} has {second!r} and {first!r}, so neither the day nor the month always "
            "comes first. Correct the file's dates."
        )
    for layout, texts in groups.items():
        if "%y" in layout.format:
            raise _ambiguous(operand, texts[0], "whose century is not written", layout, orders)
    if len(orders) == 2 and lent is None:
        for (layout, texts), *both in zip(groups.items(), *readings.values(), strict=True):
            if len(unsure := texts.filter(both[0] != both[1])):
                why = "where the day or the month may come first"
                raise _ambiguous(operand, unsure[0], why, layout, orders)
    is_ordered = len(orders) == 1
    return Dates(operand, list(groups), orders[0] if is_ordered else lent or orders[0], is_ordered)


def _by_layout(operand: Operand, values: pl.Series) -> dict[_Layout, pl.Series]:
    groups: dict[_Layout, pl.Series] = {}
    values = values.filter(values != "")
    while len(values):
        layout = _Layout.of(values[0])
        if layout is None or len(groups) == _MOST_LAYOUTS:
            raise _no_date(operand, values[0])
        fits = values.str.contains(layout.pattern)
        groups[layout], values = values.filter(fits), values.filter(~fits)
    return groups


def _no_date(operand: Operand, text: str) -> SurveyError:
    if operand.literal is not None:
        return SurveyError(f"{operand} is not a date. Write one like '2024-03-01'.")
    return SurveyError(
        f"{operand} is used as dates, and has {text!r}. If that means missing, list it in "
        f"missing=; otherwise give the format, as in DATE({operand}, '%d/%m/%Y')."
    )


def _ambiguous(
    operand: Operand, text: str, why: str, layout: _Layout, orders: list[Order]
) -> SurveyError:
    if operand.literal is not None:
        return SurveyError(f"{operand} is a date {why}. Write it like '2024-03-01'.")
    function = "STRPTIME" if "%M" in layout.format else "DATE"
    calls = {f"{function}({operand}, {quoted(layout.spelled(order))})": None for order in orders}
    return SurveyError(
        f"{operand} has dates such as {text!r}, {why}. Write {' or '.join(calls)} in its place."
    )


def compared_dates(left: Operand, right: Operand, data: Data) -> tuple[str, str]:
    """Two sides, of which one at least is text. A date that is written out means all of its day."""
    dates: dict[int, Dates] = {}
    sides = left, right
    # A value in quotes may be written as its column is.
    for k in sorted(range(2), key=lambda k: sides[k].literal is not None):
        if sides[k].is_text:
            orders = [each.order for each in dates.values() if each.is_ordered]
            lent = orders[0] if orders and sides[k].literal is not None else None
            dates[k] = as_dates(sides[k], data, lent)
    by_day = any(
        (side.literal is not None and not dates[k].has_times) or side.sql.lower()[:6] == "date '"
        for k, side in enumerate(sides)
    )
    in_utc = not by_day and len(dates) == 2 and all(each.has_zones for each in dates.values())
    for each in dates.values():
        if each.operand.literal is not None and each.has_zones and not in_utc:
            raise SurveyError(f"Only {each.operand} has a time zone. Write it without one.")
    texts = [dates[k].moments(in_utc) if k in dates else side.sql for k, side in enumerate(sides)]
    first, second = (f"CAST({text} AS DATE)" if by_day else text for text in texts)
    return first, second
