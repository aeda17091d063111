"""The estimated counts of a multi-way table, with their sampling error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import map_batches
from surveyfit._data.coding import MISSING, Categories, Codes
from surveyfit._data.measures import Measure
from surveyfit._data.rows import complete_rows
from surveyfit._descriptive.proportions import all_levels
from surveyfit._design.base import BaseDesign, RowCounts
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Uncertainty
from surveyfit._errors import SurveyError, listing
from surveyfit._results.blocks import uncertainty_of_totals
from surveyfit._results.tests import TestResult
from surveyfit._results.thin import too_few_psus
from surveyfit._types import Floats, Indices, Rows

MOST_CELLS = 2_500


def _cell_codes(margins: list[Codes]) -> Indices:
    values = margins[0].values
    for codes in margins[1:]:
        missing = np.maximum(values, codes.values) == MISSING
        values = np.where(missing, MISSING, values * np.uint32(codes.count) + codes.values)
    return values


@dataclass(frozen=True)
class Cells:
    """Cells are numbered with the last variable varying fastest."""

    design: BaseDesign
    margins: list[Codes]
    levels: list[pl.Series]
    codes: Codes
    rows: Rows
    counts: RowCounts

    @staticmethod
    def of(design: BaseDesign, columns: Sequence[pl.Series]) -> "Cells":
        margins, levels = (
            list(each) for each in zip(*map(all_levels, Categories.of_each(columns)), strict=True)
        )
        names = listing(column.name for column in columns)
        if (count := math.prod(codes.count for codes in margins)) > MOST_CELLS:
            raise SurveyError(
                f"The table of {names} has {count:,} cells; the limit is {MOST_CELLS:,}. "
                "Merge levels."
            )
        rows, values = complete_rows(design._rows, [], margins), map_batches(_cell_codes, margins)
        levels = [each.alias(column.name) for each, column in zip(levels, columns, strict=True)]
        return Cells(
            design,
            margins,
            levels,
            Codes(values, count, np.empty(0, np.uint32)),
            rows,
            design._require_rows(rows, names),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(codes.count for codes in self.margins)

    def labels(self) -> list[pl.Series]:
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        return [levels.gather(place) for levels, place in zip(self.levels, places, strict=True)]

    def score_block(self) -> _core.ScoreBlock:
        return _kernels.group_scores(
            None, [Measure("levels", self.codes)], None, self.rows, self.design._weights
        )

    @cached_property
    def domain(self) -> Domains:
        return Domains.of(self.design, [(self.rows, None)])

    @cached_property
    def is_in_one_psu(self) -> bool:
        """Also as far as supplied replicates can tell."""
        if self.domain.within_one_psu().item():
            return True
        if self.design._stages:
            return False
        still = not (self.shares()[1].variances() > ROUNDING**2).any()
        return bool(self.domain.unmoved(np.array([still])).item())

    def with_cautions(self, outcome: TestResult) -> TestResult:
        """A test of the table, with a warning if it rests on few PSUs."""
        psus, df = self.domain.effective_psus(), self.domain.degrees_of_freedom()
        return outcome.with_few_psus("the table") if too_few_psus(psus, df).any() else outcome

    @property
    def df(self) -> float:
        return float(self.domain.degrees_of_freedom().item())

    @cached_property
    def totals(self) -> Floats:
        return _kernels.cell_totals([self.score_block()])[0]

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Of the totals."""
        linearisation = [self.score_block()], np.eye(self.codes.count)
        return uncertainty_of_totals(linearisation, self.domain, self.design._replicates)

    def shares(self, within: int | None = None) -> tuple[Floats, Uncertainty]:
        """Of the whole table, or within each level of one variable."""
        group = (
            np.zeros(self.codes.count) if within is None else np.indices(self.shape)[within].ravel()
        )
        together = np.equal.outer(group, group).astype(float)

        def function(totals: Floats) -> Floats:
            sums = together @ totals
            return totals / np.where(sums == 0, np.nan, sums)

        shares, sums = function(self.totals), together @ self.totals
        jacobian = (np.eye(len(shares)) - np.nan_to_num(shares)[:, None] * together) / np.where(
            sums == 0, np.inf, sums
        )[:, None]
        return shares, self.uncertainty.transformed(function, jacobian)
