"""The rows of a design on which an analysis's variables are all known, in their groups."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from surveyfit._data.coding import Categories, describe_rows
from surveyfit._data.groups import By, Groups
from surveyfit._data.rows import complete_rows, count_rows
from surveyfit._design.base import BaseDesign, RowCounts
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._types import Rows

T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    design: BaseDesign
    groups: Groups
    rows: Rows
    counts: RowCounts

    @staticmethod
    def complete(
        design: BaseDesign, variables: Sequence[pl.Series | Categories], by: By
    ) -> "Sample":
        groups = Groups.of(design._data, by)
        numbers = [each for each in variables if not isinstance(each, Categories)]
        codes = [each.codes for each in variables if isinstance(each, Categories)]
        rows = complete_rows(design._rows, numbers, codes + groups.coded)
        columns = [each.series if isinstance(each, Categories) else each for each in variables]
        names = listing(column.name for column in [*columns, *groups.columns])
        return Sample(design, groups, rows, design._require_rows(rows, names))

    def facts(self) -> dict[str, str]:
        return self.design._facts(self.counts) | self.groups.facts()

    def each(self, estimate: Callable[[Rows], T], notes: Notes) -> dict[int, T | None]:
        return self.each_with_cautions(lambda _, rows: (estimate(rows), []), notes)

    def each_with_cautions(
        self, estimate: Callable[[int, Rows], tuple[T, list[str]]], notes: Notes
    ) -> dict[int, T | None]:
        """One group's failure leaves the others standing, unless they all fail."""
        design, groups, rows = self.design, self.groups, self.groups.split(self.rows)
        results: dict[int, T | None] = {}
        cautions: dict[str, list[int]] = defaultdict(list)
        failures = []
        for group in groups.present(design._rows).tolist():
            try:
                if count_rows(design._with_main_weight(rows[group])) == 0:
                    raise SurveyError("Every row has a missing value.")
                results[group], messages = estimate(group, rows[group])
            except SurveyError as error:
                failures.append(error)
                results[group], messages = None, [f"No fit, so its rows are null. {error}"]
            for message in messages:
                cautions[message].append(group)
        if len(failures) == len(results):
            raise failures[-1]
        for message, affected in cautions.items():
            names = describe_rows(pl.DataFrame(groups.keys(np.array(affected))))
            notes.warn(
                f"In {listing(f'({name})' for name in names)}: {message}" if names else message
            )
        return results
