"""From statistics to one table of estimates, with one joint covariance."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.batches import LazyColumn, Scores
from surveyfit._data.groups import By
from surveyfit._data.overall import Groupings
from surveyfit._data.plans import Plan, all_of, known, share_pass
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.concentration import from_replicates, plan_effective_psus
from surveyfit._design.domains import Domains
from surveyfit._design.products import Products
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import (
    Known,
    Uncertainty,
    covariance_of_totals,
    plan_products,
    sandwich,
)
from surveyfit._engine.statistics.replicated import plan_in_replicates
from surveyfit._engine.statistics.summary import OWN_COLUMNS, Tabulation
from surveyfit._engine.statistics.sums import Sums, find_sums
from surveyfit._engine.statistics.totals import OfTotals, divide
from surveyfit._engine.statistics.weighted import OfRows, estimate_each_group
from surveyfit._engine.uncertainty import plan_uncertainty
from surveyfit._errors import listing
from surveyfit._results.combining import Combinable, collapsed, is_worth_collapsing
from surveyfit._results.estimation import Estimation
from surveyfit._types import Floats, Integers


def estimate(
    sample: AnalysisRows,
    statistic: OfRows | OfTotals | Sequence[OfTotals],
    *,
    by: By = None,
    labels: Sequence[pl.Series] = (),
    overall: bool = False,
    whole_covariance: bool = False,
) -> Tabulation:
    """Estimate in every group, on any design. Several statistics of totals share their passes.

    `labels` and `whole_covariance` are for statistics of totals: see `tabulate`.
    """
    if isinstance(statistic, OfRows):
        return estimate_each_group(sample.loaded, statistic, by, overall)
    statistics = [statistic] if isinstance(statistic, OfTotals) else statistic
    return tabulate(
        find_sums(sample, statistics, by, overall), labels, whole_covariance=whole_covariance
    )


def tabulate(
    sums: Sequence[Sums],
    labels: Sequence[pl.Series] = (),
    *,
    alongside: Collection[Plan[Any]] = (),
    whole_covariance: bool = False,
    in_replicates: Plan[list[Floats]] | None = None,
) -> Tabulation:
    """The second pass, which the plans `alongside` share.

    Rows are by group, then by statistic, then by level or quantile. `labels` have a row for each
    of a group's rows. `whole_covariance` finds it now, and not only if it is asked for.
    `in_replicates` are the sums' replicate totals, if the caller needs them too.
    """
    sample, groups = sums[0].sample, sums[0].sample.groups
    finest = [each for each in sums if not each.sample.groups.averaged]
    groupings = Groupings([each.sample.groups for each in sums[:: len(finest)]])
    sizes = np.concatenate([each.sizes for each in sums])
    widths = [each.estimates.shape[1] for each in finest]
    group_counts = [len(each.sizes) for each in sums]
    # Until they are put in order, the estimates are by grouping, statistic and then group.
    every_width = np.repeat(widths * len(groupings.each), group_counts)
    domain_of_estimate = np.repeat(np.arange(len(sizes)), every_width)
    flat = np.concatenate([each.estimates.ravel() for each in sums])
    flat[sizes[domain_of_estimate] == 0] = np.nan

    present = Plan(groupings.in_order, groups.plan_present(AnalysisRows.of(sample.design).rows))
    order = Plan(partial(_table_order, widths, groupings), present)
    estimates = Plan(lambda order: flat[order], order)
    by_group = Domains.plan(
        sample.design, [(each.sample.rows, each.sample.groups.codes) for each in sums]
    )
    every_domain = Plan(lambda found: found.take(domain_of_estimate), by_group)
    if in_replicates is None:
        in_replicates = plan_in_replicates(sums) if sample.replicates else known([])
    uncertainty = plan_uncertainty(
        estimates,
        sample.replicates,
        linearised=lambda: _plan_linearised(sums, every_domain, order, whole_covariance),
        replicated=lambda _: _plan_replicated(sums, in_replicates, order),
    )
    counts = all_of(each.sample.plan_counts() for each in finest)
    is_linear = np.repeat([each.statistic.is_linear for each in sums], group_counts)
    shared_psus = None if is_linear.all() else _plan_effective_psus(sums, in_replicates)
    share_pass(counts, by_group, uncertainty, *filter(None, [shared_psus]), *alongside)

    names = [each.statistic.name for each in finest]
    if not sizes.any():
        sample.require_some(listing([*names, *groups.names]))
    rows = ". ".join(f"{name}: {n}" for name, n in zip(names, counts.result(), strict=True))
    facts = sample.facts(str(counts.result()[0]) if len(set(counts.result())) == 1 else rows)

    domains = every_domain.result().take(order.result())
    unmeasured = psus = None
    if not is_linear.all():
        exempt = is_linear[domains.index]
        unmeasured = (domains.within_one_psu() | (sizes[domains.index] == 1)) & ~exempt
        psus = shared_psus.result()[domains.index] if shared_psus else domains.effective_psus(sizes)
        psus[exempt] = np.inf
    taken = (*OWN_COLUMNS, *(label.name for label in labels))
    keys = groupings.keys(np.repeat(present.result(), sum(widths)), taken)
    by = [key.name for key in keys]
    keys += [each.gather(np.tile(np.arange(sum(widths)), len(present.result()))) for each in labels]
    estimation = Estimation(
        keys,
        estimates.result(),
        uncertainty.result(),
        domains,
        unmeasured=unmeasured,
        effective_psus=psus,
        by=by,
    )
    return Tabulation(estimation, sizes[domains.index], facts, order.result(), counts.result())


def _table_order(widths: list[int], groupings: Groupings, present: Integers) -> Integers:
    by_group = []
    for groups, start in zip(groupings.each, groupings.starts, strict=False):
        places = sum(widths) * start + np.arange(groups.count * sum(widths))
        by_statistic = np.split(places, groups.count * np.cumsum(widths)[:-1])
        by_group.append(np.hstack([each.reshape(groups.count, -1) for each in by_statistic]))
    return np.vstack(by_group)[present].ravel()


def _plan_replicated(
    sums: Sequence[Sums], totals: Plan[list[Floats]], order: Plan[Integers]
) -> Plan[Floats]:
    def arranged(order: Integers, totals: list[Floats]) -> Floats:
        by_statistic = map(Sums.value, sums, totals)
        flat = [each.reshape(len(each), math.prod(each.shape[1:])) for each in by_statistic]
        return np.hstack(flat)[:, order]

    return Plan(arranged, order, totals)


def _plan_linearised(
    sums: Sequence[Sums], every_domain: Plan[Domains], order: Plan[Integers], whole: bool
) -> Plan[Uncertainty]:
    column_of_estimate = np.concatenate(
        [start + each.influence.columns.ravel() for each, start in _placed(sums)]
    )
    domains = Plan(lambda found: found.take(np.argsort(column_of_estimate)), every_domain)
    diagonal_only = 0 if whole else len(column_of_estimate)
    products = plan_products(sums[0].sample.design, _score_blocks(sums), domains, diagonal_only)

    def uncertainty(found: Products, domains: Domains, order: Integers) -> Uncertainty:
        columns = column_of_estimate[order]
        if whole:
            return Known(found.full_columns[np.ix_(columns, columns)])
        scores = _Scores(sums, domains, columns)
        return Combinable(found.diagonal[columns], scores.covariance, scores.combined_covariance)

    return Plan(uncertainty, products, domains, order)


def _placed(sums: Sequence[Sums]) -> list[tuple[Sums, int]]:
    """Each with its first column among all the influence values."""
    starts = np.cumsum([0, *(each.estimates.size for each in sums[:-1])]).tolist()
    return list(zip(sums, starts, strict=True))


def _parts(sums: Sequence[Sums]) -> list[tuple[Scores, int]]:
    """Of all the influence values, each with its first column."""
    return [(scores, start + own) for each, start in _placed(sums) for scores, own in each.scores()]


def _score_blocks(sums: Sequence[Sums]) -> list[Scores]:
    return [scores.shifted(start) for scores, start in _parts(sums)]


@dataclass(frozen=True)
class _Scores:
    """What a covariance needs, if it is asked for later."""

    sums: Sequence[Sums]
    domains: Domains
    """Of each column of the scores."""
    columns: Integers
    """Of each row of the table."""

    def covariance(self) -> Floats:
        return self._covariance

    @cached_property
    def _covariance(self) -> Floats:
        covariance = covariance_of_totals(_score_blocks(self.sums), self.domains)
        return covariance[np.ix_(self.columns, self.columns)]

    def combined_covariance(self, jacobian: Floats) -> Floats:
        if not is_worth_collapsing(jacobian, self.sums[0].sample.data.height):
            return sandwich(jacobian, self.covariance())
        by_column = np.zeros((len(jacobian), len(self.domains.index)))
        by_column[:, self.columns] = jacobian
        score_blocks = collapsed(_parts(self.sums), by_column)
        return covariance_of_totals(score_blocks, self.domains.union(list(by_column != 0)))


def _plan_effective_psus(
    sums: Sequence[Sums], in_replicates: Plan[list[Floats]]
) -> Plan[Floats] | None:
    """For each domain, if they come free with this pass. In memory a sample of rows is quicker."""
    sample = sums[0].sample
    supplied = None if sample.knows_psus else sample.replicates
    if supplied and all(each.statistic.ends_with_size for each in sums):
        return Plan(partial(_psus_from_sizes, supplied), in_replicates)
    if not isinstance(sample.rows, LazyColumn):
        return None
    samples = (each.sample for each in sums)
    planned = (plan_effective_psus(own.design, own.rows, own.groups.codes) for own in samples)
    return Plan(np.concatenate, all_of(planned))


def _psus_from_sizes(replicates: Replicates, totals: list[Floats]) -> Floats:
    sizes = np.hstack([each[..., -1] for each in totals])
    defined = np.isfinite(sizes)
    means = divide(np.where(defined, sizes, 0).sum(axis=0), defined.sum(axis=0))
    return from_replicates(replicates, means, sizes)
