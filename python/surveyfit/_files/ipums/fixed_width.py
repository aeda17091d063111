"""Fixed-width extracts, of one kind of record or of several."""

from collections.abc import Iterator
from itertools import chain

import polars as pl

from surveyfit._data.frames import pick
from surveyfit._errors import SurveyError, warn
from surveyfit._files.ipums.codebook import Codebook, Variable
from surveyfit._files.ipums.fields import field_of, is_long_code, parse
from surveyfit._files.ipums.hierarchy import Hierarchy
from surveyfit._files.ipums.lines import numbered_lines
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard
from surveyfit._files.text import Text

_NO_LINES = pl.DataFrame(schema={"number": pl.UInt32, "line": pl.String})


class FixedWidthShard(Shard):
    """A hierarchical extract gives one kind of record, with the variables of those above it."""

    honours = frozenset({"labels", "encoding", "records"})

    def __init__(self, codebook: Codebook, data: Location, options: Options) -> None:
        super().__init__(data)
        self._codebook, self._text = codebook, Text(data, options.encoding or codebook.charset)
        self._data, self._record = data, ""
        self._above: list[str] = []
        self._identifier: Variable | None = None
        self._links: dict[str, set[str]] = {}
        if codebook.record_types:
            self._choose_record(options.records)
        elif options.records is not None:
            raise SurveyError(f"it has no records of type {options.records!r}, only one kind.")
        # Where several records have a variable, the nearest one's is taken.
        sources = {v.name: (r, v) for r in (*self._above, self._record) for v in self._of(r)}
        self._sources = {v.name: sources[v.name] for v in codebook.variables if v.name in sources}
        self.names, self._codebooks = list(self._sources), [codebook.location.path]
        self._labels = {v.name: v.labels for _, v in self._sources.values() if not is_long_code(v)}
        self.variable_labels = {v.name: v.description for _, v in self._sources.values()}
        self._with_points: set[str] = set()
        self._first_orphan: int | None = None

    def _choose_record(self, wanted: str | None) -> None:
        hierarchy = Hierarchy(self._codebook)
        record = hierarchy.choose(wanted)
        self._record, self._above = record.code, hierarchy.above(record.code)
        self._links = {parent: hierarchy.links(record.code, parent) for parent in self._above}
        named = (each for each in self._codebook.variables if each.name == record.identifier)
        self._identifier = next(named, None)
        if self._identifier is None or not self._of(record.code):
            raise SurveyError(f"it lacks the variables of its records of type {record.code!r}.")

    def _of(self, record: str) -> list[Variable]:
        variables = self._codebook.variables
        return [each for each in variables if record in each.records or self._identifier is None]

    def _first_pass(self, columns: list[str]) -> None:
        found = self._spooled(columns)
        self.schema = pl.Schema({**found, **dict.fromkeys(self._with_points, pl.Float64())})
        if not self._data.start(1):
            warn(f"{self.origin} is empty. If rows were expected, fetch or write it again.")
        if self._first_orphan is not None:
            warn(
                f"In {self.origin}, line {self._first_orphan:,} does not follow the record that it "
                "belongs to, so that record's variables are missing for it and any like it. "
                "Keep an extract's lines in their order."
            )

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        wanted: dict[str, list[Variable]] = {}
        for record, variable in map(self._sources.__getitem__, columns):
            wanted.setdefault(record, []).append(variable)
        long_codes = [v.name for each in wanted.values() for v in each if is_long_code(v)]
        last = dict.fromkeys(self._above, _NO_LINES)
        for lines in chain([_NO_LINES], numbered_lines(self._data, self._text)):
            kinds = self._by_kind(lines)
            own = kinds[self._record]
            series = parse(own, wanted[self._record]) if self._record in wanted else []
            # A record's parents may be in an earlier block.
            kinds |= {parent: pl.concat([last[parent], kinds[parent]]) for parent in last}
            last = {parent: kinds[parent].tail(1) for parent in last}
            for parent in wanted.keys() & last:
                rows = self._parent_rows(kinds, parent)
                series += pl.DataFrame(parse(kinds[parent], wanted[parent]))[rows].get_columns()
            frame = pl.DataFrame(series) if columns else pl.DataFrame(height=own.height)
            self._with_points |= {n for n in long_codes if frame[n].str.contains(r"\.").any()}
            yield pick(frame, columns)

    def _by_kind(self, lines: pl.DataFrame) -> dict[str, pl.DataFrame]:
        """The lines of the chosen record and of those above it, checked for their widths."""
        kinds = {self._record: lines}
        if self._identifier is not None:
            codes = lines.select(field_of(self._identifier).str.strip_chars_start(" 0")).to_series()
            known = {each.code: each.code.lstrip("0") for each in self._codebook.record_types}
            codes = codes.str.strip_chars_end()
            unknown = lines.filter(~codes.is_in(list(known.values())))
            _refuse(unknown, "a record type that the codebook lacks")
            kinds = {r: lines.filter(codes == known[r]) for r in (*self._above, self._record)}
        for record, own in kinds.items():
            width = max((each.end for each in self._of(record)), default=0)
            # Counting bytes is quicker, and accents only add to them.
            length, line = own["line"].str.len_bytes(), pl.col("line")
            doubtful = own.filter(length != width) if (length != width).any() else own.clear()
            is_bad = line.str.len_chars() < width
            if record == self._record:
                is_bad |= line.str.strip_chars_end().str.len_chars() > width
            _refuse(doubtful.filter(is_bad), f"other than the codebook's {width} characters")
        return kinds

    def _parent_rows(self, kinds: dict[str, pl.DataFrame], parent: str) -> pl.Series:
        """For each chosen record, the last such parent before it, if their keys agree."""
        own = kinds[self._record]
        rows = kinds[parent]["number"].search_sorted(own["number"]).cast(pl.Int64) - 1
        rows = rows.set(rows < 0, None)
        is_linked = rows.is_not_null()

        def key(record: str, name: str) -> pl.Series:
            variable = next(each for each in self._of(record) if each.name == name)
            return kinds[record].select(field_of(variable)).to_series()

        for name in self._links[parent]:
            is_linked &= (key(self._record, name) == key(parent, name).gather(rows)).fill_null(
                False
            )
        if is_linked.all():
            return rows
        self._first_orphan = self._first_orphan or own["number"].filter(~is_linked)[0]
        return rows.set(~is_linked, None)


def _refuse(bad: pl.DataFrame, problem: str) -> None:
    if bad.height:
        raise SurveyError(
            f"line {bad['number'][0]:,} has {problem}. The file is truncated, or belongs to "
            "another codebook."
        )
