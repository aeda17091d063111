"""The means, medians and shares of a Table 1. Variables of one kind share their passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from surveyfit._associations.comparisons import rank_groups
from surveyfit._data.coding import Codes, labels
from surveyfit._data.groups import By
from surveyfit._data.plans import Plan, all_of, known
from surveyfit._descriptive.factors import Factors, plan_cell_sizes
from surveyfit._descriptive.moments import means_in
from surveyfit._descriptive.proportions import shares_of
from surveyfit._descriptive.quantiles import quantile
from surveyfit._descriptive.standardizing import Standard, as_standardized
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Known, Uncertainty, plan_products
from surveyfit._display.result import nullable
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.replicated import plan_in_replicates
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.sums import Sums, crossed, find_sums
from surveyfit._engine.statistics.totals import divide
from surveyfit._engine.uncertainty import plan_uncertainty
from surveyfit._errors import Notes
from surveyfit._results.comparisons import differences
from surveyfit._results.contrasts import Contrast
from surveyfit._results.tests import TestResult
from surveyfit._tables.cells import Cells
from surveyfit._tables.table_tests import Independence
from surveyfit._types import Column, Floats, Integers

FIGURES = ("estimate", "std_error", "sd", "q1", "q3", "p_value")
COLUMNS = ("variable", "level", "summary", "n", "missing", *FIGURES)

_NOTHING_TO_TEST = TestResult.unknown("Only one group or level has any rows")


@dataclass(frozen=True)
class Describer:
    """Each method gives rows by variable, then level, then group, with the whole last."""

    sample: AnalysisRows
    by: By
    standard: Standard | None
    notes: Notes

    @cached_property
    def _present(self) -> Integers:
        return self.sample.groups.present(self.sample.rows)

    @cached_property
    def groups(self) -> pl.DataFrame:
        """Their labels, then a row of nulls for the whole."""
        keys = self.sample.groups.keys(self._present, COLUMNS)
        return pl.DataFrame([key.extend_constant(None, 1) for key in keys] or {"all": [None]})

    @cached_property
    def sizes(self) -> list[int]:
        each = self.sample.groups.plan_tally(self.sample.weighted).result()[self._present].tolist()
        return [*each, sum(each)] if self._is_grouped else each

    @property
    def _is_grouped(self) -> bool:
        return self.sample.groups.codes is not None

    def facts(self) -> dict[str, str]:
        facts = {"Cells": "Counts are unweighted; percentages and other figures are weighted"}
        if self.standard is not None:
            facts["Standardised"] = f"by {self.standard.name}, apart from any medians"
        if self._is_grouped:
            shares = "Rao-Scott" if self.standard is None else "adjusted Wald"
            facts["Tests"] = f"Adjusted Wald for means, ranks for medians, {shares} for percentages"
        return facts

    def in_order(self, table: pl.DataFrame) -> pl.DataFrame:
        """With every column, and the groups' labels."""
        lacking = [pl.lit(None, pl.Float64).alias(name) for name in FIGURES if name not in table]
        places = np.arange(table.height) % len(self.sizes)
        keys = self.groups[places].get_columns() if self._is_grouped else []
        return table.with_columns(lacking).select(*COLUMNS[:2], *keys, *COLUMNS[2:])

    def means(self, columns: Mapping[str, Column]) -> pl.DataFrame:
        found = means_in(self.sample, list(columns.values()), None, True, self.standard)
        rows = self._rows(found, len(columns))
        assert found._spreads is not None
        sizes = found._sizes[rows]
        deviations = np.sqrt(np.maximum(found._spreads[rows], 0) * divide(sizes, sizes - 1))
        tests = [self._test_equal(found, own[None, :]) for own in rows]
        table = self._numbers("mean", columns, found, rows, tests)
        return table.with_columns(nullable("sd", deviations.ravel()))

    def medians(self, columns: Mapping[str, Column]) -> pl.DataFrame:
        design, given = self.sample.design, list(columns.values())
        found = quantile(design, given, 0.5, by=self.by, overall=True)
        rows = self._rows(found, len(given))
        tests = [
            rank_groups(design, column, self.by)
            if np.count_nonzero(found._sizes[own[:-1]]) > 1
            else _NOTHING_TO_TEST
            for column, own in zip(given, rows, strict=True)
        ]
        # Only the median has an error, so only it needs an interval.
        quartiles = {
            name: found._inverse(np.full(len(found._estimates), share))[rows]
            for name, share in {"q1": 0.25, "q3": 0.75}.items()
        }
        table = self._numbers("median", columns, found, rows, tests)
        return table.with_columns(nullable(name, each.ravel()) for name, each in quartiles.items())

    def shares(self, columns: Mapping[str, Column]) -> pl.DataFrame:
        factors = Factors.read(self.sample, list(columns.values()))
        sums = find_sums(self.sample, shares_of(factors, self.standard), overall=True)
        in_replicates = plan_in_replicates(sums) if self.sample.replicates else known([])
        cells = [crossed(self.sample.groups.codes, levels) for levels in factors.codes]
        sizes = all_of(map(plan_cell_sizes, sums, cells))
        tables = all_of(
            _plan_cells(sums[k], cells[k], factors, k, in_replicates)
            for k in range(len(columns))
            if self._is_grouped and self.standard is None
        )
        tabulation = tabulate(
            sums, factors.keys, alongside=[sizes, tables], in_replicates=in_replicates
        )
        found = Summary(as_standardized(tabulation, sums, self.standard), "Shares")
        widths = [len(levels) for levels in factors.levels]
        rows = self._rows(found, sum(widths))
        if tables.result():
            tests = [_rao_scott(table) for table in tables.result()]
        else:
            # Shares sum to one, so the last that occurs follows from the others.
            by_factor = np.split(rows, np.cumsum(widths)[:-1])
            tests = [
                self._test_equal(found, own[found._estimates[own[:, -1]] > 0][:-1])
                for own in by_factor
            ]
        counts = np.hstack(sizes.result())[self._present]
        counts = np.vstack([counts, counts.sum(axis=0)]) if self._is_grouped else counts
        table = self._table(
            "share",
            np.repeat(list(columns), widths).tolist(),
            found,
            rows,
            np.repeat(self._p_values(columns, tests), widths),
        )
        levels = pl.Series(labels(factors.keys[-1])).gather(np.arange(rows.size) // rows.shape[1])
        return table.with_columns(level=levels, n=counts.T.ravel().astype(np.int64))

    def _rows(self, found: Summary, width: int) -> Integers:
        """Of a result with overall rows, by quantity and group, without the partial margins."""
        self.notes.extend(note for note in found._heading.notes if note not in self.notes)
        rows = np.arange(len(found._estimates)).reshape(-1, width)
        kept = found._is_a_group()[rows[:, 0]]
        kept[-1] = True
        return rows[kept].T

    def _test_equal(self, found: Summary, rows: Integers) -> TestResult:
        """That the groups agree in all of some quantities."""
        in_groups = [own[~np.isnan(found._estimates[own])] for own in rows[:, :-1]]
        if not in_groups or len(in_groups[0]) < 2:
            return _NOTHING_TO_TEST
        every = np.arange(len(found._estimates))
        matrix = np.vstack([differences(np.isin(every, own)) for own in in_groups])
        return found._joint_test(Contrast.linear(matrix), np.zeros(len(matrix)), "adjusted_wald")

    def _p_values(self, names: Mapping[str, Column], tests: Sequence[TestResult]) -> Floats:
        for name, test in zip(names, tests, strict=True):
            if test.caution and self._is_grouped:
                self.notes.warn(f"For {name}: {test.caution}")
        return np.array([test.p_value for test in tests])

    def _numbers(
        self,
        summary: str,
        columns: Mapping[str, Column],
        found: Summary,
        rows: Integers,
        tests: Sequence[TestResult],
    ) -> pl.DataFrame:
        return self._table(summary, list(columns), found, rows, self._p_values(columns, tests))

    def _table(
        self, summary: str, names: Sequence[str], found: Summary, rows: Integers, p_values: Floats
    ) -> pl.DataFrame:
        count, sizes = rows.shape[1], found._sizes[rows].astype(np.int64)
        return pl.DataFrame(
            [
                pl.Series("variable", np.repeat(names, count)),
                pl.Series("n", sizes.ravel()),
                pl.Series("missing", (self.sizes - sizes).ravel()),
                nullable("estimate", found._estimates[rows].ravel()),
                nullable("std_error", found._errors[rows].ravel()),
                nullable("p_value", np.repeat(p_values, count)),
            ]
        ).with_columns(summary=pl.lit(summary), level=pl.lit(None, pl.String))


def _rao_scott(cells: Cells) -> TestResult:
    hypothesis = Independence.of(cells)
    return hypothesis.run("rao_scott", None) if min(hypothesis.shape) > 1 else _NOTHING_TO_TEST


def _plan_cells(
    sums: Sums, cells: Codes | None, factors: Factors, place: int, in_replicates: Plan[list[Floats]]
) -> Plan[Cells]:
    """A factor's table against the groups, from the totals that its shares already have."""
    sample, levels, groups = sums.sample, factors.codes[place], sums.sample.groups.codes
    totals = sums.totals[:, :-1].ravel()
    assert groups is not None and cells is not None
    domain = Domains.plan(sample.design, [(sample.rows, None)])

    def linearised() -> Plan[Uncertainty]:
        domains = Plan(lambda found: found.repeated(len(totals)), domain)
        products = plan_products(
            sample.design, [sums.terms(sums.statistic.measures[:-1])], domains, 0
        )
        return Plan(lambda found: Known(found.full_columns), products)

    def own(every: list[Floats]) -> Floats:
        return every[place][..., :-1].reshape(-1, len(totals))

    uncertainty = plan_uncertainty(
        known(totals),
        sample.replicates,
        linearised=linearised,
        replicated=lambda _: Plan(own, in_replicates),
    )
    names = [pl.Series("group", np.arange(groups.count)), factors.levels[place]]
    cells_of = partial(Cells, sample, [groups, levels], names, cells, totals)
    return Plan(cells_of, uncertainty, domain, sample.plan_counts())
