"""Libraries written in Rust, which may panic on a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager

from surveyfit._errors import SurveyError


@contextmanager
def refusing_panics() -> Iterator[None]:
    """Each library has a class of its own for them, which cannot be imported."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise SurveyError(
            "its parts do not fit together, so it is damaged. Fetch or save it again."
        ) from None
