"""SAS, Stata and SPSS files, through polars-readstat."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from surveyfit._errors import SurveyError, optional_import
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard

_XPT_CARD = 80
# Stata stores the labels of .a to .z at the top of its integers.
_STATA_MISSING = 2_147_483_621


class StatisticalShard(Shard):
    honours = frozenset({"labels"})

    def __init__(self, location: Location, kind: str, options: Options) -> None:
        super().__init__(location)
        self._location = location
        self._metadata = _reader().ScanReadstat(str(location.on_disk())).metadata
        if kind == "xpt":
            _require_whole_rows(location.on_disk(), self._metadata["row_length"])
        self.schema, declared = self._lazy().collect_schema(), self._metadata.get("row_count")
        known = declared is not None and 0 < declared < 2**32 - 1
        self.names, self.height = list(self.schema), declared if known else None

    def _lazy(self) -> pl.LazyFrame:
        path = str(self._location.on_disk())
        return _reader().scan_readstat(path, preserve_order=True, missing_string_as_null=True)

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        table = self._lazy().select(pl.selectors.by_name(columns))
        yield from table.collect_batches(chunk_size=1 << 16)

    def value_labels(self) -> dict[str, dict[float | str, str]]:
        variables = self._metadata.get("variables") or self._metadata.get("columns") or []
        return {
            each["name"]: self._labels_of(each) for each in variables if each.get("value_labels")
        }

    def _labels_of(self, variable: dict[str, Any]) -> dict[float | str, str]:
        """Without those of missing values."""
        assert self.schema is not None
        if self.schema[variable["name"]] == pl.String:
            missing = variable.get("missing_strings") or []
            return {
                code: text for code, text in variable["value_labels"].items() if code not in missing
            }
        missing = variable.get("missing_doubles") or []
        low, high = (
            missing[:2] if variable.get("missing_range") else (_STATA_MISSING, _STATA_MISSING + 26)
        )
        codes = pl.Series(list(variable["value_labels"]), dtype=pl.String).cast(
            pl.Float64, strict=False
        )
        pairs = zip(codes, variable["value_labels"].values(), strict=True)
        return {
            c: text
            for c, text in pairs
            if c is not None and c not in missing and not low <= c <= high
        }


def _require_whole_rows(path: Path, row_length: int) -> None:
    """A transport file has no count of rows, but only spaces can follow the last."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_CARD
        left = (len(content) - start) % max(row_length, 1)
        if len(content) % _XPT_CARD or content[len(content) - left :].strip(b" \0"):
            raise SurveyError("it does not end on a whole row, so it is truncated.")


def _reader() -> Any:
    return optional_import("polars_readstat", "SAS, Stata and SPSS files need", "files")
