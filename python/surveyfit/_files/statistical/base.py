"""What the readers of SAS, Stata and SPSS files share: from stored values to their meaning."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from surveyfit._errors import SurveyError, listing, warn
from surveyfit._files.location import Location
from surveyfit._files.shard import Keep, Labels, Shard, reading
from surveyfit._files.statistical.decoding import Decoder
from surveyfit._files.statistical.times import Timing, time_of_day


@dataclass(frozen=True)
class Variable:
    name: str
    dtype: pl.DataType
    """As stored."""
    timing: Timing | None = None
    labels: Labels = field(default_factory=dict)
    description: str = ""
    """Its variable label."""


class StatisticalShard(Shard):
    """A reader calls `_declare`, and supplies `_stored`."""

    honours = frozenset({"labels", "encoding"})
    schema: pl.Schema

    def __init__(self, location: Location, decoder: Decoder) -> None:
        super().__init__(location)
        self._location, self._decoder = location, decoder
        self._beyond_a_day: set[str] = set()
        self._warned_of: set[str] = set()

    def _declare(self, variables: Sequence[Variable], height: int | None) -> None:
        self.names, self.height = [each.name for each in variables], height
        if not self.names or not all(self.names):
            raise SurveyError("it has no columns, or one with no name. Fetch or save it again.")
        if twice := [repr(name) for name, count in Counter(self.names).items() if count > 1]:
            raise SurveyError(f"it has {listing(twice)} more than once. Rename one.")
        self._timings = {v.name: v.timing for v in variables if v.timing and v.dtype != pl.String}
        self._labels = {v.name: v.labels for v in variables if v.labels and not v.timing}
        self.variable_labels = {v.name: v.description for v in variables}
        stored = {each.name: each.dtype for each in variables}
        self.schema = pl.Schema(stored | {name: t.dtype for name, t in self._timings.items()})

    @abstractmethod
    def _stored(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """The rows, with decoded text, nulls for missing values, and times still as numbers."""

    def prepare(self, columns: list[str], keep: Keep) -> None:
        """Only its values tell whether a column shown as 10:30 holds times of day."""
        clocks = [n for n in columns if n in self._timings and self._timings[n].is_shown_as_clock]
        is_counted = self.height is not None
        super().prepare(columns, keep)
        if is_counted and (first := columns if keep == "memory" else clocks):
            with reading(self.origin):
                self._spooled(first)
        times = {name: pl.Time() for name in clocks if name not in self._beyond_a_day}
        self.schema = pl.Schema({**self.schema, **times})

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        frame = super().read(columns, rows)
        times = [n for n in columns if n in self._timings and self.schema[n] == pl.Time]
        return frame.with_columns(time_of_day(frame[name]) for name in times) if times else frame

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        timed = {name: self._timings[name] for name in columns if name in self._timings}
        lost: dict[str, float] = {}
        # With no columns, one is still read to count the rows.
        for stored in self._stored(columns or self.names[:1]):
            frame = stored.with_columns(
                t.convert(pl.selectors.by_name(n).as_expr()).alias(n) for n, t in timed.items()
            )
            for name, timing in timed.items():
                if frame[name].null_count() > stored[name].null_count():
                    lost[name] = stored[name].filter(frame[name].is_null()).drop_nulls()[0]
                if timing.is_shown_as_clock and not timing.fits_a_day(stored[name]):
                    self._beyond_a_day.add(name)
            yield frame
        self._decoder.warn_of_guess(self.origin)
        for name in lost.keys() - self._warned_of:
            self._warned_of.add(name)
            warn(
                f"Column {name!r} of {self.origin} has a date format, but values such as "
                f"{lost[name]:.15g} are beyond any calendar, and are read as missing."
            )
