"""A typed copy of any table, as Parquet."""

import json
import math
import os
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from surveyfit._errors import SurveyError, first_line
from surveyfit._files.columnar import LABELS_KEY, SOURCES_KEY, VARIABLE_LABELS_KEY
from surveyfit._files.scan import Scan

# Polars holds several row groups while it compresses them.
_ROW_GROUP_BYTES = 1 << 26


def require_parquet_name(path: Path) -> None:
    """A shell's pattern that gave two data files must not cost the second."""
    if path.suffix.lower() not in (".parquet", ".pq"):
        raise SurveyError(f"The copy is Parquet, so end its name in .parquet, unlike {path.name}.")


def write_parquet(source: Scan, path: Path) -> None:
    """The file appears whole or not at all. Its metadata has the labels and sources."""
    if path.exists() and any(map(path.samefile, source.paths)):
        raise SurveyError(f"{path} is one of the files being read. Name another.")
    labels = {name: list(each.items()) for name, each in source.unapplied_labels().items()}
    metadata = {
        LABELS_KEY: labels,
        VARIABLE_LABELS_KEY: source.variable_labels(),
        SOURCES_KEY: source.marks,
    }
    rows = math.ceil(_ROW_GROUP_BYTES / (8 * max(len(source.schema), 1)))
    failures: list[SurveyError] = []

    def batches(*_: object) -> Iterator[pl.DataFrame]:
        try:
            yield from source.frames(rows)
        except SurveyError as error:
            failures.append(error)
            raise

    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        register_io_source(batches, schema=source.schema).sink_parquet(
            partial,
            row_group_size=rows,
            metadata={key: json.dumps(value) for key, value in metadata.items()},
        )
        partial.replace(path)
    except pl.exceptions.PolarsError as error:
        raise SurveyError(
            failures[0] if failures else f"Cannot write {path}: {first_line(error)}"
        ) from None
    finally:
        partial.unlink(missing_ok=True)
