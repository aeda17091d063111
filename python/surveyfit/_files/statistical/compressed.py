"""SPSS's .sav and SAS's .sas7bdat files, through polars-readstat."""

import codecs
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from surveyfit._data.private import PrivateFolder, writing_temporary_files
from surveyfit._errors import optional_import
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Labels, refusing_panics
from surveyfit._files.statistical.base import StatisticalShard, Variable
from surveyfit._files.statistical.decoding import WINDOWS, Decoder, as_bytes
from surveyfit._files.statistical.headers import Header, Patch
from surveyfit._files.statistical.layout import damaged, rows_at_once, warn_of_damage
from surveyfit._files.statistical.times import Timing, sas_timing, spss_timing

_SPSS_FORMATS = {
    **{20: "DATE", 21: "TIME", 22: "DATETIME", 23: "ADATE", 24: "JDATE", 25: "DTIME"},
    **{28: "MOYR", 29: "QYR", 30: "WKYR", 38: "EDATE", 39: "SDATE", 41: "YMDHMS"},
}
# Declared encodings that the library takes for Windows-1252.
_UNKNOWN_TO_LIBRARY = re.compile(r"cp[478]\d\d|mac-.*|iso8859-(?!1$).*")
# This much of the first rows shows whether a file that claims UTF-8 has it.
_SAMPLE_BYTES = 1 << 21


