"""Strata, sampling units and finite-population corrections, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem, truediv
from typing import Any, TypeVar

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, map_batches, plain
from surveyfit._data.coding import Codes, describe_rows
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Flags, Floats, Indices, Integers, Rows

Array = TypeVar("Array", Floats, Indices, Integers)


@dataclass(frozen=True)
class Stage(HoldsLazy, lazy=("units", "row_strata")):
    units: Codes
    """Numbered stratum by stratum."""
    starts: Indices
    """Each stratum's first unit, and then the number of units."""
    fractions: Floats
    """The share of each stratum that was sampled; zero without a correction."""
    shares: Floats
    """For each stratum, the product of the sampling fractions of the stages above."""
    labels: pl.DataFrame
    """The values that identify each stratum."""
    height: int
    """The number of rows in the whole sample, of which `units` may hold only a batch."""
    row_strata: Codes | None = None
    """If a scan's rows are the units, which are then numbered only within each batch."""

    @cached_property
    def sizes(self) -> Integers:
        return np.diff(self.starts).astype(np.int64)

    @property
    def corrections(self) -> Floats:
        return self.shares * (1 - self.fractions)

    @cached_property
    def multipliers(self) -> Floats:
        """Of each stratum's sum of squared deviations: its correction times n/(n - 1)."""
        sizes = self.sizes
        return np.where(sizes > 1, self.corrections * sizes / np.maximum(sizes - 1, 1), 0.0)

    @property
    def lonely(self) -> Flags:
        return (self.sizes == 1) & (self.corrections > 0)

    def by_unit(self, by_stratum: Any) -> Any:
        return np.repeat(by_stratum, self.sizes)

    def expand_to_rows(self, by_stratum: Array) -> MaybeLazy[Array]:
        if self.row_strata is not None:
            return map_batches(getitem, by_stratum, self.row_strata.values)
        return map_batches(getitem, self.by_unit(by_stratum), self.units.values)

    def name_strata(self, strata: Integers) -> str:
        if self.labels.width == 0:
            return "the whole sample"
        return listing(f"({name})" for name in describe_rows(self.labels[strata]))


def without_corrections(stages: Sequence[Stage]) -> tuple[Stage, ...]:
    """As if sampled with replacement. A stratum's only unit keeps its correction, so that the
    stage below still gives a certainty PSU its variance."""
    changed: list[Stage] = []
    for stage in stages:
        strata = stage.row_strata
        examples = strata.examples if strata else stage.units.examples[stage.starts[:-1]]
        fractions = np.where(stage.sizes == 1, stage.fractions, 0.0)
        changed.append(replace(stage, fractions=fractions, shares=shares_above(changed, examples)))
    return tuple(stage for stage in changed if stage.shares.any())


def shares_above(above: Sequence[Stage], examples: Indices) -> Floats:
    """`examples` are a row of each stratum."""
    if not above:
        return np.ones(len(examples))
    parent = above[-1]
    return parent.expand_to_rows(parent.shares * parent.fractions)[examples]


def implied_weights(stages: list[Stage], everyone: MaybeLazy[Rows]) -> MaybeLazy[Floats]:
    """The inverse of the product of the sampling fractions, where there are any."""
    weights: MaybeLazy[Floats] = map_batches(np.ones, everyone)
    for stage in stages:
        if not stage.fractions.any():
            continue
        if not stage.fractions.all():
            unknown = stage.name_strata(np.flatnonzero(stage.fractions == 0))
            raise SurveyError(f"The sampling fraction is 0 in {unknown}, so give weights=.")
        weights = map_batches(truediv, weights, stage.expand_to_rows(stage.fractions))
    return weights


def rows_as_units(stratum: Codes) -> tuple[Codes, Indices]:
    count = len(plain(stratum.values))
    numbers = np.arange(count, dtype=np.uint32)
    if stratum.count == 1:
        return Codes(numbers, count, numbers), np.array([0, count], np.uint32)
    buckets = _core.bucket(stratum, count)
    units = np.empty(count, np.uint32)
    units[buckets.rows] = numbers
    return Codes(units, count, buckets.rows), buckets.starts
