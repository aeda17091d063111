"""The estimated counts of a multi-way table, with their sampling error."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, Scores, map_batches, plain
from surveyfit._data.coding import MISSING, Categories, Codes
from surveyfit._data.measures import Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import RowCounts
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Uncertainty
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.sums import find_sums
from surveyfit._engine.statistics.totals import Total, divide
from surveyfit._engine.statistics.variables import all_levels
from surveyfit._errors import SurveyError, listing
from surveyfit._results.tests import TestResult
from surveyfit._results.thin import too_few_psus
from surveyfit._types import Floats, Indices

MOST_CELLS = 2_500


def _cell_codes(margins: list[Codes]) -> Indices:
    values = plain(margins[0].values)
    for codes in margins[1:]:
        missing = np.maximum(values, plain(codes.values)) == MISSING
        values = np.where(missing, MISSING, values * np.uint32(codes.count) + plain(codes.values))
    return values


@dataclass(frozen=True)
class Cells(HoldsLazy, lazy=("sample", "margins", "codes", "uncertainty", "domain")):
    """Cells are numbered with the last variable varying fastest."""

    sample: AnalysisRows
    margins: list[Codes]
    levels: list[pl.Series]
    codes: Codes
    totals: Floats
    uncertainty: Uncertainty
    """Of the totals."""
    domain: Domains
    counts: RowCounts

    @staticmethod
    def of(sample: AnalysisRows, columns: Sequence[MaybeLazy[pl.Series]]) -> "Cells":
        margins, levels = (
            list(each) for each in zip(*map(all_levels, Categories.of_each(columns)), strict=True)
        )
        names = listing(column.name for column in columns)
        if (count := math.prod(codes.count for codes in margins)) > MOST_CELLS:
            raise SurveyError(
                f"The table of {names} has {count:,} cells; the limit is {MOST_CELLS:,}. "
                "Merge levels."
            )
        levels = [each.alias(column.name) for each, column in zip(levels, columns, strict=True)]
        values, has_missing = map_batches(_cell_codes, margins), any(m.has_missing for m in margins)
        codes = Codes(values, count, np.empty(0, np.uint32), has_missing)
        [sums] = find_sums(sample, [Total(names, [Measure("levels", codes)])])
        tabulation = tabulate([sums], whole_covariance=True)
        found, [counts] = tabulation.estimation, tabulation.counts
        domain = found.domains.repeated(1)
        return Cells(
            sums.sample, margins, levels, codes, found.estimates, found.uncertainty, domain, counts
        )

    def facts(self) -> dict[str, str]:
        return self.sample.facts(str(self.counts))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(codes.count for codes in self.margins)

    def labels(self, taken: Collection[str] = ()) -> list[pl.Series]:
        """Renamed where a result has a column of that name."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        keys = [levels.gather(place) for levels, place in zip(self.levels, places, strict=True)]
        return [key.alias(f"{key.name}_level") if key.name in taken else key for key in keys]

    def score_block(self) -> Scores:
        measures = [Measure("levels", self.codes)]
        return map_batches(
            _core.group_scores, None, measures, None, self.sample.rows, self.sample.weights
        )

    @cached_property
    def is_in_one_psu(self) -> bool:
        """Also as far as supplied replicates can tell."""
        if self.domain.within_one_psu().item():
            return True
        if self.sample.knows_psus:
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

    def shares(self, within: int | None = None) -> tuple[Floats, Uncertainty]:
        """Of the whole table, or within each level of one variable."""
        group = (
            np.zeros(self.codes.count) if within is None else np.indices(self.shape)[within].ravel()
        )
        together = np.equal.outer(group, group).astype(float)

        def function(totals: Floats) -> Floats:
            return divide(totals, together @ totals)

        shares, sums = function(self.totals), together @ self.totals
        # The slope of tᵢ/S by tⱼ is (δᵢⱼ - pᵢ)/S if cell j is in the sum S.
        jacobian = np.eye(len(shares)) - np.nan_to_num(shares)[:, None] * together
        jacobian /= np.where(sums == 0, np.inf, sums)[:, None]
        return shares, self.uncertainty.transformed(function, jacobian)
