"""Parquet and Arrow files."""

import json
import os
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import polars as pl

from surveyfit._data.foreign import dictionary_levels
from surveyfit._errors import listing, warn
from surveyfit._files.location import Location
from surveyfit._files.names import with_composed_labels
from surveyfit._files.shard import Keep, Shard, reading

LABELS_KEY = "surveyfit.value_labels.1"
"""In a Parquet file's metadata: JSON with a list of codes and labels for each labelled column."""
VARIABLE_LABELS_KEY = "surveyfit.variable_labels.1"
"""There too: JSON with the label of each column that has one."""
SOURCES_KEY = "surveyfit.sources.1"
"""There too: JSON with the name and size of each file that it was converted from."""
_END_OF_STREAM = b"\xff" * 4 + bytes(4)


class ColumnarShard(Shard):
    """Any rows of Parquet, and of most Arrow files, are read where they lie, with no spool."""

    def __init__(self, location: Location, kind: str) -> None:
        super().__init__(location)
        self._location, self._kind = location, kind
        if kind == "stream":
            self.schema = self._schema_of_stream()
            self._warn_of_missing_end()
        else:
            self.schema = self._lazy().collect_schema()
            self.height = self._lazy().select(pl.len()).collect().item()
        self.names = list(self.schema)
        metadata = pl.read_parquet_metadata(location.on_disk()) if kind == "parquet" else {}
        stored = json.loads(metadata.get(LABELS_KEY, "{}"))
        self._labels = {name: dict(pairs) for name, pairs in stored.items()}
        described = json.loads(metadata.get(VARIABLE_LABELS_KEY, "{}"))
        self.variable_labels = {name: str(text) for name, text in described.items()}
        self.converted_from = tuple(map(tuple, json.loads(metadata.get(SOURCES_KEY, "[]"))))
        self._may_be_ordered = kind != "parquet" or bool(metadata.keys() & {"pandas", "r"})
        self._is_seekable = kind != "stream"
        self.honours = frozenset({"labels"} if self._labels else ())

    def prepare(self, columns: list[str], keep: Keep) -> None:
        """Polars forgets the order of a dictionary that it did not write itself, and in an Arrow
        file cannot read the nulls that pandas puts in one. So those are left to pyarrow."""
        assert self.schema is not None
        factors = [name for name in columns if self.schema[name] == pl.Categorical]
        if factors and find_spec("pyarrow"):
            with reading(self.origin):
                self.schema.update(self._ordered_types(factors))
            self._is_seekable = self._kind == "parquet"
        elif factors and self._may_be_ordered:
            warn(
                f"If {listing(map(repr, factors))} in {self.origin} have ordered levels, the order "
                "is lost. Install surveyfit with its 'pandas' extra, whose pyarrow reads it."
            )
        super().prepare(columns, keep)

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        if not find_spec("pyarrow"):
            yield pl.read_ipc_stream(self._location.on_disk(), columns=columns)
            return
        for batch in self._arrow_batches(columns):
            yield pl.DataFrame([_decoded(name, batch.column(name)) for name in columns])

    def _slice(self, columns: list[str], rows: range) -> pl.DataFrame:
        if not self._is_seekable:
            return super()._slice(columns, rows)
        table = self._lazy().select(pl.selectors.by_name(columns))
        return with_composed_labels(table.slice(rows.start, len(rows)).collect())

    def _schema_of_stream(self) -> pl.Schema:
        if not find_spec("pyarrow"):
            return pl.read_ipc_stream(self._location.on_disk(), n_rows=0).schema
        import pyarrow.ipc

        with pyarrow.ipc.open_stream(str(self._location.on_disk())) as stream:
            return pl.Schema(stream.schema)

    def _warn_of_missing_end(self) -> None:
        """A stream has no count of rows, and may be read without the mark that ends it."""
        with self._location.on_disk().open("rb") as file:
            file.seek(-len(_END_OF_STREAM), os.SEEK_END)
            if file.read() != _END_OF_STREAM:
                warn(
                    f"{self.origin} lacks the mark that ends an Arrow stream, so it may be "
                    "truncated. If rows are missing, fetch or write it again."
                )

    def _lazy(self) -> pl.LazyFrame:
        scan = pl.scan_parquet if self._kind == "parquet" else pl.scan_ipc
        return scan(self._location.on_disk(), glob=False, hive_partitioning=False)

    def _ordered_types(self, factors: list[str]) -> dict[str, pl.DataType]:
        levels: dict[str, dict[str, None]] = {}
        for batch in self._arrow_batches(factors):
            ordered = [n for n in factors if getattr(batch.schema.field(n).type, "ordered", False)]
            if not ordered:
                break
            for name in ordered:
                found = dictionary_levels([batch.column(name)])
                levels.setdefault(name, {}).update(dict.fromkeys(found))
        return {name: pl.Enum(list(each)) for name, each in levels.items()}

    def _arrow_batches(self, columns: list[str]) -> Iterator[Any]:
        import pyarrow.ipc
        import pyarrow.parquet

        with pyarrow.OSFile(str(self._location.on_disk())) as content:
            if self._kind == "parquet":
                batches = pyarrow.parquet.ParquetFile(content).iter_batches(columns=columns)
            elif self._kind == "stream":
                batches = pyarrow.ipc.open_stream(content)
            else:
                file = pyarrow.ipc.open_file(content)
                batches = map(file.get_batch, range(file.num_record_batches))
            for batch in batches:
                # Neither library checks offsets, and a damaged one would end the process.
                batch.select(columns).validate(full=True)
                yield batch
            if self._kind == "stream" and content.tell() < content.size():
                warn(
                    f"{self.origin} has more after the end of its Arrow stream, which is not read. "
                    "If rows are missing, fetch or write it again."
                )


def _decoded(name: str, array: Any) -> pl.Series:
    if not hasattr(array, "dictionary"):
        return pl.Series(name, array)
    return pl.Series(name, array.dictionary).gather(pl.Series(array.indices))
