"""Foster, Greer and Thorbecke's poverty indices, below a fixed or a relative line."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import number, positive
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Replicated, Uncertainty, side_by_side
from surveyfit._engine.group_estimates import uncertainty_of_totals
from surveyfit._engine.statistics.estimate import estimate, tabulate
from surveyfit._engine.statistics.shares import Shares
from surveyfit._engine.statistics.steps import Steps, Sweep
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.sums import Sums, find_sums, plan_totals
from surveyfit._engine.statistics.totals import Ratio, divide
from surveyfit._errors import Notes, SurveyError
from surveyfit._memory import require_room
from surveyfit._types import Column, Flags, Floats

_MEDIAN = Sweep("quantiles", np.array([0.5]))
_QUARTILES = Sweep("quantiles", np.array([0.25, 0.75]))
_JACKKNIVES = ("jackknife", "JK1", "JK2", "JKN")
_NAMES = {0.0: "Poverty rate", 1.0: "Poverty gap"}


def poverty(
    design: BaseDesign,
    y: Column,
    *,
    line: float | None = None,
    relative: float | None = None,
    alpha: float = 0.0,
    bandwidth: float | None = None,
    by: By = None,
    overall: bool = False,
) -> Summary:
    """Estimate the mean of ((z - y)/z)^alpha below the line z, counting 0 for those on or above it.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column, such as equivalised income.
        line: A fixed line. For one that differs by household, divide y by it and give 1.
        relative: Or the line as a share of the domain's median, such as 0.6. All groups share it,
            and the standard errors count its own error.
        alpha: 0 gives the poverty rate, 1 the poverty gap, and 2 its severity.
        bandwidth: For the densities that linearise a relative line. By default Silverman's.
        by: Columns whose combinations are the groups.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> at_risk = sf.poverty(design, "income", relative=0.6, by="region")
    """
    alpha = number("alpha", alpha, "0, or 1 or more", lambda a: a == 0 or 1 <= a < math.inf)
    if (line is None) == (relative is None):
        raise SurveyError(
            "Give either line=, an amount, or relative=, a share of the median such as 0.6."
        )
    if relative is None:
        if bandwidth is not None:
            raise SurveyError(f"bandwidth={bandwidth!r} applies only to relative=. Leave it out.")
        line, sample = positive("line", line), AnalysisRows.of(design)
        column, below = sample.numbers(y, "the variable"), f"{line:,.10g}"
        found = estimate(sample, _mean_gap(column, line, alpha), by=by, overall=overall)
    else:
        relative = positive("relative", relative)
        bandwidth = None if bandwidth is None else positive("bandwidth", bandwidth)
        sample = LoadedRows.of(design)
        column, below = sample.numbers(y, "the variable"), f"{100 * relative:g}% of the median"
        steps = Steps.of(sample.complete([column]), column)
        found = _RelativeLine(steps, relative, alpha, bandwidth).tabulation(by, overall)
    name = _NAMES.get(alpha, f"Poverty index (alpha={alpha:g})")
    found = replace(found, estimation=replace(found.estimation, probabilities=True))
    result = Poverty(found, f"{name} of {column.name} below {below}", alpha)
    return result._with(_kind=f"{name} below {below}")


def _gaps(y: pl.Series, line: float, power: float) -> pl.Series:
    """A missing or infinite value stays so, to be left out or refused."""
    values = y.cast(pl.Float64)
    gaps = ((line - values) / line).clip(0).pow(power) if power else values < line
    return gaps.cast(pl.Float64).zip_with(values.is_finite(), values)


def _mean_gap(y: MaybeLazy[pl.Series], line: float, power: float) -> Ratio:
    return Ratio(y.name, [Measure("value", map_batches(_gaps, y, line, power))])


@dataclass(frozen=True)
class _RelativeLine:
    steps: Steps
    """Of all the domain's rows with y, in no groups."""
    relative: float
    alpha: float
    bandwidth: float | None

    @cached_property
    def median(self) -> float:
        return float(self.steps.read(_MEDIAN).item())

    @property
    def line(self) -> float:
        return self.relative * self.median

    def tabulation(self, by: By, overall: bool) -> Tabulation:
        """That of the same line held fixed, with the uncertainty of one that moves."""
        sample, y = self.steps.sample, self.steps.column
        if not self.median > 0:
            raise SurveyError(
                f"The median of {y.name!r} is {self.median:g}, and a relative line needs it "
                "positive. Narrow the domain, or give line=."
            )
        sums = find_sums(sample, [_mean_gap(y, self.line, self.alpha)], by, overall)
        found, replicates = tabulate(sums), sample.replicates
        facts = found.facts | {"Poverty line": f"{self.line:,.10g}"}
        if replicates is None or replicates.method in _JACKKNIVES:
            width = self.bandwidth or _silverman(self.steps)
            uncertainty = self._linearised(sums, found, width)
            facts["Bandwidth"] = f"{width:.4g}"
        else:
            uncertainty = self._replicated(sums, found, replicates)
        estimation = replace(found.estimation, uncertainty=uncertainty)
        return replace(found, estimation=estimation, facts=facts)

    def _replicated(
        self, sums: list[Sums], found: Tabulation, replicates: Replicates
    ) -> Replicated:
        lines = self.relative * self.steps.read_in(replicates, _MEDIAN).ravel()
        sweep, by_grouping = Sweep("poverty", lines=lines, alpha=self.alpha), []
        for each in sums:
            is_whole = not each.sample.groups.columns
            steps = self.steps if is_whole else Steps.of(each.sample.loaded, self.steps.column)
            by_grouping.append(steps.read_in(replicates, sweep)[..., 0])
        by_replicate = np.hstack(by_grouping)[:, found.order]
        return Replicated(replicates, found.estimation.estimates, by_replicate)

    def _linearised(self, sums: list[Sums], found: Tabulation, width: float) -> Uncertainty:
        """Each group's own influence values, plus its slope by the line times the line's.

        A jackknife of a median is inconsistent, so it too gives the variance of their total.
        """
        sample, y = self.steps.sample, self.steps.column.cast(pl.Float64)
        density = Measure("value", _normal_density(y - self.median, width))
        scale = self.relative / plan_totals(sample, [density]).result().item()
        of_line = [Measure("value", scale * (0.5 - (y <= self.median).cast(pl.Float64)))]
        score_blocks = side_by_side(
            [
                *(scores for each in sums for scores, _ in each.scores()),
                _core.group_scores(None, of_line, None, sample.rows, sample.weights),
            ]
        )
        by_line = [Measure("value", self._slopes(y, width))]
        slopes = [divide(each.plan_sum(by_line).result(), each.totals[:, -1:]) for each in sums]
        count, estimates = score_blocks[-1].end, found.estimation.estimates
        require_room([count, count, 4], "The groups' covariance", "Use fewer groups.")
        jacobian = np.eye(count)[found.order]
        jacobian[:, -1] = np.nan_to_num(found.arrange(slopes))
        totals = uncertainty_of_totals((score_blocks, jacobian), sample.domain, sample.replicates)
        if not isinstance(totals, Replicated):
            return totals
        moves = totals.by_replicate - totals.estimates
        return Replicated(totals.replicates, estimates, estimates + moves)

    def _slopes(self, y: pl.Series, width: float) -> pl.Series:
        """Of each row's term by the line. The rate's is a jump, and so is smoothed."""
        if self.alpha == 0:
            return _normal_density(y - self.line, width)
        return self.alpha * _gaps(y, self.line, self.alpha - 1) * (y / self.line) / self.line


