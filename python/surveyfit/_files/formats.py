"""Telling a file's format by its first bytes, and choosing its reader."""

import codecs
import re

from surveyfit._errors import SurveyError
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard
from surveyfit._files.text import marked_encoding

_START_BYTES = 4096
_SIGNATURES = {
    "parquet": rb"PAR1[^ -~]",
    "arrow": rb"ARROW1\x00",
    "stream": rb"\xff\xff\xff\xff",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    # Before Stata 13: the format's number, the byte order, and a one.
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE|.{440,480}SPSSPORT",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "codebook": rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?codeBook\b",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL ",
    "a SAS catalog": rb"\x00{12}\xc2\xea\x81\x63",
    "an R data file": rb"RD[ABX][23]\n|X\n\x00\x00\x00",
    "an archive other than zip": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]",
    "a web page": rb"(?i:(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html))",
    "a document": rb"%PDF-|\{\\rtf|\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "JSON": rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:',
}
_REMEDIES = {
    "a SAS CPORT file": "Only SAS opens these: save it from there as .sas7bdat or .xpt.",
    "a SAS catalog": "Give the .sas7bdat file that goes with it.",
    "an R data file": "Save it from R with arrow::write_parquet.",
    "an archive other than zip": "Unpack it first.",
    "a web page": "The download may have failed: fetch the data file again.",
    "a document": "Give the data file that goes with it.",
    "JSON": "Read it with polars.read_json or read_ndjson.",
    "binary": "Check that it is whole, or save it as Parquet or CSV.",
}
COLUMNAR = ("parquet", "arrow", "stream")
STATISTICAL = ("xpt", "sas7bdat", "dta", "sav", "por")
BINARY_SUFFIXES = (
    *(".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc", ".xpt", ".sas7bdat", ".dta"),
    *(".sav", ".zsav", ".por", ".zip"),
)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin"}
_DOCUMENT_PARTS = {"word/document.xml", "ppt/presentation.xml"}


def format_of(location: Location) -> str:
    """One of the signatures' names, or "text", "fixed_width", "binary" or "empty"."""
    start = location.start(_START_BYTES)
    kind = next((k for k, magic in _SIGNATURES.items() if re.match(magic, start, re.DOTALL)), None)
    if kind == "zip":
        return _format_of_zip(location, start)
    if kind is not None:
        return kind
    # A lone zero is damage to a text, which its reader reports with the line.
    if (start.count(0) > 1 or start[:1] == b"\0") and not marked_encoding(start):
        return "binary"
    if location.name.suffix.lower() == ".dat" and _codebook_of(location):
        return "fixed_width"
    return "text" if start.removeprefix(codecs.BOM_UTF8).strip() else "empty"


def _format_of_zip(location: Location, start: bytes) -> str:
    parts = {each.members[-1] for each in location.contents()}
    if parts & _WORKBOOK_PARTS or b"opendocument.spreadsheet" in start:
        return "workbook"
    return "a document" if parts & _DOCUMENT_PARTS or b"opendocument." in start else "zip"


def _codebook_of(data: Location) -> Location | None:
    beside = data.beside(f"{data.name.stem}.xml")
    return beside if beside and format_of(beside) == "codebook" else None


def is_table(kind: str) -> bool:
    return kind not in _REMEDIES and kind != "empty"


def open_shard(location: Location, kind: str, options: Options) -> Shard:
    """Readers are imported on demand, as the command's time to start counts."""
    suffix = location.name.suffix.lower()
    if kind in _REMEDIES:
        what = "not text, nor a format" if kind == "binary" else f"{kind}, not a table"
        raise SurveyError(f"it is {what} that surveyfit reads. {_REMEDIES[kind]}")
    if kind in COLUMNAR:
        from surveyfit._files.columnar import ColumnarShard

        return ColumnarShard(location, kind)
    if kind in STATISTICAL:
        from surveyfit._files.statistical import open_statistical

        return open_statistical(location, kind, options)
    if kind == "workbook":
        from surveyfit._files.workbook import WorkbookShard

        return WorkbookShard(location, options)
    # A CSV file needs its codebook only for labels.
    codebook = _codebook_of(location) if kind == "fixed_width" or options.labels else None
    is_codebook = kind == "codebook" or suffix == ".xml"
    if is_codebook or codebook:
        from surveyfit._files.ipums import open_extract

        if codebook and not is_codebook:
            return open_extract(codebook, location, options)
        return open_extract(location, None, options)
    return _open_text(location, suffix, options)


def _open_text(location: Location, suffix: str, options: Options) -> Shard:
    from surveyfit._files.delimited import DelimitedShard

    if suffix not in (*BINARY_SUFFIXES, ".dat"):
        return DelimitedShard(location, options)
    # Any text can pass for one column, so a name that says otherwise counts for something.
    doubt = (
        f"If it has fixed widths, put its DDI codebook, {location.name.stem}.xml, beside it."
        if suffix == ".dat"
        else f"It does not begin as a {suffix} file does either: fetch or write it again."
    )
    try:
        shard = DelimitedShard(location, options)
    except SurveyError as error:
        raise SurveyError(f"{error} {doubt}") from None
    if len(shard.names) == 1 and options.separator is None:
        raise SurveyError(f"it is text with no separator. {doubt}")
    return shard
