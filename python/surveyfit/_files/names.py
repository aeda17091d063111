"""Names and labels that differ only in how they are spelled."""

import unicodedata
from collections.abc import Sequence

import polars as pl

from surveyfit._errors import SurveyError, nearest


def composed(text: str) -> str:
    """A Mac may write é as e and an accent. This gives the one character that others write."""
    return unicodedata.normalize("NFC", text)


def folded(name: str) -> str:
    return composed(name).casefold()


def with_composed_labels(frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.clone()
    for k, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pl.String | pl.Categorical):
            frame.replace_column(k, _composed_labels(frame.to_series(k)))
    return frame


def _composed_labels(column: pl.Series) -> pl.Series:
    texts = column if column.dtype == pl.String else column.unique().cast(pl.String)
    if texts.str.len_bytes().sum() == texts.str.len_chars().sum():
        return column
    old = texts.unique().drop_nulls()
    new = old.str.normalize("NFC")
    if new.equals(old):
        return column
    old, new = old.filter(old != new), new.filter(old != new)
    return column.cast(pl.String).replace(old, new).cast(column.dtype)


class Spellings:
    """One file's column names. Agencies change their letter case between years."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact: dict[str, str] = {}
        self._folded: dict[str, list[str]] = {}
        for name in names:
            if (other := self._exact.setdefault(composed(name), name)) != name:
                raise SurveyError(f"its columns {other!a} and {name!a} look alike. Rename one.")
            self._folded.setdefault(folded(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return composed(name) in self._exact

    def find(self, name: str) -> str | None:
        alike = self._folded.get(folded(name), [])
        return self._exact.get(composed(name), alike[0] if len(alike) == 1 else None)

    def require(self, name: str, in_any_case: bool) -> str:
        found = self.find(name) if in_any_case or name in self else None
        if found is None:
            raise SurveyError(f"it has no column {name!r}. {nearest(name, self._exact)}")
        return found
