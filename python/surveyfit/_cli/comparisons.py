"""The further tables that an analysis asks for: contrasts, pairs, trends and a test."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from surveyfit._arguments import as_list
from surveyfit._cli.settings import COMPARISONS
from surveyfit._data.coding import labels
from surveyfit._errors import SurveyError, nearest

Asked = dict[str, dict[str, Any]]
"""Each comparison's settings, by its name."""


def take_comparisons(options: dict[str, Any]) -> Asked:
    """Their settings leave `options`."""
    asked = {}
    for name, declared in COMPARISONS.items():
        own = {key: options.pop(key) for key in declared if key in options}
        if own.get(name):
            asked[name] = own
        elif stray := [key for key in own if key != name]:
            raise SurveyError(f"{stray[0]}= applies only with {name}=. Give both, or neither.")
    if "contrast" in asked:
        count, nulls = len(asked["contrast"]["contrast"]), as_list(asked["contrast"].get("null", 0))
        if len(nulls) not in (1, count):
            raise SurveyError(f"null= has {len(nulls)} values. Give one, or one for each contrast.")
    return asked


def comparison(result: Any, name: str, given: Mapping[str, Any], seed: int) -> Callable[[], Any]:
    """The result's method of that name, with its arguments."""
    options = {key: value for key, value in given.items() if key != name}
    if name == "test":
        return partial(result.test, method=given["test"], seed=seed)
    if name != "contrast":
        return partial(getattr(result, name), **options)
    keys = result._labelled(result._keys)
    rows: dict[str, list[tuple[str, ...]]] = {}
    for row in zip(*map(labels, keys), strict=True):
        rows.setdefault(", ".join(row), []).append(row)

    def row_of(text: str) -> tuple[str, ...]:
        found = rows.get(text) or rows.get(with_capital_booleans(text), [])
        if len(found) > 1:
            raise SurveyError(f"Several rows are labelled {text!r}. Recode the labels with commas.")
        if not found:
            columns = ", ".join(keys.columns)
            raise SurveyError(f"No row is labelled {text!r} by ({columns}). {nearest(text, rows)}")
        return found[0]

    def coefficients(own: Mapping[str, float]) -> dict[tuple[str, ...], float]:
        return {row_of(text): value for text, value in own.items()}

    return partial(result.contrast, {n: coefficients(c) for n, c in given[name].items()}, **options)


def with_capital_booleans(text: str) -> str:
    """TOML and CSV files spell them in lower case, and labels do not."""
    return ", ".join(t.capitalize() if t in ("true", "false") else t for t in text.split(", "))
