"""A line on a terminal that says what is going on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from surveyfit._display.summaries import printable
from surveyfit._progress import listening

# A line that wraps cannot be written over.
_MOST_CHARACTERS = 76


@contextmanager
def status(task: str) -> Iterator[None]:
    """Shown while the task lasts, with the share done of each file and each pass."""
    if not sys.stderr.isatty():
        yield
        return
    shown = ""

    def show(text: str) -> None:
        nonlocal shown
        if text != shown:
            line = printable(text)[-_MOST_CHARACTERS:]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            shown = text

    show(f"{task} ...")
    try:
        with listening(lambda part, share: show(f"{task}: {part}, {share:.0%}")):
            yield
    finally:
        show("")
