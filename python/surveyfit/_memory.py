"""Refusing work that would not fit in memory, before the system ends the process for it."""

import math
from collections.abc import Sequence

from surveyfit import _core
from surveyfit._errors import SurveyError


def require_room(lengths: Sequence[int], what: str, remedy: str = "") -> None:
    """`lengths` are those of a table of numbers, and how many copies of it the work makes."""
    if not _core.has_room([int(each) for each in lengths]):
        raise SurveyError(
            f"{what} would take {8 * math.prod(lengths) / 1e9:,.1f} GB, which does not fit in "
            f"memory. {remedy or 'Use fewer groups, levels, points or replicates at a time.'}"
        )