def _normal_density(distances: pl.Series, width: float) -> pl.Series:
    return (-0.5 * (distances / width) ** 2).exp() / (width * math.sqrt(2 * math.pi))


def _silverman(steps: Steps) -> float:
    sample, y = steps.sample, steps.column
    measures = [ONE, Measure("value", y), Measure("value", sample.weights)]
    [[size, total, squared_weights]] = plan_totals(sample, measures).result()
    squares = Measure("squared_deviation", y, np.array([total / size]))
    variance = plan_totals(sample, [squares]).result().item() / size
    [[lower, upper]] = steps.read(_QUARTILES)
    if len(steps.values) == 1 or not variance > 0:
        raise SurveyError(
            f"{y.name!r} does not vary in these rows, so it has no density. Give line=."
        )
    spread = min(math.sqrt(variance), (upper - lower) / 1.34 or math.inf)
    return float(0.9 * spread * (size**2 / squared_weights) ** -0.2)


class Poverty(Summary):
    """Poverty indices. Near 0 or 1 their limits are those of the mean of a 0/1 variable."""

    def __init__(self, tabulation: Tabulation, title: str, alpha: float) -> None:
        self._alpha, p = alpha, tabulation.estimation.estimates
        super().__init__(tabulation, title, p * (1 - p) if alpha == 0 else None)

    def _is_extreme(self, estimates: Floats) -> Flags:
        is_sampled = not AnalysisRows.of(self._estimation.domains.design).is_census
        return np.isin(estimates, (0, 1) if self._alpha == 0 else 0) & is_sampled

    def _lacks_events(self) -> Flags:
        return self._is_extreme(self._estimates)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        exact = Shares(estimates, errors, df, self._sizes).limits("wald", confidence)
        usual = super()._interval(estimates, errors, df, confidence)
        low, high = np.where(self._is_extreme(estimates) & ~np.isnan(errors), exact, usual)
        return low, high

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._lacks_events(),
            "No row is poor, or every row is, for {}, so its standard error is unreliable. It has "
            "a one-sided Korn-Graubard interval, from the group's own number of rows.",
        )
