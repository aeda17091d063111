"""Where a table's bytes are: in a file, which may be compressed, or within zip archives."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from surveyfit._data.private import PrivateFolder, writing_temporary_files
from surveyfit._errors import SurveyError
from surveyfit._progress import report_share

if TYPE_CHECKING:
    from zipfile import ZipFile

# Survey files shrink 5 to 50 times. A file that is made to fill a disk shrinks 1,000 or more.
MOST_EXPANSION = 250
# Small files are not held to that, as a made-up table may well repeat one row.
FREE_EXPANSION_BYTES = 1 << 27
MOST_NESTED_ARCHIVES = 3
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")

_COPY_BYTES = 1 << 22
_CODECS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ\x00": "lzma",
    # The second form is a frame to be skipped, which parallel compressors put first.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": (
        "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    ),
}


@dataclass(frozen=True)
class Location:
    path: Path
    members: tuple[str, ...] = ()
    """The name within a zip archive, and within any archive inside that."""
    allowance: int = field(default=FREE_EXPANSION_BYTES, compare=False)
    """An archive's members share it."""
    shown_as: str | None = field(default=None, compare=False)
    folder: PrivateFolder | None = field(default=None, compare=False)
    """Kept for as long as `path` is needed, if that is a temporary copy."""

    @staticmethod
    def copy_of(stream: IO[bytes], shown_as: str, name: str = "input") -> "Location":
        """For bytes that can be read only once, or that a library needs as a plain file."""
        folder = PrivateFolder()
        path = folder.path / name
        path.touch()
        while content := stream.read(_COPY_BYTES):
            # Closing may fail too, and a failure to read is no fault of the copy.
            with writing_temporary_files(), path.open("ab") as copy:
                copy.write(content)
        return Location(path, shown_as=shown_as, folder=folder)

    def __str__(self) -> str:
        return (self.shown_as or str(self.path)) + "".join(f" ({each})" for each in self.members)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_unpacked"}

    @property
    def name(self) -> PurePosixPath:
        """The file's own name, without the suffix of its compression."""
        name = PurePosixPath(PurePosixPath((self.path.name, *self.members)[-1]).name.strip())
        return name.with_suffix("") if name.suffix.lower() in COMPRESSED_SUFFIXES else name

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, decompressed."""
        with self.path.open("rb") as file, ExitStack() as stack:
            stream = self._innermost(file, stack)
            if codec := _codec(stream):
                stream = stack.enter_context(import_module(codec).open(stream))
            yield io.BufferedReader(_Metered(stream, file, self))

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def on_disk(self) -> Path:
        """A plain file with these bytes, which lasts as long as this object."""
        with self.path.open("rb") as file:
            is_plain = not self.members and _codec(file) is None
        return self.path if is_plain else self._unpacked.path

    @cached_property
    def _unpacked(self) -> "Location":
        with self.open() as stream:
            return Location.copy_of(stream, str(self), f"unpacked{self.name.suffix[:16]}")

    def contents(self) -> list["Location"]:
        """The files in this zip archive, in the order of their names."""
        if len(self.members) >= MOST_NESTED_ARCHIVES:
            raise SurveyError("it has archives within archives within archives. Unzip it first.")
        with self.path.open("rb") as file, ExitStack() as stack:
            archive = _open_zip(self._innermost(file, stack), stack)
            entries = [each for each in archive.infolist() if not each.filename.endswith("/")]
        self.limit_expansion(sum(each.file_size for each in entries), self.path.stat().st_size)
        share = self.allowance // max(len(entries), 1)
        names = sorted(each.filename for each in entries)
        return [replace(self, members=(*self.members, name), allowance=share) for name in names]

    def beside(self, name: str) -> "Location | None":
        """The file of that name in the same folder, of the disk or of the archive."""
        if not self.members:
            path = self.path.parent / name
            return Location(path) if path.is_file() else None
        wanted = str(PurePosixPath(self.members[-1]).parent / name)
        others = replace(self, members=self.members[:-1], allowance=FREE_EXPANSION_BYTES).contents()
        return next((each for each in others if each.members[-1] == wanted), None)

    def limit_expansion(self, unpacked: int, packed: int) -> None:
        if unpacked > self.allowance + MOST_EXPANSION * packed:
            raise SurveyError(
                f"it expands to over {MOST_EXPANSION} times its size, which survey data does not. "
                "If you trust it, decompress it first."
            )

    def _innermost(self, stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
        for member in self.members:
            archive = _open_zip(stream, stack)
            if archive.getinfo(member).flag_bits & 1:
                raise SurveyError("it is locked with a password. Unzip it first.")
            try:
                stream = stack.enter_context(archive.open(member))
            except NotImplementedError:
                raise SurveyError(
                    "it is compressed by a method that Python lacks, such as the Deflate64 of "
                    "Windows. Unzip it first."
                ) from None
        return stream


def _open_zip(stream: IO[bytes], stack: ExitStack) -> "ZipFile":
    import zipfile

    return stack.enter_context(zipfile.ZipFile(stream))


def _codec(stream: IO[bytes]) -> str | None:
    start = stream.read(10)
    stream.seek(0)
    return next((module for magic, module in _CODECS.items() if re.match(magic, start)), None)


class _Metered(io.RawIOBase):
    """Reports progress, and stops a stream that expands beyond the limit."""

    def __init__(self, stream: Any, file: IO[bytes], location: Location) -> None:
        self._stream, self._file, self._location = stream, file, location
        self._done, self._size = 0, location.path.stat().st_size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._stream.readinto(memoryview(buffer)[:_COPY_BYTES])
        except OSError:
            raise
        except Exception as error:
            # Each codec has an exception of its own for damaged data.
            raise OSError(f"its compressed data is damaged or cut short ({error})") from error
        self._done += count
        self._location.limit_expansion(self._done, self._file.tell())
        if self._done > _COPY_BYTES:
            report_share(str(self._location.name), self._file.tell() / self._size)
        return count
