"""The contract for a statistic of sorted values. One sort serves every group and replicate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import Scores
from surveyfit._data.measures import Measure
from surveyfit._data.overall import Groupings
from surveyfit._data.plans import known
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.replicates import Replicates
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.summary import Tabulation
from surveyfit._engine.statistics.sums import NUMBERS_PER_ESTIMATE, Sums
from surveyfit._engine.statistics.totals import Total
from surveyfit._memory import require_room
from surveyfit._types import Floats, Indices, Rows


@dataclass(frozen=True)
class Sweep:
    """What the kernel reads off each group's steps."""

    kind: Literal["gini", "quantiles", "lorenz", "poverty"]
    shares: Floats | None = None
    """Of quantiles or Lorenz ordinates, in increasing order."""
    lines: Floats | None = None
    """Of poverty, one for each set of weights."""
    alpha: float = 0.0


@dataclass(frozen=True)
class Steps:
    """Each group's distinct values in order, and each row's place among them."""

    sample: LoadedRows
    column: pl.Series
    places: Indices
    values: Floats
    starts: Indices

    @staticmethod
    def of(sample: LoadedRows, column: pl.Series) -> "Steps":
        """On rows that are complete already."""
        found = _core.sort_steps(column, sample.rows, sample.groups.codes)
        return Steps(sample, column, found.places, found.values, found.starts)

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    def read(self, sweep: Sweep) -> Floats:
        """By group and estimate."""
        return _core.summarise_steps(self, sweep, self.sample.weights)

    def read_in(self, replicates: Replicates, sweep: Sweep) -> Floats:
        """By replicate, group and estimate."""
        found = _core.replicate_steps(self, sweep, replicates)
        found[replicates.failed()] = np.nan
        return found


class OfSteps(ABC):
    """Its rows are in memory."""

    sweep: Sweep

    def value(self, swept: Floats) -> Floats:
        """From what the sweep read, to estimates. Leading axes are replicates and groups."""
        return swept

    @abstractmethod
    def scores(self, steps: Steps) -> list[Scores]:
        """They add up to the influence values, by group and then by estimate."""


def estimate_sorted(
    sample: LoadedRows,
    column: pl.Series,
    statistic: OfSteps,
    overall: bool,
    labels: pl.Series | None = None,
) -> Tabulation:
    """In the sample's groups, on its complete rows. `labels` name several estimates."""
    keys, sums, by_replicate = [] if labels is None else [labels], [], []
    count = sample.groups.count * (1 if labels is None else len(labels))
    require_room([count, NUMBERS_PER_ESTIMATE], f"A table of {count:,} estimates")
    as_given = _AsGiven(column.name, [Measure("value", column)])
    for groups in Groupings.of(sample.groups, overall).each:
        steps = Steps.of(replace(sample, groups=groups), column)
        estimates = statistic.value(steps.read(statistic.sweep))
        sizes, blocks = (
            groups.plan_tally(sample.weighted).result(),
            partial(statistic.scores, steps),
        )
        sums.append(ScoredSums(steps.sample, as_given, estimates, sizes, blocks=blocks))
        if sample.replicates is not None:
            by_replicate.append(statistic.value(steps.read_in(sample.replicates, statistic.sweep)))
    return tabulate(sums, keys, in_replicates=known(by_replicate))


class _AsGiven(Total):
    """Estimates that stand in for totals, so that they are tabulated as those are."""

    is_linear = False


@dataclass(frozen=True)
class ScoredSums(Sums):
    """With influence values from a kernel of their own, by group and then by estimate."""

    blocks: Callable[[], list[Scores]] = field(kw_only=True)

    def scores(self) -> list[tuple[Scores, int]]:
        return [(block, 0) for block in self.blocks()]
