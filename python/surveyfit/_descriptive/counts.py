"""The number of people in each level of a variable."""

from itertools import cycle

import numpy as np
import polars as pl

from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import all_of, known
from surveyfit._descriptive.factors import Factors, Missing, plan_cell_sizes
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.shares import VERDICTS
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.sums import crossed, find_sums
from surveyfit._engine.statistics.totals import Total, divide
from surveyfit._engine.statistics.variables import Variables
from surveyfit._errors import Notes, listing
from surveyfit._results.thin import log_limits
from surveyfit._types import Flags, Floats, Integers

# The limits in the NCHS Data Presentation Standards for Rates and Counts (Parker et al., 2023).
_FEWEST_ROWS, _WIDEST_RELATIVE, _FEWEST_DF = 10, 1.6, 8


def count(
    design: BaseDesign,
    y: Variables | None = None,
    *,
    by: By = None,
    missing: Missing = "drop",
    reliability: bool = False,
    overall: bool = False,
) -> "Counts":
    """Estimate how many in the population have each level, with limits on the log scale.

    Args:
        design: The sample, or a domain of it.
        y: A column, or a list of them. Without it, the estimate is the population's size.
        by: Columns whose combinations are the groups.
        missing: As for `proportion`.
        reliability: Add the verdict of the NCHS Data Presentation Standards for Rates and Counts.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> people = sf.count(design, "educ", by="sex", overall=True)
    """
    sample = AnalysisRows.of(design)
    if y is None:
        sums = find_sums(sample, [Total("the count", [ONE])], by, overall)
        title, keys, sizes = "Population size", [], known([each.sizes for each in sums])
    else:
        factors = Factors.read(sample, y, missing)
        pairs = zip(factors.names, factors.codes, strict=True)
        totals = [Total(name, [Measure("levels", codes)]) for name, codes in pairs]
        sums = find_sums(sample, totals, by, overall)
        title, keys = f"Counts of {listing(factors.names)}", factors.keys
        cells = map(crossed, (each.sample.groups.codes for each in sums), cycle(factors.codes))
        sizes = all_of(map(plan_cell_sizes, sums, cells))
    squares = all_of(each.plan_with_squared_weights() for each in sums if reliability)
    found = tabulate(sums, keys, alongside=[sizes, squares])
    squared_weights = found.arrange(squares.result()) if reliability else None
    return Counts(found, title, found.arrange(sizes.result()), squared_weights)


class Counts(Summary):
    """Sums of weights. `n` is the number of rows in each."""

    _kind = "Count"

    def __init__(
        self, tabulation: Tabulation, title: str, own_rows: Integers, squared_weights: Floats | None
    ) -> None:
        """With each count's sum of `squared_weights`, the table has verdicts."""
        self._own_rows, self._squared_weights = own_rows, squared_weights
        super().__init__(tabulation, title)

    def _around(self, estimates: Floats, errors: Floats, margins: Floats) -> tuple[Floats, Floats]:
        return log_limits(estimates, margins)

    def _lacks_events(self) -> Flags:
        return (self._own_rows == 0) & (self._sizes > 0)

    def _extra_columns(self) -> list[pl.Series]:
        squares = self._squared_weights
        verdicts = [] if squares is None else [self._reliability(squares)]
        return [pl.Series("n", self._own_rows), *super()._extra_columns()[1:], *verdicts]

    def _reliability(self, squared_weights: Floats) -> pl.Series:
        low, high = self._limits(0.95)
        # Kish's effective size, as in NCHS's own surveytable. Equal weights may round it down.
        enough = divide(self._estimates**2, squared_weights).round(9) >= _FEWEST_ROWS
        is_narrow = divide(high - low, self._estimates) <= _WIDEST_RELATIVE
        conditions = [~(enough & is_narrow), self._df < _FEWEST_DF]
        verdicts = np.select(conditions, ["unreliable", "review"], "reliable")
        return pl.Series("reliability", verdicts, VERDICTS)

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._lacks_events(),
            "No row has {}, so its standard error is unreliable and the interval is null. For a "
            "bound, estimate its proportion.",
        )
        self._report(
            notes,
            self._estimates < 0,
            "Negative weights put the count of {} below zero, so it has no interval.",
        )
