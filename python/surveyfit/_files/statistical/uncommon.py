"""SPSS portable files, and SAS files with deleted rows, through the slower pyreadstat."""

import io
from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
import polars as pl

from surveyfit._errors import optional_import
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.statistical.base import StatisticalShard, Variable
from surveyfit._files.statistical.decoding import LATIN, Decoder
from surveyfit._files.statistical.layout import damaged
from surveyfit._files.statistical.times import Timing, sas_timing, spss_timing

# Each value is a Python object for a while, and each batch skips all the rows before it.
_VALUES_AT_ONCE = 1 << 22
# A title and a table of characters, in six lines of 80.
_PORTABLE_HEADER_BYTES = 464
# A portable file has no characters beyond ASCII, yet SPSS writes such bytes, and the library drops
# them. So two copies are read, with a capital for the first or for the second half of each byte.
_FIRST_CAPITALS, _SECOND_CAPITALS = ord("A"), ord("K")
_HALVES = (
    bytes(range(128)) + bytes(_FIRST_CAPITALS + k // 16 for k in range(128)),
    bytes(range(128)) + bytes(_SECOND_CAPITALS + k % 16 for k in range(128)),
)


class _LibraryShard(StatisticalShard):
    _recodes = True
    """Whether the library gives each byte as its Latin-1 character, for the decoder."""

    @abstractmethod
    def _read(self, **request: Any) -> dict[str, Any]:
        """As `_call` returns it."""

    def _describe(self, timing: Callable[[str | None], Timing | None]) -> None:
        described, variables = self._read(metadataonly=True), []
        for own, storage in described["types"].items():
            is_text = storage == "string"
            labels = {
                self._text(code) if is_text else code: self._text(text)
                for code, text in described["labels"].get(own, {}).items()
                if isinstance(code, str) == is_text and code == code
            }
            dtype, display = pl.String() if is_text else pl.Float64(), described["displays"][own]
            name, about = self._text(own or ""), described["descriptions"].get(own) or ""
            if self._recodes:
                about = self._decoder.description(about.encode("latin-1", "replace"))
            variables.append(Variable(name, dtype, timing(display), labels, about))
        self._declare(variables, described["height"])
        self._own_names = dict(zip(self.names, described["types"], strict=True))

    def _text(self, shown: str) -> str:
        return self._decoder.text(shown.encode("latin-1")) if self._recodes else shown

    def _stored(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        own_names = [self._own_names[name] for name in columns]
        step = max(_VALUES_AT_ONCE // len(columns), 1)
        for first in count(0, step):
            values = self._read(usecols=own_names, row_offset=first, row_limit=step)["values"]
            if values.keys() != set(own_names):
                raise damaged("its columns have no valid names")
            frame = pl.DataFrame([self._series(n, values[self._own_names[n]]) for n in columns])
            yield frame
            if frame.height < step or first + step == self.height:
                return

    def _series(self, name: str, values: Any) -> pl.Series:
        if self.schema[name] != pl.String:
            return pl.Series(name, values, dtype=pl.Float64).fill_nan(None)
        texts = pl.Series(name, values, dtype=pl.String).replace("", None)
        return self._decoder.recoded(texts, LATIN) if self._recodes else texts


class DeletedRowsShard(_LibraryShard):
    def __init__(self, location: Location, declared: str | None, options: Options) -> None:
        self._recodes = declared != "other" or options.encoding is not None
        super().__init__(location, Decoder(options.encoding, declared))
        self._describe(sas_timing)

    def _read(self, **request: Any) -> dict[str, Any]:
        encoding = "ISO-8859-1" if self._recodes else None
        return _call("read_sas7bdat", str(self._location.on_disk()), encoding=encoding, **request)


class PortableShard(_LibraryShard):
    def __init__(self, location: Location, options: Options) -> None:
        super().__init__(location, Decoder(options.encoding, None))
        with location.on_disk().open("rb") as file:
            start = file.read(2 * _PORTABLE_HEADER_BYTES)
            self._body = _PORTABLE_HEADER_BYTES + sum(map(start[:480].count, b"\r\n"))
            file.seek(self._body)
            self._recodes = not all(map(bytes.isascii, iter(lambda: file.read(1 << 22), b"")))
            # The library takes a file that was cut between rows for a whole one.
            file.seek(max(file.tell() - 1024, 0))
            if not file.read().rstrip(b"\r\n\x1a\0 ").endswith(b"Z"):
                raise damaged("it lacks the Z that ends a portable file")
        self._describe(spss_timing)

    def _read(self, **request: Any) -> dict[str, Any]:
        if not self._recodes:
            return _call("read_por", str(self._location.on_disk()), **request)
        content, halves = self._location.on_disk().read_bytes(), []
        names = request.pop("usecols", ())
        for table in _HALVES:
            copy = io.BytesIO(content[: self._body] + content[self._body :].translate(table))
            wanted = [name.encode("latin-1").translate(table).decode() for name in names]
            halves.append(_call("read_por", copy, usecols=wanted or None, **request))
        return _merged(*halves)


def _merged(first: Any, second: Any) -> Any:
    """The two readings of a portable file differ just where it has a byte beyond ASCII."""
    if isinstance(first, dict):
        values = map(_merged, first.values(), second.values())
        return dict(zip(map(_merged, first, second), values, strict=True))
    if isinstance(first, str):
        a, b = (np.frombuffer(t.encode("latin-1", "replace"), np.uint8) for t in (first, second))
        whole = 128 + 16 * (a - _FIRST_CAPITALS) + (b - _SECOND_CAPITALS)
        return np.where(a == b, a, whole).tobytes().decode("latin-1")
    if isinstance(first, list) and str in set(map(type, first)):
        joined = (pl.Series(each).fill_null("").str.join("\0").item() for each in (first, second))
        return _merged(*joined).split("\0")
    return first


def _call(function: str, source: Any, **request: Any) -> dict[str, Any]:
    library = optional_import("pyreadstat", "This kind of SAS or SPSS file needs", "files")
    try:
        values, described = getattr(library, function)(
            source, output_format="dict", disable_datetime_conversion=True, **request
        )
    except (library.ReadstatError, library.PyreadstatError) as error:
        raise damaged(f"its reader says {str(error)!r}") from None
    return {
        "values": values,
        "height": described.number_rows if function == "read_sas7bdat" else None,
        "types": described.readstat_variable_types,
        "displays": described.original_variable_types,
        "labels": described.variable_value_labels,
        "descriptions": described.column_names_to_labels,
    }
