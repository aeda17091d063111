"""Telling that a file is still the one that was scanned, here or on another machine."""

from functools import lru_cache
from pathlib import Path

from surveyfit._errors import SurveyError

_CHANGED = "it has changed since it was scanned. Scan it again."


class UnprovenCopyError(Exception):
    """The file has the right size and another time, so only its digest can tell."""


class Stamp:
    def __init__(self, path: Path) -> None:
        self.path, self._state = path, _state(path)
        self._digest: str | None = None
        self.may_be_copy = False
        """True on a cluster, where each worker may have a copy of its own."""

    def require_unchanged(self) -> None:
        state = _state(self.path)
        if state == self._state:
            return
        if state[0] != self._state[0] or not self.may_be_copy:
            raise SurveyError(_CHANGED)
        if self._digest is None:
            raise UnprovenCopyError
        if _cached_digest(self.path, self.path.stat().st_ino, state) != self._digest:
            raise SurveyError(
                "a worker's copy differs from the file that was scanned. Copy it again."
            )

    def take_digest(self) -> None:
        """Only when a worker asks, since it means reading the whole file here."""
        if _state(self.path) != self._state:
            raise SurveyError(_CHANGED)
        self._digest = self._digest or digest(self.path)


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def digest(path: Path) -> str:
    import hashlib

    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=1 << 16)
def _cached_digest(path: Path, inode: int, state: tuple[int, int]) -> str:
    return digest(path)
