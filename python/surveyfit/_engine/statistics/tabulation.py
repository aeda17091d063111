"""Several variables' statistics as one table, with one joint covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.batches import recipes_in
from surveyfit._data.frames import evaluate_described, numeric, output_name
from surveyfit._data.plans import Plan, all_of, share_pass
from surveyfit._design.base import BaseDesign, RowCounts, require_design
from surveyfit._design.concentration import from_replicates, plan_effective_psus
from surveyfit._design.domains import Domains
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import (
    Replicated,
    Uncertainty,
    covariance_of_totals,
    plan_products,
    sandwich,
    side_by_side,
)
from surveyfit._display.result import nullable
from surveyfit._engine.statistics.totals import Statistic, divide
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.combining import Combinable, collapsed, is_worth_collapsing
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates, Estimation
from surveyfit._types import Column, Floats, Integers

Variables = Column | Sequence[Column]

OWN_COLUMNS = (*ESTIMATE_COLUMNS, "n", "cv", "design_effect", "effective_n", "reliability")


def read_variables(design: BaseDesign, y: Variables) -> list[pl.Series]:
    """Named for what they compute."""
    require_design(design)
    if not as_list(y):
        raise SurveyError(f"y={y!r} names no variable. Give a column or a list of them.")
    return [evaluate_described(design._data, column, "the variable") for column in as_list(y)]


def read_numbers(design: BaseDesign, y: Variables) -> list[pl.Series]:
    return [numeric(column, "the variable") for column in read_variables(design, y)]


def as_labelled(y: Variables, columns: list[pl.Series]) -> list[pl.Series]:
    """Under the names that Polars gives them, which a table uses."""
    names = map(output_name, as_list(y), columns)
    pairs = zip(columns, names, strict=True)
    return [column if column.name == name else column.alias(name) for column, name in pairs]


def variable_labels(
    y: Variables, columns: list[pl.Series], widths: Sequence[int] | int = 1
) -> list[pl.Series]:
    """The column `variable`, if y is a list."""
    names = np.repeat([column.name for column in as_labelled(y, columns)], widths).tolist()
    return [pl.Series("variable", names, pl.String)] if isinstance(y, list | tuple) else []


@dataclass(frozen=True)
class _Plans:
    """All that a table needs from the rows, once its estimates are known."""

    counts: Plan[list[RowCounts]]
    present: Plan[Integers]
    sizes: Plan[list[Integers]]
    domains: Plan[Domains]
    spread: Plan[Floats]
    """The estimates in each replicate, or else their linearised variances."""
    psus: Plan[Floats] | None
    """The effective PSUs of each domain, if they should share this pass."""

    @staticmethod
    def of(statistics: Sequence[Statistic], widths: list[int]) -> "_Plans":
        wheres = [each.where for each in statistics]
        design, groups = wheres[0].design, wheres[0].groups
        repeats = np.repeat(widths, groups.count)
        by_group = Domains.plan(design, [(where.rows, groups.codes) for where in wheres])
        domains = Plan(lambda found: found.take(np.repeat(found.index, repeats)), by_group)
        psus, is_total = None, statistics[0].centring is None
        if design._replicates is not None:
            totals = [each.where.plan_replicate_totals(each.summed) for each in statistics]
            by_replicate = (Plan(s.from_totals, t) for s, t in zip(statistics, totals, strict=True))
            spread = Plan(_side_by_side, *by_replicate)
            if not (design._stages or is_total):
                psus = Plan(partial(_psus_from_denominators, design._replicates), *totals)
        else:
            score_blocks = side_by_side([each.scores() for each in statistics])
            products = plan_products(design, score_blocks, domains, int(repeats.sum()))
            spread = Plan(lambda found: found.diagonal, products)
        if psus is None and not is_total and recipes_in(design._rows):
            planned = (plan_effective_psus(design, where.rows, groups.codes) for where in wheres)
            psus = Plan(np.concatenate, all_of(planned))
        return _Plans(
            all_of(design._plan_count(where.rows) for where in wheres),
            groups.plan_present(design._rows),
            all_of(where.plan_sizes() for where in wheres),
            domains,
            spread,
            psus,
        )


def _psus_from_denominators(replicates: Replicates, *totals: Floats) -> Floats:
    sizes = np.hstack([each[..., -1] for each in totals])
    defined = np.isfinite(sizes)
    means = divide(np.where(defined, sizes, 0).sum(axis=0), defined.sum(axis=0))
    return from_replicates(replicates, means, sizes)


def _side_by_side(*by_replicate: Floats) -> Floats:
    return np.hstack([each.reshape(len(each), math.prod(each.shape[1:])) for each in by_replicate])


@dataclass(frozen=True)
class Tabulation:
    """Rows are by group, then by variable, then by level or quantile."""

    statistics: Sequence[Statistic]
    order: Integers
    """Each row's place among the statistics' own columns, side by side."""
    sizes: Integers
    estimation: Estimation
    facts: dict[str, str]

    @staticmethod
    def of(
        statistics: Sequence[Statistic],
        names: Sequence[str],
        labels: list[pl.Series],
        *alongside: Plan[Any],
    ) -> "Tabulation":
        """`names` has one for each statistic, and `labels` a row for each of a group's rows.

        It takes one pass, which the plans `alongside` share.
        """
        design, groups = statistics[0].where.design, statistics[0].where.groups
        widths = [each.estimates.shape[1] for each in statistics]
        plans = _Plans.of(statistics, widths)
        share_pass(*filter(None, vars(plans).values()), *alongside)
        counts = plans.counts.result()
        if not any(count.used for count in counts):
            design._require_rows(statistics[0].where.rows, listing([*names, *groups.names]))
        rows = [f"{name}: {count}" for name, count in zip(names, counts, strict=True)]
        facts = design._facts(counts[0] if len(set(counts)) == 1 else ". ".join(rows))
        facts |= groups.facts()

        present, domains = plans.present.result(), plans.domains.result()
        places = np.split(
            np.arange(groups.count * sum(widths)), groups.count * np.cumsum(widths)[:-1]
        )
        order = np.hstack([each.reshape(groups.count, -1)[present] for each in places]).ravel()
        by_domain = np.concatenate(plans.sizes.result())
        sizes = by_domain[domains.index][order]
        estimates = np.concatenate([each.estimates.ravel() for each in statistics])[order]
        estimates[sizes == 0] = np.nan

        uncertainty: Uncertainty
        spread = plans.spread.result()[..., order]
        if design._replicates is not None:
            uncertainty = Replicated(design._replicates, estimates, spread)
        else:
            given = statistics, domains, order
            uncertainty = Combinable(
                spread, partial(_covariance, *given), partial(_combined_covariance, *given)
            )

        domains = domains.take(order)
        unmeasured = psus = None
        if statistics[0].centring is not None:
            unmeasured = domains.within_one_psu() | (sizes == 1)
            shared = plans.psus
            psus = shared.result()[domains.index] if shared else domains.effective_psus(by_domain)
        taken = (*OWN_COLUMNS, *(label.name for label in labels))
        keys = groups.keys(np.repeat(present, sum(widths)), taken)
        keys += [label.gather(np.tile(np.arange(sum(widths)), len(present))) for label in labels]
        estimation = Estimation(
            keys, estimates, uncertainty, domains, unmeasured=unmeasured, effective_psus=psus
        )
        return Tabulation(statistics, order, sizes, estimation, facts)

    def arrange(self, by_statistic: Sequence[Floats]) -> Floats:
        """Arrays shaped like the statistics' estimates, in the table's order."""
        return np.concatenate([each.ravel() for each in by_statistic])[self.order]


def _covariance(statistics: Sequence[Statistic], domains: Domains, order: Integers) -> Floats:
    score_blocks = side_by_side([each.scores() for each in statistics])
    return covariance_of_totals(score_blocks, domains)[np.ix_(order, order)]


def _combined_covariance(
    statistics: Sequence[Statistic], domains: Domains, order: Integers, jacobian: Floats
) -> Floats:
    design = domains.design
    if not is_worth_collapsing(jacobian, design._data.height):
        return sandwich(jacobian, _covariance(statistics, domains, order))
    by_column = np.zeros((len(jacobian), len(domains.index)))
    by_column[:, order] = jacobian
    parts = np.split(by_column, np.cumsum([s.estimates.size for s in statistics])[:-1], axis=1)
    score_blocks = [
        collapsed(each.scores(), each.where.rows, design._weights, part)
        for each, part in zip(statistics, parts, strict=True)
    ]
    return covariance_of_totals(score_blocks, domains.union(list(by_column != 0)))


class Summary(Estimates):
    """Descriptive estimates, with their sample sizes and coefficients of variation."""

    def __init__(self, tabulation: Tabulation, title: str, spreads: Floats | None = None) -> None:
        """`spreads` are weighted mean squared deviations, which give design effects."""
        self._sizes, self._spreads = tabulation.sizes, spreads
        super().__init__(tabulation.estimation, title, tabulation.facts, Notes())

    def _report_gaps(self, notes: Notes) -> None:
        empty = self._sizes == 0
        self._report(notes, empty, "Every row of {} has a missing value, so the estimate is null.")
        self._report(
            notes,
            np.isnan(self._estimates) & ~empty,
            "The denominator of {} is zero, or there is a single row, so the estimate is null.",
        )
        super()._report_gaps(notes)

    def _extra_columns(self) -> list[pl.Series]:
        columns = [
            pl.Series("n", self._sizes),
            nullable("cv", divide(self._errors, np.abs(self._estimates))),
        ]
        if self._spreads is not None:
            effects = divide(self._errors**2 * (self._sizes - 1), self._spreads)
            columns.append(nullable("design_effect", effects))
            columns.append(nullable("effective_n", divide(self._sizes, effects)))
        return columns
