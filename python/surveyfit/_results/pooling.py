"""Rubin's rules for multiple imputations and plausible values."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, overload, runtime_checkable

import numpy as np
import polars as pl

from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.variance import OnDemand
from surveyfit._display.charts import draw_coefficients
from surveyfit._display.result import nullable
from surveyfit._errors import Notes, SurveyError
from surveyfit._results.comparisons import Adjustment
from surveyfit._results.contrasts import Contrast, Given
from surveyfit._results.estimates import Estimates, WaldMethod
from surveyfit._results.estimation import Estimation
from surveyfit._results.pooled_tests import Joint, TestsJointly, joint_test, pool_tests
from surveyfit._results.tests import TestResult, Tests
from surveyfit._results.thin import too_few_psus
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Without these, the table cannot be read.
_KEPT_FACTS = ("Reference", "Reference levels", "Null", "P-values", "Standardised")


@overload
def pool(results: Iterable[Estimates]) -> "Pooled": ...
@overload
def pool(results: Iterable[Tests]) -> Tests: ...
def pool(results: Iterable[Estimates] | Iterable[Tests]) -> "Pooled | Tests":
    """Combine one analysis of several imputations, with Barnard and Rubin's degrees of freedom.

    The table gains `fmi`, the fraction of information that is missing. Tests combine by D2.

    Example:
        >>> data = pl.DataFrame({"PV1": [480, 510, 530, 455], "PV2": [495, 500, 545, 450]})
        >>> pooled = sf.pool([sf.mean(sf.Design(data), draw) for draw in data.columns])
    """
    given: list[Any] = list(results) if isinstance(results, Iterable) else [results]
    if len(given) > 1 and all(isinstance(each, Tests) for each in given):
        return pool_tests(given)
    if len(given) < 2 or not all(isinstance(each, Estimates) for each in given):
        raise SurveyError(
            "pool takes a list of two or more results with estimates, or of tests, one for each "
            "imputation."
        )
    for position, each in enumerate(given[1:], 2):
        if (kind := each._stated_kind()) != (first := given[0]._stated_kind()):
            raise SurveyError(
                f"Result {position} is {kind!r} and the first is {first!r}. "
                "Pool only the same analysis of each imputation."
            )
        if not (
            np.array_equal(each._coefficients, given[0]._coefficients)
            and np.array_equal(each._null, given[0]._null)
        ):
            raise SurveyError(
                f"Result {position} is not the same contrast as the first. "
                "Pool the results, and take the contrast of that."
            )
        if (
            each._keys.columns != given[0]._keys.columns
            or each._keys.rows() != given[0]._keys.rows()
        ):
            odd = set(each._row_names()) ^ set(given[0]._row_names())
            example = f", such as {min(odd)}" if odd else ""
            raise SurveyError(
                f"Result {position} does not have the first one's rows{example}. "
                "Give each imputation the same column names, levels and points."
            )
    return Pooled(given)


def _report_unlike_settings(results: list[Estimates], notes: Notes) -> None:
    def settings(result: Estimates) -> dict[str, str]:
        height = AnalysisRows.of(result._estimation.domains.design).data.height
        return result._settings() | {"Rows of data": f"{height:,}"}

    first = settings(results[0])
    for position, other in enumerate(map(settings, results[1:]), 2):
        for name in first | other:
            if first.get(name) != other.get(name):
                notes.warn(
                    f"Result {position} and the first differ in {name.lower()}: "
                    f"{other.get(name, 'the default')}, against {first.get(name, 'the default')}. "
                    "Rubin's rules hold only for the same analysis of each imputation."
                )
                return


def _total_covariance(results: list[Estimates]) -> Floats:
    between = np.atleast_2d(np.cov([each._estimates for each in results], rowvar=False))
    return np.mean([each.vcov for each in results], axis=0) + (1 + 1 / len(results)) * between


@runtime_checkable
class _DrawsRatios(Protocol):
    def _draw_ratios(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes": ...


class Pooled(Estimates):
    """Estimates over imputations. They keep their parts' kind of interval."""

    _NO_ESTIMATE = "Some imputation has no estimate for {}, so the pooled one is null."
    _NO_VARIANCE = "Some imputation has no standard error for {}, so the pooled one is null."
    _FURTHER_COLUMNS = ("fmi",)
    # Whatever its parts are, since they may be means of logarithms.
    _logarithmic = True

    def __init__(self, results: list[Estimates]) -> None:
        first, count = results[0]._as_pooled(), len(results)
        self._results, self._first, self._tests_zero = results, first, first._tests_zero
        self._kind = f"Pooled {first._stated_kind()}"
        self._inherited_settings = first._settings()
        self._null, self._adjustment = first._null, first._adjustment
        estimates = np.array([each._estimates for each in results])
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = np.mean([each._errors**2 for each in results], axis=0) + between
        share = between / np.where(total == 0, np.inf, total)
        complete = np.min([each._df for each in results], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = np.where(
                np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete * (1 - share)
            )
            df = 1 / (share**2 / (count - 1) + 1 / observed)
        self._missing = share + (1 - share) * 2 / (df + 3)
        uncertainty, notes = OnDemand(total, partial(_total_covariance, results)), Notes()
        estimation = Estimation(
            first._keys.get_columns(),
            estimates.mean(axis=0),
            uncertainty,
            first._estimation.domains,
            df,
            effective_psus=np.fmin.reduce([each._psus for each in results]),
            constant=first._estimation.constant,
            by=first._estimation.by,
        )
        _report_unlike_settings(results, notes)
        kept = {name: fact for name, fact in first._heading.facts.items() if name in _KEPT_FACTS}
        facts = first._heading.sample_facts() | kept | {"Imputations": str(count)}
        super().__init__(estimation, f"Pooled: {first._heading.title}", facts, notes)

    def contrast(self, contrast: Given, *, null: float | Sequence[float] = 0.0) -> "Pooled":
        """Take the contrast in each imputation, and pool those."""
        return Pooled([each.contrast(contrast, null=null) for each in self._results])

    def pairwise(
        self, *, ratio: bool = False, reference: Any = None, adjust: Adjustment | None = None
    ) -> "Pooled":
        """Compare the groups in each imputation, and pool those comparisons."""
        return Pooled(
            [r.pairwise(ratio=ratio, reference=reference, adjust=adjust) for r in self._results]
        )

    def trend(
        self, *, degree: int = 1, scores: Sequence[float] | Mapping[Any, float] | None = None
    ) -> "Pooled":
        """Take the trend in each imputation, and pool those."""
        return Pooled([each.trend(degree=degree, scores=scores) for each in self._results])

    def test(self, *arguments: Any, **options: Any) -> Tests:
        """Pool the test that each part has, with the arguments that it takes.

        Wald tests of a fit's terms and of a curve combine by D1, and all others by D2.

        Example:
            >>> data = sf.datasets.simulate(900, strata=5).with_columns(again=pl.col("bmi") + 1)
            >>> designs = sf.plausible(sf.Design(data, weights="weight"), y=["bmi", "again"])
            >>> race = sf.pool([sf.glm(each, "y ~ race") for each in designs]).test("race")
        """
        if isinstance(self._first, TestsJointly):
            return self._first._joint_over(self._results, *arguments, **options)
        tests: list[Any] = [getattr(each, "test", None) for each in self._results]
        if None in tests:
            raise SurveyError(
                f"{self._first._heading.title!r} has no test of its own to pool. Use .wald_test."
            )
        return pool_tests([test(*arguments, **options) for test in tests])

    def plot(
        self, *, ax: "Axes | None" = None, confidence: float = 0.95, exponentiate: bool = False
    ) -> "Axes":
        """Draw the pooled estimates as those of one imputation are drawn, and return the Axes."""
        table = self._labelled(self.table(confidence=confidence, exponentiate=exponentiate))
        keys, first = self._keys.columns, self._first._with(_heading=self._heading)
        if exponentiate and "term" in keys:
            return draw_coefficients(table, keys, True, confidence, ax)
        if exponentiate and isinstance(first, _DrawsRatios):
            return first._draw_ratios(table, confidence, ax)
        return first._draw(table, confidence, ax)

    def _joint_test(self, read: Contrast, null: Floats, method: WaldMethod) -> TestResult:
        involved, parts = (read.jacobian != 0).any(axis=0, keepdims=True), []
        for each in self._results:
            own = each.contrast(read.jacobian if read.is_linear else read.function)
            df = each._behind(involved)[1].item()
            has_few = bool(too_few_psus(own._psus, np.full(len(null), df)).any())
            parts.append(Joint(own._estimates - null, own.vcov, df, has_few))
        return joint_test(parts, method)

    def _statistics(self, estimates: Floats, errors: Floats) -> Floats:
        return self._first._statistics(estimates, errors)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        return self._first._interval(estimates, errors, df, confidence)

    def _extra_columns(self) -> list[pl.Series]:
        return [nullable("fmi", self._missing)]
