"""Finding a producer's columns in the user's data."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

import polars as pl

from surveyfit._data.batches import summed
from surveyfit._data.coding import Categories
from surveyfit._data.frames import as_frame, evaluate, numeric
from surveyfit._design.base import BaseDesign
from surveyfit._design.derived import with_design_columns
from surveyfit._errors import SurveyError, listing, nearest
from surveyfit._types import Column

Declared = TypeVar("Declared", bound=BaseDesign)


class SurveyFile:
    """Takes names in any letter case, and returns them as the data spells them."""

    def __init__(self, data: Any, survey: str) -> None:
        self.frame = as_frame(data)
        self.survey = survey
        self._spellings: dict[str, list[str]] = {}
        for name in self.frame.columns:
            self._spellings.setdefault(name.upper(), []).append(name)

    def find(self, *names: str) -> str | None:
        """The first of the names that the data has."""
        for name in names:
            spellings = self._spellings.get(name.upper(), [])
            if len(spellings) > 1:
                raise SurveyError(
                    f"Columns {listing(map(repr, spellings))} differ only in letter case, so the "
                    f"{self.survey} design could use either. Merge them, or drop all but one."
                )
            if spellings:
                return spellings[0]
        return None

    def require(self, *names: str, role: str) -> str:
        found = self.find(*names)
        if found is None:
            raise SurveyError(
                f"The data has no column {' or '.join(names)}, in any letter case (for the "
                f"{self.survey} {role}). Keep it when you select columns, or join it on. "
                + nearest(names[0], self.frame.columns)
            )
        return found

    def matching(self, pattern: str) -> list[re.Match[str]]:
        """The upper-case names that match."""
        return [match for name in self._spellings if (match := re.fullmatch(pattern, name))]

    def weight(self, chosen: str | None, documented: Sequence[str]) -> str:
        """The chosen weight, or else the only documented one that the data has."""
        if chosen is not None:
            return self.require(weight_name(chosen), role="weight")
        present = [found for name in documented if (found := self.find(name))]
        if len(present) > 1:
            raise SurveyError(
                f"The data has several {self.survey} weights: {listing(present)}. "
                "Pass weight= with the one for the sample that your variables come from."
            )
        return self.require(*documented, role="weight")

    def numbered(self, prefix: str) -> dict[int, str]:
        """The columns named by the prefix and a number from 1, by number."""
        matches = self.matching(re.escape(prefix.upper()) + "0*([1-9][0-9]{0,3})")
        return {int(match[1]): self.require(match[0], role="replicates") for match in matches}

    def replicates(self, prefix: str, count: int) -> list[str]:
        """Exactly the documented set, since the variance's scale assumes all of it."""
        found, wanted = self.numbered(prefix), range(1, count + 1)
        expected = f"{self.survey} has {count} replicate weights, {prefix}1 to {prefix}{count}"
        if missing := [f"{prefix}{index}" for index in wanted if index not in found]:
            raise SurveyError(f"{expected}, but the data lacks {listing(missing, 4)}. Add them.")
        if stray := [name for index, name in found.items() if index > count]:
            raise SurveyError(
                f"{expected}, but the data also has {listing(stray, 4)}. "
                "Check which survey this is, or declare it with sf.ReplicateDesign."
            )
        return [found[index] for index in wanted]

    def distinct(self, column: Column, role: str) -> pl.Series:
        """The values that occur, sorted and without missing ones."""
        return Categories.of(evaluate(self.frame, column, role)).levels()

    def count(self, condition: pl.Expr, role: str) -> int:
        """The number of rows that meet it."""
        return int(summed(pl.Series.sum, evaluate(self.frame, condition, role)))

    def codes(self, name: str, role: str) -> tuple[pl.Expr, list[float]]:
        """A column of numeric codes, which may be stored as text, and the codes that occur."""
        column, levels = pl.col(name), self.distinct(name, role)
        if not levels.dtype.is_numeric():
            column = column.cast(pl.String).cast(pl.Float64, strict=False)
            levels = self.distinct(column, role)
        if True in self.distinct(column.is_null() | column.is_nan(), role).to_list():
            raise SurveyError(
                f"Column {name!r} (for {role}) is missing or not a number in some rows. "
                f"Restore the {self.survey} codes, or drop those rows."
            )
        return column, levels.cast(pl.Float64).to_list()

    def sparing(self, design: Declared, *patterns: str) -> Declared:
        """The design, with the survey's other weights kept out of a formula's dot too."""
        matches = self.matching("|".join(patterns))
        others = {name for match in matches for name in self._spellings[match[0]]}
        return with_design_columns(design, others)

    def number(self, name: str) -> pl.Expr:
        """A weight to do arithmetic on. Text is refused here, where its name is still known."""
        numeric(evaluate(self.frame, name, "weights"), "weights")
        return pl.col(name).cast(pl.Float64)

    def subsample_weight(self, name: str) -> pl.Expr:
        """Rows outside a subsample stay, with weight zero, so that their PSUs still count."""
        return self.number(name).fill_nan(None).fill_null(0.0).alias(name)


def weight_name(weight: object) -> str:
    if not isinstance(weight, str):
        raise SurveyError(f"weight={weight!r} is not allowed. It must be a name.")
    return weight


def exactly(*names: str | None) -> list[str]:
    """Patterns for these names and no others."""
    return [re.escape(name) for name in names if name is not None]


def numbered_after(prefix: str) -> str:
    """A pattern for a set of replicates."""
    return re.escape(prefix) + "[0-9]+"
