"""Two-way tables, and goodness of fit for one variable."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import number, one_of
from surveyfit._data.coding import label, labels
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._engine.statistics.shares import INTERVALS, Interval, Proportions
from surveyfit._engine.statistics.summary import OWN_COLUMNS, Tabulation
from surveyfit._engine.statistics.variables import as_labelled, read_variables
from surveyfit._errors import SurveyError, listing
from surveyfit._results.estimates import Estimates
from surveyfit._results.estimation import Estimation
from surveyfit._results.tests import Tests
from surveyfit._tables.agreement import cohen_kappa
from surveyfit._tables.cells import Cells
from surveyfit._tables.table_tests import METHODS, GivenShares, Independence, Method
from surveyfit._types import Column

Within = Literal["cell", "row", "column"]

_ONE_VARIABLE = "For one variable, use proportion, or goodness_of_fit to test its shares."


def crosstab(
    design: BaseDesign,
    rows: Column,
    columns: Column | None = None,
    *,
    shares: Within = "cell",
    interval: Interval = "logit",
) -> "Crosstab":
    """Estimate a two-way table.

    Args:
        design: The sample, or a domain of it.
        rows: The variable down the table.
        columns: The variable across it.
        shares: Of the whole table ("cell"), or within each "row" or "column".
        interval: As for `proportion`.
    """
    within = {"cell": None, "row": 0, "column": 1}[one_of("shares", shares, get_args(Within))]
    one_of("interval", interval, INTERVALS)
    asked = [rows] if columns is None else [rows, columns]
    sample = AnalysisRows.of(design)
    described = read_variables(sample, asked)
    given = as_labelled(asked, described)
    if len({column.name for column in given}) < 2:
        raise SurveyError(f"A crosstab needs two variables with different names. {_ONE_VARIABLE}")
    cells = Cells.of(sample, given)
    estimates, uncertainty = cells.shares(within)
    if within is None:
        domains = cells.domain.repeated(len(estimates))
        sizes = np.full(len(estimates), cells.counts.used)
    else:
        margin, place = cells.margins[within], np.indices(cells.shape)[within].ravel()
        domains = Domains.of(design, [(cells.sample.rows, margin)]).take(place)
        sizes = margin.tally(cells.sample.weighted)[place]
    keys = cells.labels(taken=OWN_COLUMNS)
    estimation = Estimation(
        keys, estimates, uncertainty, domains, unmeasured=domains.within_one_psu() | (sizes == 1)
    )
    tabulation = Tabulation(estimation, sizes, cells.facts(), np.arange(len(sizes)), [cells.counts])
    pair, kind = " by ".join(column.name for column in described), f"{shares.capitalize()} shares"
    title = f"{kind} of {pair}, with standard errors"
    return Crosstab(tabulation, title, interval, False)._with(
        _cells=cells, _key_count=1, _kind=kind
    )


class Crosstab(Proportions):
    """A two-way table. `.table()` has a row for each cell, and `n` is the share's denominator."""

    _cells: Cells

    def test(self, *, method: Method = "rao_scott", seed: int | None = 0) -> Tests:
        """Test that rows and columns are independent. Empty rows and columns are left out.

        Args:
            method: "rao_scott" (second order), "rao_scott_first_order", "wald", "adjusted_wald",
                "bonferroni" or "fay".
            seed: For Fay's test on a design with too many PSUs to jackknife.
        """
        one_of("method", method, METHODS)
        cells = self._cells
        hypothesis = Independence.of(cells)
        for levels, used in zip(cells.levels, hypothesis.shape, strict=True):
            if used < 2:
                raise SurveyError(f"{levels.name!r} has one level in these rows. {_ONE_VARIABLE}")
        outcome = hypothesis.run(method, seed)
        pair = " and ".join(levels.name for levels in cells.levels)
        title = f"{METHODS[method]} test of independence of {pair}"
        return Tests([outcome], [], title, self._heading.facts)

    def kappa(self) -> Estimates:
        """Estimate Cohen's kappa: how far the two variables' labels agree beyond chance.

        Example:
            >>> data = sf.datasets.simulate(2_000, strata=5)
            >>> design = sf.Design(data, weights="weight", psu="psu")
            >>> agreement = sf.crosstab(design, pl.col("age") > 50, pl.col("bmi") > 27).kappa()
        """
        return cohen_kappa(self._cells)

    def _shown(self) -> pl.DataFrame:
        def cell(share: float, error: float) -> str:
            return (
                "null"
                if np.isnan(share)
                else f"{share:.4f} ({'null' if np.isnan(error) else f'{error:.4f}'})"
            )

        rows, columns = self._cells.levels
        texts = np.reshape(list(map(cell, self._estimates, self._errors)), self._cells.shape)
        across = [
            pl.Series(f"{columns.name}={name}", each)
            for name, each in zip(labels(columns), texts.T, strict=True)
        ]
        return pl.DataFrame([rows, *across])


def goodness_of_fit(
    design: BaseDesign,
    y: Column,
    expected: Mapping[Any, float] | None = None,
    *,
    method: Method = "rao_scott",
    seed: int | None = 0,
) -> Tests:
    """Test that a variable's levels have given shares.

    `expected` maps each level to its share or count; by default they are equal. The other
    arguments are those of a crosstab's `test`.
    """
    one_of("method", method, METHODS)
    sample = AnalysisRows.of(design)
    [column] = read_variables(sample, [y])
    cells = Cells.of(sample, [column])
    names, observed = labels(cells.levels[0]), cells.totals != 0
    if expected is not None and not isinstance(expected, Mapping):
        raise SurveyError(f"expected must map each level of {column.name!r} to its share.")
    given = dict.fromkeys(np.array(names)[observed], 1.0) if expected is None else expected
    sizes = {
        label(k): number(f"expected[{k!r}]", v, "0 or more", lambda x: 0 <= x < np.inf)
        for k, v in given.items()
    }
    lacking = [
        name for name, seen in zip(names, observed, strict=True) if seen and not sizes.get(name)
    ]
    if unmatched := lacking + [name for name in sizes if sizes[name] and name not in names]:
        raise SurveyError(
            f"expected does not match the levels of {column.name!r}: "
            f"{listing(map(repr, unmatched))}. Give a positive share to every sampled level, and "
            "to no level that the data lacks."
        )
    used = np.flatnonzero([sizes.get(name, 0) for name in names])
    if len(used) < 2:
        raise SurveyError(
            f"{column.name!r} has one level in these rows, so there is nothing to test."
        )
    shares = np.array([sizes[names[k]] for k in used])
    outcome = GivenShares(cells, used, shares / shares.sum()).run(method, seed)
    title = f"{METHODS[method]} test of the shares of {column.name}"
    return Tests([outcome], [], title, cells.facts())
