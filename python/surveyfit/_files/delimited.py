"""CSV as people save it: any separator, a title above the header, blank rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import polars as pl

from surveyfit import _core
from surveyfit._errors import SurveyError, counted, listing, warn
from surveyfit._files import column_types as types
from surveyfit._files.column_types import Conventions, Evidence
from surveyfit._files.header import Dialect, find_header
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard
from surveyfit._files.text import Text

# Holds the header and some rows of a file with 100,000 columns.
_START_BYTES = 1 << 22
# The other columns have a say in the decimal mark, on the strength of this much text.
_SAMPLE_CHARACTERS = 1 << 19
_TOTALS = ("total", "totals", "grand total", "sum")


class DelimitedShard(Shard):
    """One pass judges and converts the columns in use, so no late value can contradict a type."""

    honours = frozenset({"encoding", "separator", "decimal", "leading_zeros", "missing"})

    def __init__(self, location: Location, options: Options) -> None:
        super().__init__(location)
        self._options, self._text = options, Text(location, options.encoding)
        start = self._text.start(_START_BYTES)
        self._header = find_header(start, options.separator)
        self.names = [name or f"column_{k}" for k, name in enumerate(self._header.names)]
        if twice := [repr(name) for name, count in Counter(self.names).items() if count > 1]:
            raise SurveyError(f"its header has {listing(twice)} more than once. Rename one.")
        self._places = {name: k for k, name in enumerate(self.names)}
        self._separator = self._header.dialect.separator
        # A lone column of labels such as "Under 18" looks just like two.
        is_guess = options.separator is None and location.name.suffix.lower() == ".csv"
        is_pair = self._header.dialect == Dialect(" ") and len(self.names) == 2
        if is_guess and is_pair and not any(sign in start for sign in '".'):
            warn(f"{location} is split at its spaces. If it is one column, give separator=','.")
        self._decimal = options.decimal or types.usual_decimal(self._separator)
        self._texts: set[str] = set()
        """The columns that are known to be text."""
        self._sample = start[:_SAMPLE_CHARACTERS]
        self._evidence: Evidence = {}
        self._last_label: str | None = None

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        for batch in self._parse(columns, chain(self._text.blocks(), [None])):
            if batch.height:
                frame = pl.DataFrame(batch) if columns else pl.DataFrame(height=batch.height)
                frame.columns = columns
                yield frame

    def keep_as_written(self, columns: list[str]) -> None:
        assert self.schema is not None
        self._texts.update(columns)
        self.schema.update(dict.fromkeys(columns, pl.String()))
        if self._spool is not None:
            self._spooled(columns)

    def _parse(
        self, columns: list[str], blocks: Iterable[str | None]
    ) -> Iterator["_core.ArrowBatch"]:
        reader = _core.DelimitedReader(
            self._header.dialect,
            len(self.names),
            Conventions.of(self._options, self._decimal),
            [(self._places[name], name in self._texts) for name in columns],
            self._header.lines,
        )
        for block in blocks:
            try:
                batch = reader.read(block)
            except _core.KernelError as error:
                raise self._malformed(*error.args) from None
            yield batch
        if self.schema is None:
            self._evidence.update(zip(columns, reader.evidence(), strict=True))
            self._last_label = reader.last_label

    def _first_pass(self, columns: list[str]) -> None:
        # A fault in the sample is met again in the whole, where its line is known.
        with suppress(SurveyError):
            for _ in self._parse(self.names, [self._sample]):
                pass
        self._decimal = self._options.decimal or types.find_decimal(self._evidence, self._separator)
        sampled = types.column_types(self._evidence, self._decimal)
        self._texts = {
            n for n, seen in self._evidence.items() if seen.stray and sampled[n] == pl.String
        }
        self._sample, supposed = "", self._decimal

        found = self._spooled(columns)
        if self._options.decimal is None:
            types.refuse_doubtful_marks(self._evidence, columns, self._separator)
            self._decimal = types.find_decimal(self._evidence, self._separator)
        dtypes = types.column_types(self._evidence, self._decimal)
        self._texts = {name for name in columns if dtypes[name] == pl.String}
        self.codes = frozenset(n for n in self._texts if types.are_codes(self._evidence[n]))
        self.schema = pl.Schema(
            {n: dtypes[n] for n in columns if not self._is_margin(n, dtypes[n])}
        )

        def is_misread(name: str) -> bool:
            seen = self._evidence[name]
            if name in self._texts:
                return seen.misread or found[name] != pl.String
            return seen.marked is not None and self._decimal != supposed

        # Rarely, a late row overturns a type or the decimal mark, and its column is read again.
        if (misread := list(filter(is_misread, columns))) and self._spool is not None:
            self._spooled(misread)
        self._warn([name for name in columns if name in self._texts])
        self._evidence = {}

    def _is_margin(self, name: str, dtype: pl.DataType) -> bool:
        """A spreadsheet saves empty cells beside the table, if they were ever formatted."""
        is_unnamed = not self._header.names[self._places[name]]
        return is_unnamed and dtype == pl.Null and name not in (self._options.columns or ())

    def _warn(self, texts: list[str]) -> None:
        if (title := self._header.doubtful_title) is not None:
            warn(
                f"In {self.origin}, {title[:60]!r} is skipped as a title. "
                "If it is the header, give separator=, name every column, or remove any blank "
                "line below it."
            )
        # The first few bytes of any format pass for a header.
        if self.height == 0 and not self._text.has_line_end():
            warn(
                f"{self.origin} ends within its first line, so it has no rows, and may be "
                "truncated. If rows were expected, fetch or write it again."
            )
        if self._header.label_rows:
            rows = counted(self._header.label_rows, "row")
            warn(f"{self.origin} has {rows} of labels below its names, skipped as no data.")
        words_below = dict(zip(self.names, self._header.words_below, strict=False))
        cause, spoilt = types.inner_headers(self._evidence, words_below)
        if spoilt:
            warn(
                f"{self.origin} has {cause}: {self._evidence[spoilt[0]].stray!r}. That is read as "
                f"data, which makes text of {listing(map(repr, spoilt))}. Remove the row, or if "
                "its words mean missing, list them in missing=."
            )
        explained = set(spoilt)
        others = [name for name in texts if name not in explained]
        types.warn_of_strays(self._evidence, others, self._decimal, self.origin)
        if self._options.missing is None:
            types.warn_of_lost_labels(self._evidence, texts, self.origin)
        if (self._last_label or "").strip(" :").lower() in _TOTALS:
            warn(
                f"The last row of {self.origin} is labelled {self._last_label!r}, and is read as "
                "data. If it sums the others, remove it."
            )

    def _malformed(self, cause: str, line: int, fields: int, excerpt: str) -> SurveyError:
        if cause == "ragged":
            return SurveyError(
                f"line {line:,} has {fields} fields, and the header {len(self.names)}: "
                f"{excerpt!r}. Remove a note below the table, quote a value that holds "
                f"{self._separator!r}, or fetch a truncated file again."
            )
        if cause == "text_after_quote":
            return SurveyError(
                f"the record at line {line:,} has text after a closing quote: {excerpt!r}. "
                'Double a quote inside a quoted field, as in "a ""b"" c".'
            )
        return SurveyError(
            f"the record at line {line:,} never ends: {excerpt!r}. Look for a stray quote, or "
            "fetch a truncated file again."
        )
