"""One variable's statistics in every group, as totals and ratios of totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import map_batches, recipes_in
from surveyfit._data.coding import Codes
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import Plan, summing
from surveyfit._data.rows import complete_rows
from surveyfit._design.base import BaseDesign
from surveyfit._errors import SurveyError, listing
from surveyfit._memory import require_room
from surveyfit._types import Floats, Integers, Rows

# Its totals, domain, labels and columns in the table.
NUMBERS_PER_ESTIMATE = 24


@dataclass(frozen=True)
class Centring:
    """Turns a measure y into the influence value `scale * (y - ratio * denominator)`."""

    denominator: Measure
    ratios: Floats
    scales: Floats


@dataclass(frozen=True)
class GroupedRows:
    """The rows of a domain on which a variable and its groups are known."""

    design: BaseDesign
    groups: Groups
    rows: Rows

    @staticmethod
    def of(
        design: BaseDesign,
        groups: Groups,
        numbers: Sequence[pl.Series],
        codes: Sequence[Codes] = (),
    ) -> "GroupedRows":
        rows = map_batches(complete_rows, design._rows, numbers, [*codes, *groups.coded])
        return GroupedRows(design, groups, rows)

    def plan_sizes(self) -> Plan[Integers]:
        return self.groups.plan_tally(self.design._with_main_weight(self.rows))

    def scores(
        self, measures: Sequence[Measure], centring: Centring | None = None
    ) -> _core.ScoreBlock:
        codes, weights = self.groups.codes, self.design._weights
        return _kernels.group_scores(codes, measures, centring, self.rows, weights)

    def plan_totals(self, measures: Sequence[Measure]) -> Plan[Floats]:
        """By group and measure."""
        score_block = self.scores(measures)
        require_room(
            [score_block.end, NUMBERS_PER_ESTIMATE], f"A table of {score_block.end:,} estimates"
        )
        flat = summing(_core.cell_totals, [score_block])
        return Plan(lambda flat: _checked(flat.reshape(self.groups.count, -1), measures), flat)

    def plan_replicate_totals(self, measures: Sequence[Measure]) -> Plan[Floats]:
        """By replicate, group and measure."""
        replicates = self.design._replicates
        assert replicates is not None
        score_block = self.scores(measures)
        shape = replicates.count, self.groups.count, score_block.end // self.groups.count
        return Plan(lambda totals: totals.reshape(shape), replicates.plan_totals([score_block]))


def _checked(totals: Floats, measures: Sequence[Measure]) -> Floats:
    if not (np.abs(totals) < 1e150).all():
        names = {name for m in measures if (name := getattr(m.values, "name", None))}
        raise SurveyError(f"The values of {listing(names)} are too large to square. Rescale them.")
    return totals


def totals_by_group(
    design: BaseDesign, by: By, variables: Sequence[Sequence[Measure]]
) -> list[tuple[GroupedRows, Floats]]:
    """Each variable's rows, and the totals of its measures: values, or ones. A scan makes one
    pass, which finds the groups too."""
    if not recipes_in(design._rows):
        groups = Groups.of(design._data, by)
        wheres = [GroupedRows.of(design, groups, _numbers_in(each)) for each in variables]
        return [
            (w, w.plan_totals(each).result()) for w, each in zip(wheres, variables, strict=True)
        ]
    arguments = design._rows, design._weights, variables
    groups, totals = Groups.with_sums(design._data, by, _totals_of_batch, *arguments)
    return [
        (GroupedRows.of(design, groups, _numbers_in(each)), _checked(own, each))
        for each, own in zip(variables, np.split(totals, len(variables), axis=1), strict=True)
    ]


def _numbers_in(measures: Sequence[Measure]) -> list[Any]:
    return [measure.values for measure in measures if measure.values is not None]


def _totals_of_batch(
    groups: Codes | None, rows: Rows, weights: Floats, variables: Sequence[Sequence[Measure]]
) -> Floats:
    if groups is not None and groups.count == 0:
        return np.zeros((0, sum(map(len, variables))))
    totals = []
    for measures in variables:
        complete = complete_rows(rows, _numbers_in(measures), [] if groups is None else [groups])
        score_block = _core.group_scores(groups, measures, None, complete, weights)
        totals.append(_core.cell_totals([score_block]).reshape(-1, len(measures)))
    return np.hstack(totals)


@dataclass(frozen=True)
class Statistic:
    where: GroupedRows
    estimates: Floats
    """By group, and then by level or quantile; NaN where undefined."""
    measures: Sequence[Measure]
    centring: Centring | None
    """With `measures`, the influence values. None for totals."""
    summed: Sequence[Measure]
    """What each replicate totals. A ratio's denominator is the last."""
    from_totals: Callable[[Floats], Floats]
    """From those totals to the estimates in each replicate."""

    def scores(self) -> _core.ScoreBlock:
        return self.where.scores(self.measures, self.centring)

    def scaled(
        self, factors: Floats, summed: Sequence[Measure], from_totals: Callable[[Floats], Floats]
    ) -> "Statistic":
        """A ratio times a constant for each group."""
        assert self.centring is not None
        centring = replace(self.centring, scales=self.centring.scales * np.nan_to_num(factors))
        estimates = self.estimates * factors[:, None]
        return replace(
            self, estimates=estimates, centring=centring, summed=summed, from_totals=from_totals
        )


def divide(numerator: Floats | Integers | float, denominator: Floats | Integers) -> Floats:
    """NaN for a zero denominator."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def total_from(where: GroupedRows, measure: Measure, totals: Floats) -> Statistic:
    return Statistic(where, totals, [measure], None, [measure], np.asarray)


def ratio_from(where: GroupedRows, measures: Sequence[Measure], totals: Floats) -> Statistic:
    """The last measure is the denominator."""
    estimates = _ratios(totals)
    scales = np.nan_to_num(divide(1.0, totals[:, -1]))
    centring = Centring(measures[-1], np.nan_to_num(estimates), scales)
    return Statistic(where, estimates, measures[:-1], centring, measures, _ratios)


def plan_means(where: GroupedRows, measures: Sequence[Measure]) -> Plan[Statistic]:
    every = [*measures, ONE]
    return Plan(partial(ratio_from, where, every), where.plan_totals(every))


def _ratios(totals: Floats) -> Floats:
    return divide(totals[..., :-1], totals[..., -1:])
