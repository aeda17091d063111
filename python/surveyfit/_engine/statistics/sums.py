"""The first pass for statistics of totals: their rows, their groups and the totals in each."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from surveyfit import _core
from surveyfit._arguments import as_list
from surveyfit._data.batches import LazyColumn, Scores, map_batches
from surveyfit._data.coding import Codes
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import Plan, all_of, known, share_pass, summing
from surveyfit._data.rows import complete_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.totals import Centring, Influence, OfTotals, divide
from surveyfit._errors import SurveyError, listing
from surveyfit._memory import require_room
from surveyfit._types import Floats, Integers, Rows

# Its totals, domain, labels and columns in the table.
NUMBERS_PER_ESTIMATE = 24
# A variance squares a total, and floats end near 1e308.
_LARGEST_TOTAL = 1e150


@dataclass(frozen=True)
class Sums:
    """A statistic's totals in every group."""

    sample: AnalysisRows
    statistic: OfTotals
    totals: Floats
    """By group and measure."""
    sizes: Integers
    """Each group's number of weighted rows."""

    @staticmethod
    def plan(sample: AnalysisRows, statistic: OfTotals) -> "Plan[Sums]":
        """On rows that are complete already."""
        totals = plan_totals(sample, statistic.measures)
        sizes = sample.groups.plan_tally(sample.weighted)
        return Plan(partial(Sums, sample, statistic), totals, sizes)

    @cached_property
    def estimates(self) -> Floats:
        """By group, and then by level or quantile."""
        return self.value(self.totals)

    def value(self, totals: Floats) -> Floats:
        return self.statistic.value(totals, self.sizes[:, None])

    @cached_property
    def influence(self) -> Influence:
        return self.statistic.influence(self.totals, self.sizes[:, None])

    def scores(self) -> list[tuple[Scores, int]]:
        """The parts of the influence values, each with its first column."""
        return [
            (_scores(self.sample, measures, centring), start)
            for measures, centring, start in self.influence.parts
        ]

    @cached_property
    def in_replicates(self) -> Plan[Floats]:
        """The totals by replicate, group and measure."""
        replicates = self.sample.replicates
        assert replicates is not None
        flat = replicates.plan_totals([_scores(self.sample, self.statistic.measures)])
        return Plan(lambda flat: flat.reshape(replicates.count, *self.totals.shape), flat)


def find_sums(sample: AnalysisRows, statistics: Sequence[OfTotals], by: By = None) -> list[Sums]:
    """Each on its own complete rows. Without `by`, the groups are the sample's.

    It takes one pass, and one more if any statistic has deviations from its groups' means.
    """
    firsts = [_means_needed(each) or each.measures for each in statistics]
    if as_list(by) and isinstance(sample.rows, LazyColumn) and all(map(_need_no_groups, firsts)):
        wanted = [(each.measures, first) for each, first in zip(statistics, firsts, strict=True)]
        arguments = sample.rows, sample.weighted, sample.weights, wanted
        groups, found = Groups.with_sums(sample.data, by, _sums_of_batch, *arguments)
        samples = [with_known(replace(sample, groups=groups), each.measures) for each in statistics]
        parts = np.split(found, np.cumsum([len(first) + 1 for first in firsts])[:-1], axis=1)
        totals = [_checked(first, part[:, :-1]) for first, part in zip(firsts, parts, strict=True)]
        sizes = [part[:, -1].astype(np.int64) for part in parts]
    else:
        grouped = replace(sample, groups=Groups.of(sample.data, by)) if as_list(by) else sample
        samples = [with_known(grouped, each.measures) for each in statistics]
        planned_totals = all_of(map(plan_totals, samples, firsts))
        planned_sizes = all_of(each.groups.plan_tally(each.weighted) for each in samples)
        share_pass(planned_totals, planned_sizes)
        totals, sizes = planned_totals.result(), planned_sizes.result()
    return all_of(map(_plan_centred, samples, statistics, totals, sizes)).result()


