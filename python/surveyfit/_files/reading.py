"""The public readers."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from surveyfit._arguments import whole_number
from surveyfit._data.frames import load_annotated
from surveyfit._errors import SurveyError
from surveyfit._files.options import DecimalMark, LeadingZeros, Options
from surveyfit._files.scan import ALL_ROWS, BATCH_ROWS, Paths, Scan


def read(
    path: Paths,
    *,
    columns: Sequence[str] | None = None,
    labels: bool | Sequence[str] = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    missing: Sequence[str | float] | None = None,
    leading_zeros: LeadingZeros = "keep",
    records: str | None = None,
    sheet: str | None = None,
) -> pl.DataFrame:
    """Load Parquet, CSV, Arrow, Excel, SAS, Stata, SPSS or IPUMS files as one frame.

    Args:
        path: A file, a zip archive, a folder, a pattern such as "pums/*.parquet", or a list of
            them; "-" is standard input. For an IPUMS extract, its DDI codebook or its data.
        columns: Only these.
        labels: Turn value labels into Enums: for every fully labelled column, or for those named.
        encoding: Of text that does not declare one. By default UTF-8, or else Windows-1252.
        separator: Of a CSV file. By default it is detected.
        decimal: "." or ",". By default it is detected, and a doubtful case is an error.
        missing: The texts and numbers that mean missing, in any format. In a CSV file they replace
            the default: NA, N/A, n/a, #N/A, NaN, nan, NULL, null and a full stop.
        leading_zeros: "keep" reads a CSV column of codes like 007 or 01.10 as text; "drop" as
            numbers.
        records: The kind of record to take from a hierarchical extract. By default, persons.
        sheet: The name of a workbook's sheet, if several have data.

    Example:
        >>> sf.datasets.nhanes().write_csv("nhanes.csv")
        >>> sf.read("nhanes.csv", columns=["race", "HI_CHOL"], missing=[-9]).shape
        (8591, 2)
    """
    options = Options(
        columns, labels, encoding, separator, decimal, missing, leading_zeros, records, sheet
    )
    return load_annotated(Scan(path, options))


def scan(
    path: Paths | pl.LazyFrame,
    *,
    client: Any = None,
    batch_rows: int = BATCH_ROWS,
    columns: Sequence[str] | None = None,
    labels: bool | Sequence[str] = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    missing: Sequence[str | float] | None = None,
    leading_zeros: LeadingZeros = "keep",
    records: str | None = None,
    sheet: str | None = None,
) -> Scan:
    """Open files, or a Polars LazyFrame, for a design that streams them.

    Text is parsed once, now, into a private temporary folder that goes when the scan does.
    `columns` keeps that small. Other formats give each pass only the columns that it needs.

    Args:
        client: A Dask client, whose workers see the files at the same paths.
        batch_rows: The most rows that are in memory at a time, in each process.

    The other arguments are those of `read`.

    Example:
        >>> sf.datasets.nhanes().write_parquet("nhanes.parquet")
        >>> design = sf.Design(sf.scan("nhanes.parquet"), weights="WTMEC2YR")
        >>> round(sf.mean(design, "HI_CHOL").table()["estimate"].item(), 3)
        0.112
    """
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise SurveyError(
            f"client={client!r} is not a distributed.Client, which the 'dask' extra installs."
        )
    options = Options(
        columns, labels, encoding, separator, decimal, missing, leading_zeros, records, sheet
    )
    return Scan(path, options, whole_number("batch_rows", batch_rows, 1, ALL_ROWS), client)
