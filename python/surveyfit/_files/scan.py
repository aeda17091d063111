"""Files as one table: loaded, streamed, or summarised where they lie by a Dask cluster."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from surveyfit._data.batches import Source, Task, by_batch
from surveyfit._errors import counted, listing, warn
from surveyfit._files.names import composed
from surveyfit._files.opening import open_all
from surveyfit._files.options import Options
from surveyfit._files.parts import Part, Work
from surveyfit._files.shard import Keep, Labels
from surveyfit._files.stacking import Choice, stack
from surveyfit._files.value_labels import enum_expressions, merged_labels
from surveyfit._progress import report_share
from surveyfit._types import Indices

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

ALL_ROWS = 2**32
BATCH_ROWS = 1 << 19
# A pass over 160 replicate weights would otherwise hold 700 MB.
_MOST_BATCH_BYTES = 1 << 27


class Scan(Source):
    """Files that a design reads again for each pass. A pickled scan loses its client."""

    def __init__(
        self,
        path: Paths | pl.LazyFrame,
        options: Options,
        batch_rows: int = ALL_ROWS,
        client: Any = None,
        choose: Choice | None = None,
    ) -> None:
        """With the default `batch_rows`, the rows stay in memory and nothing goes to disk."""
        opened = open_all(path, options)
        if client is not None and not all(each.shard.is_steady for each in opened):
            client = None
            warn(
                "The LazyFrame may give its rows in another order on each worker, as a join does, "
                "so it is streamed here instead. To use the cluster, write it with sink_parquet "
                "and scan that."
            )
        # On a cluster, each worker spools for itself.
        keep: Keep = "nowhere" if client else "memory" if batch_rows == ALL_ROWS else "disk"
        self._members, self.schema = stack(opened, options, keep, choose)
        self._batch_rows, self._options, self._passes = batch_rows, options, 0
        self.height = sum(member.height for member in self._members)
        self._cluster = None
        if client is not None:
            from surveyfit._files.cluster import Cluster

            self._cluster = Cluster(client, self._members)
        self._enums: dict[str, pl.Expr] = {}
        if options.labels:
            missing = set(map(composed, options.missing or ()))
            self._enums = enum_expressions(
                self._value_labels(), options.labels, self.schema, self._distinct, missing
            )
            self.schema = pl.DataFrame(schema=self.schema).with_columns(**self._enums).schema

    @property
    def paths(self) -> list[Path]:
        """Every file that the data comes from."""
        return list(dict.fromkeys(path for m in self._members for path in m.shard.paths()))

    @property
    def marks(self) -> list[tuple[str, int]]:
        return list(dict.fromkeys(mark for m in self._members for mark in m.shard.marks()))

    def __repr__(self) -> str:
        files = counted(len(self._members), "file") if self.paths else "a LazyFrame"
        return f"Scan of {files}: {counted(self.height, 'row')}; columns {listing(self.schema, 20)}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None}

    def run(self, task: Task, rows: Indices | None = None) -> Iterator[Any]:
        size = self._batch_rows
        if size != ALL_ROWS:
            row_bytes = max(8 * len(task.columns) + task.other_row_bytes, 1)
            size = min(size, math.ceil(_MOST_BATCH_BYTES / row_bytes))
        return self._run(task, [p for p in self._parts(size) if rows is None or p.has_any(rows)])

    def frames(self, batch_rows: int) -> Iterator[pl.DataFrame]:
        """Every column, in batches."""
        return self._run(
            self.task_of_loading(frozenset(self.schema)), list(self._parts(batch_rows))
        )

    @property
    def is_local(self) -> bool:
        return self._cluster is None

    def variable_labels(self) -> dict[str, str]:
        """Where files disagree, the first one's."""
        merged = {n: t for m in reversed(self._members) for n, t in m.variable_labels().items()}
        return {name: merged[name] for name in self.schema if name in merged}

    def unapplied_labels(self) -> dict[str, Labels]:
        """Those of the columns that are still codes."""
        return {
            n: each for n, each in self._value_labels().items() if each and n not in self._enums
        }

    def _run(self, task: Task, parts: list[Part]) -> Iterator[Any]:
        columns = [name for name in self.schema if name in task.columns]
        work = Work(
            task,
            {name: self.schema[name] for name in columns},
            [self._enums[n] for n in columns if n in self._enums],
        )
        results: Iterator[Any]
        if self._cluster is None:
            results = (work.run(self._members[part.member], part) for part in parts)
        else:
            results = self._cluster.run(work, parts)
        self._passes += 1
        for done, result in enumerate(results, 1):
            if len(parts) > 1:
                report_share(f"pass {self._passes}", done / len(parts))
            yield result

    def _parts(self, size: int) -> Iterator[Part]:
        start = 0
        for k, member in enumerate(self._members):
            for first in range(0, member.height, size):
                yield Part(k, range(first, min(first + size, member.height)), start + first)
            start += member.height

    def _value_labels(self) -> dict[str, Labels]:
        """Without those of the codes that the user calls missing."""
        missing = {*(self._options.missing or ()), *self._options.missing_numbers()}
        known = merged_labels([(m.shard.origin, m.value_labels()) for m in self._members])
        return {
            name: {code: text for code, text in labels.items() if code not in missing}
            for name, labels in known.items()
        }

    def _distinct(self, names: list[str]) -> dict[str, set[float | str]]:
        found: dict[str, set[float | str]] = {name: set() for name in names}
        for each in by_batch(_distinct_values, [self.column(name) for name in names]):
            for name, values in zip(names, each, strict=True):
                found[name].update(values)
        return found


def _distinct_values(columns: list[pl.Series]) -> list[list[float | str]]:
    return [
        [value for value in c.drop_nulls().unique().to_list() if value == value] for c in columns
    ]
