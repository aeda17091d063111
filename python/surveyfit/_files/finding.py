"""Finding the tables at a path: in folders, patterns and archives, among their documents."""

import glob
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath
from urllib.parse import unquote

from surveyfit._errors import SurveyError, listing, warn
from surveyfit._files.formats import BINARY_SUFFIXES, format_of, is_table
from surveyfit._files.location import Location
from surveyfit._files.shard import reading

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".dat")
_DATA_SUFFIXES = (*BINARY_SUFFIXES, *_TEXT_SUFFIXES)
_NEVER_DATA = {
    *(".md", ".rst", ".doc", ".htm", ".html", ".xml", ".xsl", ".json", ".toml", ".yaml", ".yml"),
    *(".sas", ".do", ".dct", ".sps", ".r", ".rmd", ".py", ".ipynb", ".sh", ".sql", ".cbk", ".log"),
    *(".crc", ".md5", ".sha256", ".ini", ".db"),
}
_DOCUMENTATION = re.compile(
    r"read_?me|licen[cs]e|code_?book|dictionary|layout|manifest|metadata|notes|changelog|citation"
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Found:
    location: Location
    kind: str
    folders: tuple[str, ...] = ()
    """Between the path that the user gave and the file."""
    is_named: bool = False
    """Whether the user gave this very file."""

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that Hive's folders, such as year=2020, stand for."""
        pairs = (folder.split("=", 1) for folder in self.folders if "=" in folder[1:])
        return {unquote(k): None if v in (_HIVE_NULL, "") else unquote(v) for k, v in pairs}

    @property
    def is_documentation(self) -> bool:
        is_meant = self.is_named or self.kind == "codebook"
        return not is_meant and bool(_DOCUMENTATION.search(self.location.name.stem.lower()))

    @property
    def has_binary_name(self) -> bool:
        return self.location.name.suffix.lower() in BINARY_SUFFIXES

    @property
    def stem(self) -> str:
        """The end of data.2019 or part.001 is no format's suffix."""
        name = self.location.name
        return name.stem if self.has_binary_name or name.suffix[1:].isalpha() else name.name

    @property
    def may_be_other_text(self) -> bool:
        """Workbooks and plain text beside data files are more often notes than more data."""
        suffix = self.location.name.suffix.lower()
        is_vague = self.kind == "workbook" or (self.kind == "text" and suffix not in _TEXT_SUFFIXES)
        return is_vague and not self.is_named


def find_tables(entry: object) -> list[Found]:
    """A pattern's, a folder's or an archive's files are in the order of their names."""
    if not isinstance(entry, str | os.PathLike):
        raise SurveyError(f"{entry!r} is not a path. Give a file, a folder, a pattern or a list.")
    given = os.fspath(entry)
    if re.match(r"[a-z][a-z0-9]+://", given):
        raise SurveyError(
            f"{given!r} is not a local path. Download it, or pass sf.scan a Polars LazyFrame of it."
        )
    path = Path(os.path.expanduser(given))
    with reading(given):
        if given == "-" or (os.path.exists(path) and not os.path.isdir(path)):
            location = _named_file(path.absolute(), is_standard_input=given == "-")
            found = list(_tables_in(location, (), is_named=True))
            files: dict[Location, tuple[str, ...]] = {location: ()}
        else:
            below = sorted(dict(_walk(path) if os.path.isdir(path) else _matches(path)).items())
            files = {Location(each.absolute()): folders for each, folders in below}
            found = [t for f, folders in files.items() for t in _tables_in(f, folders)]
            # A pattern such as *.log asks for files that a folder would pass over.
            if not found and path.suffix.lower() in _NEVER_DATA:
                found = [t for f in files for t in _tables_in(f, (), is_named=True)]
    if not files:
        raise SurveyError(f"No file is at {given!r}. Check the path.")
    if not found:
        names = listing(_names(list(files)), 4)
        raise SurveyError(f"Cannot read {given}: no table is among {names}. Give a data file.")
    return _without_codebooks_of(found)


def _names(files: list[Location]) -> list[str]:
    if len(files) == 1 and format_of(files[0]) == "zip":
        return [each.members[-1] for each in files[0].contents()] or ["its files"]
    return [each.path.name for each in files]


def _named_file(path: Path, is_standard_input: bool) -> Location:
    if is_standard_input:
        if sys.stdin is None or sys.stdin.isatty():
            raise SurveyError("nothing is piped to standard input. Pipe a file in, or name one.")
        return Location.copy_of(sys.stdin.buffer, "standard input")
    if path.is_fifo():
        with path.open("rb") as pipe:
            return Location.copy_of(pipe, str(path))
    return Location(path)


def _is_hidden(name: str) -> bool:
    """Spark's markers start with an underscore, and Excel's lock files with ~$."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _walk(
    folder: Path, folders: tuple[str, ...] = (), above: frozenset[Path] = frozenset()
) -> Iterator[tuple[Path, tuple[str, ...]]]:
    if (folder / "_delta_log").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise SurveyError(
            f"{folder} is a Delta or Iceberg table, whose files include deleted rows. Pass sf.scan "
            "the LazyFrame from polars.scan_delta or scan_iceberg."
        )
    # A link may lead back up, and a job may have left its results here.
    is_results = (folder / "manifest.json").exists() and (folder / "report.html").exists()
    if folder.resolve() in above or (folders and is_results):
        return
    for each in folder.iterdir():
        if _is_hidden(each.name):
            if each.name[0] == "_" and each.suffix.lower() in _DATA_SUFFIXES:
                warn(f"{each} is not read, as its name starts with _. To read it, give a pattern.")
            continue
        if each.is_dir():
            yield from _walk(each, (*folders, each.name), above | {folder.resolve()})
        elif each.is_file():
            yield each, folders


def _matches(pattern: Path) -> Iterator[tuple[Path, tuple[str, ...]]]:
    # The brackets in a real folder's name, such as "Survey [2020]", are no pattern.
    root = next((each for each in pattern.parents if os.path.isdir(each)), Path())
    fixed = len(root.parts)
    escaped = Path(glob.escape(str(root)), *pattern.parts[fixed:])
    for match in map(Path, glob.glob(str(escaped), recursive=True)):
        folders = _partition_folders(match.parts[fixed:])
        if match.is_file() and not match.name.startswith("~$"):
            yield match, _partition_folders(match.parent.parts[fixed:])
        elif match.is_dir() and not _is_hidden(match.name):
            yield from ((path, folders + below) for path, below in _walk(match))


def _partition_folders(parts: tuple[str, ...]) -> tuple[str, ...]:
    """A pattern asks for its other folders outright, so they are no subfolders to doubt."""
    return tuple(part for part in parts if "=" in part)


def _tables_in(
    location: Location, folders: tuple[str, ...], is_named: bool = False
) -> Iterator[Found]:
    with reading(location):
        kind, suffix = format_of(location), location.name.suffix.lower()
        members = location.contents() if kind == "zip" else []
    for member in members:
        inner: PurePath = PurePosixPath(member.members[-1])
        is_marker = _is_hidden(inner.name) and inner.suffix.lower() not in _TEXT_SUFFIXES
        is_private = any(re.match(r"\.[^.]|~\$|__MACOSX$", part) for part in inner.parts)
        if not (is_marker or is_private):
            yield from _tables_in(member, folders + _partition_folders(inner.parent.parts))
    # A damaged data file must be refused by its reader, and not passed over.
    has_data_name = suffix in _DATA_SUFFIXES
    is_data = kind == "codebook" or has_data_name or (is_table(kind) and suffix not in _NEVER_DATA)
    if kind != "zip" and (is_named or is_data):
        yield Found(location, kind, folders, is_named)


def _without_codebooks_of(found: list[Found]) -> list[Found]:
    """An IPUMS extract is two files and one table, for which its codebook stands."""

    def extract(each: Found) -> tuple[object, ...]:
        location = each.location
        return location.path.parent, location.members[:-1], location.name.stem

    codebooks = {extract(each) for each in found if each.kind == "codebook"}
    texts = {extract(each) for each in found if each.kind in ("text", "fixed_width")}
    has_data = any(each.kind != "codebook" for each in found)
    # Archives other than IPUMS's describe their Stata or SPSS files in DDI too.
    extracts = codebooks & texts if has_data else codebooks
    return [each for each in found if (each.kind == "codebook") == (extract(each) in extracts)]
