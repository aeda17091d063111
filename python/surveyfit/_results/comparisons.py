"""Contrasts among the levels of one label column, within the others: pairs and trends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import polars as pl

from surveyfit._arguments import as_numbers, number
from surveyfit._data.coding import label, labels
from surveyfit._data.overall import ALL
from surveyfit._errors import Notes, SurveyError, counted, listing, nearest
from surveyfit._memory import require_room
from surveyfit._results.contrasts import Contrast
from surveyfit._types import Flags, Floats, Integers

Adjustment = Literal["bonferroni", "holm"]

# Their covariance takes 200 MB. It is enough for every pair of 100 groups.
_MOST_PAIRS = 5_000


@dataclass(frozen=True)
class Comparison:
    contrast: Contrast
    keys: list[pl.Series]
    families: Integers
    """For each row, which combination of the other labels it lies within."""


@dataclass(frozen=True)
class Compared:
    column: pl.Series
    others: pl.DataFrame
    is_by: bool
    """Whether a null in the column stands for all its groups."""

    def pairs(self, ratio: bool, reference: Any, estimates: Floats) -> Comparison:
        families, names = self._families(), self._names()
        if reference is not None and label(reference) not in names:
            raise SurveyError(
                f"reference={reference!r} is no label of {self.column.name!r}. "
                f"{nearest(label(reference), dict.fromkeys(names))}"
            )
        own = [self._groups(rows) for rows in families]
        if reference is None:
            self._require_few(sum(len(rows) * (len(rows) - 1) // 2 for rows in own))
            found = [(k, *pair) for k, rows in enumerate(own) for pair in combinations(rows, 2)]
        else:
            firsts = [[row for row in rows if names[row] == label(reference)] for rows in families]
            found = [
                (k, a, b) for k, rows in enumerate(own) for a in firsts[k] for b in rows if a != b
            ]
            self._require_few(len(found))
        if not found:
            raise SurveyError(
                f"There are no two rows that differ only in {self.column.name!r}. Widen the domain."
            )
        family, first, second = np.array(found).T
        keys = [
            *self._other_labels(first, ("first", "second")),
            self.column.gather(first).alias("first"),
            self.column.gather(second).alias("second"),
        ]
        require_room([len(found), len(estimates), 4], f"{len(found):,} comparisons")
        matrix, places = np.zeros((len(found), len(estimates))), np.arange(len(found))
        if not ratio:
            matrix[places, first], matrix[places, second] = -1, 1
            return Comparison(Contrast.linear(matrix), keys, family)

        def ratios(values: Floats) -> Floats:
            return values[second] / np.where(values[first] == 0, np.nan, values[first])

        inverses = 1 / np.where(estimates[first] == 0, np.nan, estimates[first])
        matrix[places, first], matrix[places, second] = -ratios(estimates) * inverses, inverses
        # An undefined ratio is null whatever its slopes, which only say which rows it involves.
        return Comparison(Contrast(ratios, np.nan_to_num(matrix, nan=1.0)), keys, family)

    def trends(self, degree: int, scores: Any, notes: Notes) -> Comparison:
        values, every = self._scores(scores), [self._groups(rows) for rows in self._families()]
        families = [rows for rows in every if len(set(values[rows])) > degree]
        lack = f"{degree + 1} different scores of {self.column.name!r}"
        if not families:
            raise SurveyError(f"A trend of degree {degree} needs {lack}. Lower the degree.")
        if short := len(every) - len(families):
            notes.warn(f"There is no trend for {counted(short, 'set')} of rows with under {lack}.")
        require_room([len(families) * degree, len(values), 4], "The trends")
        matrix = np.zeros((len(families), degree, len(values)))
        for own, rows in zip(matrix, families, strict=True):
            for power in range(1, degree + 1):
                own[power - 1, rows] = _last_coefficient(values[rows], power)
        keys = self._other_labels(np.repeat([rows[0] for rows in families], degree), ("degree",))
        if degree > 1:
            keys.append(pl.Series("degree", np.tile(np.arange(1, degree + 1), len(families))))
        contrast = Contrast.linear(matrix.reshape(-1, len(values)))
        return Comparison(contrast, keys, np.repeat(np.arange(len(families)), degree))

    def _names(self) -> list[str]:
        pairs = zip(labels(self.column), self.column.is_null(), strict=True)
        return [ALL if is_null and self.is_by else name for name, is_null in pairs]

    def _families(self) -> list[list[int]]:
        rows: dict[tuple[Any, ...], list[int]] = {}
        for row, key in enumerate(self.others.rows() or [()] * len(self.column)):
            rows.setdefault(key, []).append(row)
        return list(rows.values())

    def _groups(self, rows: Sequence[int]) -> list[int]:
        """Without the row for them all."""
        return [row for row in rows if not (self.is_by and self.column[row] is None)]

    def _other_labels(self, rows: Integers, taken: Sequence[str]) -> list[pl.Series]:
        keys = [each.gather(rows) for each in self.others]
        return [key.alias(f"{key.name}_label") if key.name in taken else key for key in keys]

    def _require_few(self, pairs: int) -> None:
        if pairs > _MOST_PAIRS:
            raise SurveyError(
                f"{self.column.name!r} gives {pairs:,} pairs; the limit is {_MOST_PAIRS:,}. Give "
                "reference=, or filter to fewer groups."
            )

    def _scores(self, given: Any) -> Floats:
        """For each row."""
        name, levels = self.column.name, self.column.drop_nulls().unique().sort()
        if self.column.has_nulls() and not self.is_by:
            raise SurveyError(f"The missing level of {name!r} has no place in a trend. Drop it.")
        names = labels(levels)
        if given is None:
            given = (
                levels.cast(pl.Float64) if levels.dtype.is_numeric() else range(1, len(names) + 1)
            )
        if isinstance(given, Mapping):
            by_name = {label(level): score for level, score in given.items()}
            given = [by_name[each] for each in names if each in by_name]
        scores = [number("scores", score, "a finite number") for score in as_numbers(given)]
        if len(scores) != len(names):
            raise SurveyError(
                f"scores has {len(scores)} values for the {len(names)} labels of {name!r}: "
                f"{listing(map(repr, names))}. Give one for each."
            )
        of_name = dict(zip(names, scores, strict=True))
        return np.array([of_name.get(each, np.nan) for each in labels(self.column)])


def _last_coefficient(scores: Floats, degree: int) -> Floats:
    """The weights that give it, in a least-squares polynomial. No shift of the scores moves it."""
    scale = np.ptp(scores)
    powers = np.vander((scores - scores.mean()) / scale, degree + 1)
    return np.asarray(np.linalg.pinv(powers)[0] / scale**degree)


def differences(rows: Flags) -> Floats:
    """Of each of these rows from the first."""
    if rows.sum() < 2:
        raise SurveyError("A test of equality needs two or more rows. Give by=.")
    first, *others = np.flatnonzero(rows).tolist()
    require_room([len(others), len(rows), 4], f"A test of {len(others):,} contrasts")
    matrix = np.zeros((len(others), len(rows)))
    matrix[:, first], matrix[np.arange(len(others)), others] = -1, 1
    return matrix


def adjusted(p_values: Floats, method: Adjustment, families: Integers) -> Floats:
    """Within each family. A null test is no comparison."""
    found = p_values.copy()
    for family in np.unique(families):
        rows = np.flatnonzero((families == family) & ~np.isnan(p_values))
        rows = rows[np.argsort(p_values[rows])]
        left = len(rows) if method == "bonferroni" else len(rows) - np.arange(len(rows))
        found[rows] = np.minimum(np.maximum.accumulate(left * p_values[rows]), 1)
    return found
