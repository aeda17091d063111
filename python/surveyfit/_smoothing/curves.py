"""The result of a smoother: estimates at points, with pointwise or simultaneous bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.variance import Replicated
from surveyfit._display.charts import draw_curves
from surveyfit._engine.group_estimates import (
    GroupEstimates,
    for_each_estimate,
    stack,
    with_null_groups,
)
from surveyfit._errors import Notes
from surveyfit._results.distributions import t_multiplier, t_p_value
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_DRAWS = 20_000
# From here up, t is within 5% of the normal, and a point keeps the design's degrees of freedom.
_MANY_DF = 30
# With fewer, a simultaneous band would be hundreds of standard errors wide.
_FEWEST_DF = 2
_BANDWIDTHS_SHOWN = 12
# A direction of the correlations with less variance than this cannot move the largest t.
_NEGLIGIBLE = 1e-8

Bandwidth = float | tuple[float, float]


@dataclass(frozen=True)
class Curve:
    block: GroupEstimates
    bandwidth: Bandwidth | None = None
    effective_rows: Floats | None = None
    """Behind each point. Where they are few, they limit its degrees of freedom."""


def position_label(name: str, points: Floats) -> pl.Series:
    clashes = name in (*ESTIMATE_COLUMNS, "quantile")
    return pl.Series(f"{name}_at" if clashes else name, points)


class Curves(Estimates):
    """A curve for each group, with a row for each point.

    `smooth`, `density`, `quantile_smooth` and `plug_in_smooth` return one. Do not construct it.
    """

    _TOO_SPARSE = (
        "There are too few distinct values near {}, so the curve is null there. Smooth more, or "
        "transform a skewed predictor."
    )

    def __init__(
        self,
        sample: AnalysisRows,
        curves: dict[int, Curve | None],
        title: str,
        outcome: str,
        notes: Notes,
        band_seed: int | None = None,
        probabilities: bool = False,
    ) -> None:
        """With a `band_seed`, bands are simultaneous."""
        self._sample, self._curves = sample, curves
        self._outcome, self._band_seed = outcome, band_seed
        self._blocks = with_null_groups({g: c.block if c else None for g, c in curves.items()})
        estimation = stack(sample.groups, self._blocks)
        counted = (curve and curve.effective_rows for curve in curves.values())
        rows = for_each_estimate(
            self._blocks.values(), (np.inf if n is None else n for n in counted)
        )
        assert estimation.df is not None
        own = np.where(rows < _MANY_DF, np.maximum(np.floor(rows) - 1, _FEWEST_DF), np.inf)
        estimation = replace(
            estimation, df=np.minimum(estimation.df, own), probabilities=probabilities
        )
        facts = sample.facts()
        if isinstance(estimation.uncertainty, Replicated) and sample.replicates is None:
            facts["Standard errors"] = estimation.uncertainty.replicates.describe()
        widths = [curve.bandwidth for curve in curves.values() if curve and curve.bandwidth]
        if widths:
            shown = dict.fromkeys(
                " by ".join(f"{h:.4g}" for h in np.ravel(each)) for each in widths
            )
            more = ", ..." if len(shown) > _BANDWIDTHS_SHOWN else ""
            facts["Bandwidth"] = ", ".join(list(shown)[:_BANDWIDTHS_SHOWN]) + more
        facts["Band"] = "pointwise" if band_seed is None else "simultaneous along each curve"
        super().__init__(estimation, title, facts, notes)

    @property
    def bandwidth(self) -> Bandwidth | dict[Any, Bandwidth] | None:
        """The bandwidth used. If groups chose their own, a mapping from each group to its own."""
        widths = {group: c.bandwidth for group, c in self._curves.items() if c and c.bandwidth}
        if len(set(widths.values())) <= 1:
            return next(iter(widths.values()), None)
        keys = pl.DataFrame(self._sample.groups.keys(np.array(list(widths)))).rows()
        return {k[0] if len(k) == 1 else k: h for k, h in zip(keys, widths.values(), strict=True)}

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each curve with its band, and return the Axes."""
        return super().plot(ax=ax, confidence=confidence)

    def _as_pooled(self) -> "Curves":
        return self._with(_band_seed=None)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        *lines, x = self._keys.columns
        band = f"{confidence:.0%} {'pointwise' if self._band_seed is None else 'simultaneous'}"
        return draw_curves(table, lines, x, self._outcome, band, ax)

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        if self._band_seed is None:
            return super()._limits(confidence)
        multipliers, start = np.full(len(self._df), np.nan), 0
        for block in self._blocks.values():
            own = slice(start, start := start + len(block.estimates))
            usable = np.flatnonzero(self._errors[own] > 0)
            if len(usable) and (df := self._df[own].max()) > 0:
                covariance = block.uncertainty.covariance()[np.ix_(usable, usable)]
                largest = np.array(_largest_t(covariance, df, confidence, self._band_seed))
                # Every point gets the same chance of a miss, on its own degrees of freedom.
                miss = float(t_p_value(largest, np.array(df)))
                multipliers[own] = t_multiplier(self._df[own], 1 - miss)
        return self._around(self._estimates, self._errors, multipliers * self._errors)

    def _report_gaps(self, notes: Notes) -> None:
        failed: Sequence[Any] = [
            [self._curves[g] is None] * len(b.estimates) for g, b in self._blocks.items()
        ]
        self._report(notes, np.isnan(self._estimates) & ~np.concatenate(failed), self._TOO_SPARSE)
        super()._report_gaps(notes)


def _largest_t(covariance: Floats, df: float, confidence: float, seed: int) -> float:
    """A quantile of the largest |t| along a curve, simulated from the multivariate t."""
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = values > _NEGLIGIBLE
    random = np.random.default_rng(seed)
    roots = vectors[:, kept] * np.sqrt(values[kept])
    largest = np.abs(random.standard_normal((_BAND_DRAWS, kept.sum())) @ roots.T).max(axis=1)
    scales = np.sqrt(random.chisquare(df, _BAND_DRAWS) / df) if np.isfinite(df) else 1.0
    return float(np.quantile(largest / scales, confidence))
