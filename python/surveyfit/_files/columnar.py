"""Parquet and Arrow files."""

import json
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import polars as pl

from surveyfit._errors import listing, warn
from surveyfit._files.location import Location
from surveyfit._files.names import with_composed_labels
from surveyfit._files.shard import Keep, Labels, Shard

LABELS_KEY = "surveyfit.value_labels.1"
"""In a Parquet file's metadata: JSON with a list of codes and labels for each labelled column."""


class ColumnarShard(Shard):
    """Any rows can be read where they lie, so there is no spool."""

    def __init__(self, location: Location, kind: str) -> None:
        super().__init__(location)
        self._location, self._kind = location, kind
        table = self._lazy()
        self.schema, self.height = table.collect_schema(), table.select(pl.len()).collect().item()
        self.names = list(self.schema)
        self._metadata = pl.read_parquet_metadata(location.on_disk()) if kind == "parquet" else {}
        self._labels: dict[str, Labels] = {
            name: dict(pairs)
            for name, pairs in json.loads(self._metadata.get(LABELS_KEY, "{}")).items()
        }
        self.honours = frozenset({"labels"} if self._labels else ())

    def value_labels(self) -> dict[str, Labels]:
        return self._labels

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        yield self._lazy().select(pl.selectors.by_name(columns)).collect()

    def prepare(self, columns: list[str], keep: Keep) -> None:
        """Polars forgets the order of a dictionary that it did not write itself."""
        super().prepare(columns, keep)
        assert self.schema is not None
        factors = [name for name in columns if self.schema[name] == pl.Categorical]
        if factors and find_spec("pyarrow"):
            self.schema.update(self._ordered_types(factors))
        elif factors and self._metadata.keys() & {"pandas", "r"}:
            warn(
                f"If {listing(map(repr, factors))} in {self.origin} have ordered levels, the order "
                "is lost. Install surveyfit with its 'pandas' extra, whose pyarrow reads it."
            )
        self._metadata = {}

    def _slice(self, columns: list[str], rows: range) -> pl.DataFrame:
        if self._kind == "stream":
            return super()._slice(columns, rows)
        table = self._lazy().select(pl.selectors.by_name(columns))
        return with_composed_labels(table.slice(rows.start, len(rows)).collect())

    def _lazy(self) -> pl.LazyFrame:
        path = self._location.on_disk()
        if self._kind == "stream":
            return pl.read_ipc_stream(path).lazy()
        scan = pl.scan_parquet if self._kind == "parquet" else pl.scan_ipc
        return scan(path, glob=False, hive_partitioning=False)

    def _ordered_types(self, factors: list[str]) -> dict[str, pl.DataType]:
        levels: dict[str, dict[str, None]] = {}
        for batch in self._arrow_batches(factors):
            for name in factors:
                if getattr(batch.schema.field(name).type, "ordered", False):
                    found = batch.column(name).dictionary.drop_null().to_pylist()
                    levels.setdefault(name, {}).update(dict.fromkeys(found))
        return {name: pl.Enum(list(each)) for name, each in levels.items()}

    def _arrow_batches(self, factors: list[str]) -> Iterator[Any]:
        import pyarrow.ipc
        import pyarrow.parquet

        path = str(self._location.on_disk())
        if self._kind == "parquet":
            with pyarrow.parquet.ParquetFile(path) as file:
                if any(getattr(file.schema_arrow.field(n).type, "ordered", False) for n in factors):
                    yield from file.iter_batches(columns=factors)
            return
        with pyarrow.memory_map(path) as content:
            if self._kind == "stream":
                yield from pyarrow.ipc.open_stream(content)
            else:
                # A file has one dictionary for all its batches.
                file = pyarrow.ipc.open_file(content)
                yield from map(file.get_batch, range(min(file.num_record_batches, 1)))
