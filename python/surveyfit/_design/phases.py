"""What later phases of selection, planned or by nonresponse, add to the first phase's variance.

Applied to a subsample, the first phase's formula is biased. The correction, and a later phase's own
variance, are both sums of squared totals over cells, which the stage kernel can make.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, plain
from surveyfit._data.coding import Codes, nest
from surveyfit._design.products import Products
from surveyfit._design.stage_variance import stage_products
from surveyfit._design.stages import Stage
from surveyfit._design.steps import WeightingStep
from surveyfit._types import Floats


@dataclass(frozen=True)
class SquaredTotals(HoldsLazy, lazy=("units",)):
    """Σ scale · total² over some cells. Each is a stratum with one unit and an empty twin."""

    units: Codes
    multipliers: Floats
    sign: float
    row_strata: None = None

    @staticmethod
    def of(cells: Codes, scale_by_row: Floats, sign: float) -> "SquaredTotals":
        units = Codes(2 * plain(cells.values), 2 * cells.count, cells.examples)
        return SquaredTotals(units, 2 * scale_by_row[cells.examples], sign)

    @staticmethod
    def of_rows(scale_by_row: Floats, sign: float = 1) -> "SquaredTotals":
        rows = np.arange(len(scale_by_row), dtype=np.uint32)
        return SquaredTotals.of(Codes(rows, len(rows), rows), scale_by_row, sign)

    @property
    def starts(self) -> np.ndarray:
        return np.arange(0, self.units.count + 1, 2, dtype=np.uint32)

    @property
    def height(self) -> int:
        return len(plain(self.units.values))

    def products(self, score_blocks: list[_core.ScoreBlock], leading: int) -> Products:
        found = stage_products(self, score_blocks, leading)
        return Products(self.sign * found.diagonal, self.sign * found.full_columns)


@dataclass(frozen=True)
class SecondPhase(HoldsLazy, lazy=("terms", "strata")):
    """A simple random subsample within strata."""

    step: int
    """Its place among the design's steps."""
    terms: tuple[SquaredTotals, ...]
    strata: Codes
    sizes: Floats
    fractions: Floats
    """Those two are of the subsample in each stratum."""

    @staticmethod
    def of(
        step: int, stages: Sequence[Stage], strata: Codes, sizes: Floats, fractions: Floats
    ) -> "SecondPhase":
        pairwise = ((1 - fractions) / np.maximum(sizes - 1, 1))[plain(strata.values)]
        terms, own = [SquaredTotals.of(strata, pairwise, -1)], np.zeros(len(pairwise))
        for stage in stages:
            scale = plain(stage.expand_to_rows(stage.multipliers))
            count = plain(stage.expand_to_rows(stage.sizes))
            numbers = stage.expand_to_rows(np.arange(len(stage.sizes), dtype=np.uint32))
            stratum = Codes(numbers, len(stage.sizes), stage.starts[:0])
            terms.append(SquaredTotals.of(nest([stage.units, strata]), scale * pairwise, 1))
            terms.append(SquaredTotals.of(nest([stratum, strata]), scale * pairwise / count, -1))
            own += scale * (1 - 1 / count)
        terms.append(
            SquaredTotals.of_rows(pairwise * sizes[plain(strata.values)] * np.maximum(1 - own, 0))
        )
        return SecondPhase(step, tuple(terms), strata, sizes, fractions)

    def after(self, stages: Sequence[Stage]) -> "SecondPhase":
        return SecondPhase.of(self.step, stages, self.strata, self.sizes, self.fractions)

    def products(self, score_blocks: list[_core.ScoreBlock], leading: int) -> Products:
        """Of score blocks on the subsample's rows."""
        return reduce(add, (term.products(score_blocks, leading) for term in self.terms))


def omitted_shares(stages: Sequence[Stage], steps: Sequence[WeightingStep]) -> Floats | None:
    """f(1 - p) for each row that the last step kept with chance p; None if that is always zero.

    f is its chance of coming through the stages and the earlier steps. It is also the share of a
    row's own variance that their formula leaves out.
    """
    *earlier, last = (step.selection for step in steps)
    if last is None or not (stages and stages[0].fractions.any()):
        return None
    fractions = np.maximum(
        1 - sum(plain(stage.expand_to_rows(stage.corrections)) for stage in stages), 0.0
    )
    for selection in filter(None, earlier):
        fractions = fractions * selection.chances
    shares = np.where(last.chances > 0, fractions * (1 - last.chances), 0.0)
    return shares if shares.any() else None
