"""The first pass for statistics of totals: their rows, their groups and the totals in each."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np

from surveyfit import _core
from surveyfit._arguments import as_list
from surveyfit._data.batches import LazyColumn, Scores, map_batches, plain
from surveyfit._data.coding import Codes
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.overall import Groupings
from surveyfit._data.plans import Plan, all_of, known, share_pass, summing
from surveyfit._data.rows import complete_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.totals import Centring, Influence, OfTotals, divide
from surveyfit._errors import SurveyError, listing
from surveyfit._memory import require_room
from surveyfit._types import Floats, Indices, Integers, Rows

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
    finest: "Sums | None" = None
    """Of smaller groups, whose totals add up to these."""

    @staticmethod
    def plan(sample: AnalysisRows, statistic: OfTotals) -> "Plan[Sums]":
        """On rows that are complete already."""
        totals = plan_totals(sample, statistic.measures, statistic.strata)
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
            (_scores(self.sample, measures, self.statistic.strata, centring), start)
            for measures, centring, start in self.influence.parts
        ]

    def terms(self, measures: Sequence[Measure]) -> Scores:
        """What each row adds to the totals of some of its measures."""
        return _scores(self.sample, measures, self.statistic.strata)

    def plan_with_squared_weights(self) -> Plan[Floats]:
        sample, measures = self.sample, self.statistic.measures
        squares = map_batches(np.square, sample.weights)
        terms = map_batches(
            _core.group_scores, sample.groups.codes, measures, None, sample.rows, squares
        )
        return Plan(
            lambda flat: flat.reshape(self.totals.shape), summing(_core.cell_totals, [terms])
        )

    def plan_sum(self, measures: Sequence[Measure]) -> Plan[Floats]:
        """Other totals, on the same rows and in the same groups."""
        return plan_totals(self.sample, measures, self.statistic.strata)


def find_sums(
    sample: AnalysisRows, statistics: Sequence[OfTotals], by: By = None, overall: bool = False
) -> list[Sums]:
    """Each on its own complete rows. Without `by`, the groups are the sample's. With `overall`,
    all the statistics follow again for each coarser grouping.

    It takes one pass, and one more if any statistic has deviations from its groups' means.
    """
    firsts = [_means_needed(each) or each.measures for each in statistics]
    are_small = all(map(_need_no_groups, firsts)) and all(s.strata is None for s in statistics)
    if as_list(by) and isinstance(sample.rows, LazyColumn) and are_small:
        wanted = [(each.measures, first) for each, first in zip(statistics, firsts, strict=True)]
        arguments = sample.rows, sample.weighted, sample.weights, wanted
        groups, found = Groups.with_sums(sample.data, by, _sums_of_batch, *arguments)
        samples = [with_known(replace(sample, groups=groups), each.measures) for each in statistics]
        parts = np.split(found, np.cumsum([len(first) + 1 for first in firsts])[:-1], axis=1)
        totals = [_checked(first, part[:, :-1]) for first, part in zip(firsts, parts, strict=True)]
        sizes = [part[:, -1].astype(np.int64) for part in parts]
    else:
        grouped = replace(sample, groups=Groups.of(sample.data, by)) if as_list(by) else sample
        samples = [with_known(grouped, each.measures, each.strata) for each in statistics]
        strata = [each.strata for each in statistics]
        planned_totals = all_of(map(plan_totals, samples, firsts, strata))
        planned_sizes = all_of(each.groups.plan_tally(each.weighted) for each in samples)
        share_pass(planned_totals, planned_sizes)
        totals, sizes = planned_totals.result(), planned_sizes.result()
    every = all_of(
        _plan_centred(replace(own, groups=groups), each, groups.summed(first), groups.summed(size))
        if groups.averaged
        else _plan_centred(own, each, first, size)
        for groups in Groupings.of(samples[0].groups, overall).each
        for own, each, first, size in zip(samples, statistics, totals, sizes, strict=True)
    ).result()
    finest = every[: len(statistics)]
    coarser = zip(every[len(statistics) :], cycle(finest))
    # A statistic that was centred on each group's own mean is a copy, with totals of its own.
    return finest + [
        replace(own, finest=fine) if own.statistic is fine.statistic else own
        for own, fine in coarser
    ]


def with_known(
    sample: AnalysisRows, measures: Sequence[Measure], strata: Codes | None = None
) -> AnalysisRows:
    """The rows on which the measures and the groups are known. There may be none."""
    rows = map_batches(_known_rows, sample.rows, measures, sample.groups.coded + as_list(strata))
    return replace(sample, rows=rows)


def plan_totals(
    sample: AnalysisRows, measures: Sequence[Measure], strata: Codes | None = None
) -> Plan[Floats]:
    """By group and measure."""
    scores = _scores(sample, measures, strata)
    require_room([scores.end, NUMBERS_PER_ESTIMATE], f"A table of {scores.end:,} estimates")
    flat = summing(_core.cell_totals, [scores])
    return Plan(lambda flat: _checked(measures, flat.reshape(sample.groups.count, -1)), flat)


def _scores(
    sample: AnalysisRows,
    measures: Sequence[Measure],
    strata: Codes | None,
    centring: Centring | None = None,
) -> Scores:
    codes = crossed(sample.groups.codes, strata)
    return map_batches(_core.group_scores, codes, measures, centring, sample.rows, sample.weights)


def crossed(outer: Codes | None, inner: Codes | None) -> Codes | None:
    """Every combination, whether or not it occurs. A row that lacks either gets some valid code."""
    if outer is None or inner is None:
        return outer or inner
    count = outer.count * inner.count
    require_room([count, NUMBERS_PER_ESTIMATE], f"A table of {count:,} cells")
    return Codes(map_batches(_crossed_values, outer, inner), count, outer.examples[:0])


def _crossed_values(outer: Codes, inner: Codes) -> Indices:
    cells = plain(outer.values) * np.uint32(inner.count)
    cells += plain(inner.values)
    return np.minimum(cells, np.uint32(outer.count * inner.count - 1), out=cells)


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
