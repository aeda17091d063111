"""The presets by name, for the command line."""

import re
from collections.abc import Callable
from typing import Any

from surveyfit import presets
from surveyfit._design.base import BaseDesign
from surveyfit.presets import _nhanes, _replicated, _stratified, _timss

PRESETS: dict[str, Callable[..., BaseDesign]] = {
    name: getattr(presets, name) for name in presets.__all__
}

# From a preset's weight= option to patterns for the upper-case names that it may look up.
_PATTERNS: dict[str, Callable[[str | None], list[str]]] = {
    "brfss": _stratified.brfss_patterns,
    "hints": _replicated.hints_patterns,
    "nhanes": _nhanes.nhanes_patterns,
    "nhis": _stratified.nhis_patterns,
    "timss": _timss.timss_patterns,
}


def preset_columns(preset: str, options: dict[str, Any], names: list[str]) -> list[str]:
    """Those of a file's names that the preset may look at, so that no others need be read."""
    weight = options.get("weight")
    # A weight that is no name is left for the preset to refuse.
    weight = weight.upper() if isinstance(weight, str) else None
    patterns = _replicated.FIXED_PATTERNS.get(preset) or _PATTERNS[preset](weight)
    wanted = re.compile("|".join(patterns))
    return [name for name in names if wanted.fullmatch(name.upper())]
