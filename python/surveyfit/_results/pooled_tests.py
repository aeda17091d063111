"""Tests over imputations: D1 from estimates and their covariances, and D2 from tests alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from surveyfit._display.summaries import Heading
from surveyfit._errors import SurveyError
from surveyfit._results.distributions import f_p_value, special
from surveyfit._results.tests import TestResult, Tests, wald_test
from surveyfit._types import Floats


@dataclass(frozen=True)
class Joint:
    """Estimates that are all zero under the null, in one imputation."""

    estimates: Floats
    covariance: Floats
    df: float
    has_few_psus: bool = False


class TestsJointly(ABC):
    """A result whose `.test` can use the estimates of several imputations."""

    @abstractmethod
    def _joint_over(self, parts: Sequence[Any], *arguments: Any, **options: Any) -> Tests:
        """`parts` are of its own kind, and start with itself. The rest is as for its `.test`."""


def joint_test(given: Sequence[Joint | None], method: str) -> TestResult:
    """The Wald test; of several imputations, Li, Raghunathan and Rubin's (1991) D1."""
    parts = [each for each in given if each is not None]
    if len(parts) < len(given):
        return TestResult.unknown("Some imputation has no fit")
    estimates, count = np.array([each.estimates for each in parts]), len(parts)
    within, df = np.mean([each.covariance for each in parts], axis=0), min(p.df for p in parts)
    # The adjusted form allows for the noise in a covariance that has few degrees of freedom.
    outcome = wald_test(estimates.mean(axis=0), within, df, method == "adjusted_wald")
    if count > 1 and not np.isnan(outcome.p_value):
        size, errors = estimates.shape[1], np.sqrt(np.diag(within))
        between = np.atleast_2d(np.cov(estimates / errors, rowvar=False))
        ratios = np.linalg.solve(within / np.outer(errors, errors), between)
        increase = float((1 + 1 / count) * np.trace(ratios) / size)
        left = _d1_df(increase, size, count, outcome.denominator_df)
        pooled = TestResult.f(outcome.statistic / (1 + increase), size, left)
        outcome = replace(pooled, caution=outcome.caution)
    few = any(each.has_few_psus for each in parts)
    return outcome.with_few_psus("a tested estimate") if few else outcome


def _d1_df(increase: float, size: int, count: int, complete: float) -> float:
    """Reiter's (2007). `increase` is the mean relative increase in variance from imputing."""
    t = size * (count - 1)
    observed = complete if np.isinf(complete) else complete * (complete + 1) / (complete + 3)
    if t > 4:
        a = increase * t / (t - 2)
        if np.isinf(complete):
            return 4 + (t - 4) * (1 + 1 / a) ** 2 if a else np.inf
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if c2 > 0:
            terms = (
                c1 / ((1 + a) ** 2 * c2)
                + 8 * c1 / ((1 + a) * c2**2)
                + 4 / ((1 + a) * c2)
                + 4 / (c1 * c2)
                + 16 * c1 / c2**3
                + 8 / c2**2
            )
            return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    # Reiter matches a variance, which an F on four degrees of freedom or fewer lacks. There, Li's
    # formula for small t joins the observed data's degrees of freedom as Barnard and Rubin's does.
    share = increase / (1 + increase)
    return _reciprocal(share**2 / (t * (1 + 1 / size) / 2) + (1 + increase) / observed)


def _reciprocal(value: float) -> float:
    return 1 / value if value else np.inf


def pool_tests(tests: Sequence[Tests]) -> Tests:
    """Li, Meng, Raghunathan and Rubin's (1991) D2, row by row."""
    first = tests[0]
    for position, each in enumerate(tests[1:], 2):
        rows, first_rows = (pl.DataFrame(one._keys).rows() for one in (each, first))
        if rows != first_rows or _method(each) != _method(first):
            raise SurveyError(
                f"Test {position} is {each._heading.title!r}, and differs in its method or rows "
                f"from the first, {first._heading.title!r}. Pool only the same test of each "
                "imputation."
            )
    outcomes = [_d2(row) for row in zip(*(each._outcomes for each in tests), strict=True)]
    return tests_over(len(tests), "D2", outcomes, first._keys, first._heading)


def tests_over(
    count: int, rule: str, outcomes: list[TestResult], keys: list[pl.Series], heading: Heading
) -> Tests:
    """`heading` is that of one imputation's test, and there may be no others."""
    facts = {name: fact for name, fact in heading.facts.items() if name in ("Design", "Rows")}
    if count == 1:
        return Tests(outcomes, keys, heading.title, facts)
    facts["Imputations"] = f"{count}, combined by {rule}"
    return Tests(outcomes, keys, f"Pooled: {heading.title}", facts)


def _method(test: Tests) -> str:
    """The start of its title. The rest names variables, which may differ between imputations."""
    return test._heading.title.partition(" of ")[0]


def _d2(parts: Sequence[TestResult]) -> TestResult:
    if any(np.isnan(each.p_value) for each in parts):
        return TestResult.unknown("Some imputation has no test")
    count, df = len(parts), float(np.mean([each.df for each in parts]))
    # A Rao-Scott test's degrees of freedom are estimated, so they differ between imputations.
    statistics = np.array([_as_f(each) for each in parts])
    increase = float((1 + 1 / count) * np.var(np.sqrt(df * statistics), ddof=1))
    statistic = (statistics.mean() - (count + 1) / (count - 1) * increase) / (1 + increase)
    imputed = df ** (3 / count) * (increase / (1 + increase)) ** 2 / (count - 1)
    # D2 is for chi-squared tests. With the design's own, agreeing imputations give their own test.
    left = _reciprocal(imputed + 1 / min(each.denominator_df for each in parts))
    caution = next((each.caution for each in parts if each.caution), None)
    return replace(TestResult.f(max(float(statistic), 0.0), df, left), caution=caution)


def _as_f(test: TestResult) -> float:
    """The F with its p-value. Likelihood-ratio, Fay's and Bonferroni's tests have another."""
    df, left = test.df, test.denominator_df
    if test.p_value == f_p_value(test.statistic, df, left):
        return test.statistic
    p_value = max(test.p_value, np.finfo(float).tiny)
    if np.isinf(left):
        return float(special().chdtri(df, p_value) / df)
    share = special().betaincinv(left / 2, df / 2, p_value)
    return float(left * (1 - share) / (df * share))
