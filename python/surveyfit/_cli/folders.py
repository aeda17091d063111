"""A run's folder of results, which replaces the last one whole or not at all."""

import ctypes
import errno
import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from surveyfit._errors import SurveyError, listing

MANIFEST = "manifest.json"
_AT_FDCWD, _EXCHANGE = -100, 2
# A mount point cannot be renamed, and nor can anything in a read-only folder.
_IMMOVABLE = (errno.EBUSY, errno.EXDEV, errno.EACCES, errno.EPERM, errno.EROFS)
_LEFTOVER = re.compile(r"\.surveyfit\.[0-9a-f]{8}\.(partial|earlier)")
_VOLUME_FILES = {
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    ".fseventsd",
    ".Trashes",
}


def _contents(folder: Path) -> list[str]:
    """Without what the system, or a killed run, keeps there."""
    names = set(os.listdir(folder)) - _VOLUME_FILES - {".DS_Store", "Thumbs.db"}
    return sorted(name for name in names if not _LEFTOVER.fullmatch(name))


def require_replaceable(folder: Path) -> None:
    """Only what an earlier run wrote may be lost."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise SurveyError(f"The output {folder} is a file. Choose a folder.")
    own = set()
    for place in [folder, *(each for each in folder.iterdir() if _LEFTOVER.fullmatch(each.name))]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            listed = {*json.loads((place / MANIFEST).read_bytes())["outputs"]}
            own |= listed | ({MANIFEST} if place == folder else set())
    if others := [name for name in _contents(folder) if name not in own]:
        raise SurveyError(
            f"A run replaces its output folder, and {folder} holds other files: "
            f"{listing(others, 3)}. Move them, or choose another folder."
        )


def replace_folder(folder: Path, files: dict[str, bytes]) -> None:
    require_replaceable(folder)
    if not (folder.exists() and (os.path.ismount(folder) or _VOLUME_FILES & {*os.listdir(folder)})):
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            with _staged(folder.parent, folder.name, files) as staging:
                return _swap(staging, folder)
        except OSError as error:
            if error.errno not in _IMMOVABLE or not folder.exists():
                raise
    with _staged(folder, "surveyfit", files) as staging:
        _refill(staging, folder)


@contextmanager
def _staged(parent: Path, name: str, files: dict[str, bytes]) -> Iterator[Path]:
    staging = parent / f".{name}.{secrets.token_hex(4)}.partial"
    staging.mkdir()
    try:
        if (parent / name).is_dir():
            shutil.copymode(parent / name, staging)
        for file_name, content in files.items():
            with (staging / file_name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _swap(staging: Path, folder: Path) -> None:
    if not folder.exists():
        staging.rename(folder)
    elif not _exchange(staging, folder):
        earlier = staging.with_suffix(".earlier")
        _move_all([(folder, earlier), (staging, folder)])
        shutil.rmtree(earlier, ignore_errors=True)


def _refill(staging: Path, folder: Path) -> None:
    """The manifest leaves first and arrives last, so a folder that has one is complete."""
    earlier = staging.with_suffix(".earlier")
    old = sorted(_contents(folder), key=lambda name: name != MANIFEST)
    new = sorted(os.listdir(staging), key=lambda name: name == MANIFEST)
    earlier.mkdir()
    leaving = [(folder / name, earlier / name) for name in old]
    try:
        _move_all(leaving + [(staging / name, folder / name) for name in new])
    except BaseException:
        with suppress(OSError):
            earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """If one fails, those before it are undone."""
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    library = None if sys.platform == "win32" else ctypes.CDLL(None)
    old, new = os.fsencode(first), os.fsencode(second)
    if rename := getattr(library, "renameat2", None):
        return rename(_AT_FDCWD, old, _AT_FDCWD, new, _EXCHANGE) == 0
    rename = getattr(library, "renamex_np", None)
    return rename is not None and rename(old, new, _EXCHANGE) == 0
