"""A Polars query as a table to stream."""

import re
from collections.abc import Iterator

import polars as pl

from surveyfit._files.shard import Shard, reading

# A batch of a hundred columns then takes about 50 MB.
_BATCH_ROWS = 1 << 16
# The steps of a plan that may give other rows, or another order, each time that it runs.
_UNSTEADY = re.compile(
    r"JOIN|AGGREGATE|UNIQUE|SORT|UNION|UNPIVOT|PYTHON|python_"
    r"|\.(sample|shuffle|unique|mode|value_counts|rank|top_k|bottom_k)\w*\("
)
# Names such as "UNION" and "sample_weight", and paths, are no steps.
_NAMES = re.compile(r'col\("[^"\n]*"\)|(?<=DF )\[.*|(?<=SCAN )\[.*')


class LazyShard(Shard):
    """Each column is fetched once, when a pass first needs it."""

    def __init__(self, query: pl.LazyFrame) -> None:
        super().__init__("the LazyFrame")
        with reading(self.origin):
            self._query, self.schema = query, query.collect_schema()
            self.names = list(self.schema)
            # Columns from two runs of an unsteady query would not line up. With its height unknown,
            # it is run once, for all of them.
            self.is_steady = not _UNSTEADY.search(_NAMES.sub("", query.explain(optimized=False)))
            if self.is_steady:
                self.height = query.select(pl.len()).collect().item()

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        chosen = self._query.select(pl.selectors.by_name(columns))
        yield from chosen.collect_batches(chunk_size=_BATCH_ROWS)

    def _read_with(self, absent: list[str]) -> list[str]:
        return absent if self.is_steady else self._columns
