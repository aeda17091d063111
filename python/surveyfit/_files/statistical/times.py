"""Dates and times, which SAS, Stata and SPSS store as numbers and mark only by a display format."""

import re
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

_DAY = 86_400
_UNIX, _SAS_AND_STATA, _SPSS = date(1970, 1, 1), date(1960, 1, 1), date(1582, 10, 14)
# The years whose June, and those whose December, ended with a leap second.
_LEAP_JUNES = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAP_DECEMBERS = (*range(1972, 1980), 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016)


@dataclass(frozen=True)
class _Ticks:
    """A count of days, seconds or milliseconds since an epoch."""

    per_day: int
    epoch: date
    dtype: pl.DataType
    is_shown_as_clock: bool = False
    counts_leap_seconds: bool = False

    def convert(self, number: pl.Expr) -> pl.Expr:
        ticks = number.cast(pl.Float64)
        first, last = (self._at(day) for day in (date.min, date.max))
        ticks = pl.when(ticks.is_between(first, last + self.per_day, closed="left")).then(ticks)
        if self.counts_leap_seconds:
            ticks -= 1000 * pl.lit(self._leap_seconds()).search_sorted(ticks, side="right")
        if not isinstance(self.dtype, pl.Datetime | pl.Duration):
            return (ticks // self.per_day + (self.epoch - _UNIX).days).cast(pl.Int32).cast(pl.Date)
        scale = _DAY * {"ms": 10**3, "us": 10**6}[self.dtype.time_unit] // self.per_day
        whole = ticks.floor()
        # Apart, since a double cannot count the microseconds of centuries.
        units = whole.cast(pl.Int64) * scale + ((ticks - whole) * scale).round().cast(pl.Int64)
        return (units - self._at(_UNIX) * scale).cast(self.dtype)

    def fits_a_day(self, numbers: pl.Series) -> bool:
        return bool(numbers.cast(pl.Float64).is_between(0, self.per_day, closed="left").all())

    def _at(self, day: date) -> int:
        return (day - self.epoch).days * self.per_day

    def _leap_seconds(self) -> pl.Series:
        """When each began, on a clock that counts the earlier ones."""
        days = [date(y, 7, 1) for y in _LEAP_JUNES] + [date(y + 1, 1, 1) for y in _LEAP_DECEMBERS]
        return pl.Series(np.sort([self._at(day) for day in days]) + 1000.0 * np.arange(len(days)))


@dataclass(frozen=True)
class _Periods:
    """Stata's count of weeks, months or the like, each read as its first day."""

    per_year: int
    first_year: int = 1960
    dtype = pl.Date()
    is_shown_as_clock: Literal[False] = False

    def convert(self, number: pl.Expr) -> pl.Expr:
        count = number.cast(pl.Float64).floor().cast(pl.Int64, strict=False)
        year, within = count // self.per_year + self.first_year, count % self.per_year
        year = pl.when(year.is_between(date.min.year, date.max.year)).then(year)
        if self.per_year == 52:
            # Weeks start anew on each 1 January, and the last takes the days left over.
            return pl.date(year, 1, 1) + pl.duration(weeks=within)
        return pl.date(year, within * (12 // self.per_year) + 1, 1)


Timing = _Ticks | _Periods
"""How a number stands for a time. One outside the years 1 to 9999 becomes null."""

_CLOCK = _Ticks(_DAY, _UNIX, pl.Duration("us"), is_shown_as_clock=True)
_DAYS = _Ticks(1, _SAS_AND_STATA, pl.Date())
_STATA: dict[str, Timing] = {
    "d": _DAYS,
    "w": _Periods(52),
    "m": _Periods(12),
    "q": _Periods(4),
    "h": _Periods(2),
    "y": _Periods(1, first_year=0),
}
# Whole names, as users call formats of their own YEARF or DAYS. A last letter picks a separator.
_SAS = {
    "DATE|DAY|MONTH|YEAR|QTRR?|MONYY|MONNAME|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|JUL(IAN|DAY)"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|YYWEEK[UVW]|NENGO|MINGUO|DOWNAME"
    "|(E|B|IS)8601DA|NLDATE[A-Z]{0,3}|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|TOD|(E|B|IS)8601(D[NTXZ]|LX)"
    "|NLDATM[A-Z]{0,3}|EURDFDT": _Ticks(_DAY, _SAS_AND_STATA, pl.Datetime("us")),
    "TIME|TIMEAMPM|HHMM|(E|B|IS)8601TM": _CLOCK,
}
_SPSS_TIMINGS = {
    "[AEJS]?DATE|QYR|MOYR|WKYR": _Ticks(_DAY, _SPSS, pl.Date()),
    "DATETIME|YMDHMS": _Ticks(_DAY, _SPSS, pl.Datetime("ms")),
    "TIME": _CLOCK,
    "DTIME": _Ticks(_DAY, _UNIX, pl.Duration("us")),
}


def time_of_day(times: pl.Series) -> pl.Series:
    """From durations or moments that `fits_a_day` has passed."""
    if times.dtype == pl.Duration:
        return times.dt.total_nanoseconds().cast(pl.Time)
    return times.dt.time()


def stata_timing(display: str) -> Timing | None:
    if (match := re.match("%-?(?:t([cCdwmqhy])|d)(.*)", display)) is None:
        return None
    unit, details = match[1] or "d", match[2]
    if unit in _STATA:
        return _STATA[unit]
    is_clock = re.fullmatch(r"(?:[Hh]{2}|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._ ])+", details)
    return _Ticks(1000 * _DAY, _SAS_AND_STATA, pl.Datetime("ms"), bool(is_clock), unit == "C")


def _by_name(timings: dict[str, _Ticks], display: str | None) -> Timing | None:
    name = (display or "").upper().rstrip("0123456789. ")
    return next((each for pattern, each in timings.items() if re.fullmatch(pattern, name)), None)


sas_timing, spss_timing = partial(_by_name, _SAS), partial(_by_name, _SPSS_TIMINGS)
