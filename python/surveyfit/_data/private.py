"""Temporary folders for microdata."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from surveyfit._errors import SurveyError, first_line

_PREFIX = "surveyfit-spool-"


class PrivateFolder:
    """Only this user can open it. It goes when nothing refers to it, or when Python exits."""

    def __init__(self) -> None:
        with writing_temporary_files():
            self.path = Path(tempfile.mkdtemp(prefix=_PREFIX))
        weakref.finalize(self, _remove, self.path, os.getpid())

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A copy in another process would not own the folder, so it has none."""
        return type(None), ()


def has_room_for(size: int) -> bool:
    """A copy that only saves time must leave most of the disk to others."""
    try:
        return size < shutil.disk_usage(tempfile.gettempdir()).free / 4
    except OSError:
        return False


def shown_path(path: Path) -> str:
    """A copy of standard input has another path in every run, and is shown as a dash."""
    return "-" if path.parent.name.startswith(_PREFIX) else str(path)


def _remove(path: Path, owner: int) -> None:
    # A forked child must leave its parent's files.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def writing_temporary_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SurveyError(
            f"a temporary copy could not be written ({first_line(error)}). Make room, or set the "
            "environment variable TMPDIR to a folder on a larger disk."
        ) from None
