"""The t test and rank tests."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import number, one_of
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import Categories, Codes, labels
from surveyfit._data.frames import evaluate_described
from surveyfit._data.groups import By, Groups
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.rows import in_all_rows
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate, tabulate
from surveyfit._engine.statistics.steps import Steps
from surveyfit._engine.statistics.strata import Strata
from surveyfit._engine.statistics.summary import Summary, Tabulation
from surveyfit._engine.statistics.sums import Sums, find_sums
from surveyfit._engine.statistics.totals import Centring, Influence, OfTotals, Ratio, divide
from surveyfit._engine.statistics.variables import MOST_LEVELS
from surveyfit._errors import Notes, SurveyError, counted, listing
from surveyfit._results.comparisons import differences
from surveyfit._results.contrasts import Contrast
from surveyfit._results.distributions import special
from surveyfit._results.estimates import WaldMethod
from surveyfit._results.tests import TestResult, Tests, wald_test
from surveyfit._results.thin import too_few_psus
from surveyfit._types import Column, Floats, Indices, Integers

Score = Literal["wilcoxon", "median", "van_der_waerden"]

_SCORES = {"wilcoxon": "Wilcoxon", "median": "Mood's median", "van_der_waerden": "Van der Waerden"}
# Means of a constant differ by this share, which its error, as small, would make significant.
_ROUNDING = 1e-13


def t_test(
    design: BaseDesign,
    y: Column,
    *,
    group: Column | None = None,
    null: float = 0.0,
    by: By = None,
    overall: bool = False,
) -> Summary:
    """Estimate a mean, or the difference of two, and test it against `null`.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column. For a paired test, give the difference as an expression.
        group: A column with two levels in the domain. The estimate is the second level's mean
            minus the first's.
        null: The value under the null hypothesis. The p-value is two-sided.
        by: Columns whose combinations each get a test.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> difference = sf.t_test(design, "bmi", group="sex")
    """
    null, sample = number("null", null, "a finite number"), AnalysisRows.of(design)
    column = sample.numbers(y, "the variable")
    if group is None:
        subject = f"the mean of {column.name}"
        found = estimate(
            sample, Ratio(column.name, [Measure("value", column)]), by=by, overall=overall
        )
    else:
        factor = _read_group(sample, group)
        sample = sample.complete([column, factor], by)
        present = factor.codes.present(sample.weighted)
        if len(present) != 2:
            raise SurveyError(
                f"{_count_levels(factor, present)}, and a t test compares two. Filter the design "
                "to two, or use rank_test or the wald_test of their means."
            )
        first, second = labels(factor.levels(present))
        subject = f"{column.name} by {factor.series.name}: {second} minus {first}"
        sides = Codes(
            map_batches(_has_code, factor.codes.values, present[1]), 2, np.empty(0, np.uint32)
        )
        found = _differences(find_sums(sample, [_Difference(column, sides)], None, overall))
    return TTests(found, f"t test of {subject}", null)


def _read_group(sample: AnalysisRows, group: Column) -> Categories:
    return Categories.of_each([evaluate_described(sample.data, group, "group")])[0]


def _count_levels(factor: Categories, present: Integers) -> str:
    count = counted(len(present), "level")
    shown = listing(labels(factor.levels(present[:5]))) + (", ..." if len(present) > 5 else "")
    return f"group={factor.series.name!r} has {count} in these rows ({shown})"


def _has_code(codes: Indices, code: int) -> Indices:
    return (codes == code).astype(np.uint32)


class _Difference(OfTotals):
    """The mean on the second side, less that on the first."""

    def __init__(self, y: MaybeLazy[pl.Series], sides: Codes) -> None:
        super().__init__(y.name, [Measure("value", y), ONE])
        self.strata = sides

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        means = divide(totals[..., ::2], totals[..., 1::2])
        difference = np.diff(means)
        return np.where(np.abs(difference) < _ROUNDING * np.abs(means[..., :1]), 0.0, difference)

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        means = np.nan_to_num(divide(totals[:, ::2], totals[:, 1::2]))
        scales = np.nan_to_num(divide(np.array([-1.0, 1.0]), totals[:, 1::2]))
        centring = Centring(ONE, means.ravel(), scales.ravel(), merged=2)
        return Influence([(self.measures[:1], centring, 0)], np.arange(len(totals))[:, None])


def _differences(sums: list[Sums]) -> Tabulation:
    """A difference is no better measured than its thinner side."""
    found, sides = tabulate(sums), list(map(Strata.of, sums))
    estimation = replace(
        found.estimation,
        unmeasured=found.arrange([each.unmeasured.max(axis=1) for each in sides]),
        effective_psus=found.arrange([each.effective_psus.min(axis=1) for each in sides]),
    )
    gap = "One of the two levels has no rows for {}, so the difference is null."
    return replace(found, estimation=estimation, gap=gap)


class TTests(Summary):
    """Means or their differences, each with its t test."""

    _tests_zero = True

    def __init__(self, tabulation: Tabulation, title: str, null: float) -> None:
        self._null, self._kind = null, f"t test against {null:g}"
        facts = tabulation.facts | {"Null": f"{null:g}"}
        super().__init__(replace(tabulation, facts=facts), title)

    def _extra_columns(self) -> list[pl.Series]:
        return [pl.Series("n", self._sizes)]


def rank_test(
    design: BaseDesign,
    y: Column,
    *,
    group: Column,
    score: Score = "wilcoxon",
    method: WaldMethod = "adjusted_wald",
    by: By = None,
) -> Tests:
    """Test that the levels of `group` have the same mean score of their weighted ranks.

    Args:
        design: The sample, or a domain of it.
        y: A numeric column.
        group: A column with two or more levels in the domain.
        score: "wilcoxon" is the rank, and gives Kruskal and Wallis's test for more than two
            levels. "median" is whether it is above one half, and "van_der_waerden" its normal
            quantile.
        method: "adjusted_wald" or "wald", as in a fit's `test`.
        by: Columns whose combinations each get their own ranks and test.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> kruskal_wallis = sf.rank_test(design, "income", group="region")
    """
    one_of("score", score, get_args(Score))
    is_adjusted = one_of("method", method, get_args(WaldMethod)) == "adjusted_wald"
    sample, notes = LoadedRows.of(design), Notes()
    column, factor = sample.numbers(y, "the variable"), _read_group(sample, group)
    sample = sample.complete([column, factor], by)
    test = partial(_test_equal_means, _mean_scores(sample, column, score), factor, is_adjusted)
    if sample.groups.codes is None:
        present, outcomes = [0], [test(sample)]
    else:
        found = sample.each(test, notes)
        present = list(found)
        outcomes = [each or TestResult(np.nan, np.nan, np.nan, np.nan) for each in found.values()]
    is_kruskal = score == "wilcoxon" and any(each.df > 1 for each in outcomes)
    name = "Kruskal-Wallis" if is_kruskal else _SCORES[score]
    form = "adjusted Wald" if is_adjusted else "Wald"
    title = f"{name} test of {column.name} by {factor.series.name} ({form})"
    return Tests(
        outcomes, sample.groups.keys(np.array(present), Tests.COLUMNS), title, sample.facts()
    )


def rank_groups(design: BaseDesign, y: Column, by: By) -> TestResult:
    """The default `rank_test`, between the combinations of any number of columns."""
    sample = LoadedRows.of(design)
    column = sample.numbers(y, "the variable")
    grouped = sample.complete([column], by)
    groups, sample = grouped.groups, grouped.at(grouped.rows)
    assert groups.codes is not None
    factor = Categories(groups.columns[0], groups.codes)
    return _test_equal_means(_mean_scores(sample, column, "wilcoxon"), factor, True, sample)


def _mean_scores(sample: LoadedRows, column: pl.Series, score: Score) -> Ratio:
    scores = _scores(_core.mid_ranks(Steps.of(sample, column), sample.weights), score)
    return Ratio(column.name, [Measure("value", in_all_rows(scores, sample.rows, len(column)))])


def _scores(ranks: Floats, score: Score) -> Floats:
    if score == "van_der_waerden":
        # A row with no main weight, or a negative one, can rank at 0 or 1 or beyond.
        inside = ranks[(ranks > 0) & (ranks < 1)]
        clipped = ranks.clip(inside.min(initial=0.5), inside.max(initial=0.5))
        return np.asarray(special().ndtri(clipped))
    return ranks if score == "wilcoxon" else (ranks > 0.5).astype(float)


def _test_equal_means(
    means: Ratio, factor: Categories, is_adjusted: bool, sample: LoadedRows
) -> TestResult:
    present = factor.codes.present(sample.weighted)
    if not 2 <= len(present) <= MOST_LEVELS:
        raise SurveyError(
            f"{_count_levels(factor, present)}, and a rank test compares 2 to {MOST_LEVELS:,}. "
            "Widen the domain, or choose another column."
        )
    in_levels = replace(sample, groups=Groups([factor.series], factor.codes))
    tabulation = estimate(in_levels, means, whole_covariance=True)
    found, used = tabulation.estimation, tabulation.sizes > 0
    count, df = len(present) - 1, float(sample.domain.degrees_of_freedom().item())
    assert found.unmeasured is not None
    if found.unmeasured[used].any():
        reason = "A level has too few rows or PSUs to measure its sampling error"
        return TestResult.unknown(reason, count, df - (count - 1) * is_adjusted)
    gaps = Contrast.linear(differences(used))
    uncertainty = found.uncertainty.transformed(gaps.function, gaps.jacobian)
    outcome = wald_test(gaps.function(found.estimates), uncertainty.covariance(), df, is_adjusted)
    replicated = uncertainty.replicated()
    if replicated and (lost := np.isnan(replicated.by_replicate).any(axis=1).sum()):
        caution = f"A level is empty in {counted(lost, 'replicate')}, left out of its variance."
        outcome = replace(outcome, caution=outcome.caution or caution)
    is_thin = too_few_psus(found.psus()[used], np.full(count + 1, df)).any()
    return outcome.with_few_psus("some level") if is_thin else outcome