def with_known(sample: AnalysisRows, measures: Sequence[Measure]) -> AnalysisRows:
    """The rows on which the measures and the groups are known. There may be none."""
    rows = map_batches(_known_rows, sample.rows, measures, sample.groups.coded)
    return replace(sample, rows=rows)


def plan_totals(sample: AnalysisRows, measures: Sequence[Measure]) -> Plan[Floats]:
    """By group and measure."""
    scores = _scores(sample, measures)
    require_room([scores.end, NUMBERS_PER_ESTIMATE], f"A table of {scores.end:,} estimates")
    flat = summing(_core.cell_totals, [scores])
    return Plan(lambda flat: _checked(measures, flat.reshape(sample.groups.count, -1)), flat)


def _scores(
    sample: AnalysisRows, measures: Sequence[Measure], centring: Centring | None = None
) -> Scores:
    codes = sample.groups.codes
    return map_batches(_core.group_scores, codes, measures, centring, sample.rows, sample.weights)


def _checked(measures: Sequence[Measure], totals: Floats) -> Floats:
    if not (np.abs(totals) < _LARGEST_TOTAL).all():
        names = {name for m in measures if (name := getattr(m.values, "name", None))}
        raise SurveyError(f"The values of {listing(names)} are too large to square. Rescale them.")
    return totals


def _distinct_values(measures: Sequence[Measure]) -> list[Any]:
    return list({id(m.values): m.values for m in measures if m.values is not None}.values())


def _known_rows(rows: Rows, measures: Sequence[Measure], groups: list[Codes]) -> Rows:
    values = _distinct_values(measures)
    numbers = [each for each in values if not isinstance(each, Codes)]
    codes = [each for each in values if isinstance(each, Codes)]
    return complete_rows(rows, numbers, codes + groups)


def _need_no_groups(measures: Sequence[Measure]) -> bool:
    """Whether a scan can sum them as it finds the groups. Levels would make each batch's summary
    too large to keep."""
    return all(measure.kind in ("one", "value") for measure in measures)


def _sums_of_batch(
    groups: Codes,
    rows: Rows,
    weighted: Rows,
    weights: Floats,
    wanted: Sequence[tuple[Sequence[Measure], Sequence[Measure]]],
) -> Floats:
    """For each pair, the second's totals and the number of rows, where the first are known."""
    if groups.count == 0:
        return np.zeros((0, sum(len(summed) + 1 for _, summed in wanted)))
    sums = []
    for measures, summed in wanted:
        own = _known_rows(rows, measures, [groups])
        totals = _core.cell_totals([_core.group_scores(groups, summed, None, own, weights)])
        counted = own if weighted is rows else _known_rows(weighted, measures, [groups])
        sums += [totals.reshape(groups.count, -1), groups.tally(counted)]
    return np.column_stack(sums)


def _lacks_centre(measure: Measure) -> bool:
    return measure.kind in ("deviation", "squared_deviation") and measure.parameters is None


def _means_needed(statistic: OfTotals) -> list[Measure]:
    """The totals that give its deviations their centres, if they lack any."""
    columns = _distinct_values([each for each in statistic.measures if _lacks_centre(each)])
    return [*(Measure("value", column) for column in columns), ONE] if columns else []


def _plan_centred(
    sample: AnalysisRows, statistic: OfTotals, first_totals: Floats, sizes: Integers
) -> Plan[Sums]:
    if not (needed := _means_needed(statistic)):
        return known(Sums(sample, statistic, first_totals, sizes))
    means = np.nan_to_num(divide(first_totals, first_totals[:, -1:]))
    centres = {id(measure.values): means[:, k].copy() for k, measure in enumerate(needed)}
    centred = copy.copy(statistic)
    centred.measures = [
        replace(each, parameters=centres[id(each.values)]) if _lacks_centre(each) else each
        for each in statistic.measures
    ]
    totals = plan_totals(sample, centred.measures)
    return Plan(lambda totals: Sums(sample, centred, totals, sizes), totals)