class CompressedShard(StatisticalShard):
    """Where the library would lose text or times, it reads a copy with a changed header."""

    def __init__(self, location: Location, kind: str, header: Header, options: Options) -> None:
        super().__init__(location, Decoder(options.encoding, header.encoding))
        self._kind, self._header = kind, header
        self._copies: dict[tuple[Patch, ...], tuple[PrivateFolder, Path]] = {}
        is_utf8 = header.encoding == "utf-8" and kind == "sav"
        self._recoding = [] if is_utf8 else header.in_ascii
        described = self._describe()
        self._recodes = (
            header.encoding is None
            or options.encoding is not None
            or bool(_UNKNOWN_TO_LIBRARY.fullmatch(header.encoding))
            or (header.encoding == "utf-8" and not self._starts_as_utf8(described))
        )
        if self._recodes and header.encoding not in (None, "cp1252"):
            self._recoding = header.as_windows + header.in_ascii
            described = self._describe()
        self._declare_from(described)
        if kind == "sas7bdat" and not _fill_their_rows(described.metadata):
            warn_of_damage(location, "has columns whose widths do not fit their places")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_copies": {}}

    def _describe(self) -> Any:
        with refusing_panics():
            described = _library().ScanReadstat(str(self._copy_with(self._recoding)))
            for column in described.metadata.get("columns", ()):
                if column["offset"] + column["length"] > described.metadata["row_length"]:
                    raise damaged(f"its column {column['name']!r} lies outside its rows")
        return described

    def _declare_from(self, described: Any) -> None:
        entries, schema = _entries(described), described.schema
        if len(entries) != len(schema):
            raise damaged("its columns do not have distinct names")
        formatted = [e for e in entries if self._kind != "sav" or schema[e["name"]] != pl.String]
        as_number = dict(zip((e["name"] for e in formatted), self._header.as_numbers, strict=False))
        self._own_names: dict[str, str] = {}
        self._unformatting: dict[str, Patch] = {}
        replaced = {new.decode(): old for old, new in self._header.stand_ins.items()}
        variables = []
        for entry in entries:
            name, dtype = entry["name"], schema[entry["name"]]
            name = self._decoder.text(replaced[name]) if name in replaced else self._text(name)
            timing = None if dtype == pl.String else self._timing(entry)
            if dtype.is_temporal():
                # The library drops times beyond a day, and takes YEARF for the format YEAR.
                is_right = timing is not None and timing.dtype == dtype
                if not is_right and len(formatted) == len(self._header.as_numbers):
                    self._unformatting[name], dtype = as_number[entry["name"]], pl.Float64()
                else:
                    timing = None
            labels = {} if dtype.is_temporal() else self._labels_of(entry, dtype)
            variables.append(Variable(name, dtype, timing, labels, self._description(entry)))
            self._own_names[name] = entry["name"]
        count = described.metadata.get("row_count")
        self._declare(variables, count if count is not None and 0 < count < 2**32 - 1 else None)

    def _timing(self, entry: dict[str, Any]) -> Timing | None:
        if self._kind == "sav":
            return spss_timing(_SPSS_FORMATS.get(entry["format_type"]))
        return sas_timing(entry["format"])

    def _stored(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        unformatting = [self._unformatting[name] for name in columns if name in self._unformatting]
        path = self._copy_with([*self._recoding, *unformatting])
        texts = [name for name in columns if self._recodes and self.schema[name] == pl.String]
        own_names = [self._own_names[name] for name in columns]
        with refusing_panics():
            table = _scan(path).select(pl.selectors.by_name(own_names))
            for frame in table.collect_batches(chunk_size=rows_at_once(8 * len(columns))):
                frame.columns = columns
                yield frame.with_columns(self._decoder.recoded(frame[n], WINDOWS) for n in texts)

    def _copy_with(self, patches: Sequence[Patch]) -> Path:
        """The library tells a format by its suffix, so a file may also need another name."""
        source = self._location.on_disk()
        if not patches and source.suffix.lower() == f".{self._kind}":
            return source
        if (key := tuple(patches)) not in self._copies:
            folder = PrivateFolder()
            copy = folder.path / f"data.{self._kind}"
            if not patches:
                with suppress(OSError):
                    copy.symlink_to(source)
            if not copy.is_symlink():
                with writing_temporary_files():
                    shutil.copyfile(source, copy)
                    with copy.open("r+b") as file:
                        for place, content in patches:
                            file.seek(place)
                            file.write(content)
            self._copies = {key: (folder, copy)}
        return self._copies[key][1]

    def _starts_as_utf8(self, described: Any) -> bool:
        """The library drops or blots out any bytes that are not."""
        entries, metadata = _entries(described), described.metadata
        labels = (text for each in entries for text in each.get("value_labels", {}).values())
        if any("\ufffd" in text for text in (*described.schema, *labels)):
            return False
        if pl.String not in described.schema.values():
            return True
        width = metadata.get("row_length") or sum(e.get("storage_width_bytes", 8) for e in entries)
        start = metadata.get("data_offset") or metadata["header_length"] + 1024 * len(entries)
        # Twice as much, as compression can also lengthen rows.
        with self._location.on_disk().open("rb") as file:
            content = bytearray(file.read(start + 2 * max(_SAMPLE_BYTES, width)))
        for place, patch in self._header.as_windows:
            content[place : place + len(patch)] = patch
        try:
            with refusing_panics():
                table = _scan(Path(f"sample.{self._kind}"), bytes(content))
                sample = table.select(pl.col(pl.String)).head(_SAMPLE_BYTES // width + 1).collect()
        except (pl.exceptions.PolarsError, RuntimeError):
            # The start of a .zsav file cannot be read without its end.
            return True
        joined = sample.select(pl.all().str.join(" ")).row(0)
        return "\ufffd" not in as_bytes(" ".join(joined), WINDOWS).decode(errors="replace")

    def _text(self, shown: str) -> str:
        if not self._recodes or shown.isascii():
            return shown
        raw = as_bytes(shown, WINDOWS)
        if self._header.encoding is not None:
            # The library trims a last 0xA0 as a space, though it may end a letter of UTF-8.
            with suppress(UnicodeDecodeError):
                if codecs.utf_8_decode(raw)[1] < len(raw):
                    raw = (raw + b"\xa0").decode().encode()
        return self._decoder.text(raw)

    def _description(self, entry: dict[str, Any]) -> str:
        text = entry.get("label") or ""
        if "\ufffd" in text:
            return ""
        with suppress(UnicodeEncodeError):
            return self._decoder.description(as_bytes(text, WINDOWS)) if self._recodes else text
        return text

    def _labels_of(self, entry: dict[str, Any], dtype: pl.DataType) -> Labels:
        """Without those of missing values."""
        labels = {code: self._text(text) for code, text in entry.get("value_labels", {}).items()}
        if dtype == pl.String:
            missing = entry.get("missing_strings") or []
            return {self._text(code): text for code, text in labels.items() if code not in missing}
        missing = entry.get("missing_doubles") or []
        low, high = missing[:2] if entry.get("missing_range") else (1, 0)
        codes = pl.Series(list(labels), dtype=pl.String).cast(pl.Float64, strict=False)
        return {
            code: text
            for code, text in zip(codes, labels.values(), strict=True)
            if code is not None and code not in missing and not low <= code <= high
        }


def _entries(described: Any) -> list[dict[str, Any]]:
    return described.metadata.get("variables") or described.metadata.get("columns") or []


def _fill_their_rows(metadata: dict[str, Any]) -> bool:
    """Whether SAS's columns neither overlap nor leave more room than aligning a number takes."""
    places = sorted((each["offset"], each["length"]) for each in metadata["columns"])
    starts = [*(offset for offset, _ in places), metadata["row_length"]]
    ends = [0, *(offset + length for offset, length in places)]
    return all(0 <= start - end < 8 for start, end in zip(starts, ends, strict=True))


def _scan(path: Path, content: bytes | None = None) -> pl.LazyFrame:
    return _library().scan_readstat(
        str(path), preserve_order=True, missing_string_as_null=True, data=content
    )


def _library() -> Any:
    return optional_import("polars_readstat", "SAS and SPSS files need", "files")
