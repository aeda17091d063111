"""A progress line on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_UPDATES = 0.25

_listeners: list[Callable[[str, float], None]] = []


@contextmanager
def listening(listener: Callable[[str, float], None]) -> Iterator[None]:
    """The command listens to readers and passes, which are otherwise silent."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def report_share(label: str, share_done: float) -> None:
    for listener in _listeners:
        listener(label, share_done)


def in_lots(total: int, label: str, shown: bool | None) -> Iterator[int]:
    """Split work into lots, and report each: by default, on a terminal or in a notebook."""
    if shown is None:
        shown = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    done, size = 0, 1 if shown else total
    while done < total:
        lot, started = min(size, total - done), time.monotonic()
        yield lot
        done += lot
        size *= 4 if time.monotonic() - started < _SECONDS_BETWEEN_UPDATES / 2 else 1
        if shown:
            print(
                f"\r{label}: {done:,} of {total:,}",
                end="\n" * (done == total),
                file=sys.stderr,
                flush=True,
            )
