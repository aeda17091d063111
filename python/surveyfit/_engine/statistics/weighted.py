"""The contract for a statistic of the rows themselves: its value and its influence."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Categories, describe_rows
from surveyfit._data.groups import By
from surveyfit._data.overall import Groupings
from surveyfit._data.rows import count_rows, indexer, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known
from surveyfit._engine.group_estimates import (
    GroupEstimates,
    Linearisation,
    covariance_of,
    stack,
    with_null_groups,
)
from surveyfit._engine.statistics.summary import Tabulation
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.estimates import TEST_COLUMNS
from surveyfit._types import Floats, Rows


class Undefined(SurveyError):
    """A statistic has no value under some weights. In a replicate, that is only a warning."""


class Statistic(Protocol):
    """On one group's complete rows."""

    def value(self, weights: Floats) -> Floats:
        """Called with the main weights first, and then with any replicates'."""

    def influence(self, weights: Floats, value: Floats) -> Floats:
        """For each row and estimate, the derivative by the row's weight. Only for linearisation."""

    def labels(self) -> list[pl.Series]:
        """Of the estimates, if there are several."""


@dataclass(frozen=True)
class OfRows:
    """A `Statistic` for each group. Its rows are in memory, and each replicate recomputes it."""

    name: str
    columns: Sequence[pl.Series]
    statistic_on: Callable[[pl.DataFrame], Statistic]
    """Given the columns of a group's complete rows."""
    is_tested: bool = False
    """Whether the table will have tests, whose columns' names the groups must then avoid."""


def estimate_each_group(
    sample: LoadedRows, of_rows: OfRows, by: By, overall: bool = False
) -> Tabulation:
    variables = [c if c.dtype.is_numeric() else Categories.of(c) for c in of_rows.columns]
    sample, notes = sample.complete(variables, by), Notes()
    frame, groupings = pl.DataFrame(list(of_rows.columns)), Groupings.of(sample.groups, overall)

    def estimate(influences: "_Influences", own: LoadedRows) -> GroupEstimates:
        rows = own.rows
        statistic = of_rows.statistic_on(frame if isinstance(rows, int) else frame[rows])
        weights = take(sample.weights, rows)
        value = statistic.value(weights.copy())
        linearise = partial(influences.linearisation, len(value), rows)

        def linearised() -> Known:
            influences.keep(statistic.influence(weights, value), rows)
            return Known(covariance_of(linearise(), own.domain))

        replicated = partial(_in_replicates, statistic, len(value), rows)
        uncertainty = uncertainty_of(
            value, sample.replicates, linearised=linearised, replicated=replicated
        )
        unmeasured = own.domain.within_one_psu().item() or count_rows(own.weighted) == 1
        labels = statistic.labels()
        return GroupEstimates(labels, value, own.domain, uncertainty, linearise, unmeasured)

    found: dict[int, GroupEstimates | None] = {}
    for groups, start in zip(groupings.each, groupings.starts.tolist(), strict=False):
        in_groups = partial(estimate, _Influences(sample.weights))
        own = replace(sample, groups=groups).each(in_groups, notes)
        found |= {start + group: each for group, each in own.items()}
    present = groupings.in_order(np.array([g for g in found if g < sample.groups.count]))
    blocks = with_null_groups({group: found[group] for group in present.tolist()})
    estimation = stack(groupings, blocks, TEST_COLUMNS if of_rows.is_tested else ())
    undefined = np.concatenate(
        [np.isnan(each.estimates) & (found[g] is not None) for g, each in blocks.items()]
    )
    if undefined.any():
        keys = pl.DataFrame(list(estimation.keys))
        names = describe_rows(keys.filter(undefined)) if keys.width else []
        notes.warn(f"The value is not finite, so it is null: {listing(names) or of_rows.name}.")
    finest = sample.groups.plan_tally(sample.weighted).result()
    sizes = np.concatenate([groups.summed(finest) for groups in groupings.each])[present]
    sizes = np.repeat(sizes, [len(each.estimates) for each in blocks.values()])
    order = np.arange(len(sizes))
    return Tabulation(estimation, sizes, sample.facts(), order, [sample.counts], notes)


def _in_replicates(statistic: Statistic, count: int, rows: Rows, replicates: Replicates) -> Floats:
    values = np.full((replicates.count, count), np.nan)
    for replicate in np.flatnonzero(~replicates.failed()).tolist():
        weights = _core.replicate_weights(replicates, replicate, rows)
        if weights.any():
            with suppress(Undefined), np.errstate(divide="ignore", invalid="ignore"):
                values[replicate] = statistic.value(weights)
    return values


@dataclass
class _Influences:
    """Groups have no row in common, so they share columns as long as the data."""

    weights: Floats
    columns: list[Floats] = field(default_factory=list)

    def keep(self, values: Floats, rows: Rows) -> None:
        while len(self.columns) < values.shape[1]:
            self.columns.append(np.zeros(len(self.weights)))
        for column, own in zip(self.columns, values.T, strict=False):
            column[indexer(rows)] = own

    def linearisation(self, count: int, rows: Rows) -> Linearisation:
        matrix = KernelMatrix(KernelTerms.side_by_side(self.columns[:count]))
        return [_core.term_scores(matrix, rows, self.weights)], np.eye(count)
