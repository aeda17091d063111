"""Quantiles, with intervals found by inverting the distribution function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import one_of
from surveyfit._data.batches import plain
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import Measure
from surveyfit._data.overall import Groupings
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.variance import standard_errors
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.sums import NUMBERS_PER_ESTIMATE, Sums, with_known
from surveyfit._engine.statistics.totals import Ratio, divide
from surveyfit._engine.statistics.variables import (
    Variables,
    read_numbers,
    read_quantiles,
    variable_labels,
)
from surveyfit._errors import Notes, listing
from surveyfit._memory import require_room
from surveyfit._results.combining import rescaled
from surveyfit._results.distributions import t_multiplier
from surveyfit._types import Flags, Floats, Integers

Rule = Literal["lower", "midpoint", "linear"]
QuantileInterval = Literal["woodruff", "observed_share"]


def quantile(
    design: BaseDesign,
    y: Variables,
    quantiles: float | Sequence[float],
    *,
    by: By = None,
    rule: Rule = "lower",
    interval: QuantileInterval = "woodruff",
    overall: bool = False,
) -> "Quantiles":
    """Estimate quantiles.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column, or a list of them.
        quantiles: From 0 to 1.
        by: Columns whose combinations are the groups.
        rule: "lower" is the smallest value whose weighted distribution function reaches the
            quantile. "midpoint" goes halfway to the next value when it does so exactly. "linear"
            interpolates the function between distinct values, as SAS does.
        interval: "woodruff" inverts an interval for the share around the quantile asked for.
            "observed_share" centres it on the share at or below the estimate, as R does, and
            undercovers on heaped data.
        overall: As for `total`.
    """
    one_of("rule", rule, get_args(Rule))
    one_of("interval", interval, get_args(QuantileInterval))
    wanted = read_quantiles(quantiles)
    sample = LoadedRows.of(design)
    columns, groups = read_numbers(sample, y), Groups.of(sample.data, by)
    count = groups.count * len(wanted) * len(columns)
    require_room([count, NUMBERS_PER_ESTIMATE], f"A table of {count:,} quantiles")
    samples = [with_known(replace(sample, groups=groups), [Measure("value", c)]) for c in columns]
    distributions, asked, shares = [], [], []
    for grouping in Groupings.of(groups, overall).each:
        for column, own in zip(columns, samples, strict=True):
            distributions.append(
                _core.distributions(column, sample.weights, plain(own.rows), grouping.codes)
            )
            asked.append(np.tile(wanted, (grouping.count, 1)))
            estimates = _core.invert_distributions(distributions[-1], asked[-1], rule)
            below = [Measure("at_most", column, limits.copy()) for limits in estimates.T]
            shares.append(
                Sums.plan(replace(own, groups=grouping), Ratio(column.name, below)).result()
            )

    names = [column.name for column in columns]
    keys = variable_labels(y, columns, len(wanted))
    keys.append(pl.Series("quantile", np.tile(wanted, len(columns))))
    tabulation = tabulate(shares, keys)
    inverse = _Inverse(
        distributions, [len(each) for each in asked], len(wanted), tabulation.order, rule
    )
    return Quantiles(tabulation, inverse, tabulation.arrange(asked), interval, listing(names))


@dataclass(frozen=True)
class _Inverse:
    distributions: "list[_core.Distributions]"
    groups: list[int]
    """How many each has."""
    quantiles: int
    order: Integers
    rule: Rule

    def __call__(self, shares: Floats) -> Floats:
        """The value at which each row's distribution function reaches its share."""
        grids = np.full((sum(self.groups), self.quantiles), np.nan)
        grids.ravel()[self.order] = shares
        pairs = zip(self.distributions, np.split(grids, np.cumsum(self.groups)[:-1]), strict=True)
        values = np.vstack([_core.invert_distributions(*pair, self.rule) for pair in pairs])
        return values.take(self.order)


class Quantiles(Summary):
    """Quantiles. A standard error is the 95% interval's width over 2t."""

    _NO_VARIANCE = (
        "The interval for {} has no degrees of freedom, reaches beyond the shares 0 to 1, or rests "
        "on the largest value, so limits and the standard error are null. "
        "Use a larger group or a less extreme quantile."
    )

    def __init__(
        self,
        shares: Tabulation,
        inverse: _Inverse,
        asked: Floats,
        interval: QuantileInterval,
        names: str,
    ) -> None:
        found = shares.estimation
        self._method, self._subject = interval, f"Quantiles of {names} ({inverse.rule} rule"
        self._inverse, self._of_shares = inverse, found.uncertainty
        self._centres = asked if interval == "woodruff" else found.estimates
        self._df = found.domains.degrees_of_freedom()
        self._share_errors = standard_errors(found.uncertainty.variances(), found.domains.design)
        # The share at or below the largest value is 1 in any sample, so its error says nothing.
        at_maximum = found.estimates >= 1
        assert found.unmeasured is not None
        self._share_errors[found.unmeasured | (asked == 0) | at_maximum] = np.nan
        low, high = self._limits(0.95)
        errors = (high - low) / (2 * t_multiplier(self._df, 0.95))
        slopes = np.where(errors == 0, 0.0, divide(errors, self._share_errors))
        uncertainty = rescaled(found.uncertainty, slopes, errors**2)
        unmeasured = found.unmeasured | found.domains.unmoved(self._share_errors <= ROUNDING)
        self._share_errors[unmeasured] = np.nan
        estimation = replace(
            found, estimates=inverse(asked), uncertainty=uncertainty, unmeasured=unmeasured
        )
        super().__init__(
            replace(shares, estimation=estimation), f"{self._subject}, {interval} intervals)"
        )

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        margin = t_multiplier(self._df, confidence) * self._share_errors
        return self._inverse(self._centres - margin), self._inverse(self._centres + margin)

    def _heaped(self) -> Flags:
        """Where one value near the quantile holds more than 1.5 standard errors of the share.

        The estimate then moves in steps that are wider than its error. Interpolation has none.
        """
        if self._inverse.rule == "linear":
            return np.zeros(len(self._df), bool)
        inverse, steps = replace(self._inverse, rule="lower"), np.arange(-2, 2.5, 0.5)
        values = np.array([inverse(self._centres + k * self._share_errors) for k in steps])
        return np.asarray((values[3:] == values[:-3]).any(axis=0) & (self._share_errors > 0))

    def _report_contrast(self, notes: Notes, involved: Flags) -> None:
        self._report(
            notes,
            involved & self._heaped(),
            "The values are heaped around {}, and on ties an interval's width is no standard "
            "error. So the contrast's interval and test are unreliable. Compare the shares at or "
            "below a fixed value instead, or use rule='linear'.",
        )

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"Rule": self._inverse.rule, "Interval": self._method}

    def _as_pooled(self) -> "Quantiles":
        return self._with(_heading=replace(self._heading, title=f"{self._subject})"))

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            (self._errors == 0) & (self._share_errors > 0),
            "The values are so heaped around {} that the interval is a single value, and the "
            "standard error of zero says nothing. Estimate the share at or below that value.",
        )
        if self._method == "observed_share":
            self._report(
                notes,
                self._heaped(),
                "The values are heaped around {}, where this interval covers too seldom. "
                "Use interval='woodruff'.",
            )
        if replicated := self._of_shares.replicated():
            replicated.report_undefined(self._row_names, notes)
