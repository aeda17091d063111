"""Each row's PSU, as declared or as supplied replicates betray it."""

from dataclasses import dataclass

import numpy as np

from surveyfit._data.batches import HoldsLazy, MaybeLazy, first_row, plain
from surveyfit._data.rows import take
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import SuppliedColumns
from surveyfit._design.stages import Stage
from surveyfit._types import Floats, Indices, Integers

CERTAIN = -1
"""The number of every PSU that adds no variance."""

# A replicate moves a row if it changes its weight by half of the row's largest change, within these
# limits. Changes under the first are from rounding or calibration. The second is no usual factor.
_CUTOFF_LIMITS = (1e-3, 0.22)


@dataclass(frozen=True)
class Psus(HoldsLazy, lazy=("weights", "start", "stage", "supplied")):
    stage: Stage | None
    supplied: SuppliedColumns | None
    weights: MaybeLazy[Floats] | None
    start: MaybeLazy[int]
    """The number of a batch's first row."""

    @staticmethod
    def of(design: BaseDesign) -> "Psus":
        start = first_row(design._rows)
        if design._stages:
            return Psus(design._stages[0], None, None, start)
        replicates = design._require_replicates()
        assert isinstance(replicates.base, SuppliedColumns)
        if replicates.method == "SDR":
            # Successive differences vary from one household to the next, and so show no PSUs.
            return Psus(None, None, None, start)
        return Psus(None, replicates.base, replicates.weights, start)

    def of_rows(self, rows: Indices) -> Integers:
        """A number for each row's PSU, which is the same in every batch."""
        if self.supplied is not None:
            return self._from_patterns(self.supplied, rows)
        if (stage := self.stage) is None:
            return rows.astype(np.int64) + plain(self.start)
        if stage.row_strata is None:
            psus = plain(stage.units.values)[rows].astype(np.int64)
            if stage.corrections.all():
                return psus
            strata = np.searchsorted(stage.starts, psus, "right") - 1
        else:
            psus = rows.astype(np.int64) + plain(self.start)
            strata = plain(stage.row_strata.values)[rows].astype(np.intp)
        return np.where(stage.corrections[strata] > 0, psus, CERTAIN)

    def _from_patterns(self, supplied: SuppliedColumns, rows: Indices) -> Integers:
        """Rows that the same replicates raise and lower are taken as one PSU."""
        assert self.weights is not None
        factors = np.array([take(column, rows) for column in supplied.columns])
        changes = factors / (1 if supplied.factors else take(self.weights, rows)) - 1
        cutoffs = np.clip(np.abs(changes).max(axis=0, initial=0) / 2, *_CUTOFF_LIMITS)
        signs = np.where(np.abs(changes) > cutoffs, np.sign(changes), 0).astype(np.int64)
        keys = np.random.default_rng(0).integers(1 << 48, size=len(signs))
        return np.where(signs.any(axis=0), keys @ (signs + 1), CERTAIN)
