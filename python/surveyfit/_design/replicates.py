"""Replicate weights as the kernels take them, and the variance they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, Scores, plain
from surveyfit._data.coding import Codes
from surveyfit._data.plans import Plan, summing
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._memory import require_room
from surveyfit._types import Flags, Floats, Indices

Center = Literal["estimate", "mean"]
CENTERS = get_args(Center)

# A control total is the same in every replicate, up to this share of it.
_ROUNDING = 1e-11
# The linear ratio adds one, which would round away the last digits of factors all below this.
_SMALL_FACTOR = 0.1
# It stands for a factor of zero, which has no logarithm.
_LEAST_FACTOR = 1e-300


@dataclass(frozen=True)
class SuppliedColumns(HoldsLazy, lazy=("columns",)):
    columns: tuple[MaybeLazy[pl.Series], ...]
    factors: bool


@dataclass(frozen=True)
class Deletions(HoldsLazy, lazy=("units",)):
    """Replicate r deletes unit `deleted[r]` and inflates the rest of `first[r]:end[r]`."""

    units: Codes
    deleted: Indices
    first: Indices
    end: Indices


@dataclass(frozen=True)
class UnitCounts(HoldsLazy, lazy=("units",)):
    """A unit's factor in replicate r is `low + step * counts[:, r]`."""

    units: Codes
    low: Floats
    step: Floats
    counts: NDArray[np.uint8]


@dataclass(frozen=True)
class Ratio:
    """New weight over old, as a function of a linear predictor."""

    kind: str
    low: float = -np.inf
    high: float = np.inf

    @property
    def at_zero(self) -> float:
        """For the kinds that a design's own steps use."""
        return self.low + 1 if self.kind == "floored" else 1.0


@dataclass(frozen=True)
class Adjustment(HoldsLazy, lazy=("matrix",)):
    matrix: KernelMatrix
    ratio: Ratio
    coefficients: Floats
    """A row for each replicate; NaN where it could not be adjusted."""
    is_sampling: bool = False
    """Whether it stands for another sample, and not for an answer to one."""

    def scaled(self, column: Floats) -> "Adjustment":
        """With each row's predictor multiplied by its value in the column."""
        terms, basis = self.matrix.terms, self.matrix.basis
        coefficients = self.coefficients if basis is None else self.coefficients @ basis.transform.T
        return replace(self, matrix=KernelMatrix(terms.times(column)), coefficients=coefficients)


@dataclass(frozen=True)
class Replicates(HoldsLazy, lazy=("weights", "base", "adjustments", "first_phase")):
    weights: MaybeLazy[Floats]
    """The main weights that factors multiply, before any adjustment."""
    base: SuppliedColumns | Deletions | UnitCounts
    method: str
    scales: Floats
    center: Center
    adjustments: tuple[Adjustment, ...] = ()
    unvaried: int = 0
    """How many of the last replicates start from the main weights. See `later_phases.py`."""
    first_phase: "Replicates | None" = None
    """As they were before a second phase."""

    def unadjusted(self) -> "Replicates":
        return replace(self, adjustments=(), first_phase=None)

    def of_base(self) -> "Replicates":
        """Without adjustments, or the further replicates that they may need."""
        return replace(self.unadjusted(), scales=self.scales[: self.varied], unvaried=0)

    def as_factors(self) -> "Replicates":
        """For estimates that ignore the weights: each row's count in the replicate's sample."""
        weights = plain(self.weights)
        return self.unadjusted().times(1 / np.where(weights > 0, weights, np.inf))

    def failed(self) -> Flags:
        """Those that some step could not adjust."""
        each = [np.isnan(adjustment.coefficients).any(axis=1) for adjustment in self.adjustments]
        return np.logical_or.reduce([np.zeros(self.count, bool), *each])

    @property
    def varied(self) -> int:
        return self.count - self.unvaried

    def then(self, adjustment: Adjustment) -> "Replicates":
        return replace(self, adjustments=(*self.adjustments, adjustment))

    def times(self, factors: Floats) -> "Replicates":
        """With the same factors in every replicate."""
        small = factors.min() >= 0 and factors.max() < _SMALL_FACTOR
        column = np.log(np.maximum(factors, _LEAST_FACTOR)) if small else factors - 1
        matrix = KernelMatrix(KernelTerms.side_by_side([column]))
        ratio = Ratio("raking" if small else "linear")
        return self.then(Adjustment(matrix, ratio, np.ones((self.count, 1))))

    @property
    def count(self) -> int:
        return len(self.scales)

    def totals(self, score_blocks: Sequence[Scores]) -> Floats:
        """The score blocks' totals, with a row for each replicate."""
        return self.plan_totals(score_blocks).result()

    def plan_totals(self, score_blocks: Sequence[Scores]) -> Plan[Floats]:
        # The totals, the estimates made from them, and their deviations.
        lengths = [self.count, max(score_block.end for score_block in score_blocks), 4]
        require_room(lengths, "The replicates' totals")
        return summing(_core.replicate_totals, self, score_blocks, range(self.count))

    def describe(self) -> str:
        scales = self.scales[: self.varied]
        low, high = (scales.min(), scales.max()) if self.varied else (0, 0)
        scale = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        form = " as factors" if isinstance(self.base, SuppliedColumns) and self.base.factors else ""
        centre = "the estimate" if self.center == "estimate" else "their mean"
        more = f", and {self.unvaried:,} for later phases" if self.unvaried else ""
        return (
            f"{self.varied:,} {self.method} replicates{form}, scale {scale}{more}, "
            f"centred on {centre}"
        )

    def deviations(self, estimates: Floats, by_replicate: Floats) -> Floats:
        """Rows whose outer products sum to the covariance.

        A replicate in which an estimate is NaN adds nothing to it, and the others are not rescaled.
        """
        defined = np.isfinite(by_replicate) & (self.scales > 0)[:, None]
        with np.errstate(invalid="ignore"):
            deviations = np.where(defined, by_replicate - estimates, 0.0)
        if self.adjustments:
            largest = np.abs(deviations).max(axis=0, initial=0)
            deviations[:, largest < _ROUNDING * np.abs(estimates)] = 0
        counts = defined.sum(axis=0)
        if self.center == "mean":
            deviations -= np.where(defined, deviations.sum(axis=0) / np.maximum(counts, 1), 0.0)
        deviations *= np.sqrt(self.scales)[:, None]
        too_few = counts < min(2 if self.center == "mean" else 1, np.count_nonzero(self.scales))
        deviations[:, too_few | np.isnan(estimates)] = np.nan
        return deviations
