"""Rubin's rules for multiple imputations and plausible values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.variance import OnDemand
from surveyfit._display.charts import draw_coefficients
from surveyfit._display.result import nullable
from surveyfit._errors import Notes, SurveyError
from surveyfit._results.estimates import Estimates, Estimation, exponentiated
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pool(results: Iterable[Estimates]) -> "Pooled":
    """Combine one analysis of several imputations, with Barnard and Rubin's degrees of freedom.

    The table gains `fmi`, the fraction of information that is missing.
    """
    given = list(results) if isinstance(results, Iterable) else [results]
    if len(given) < 2 or not all(isinstance(each, Estimates) for each in given):
        raise SurveyError(
            "pool takes a list of two or more results with estimates, one for each imputation."
        )
    for position, each in enumerate(given[1:], 2):
        if (kind := each._stated_kind()) != (first := given[0]._stated_kind()):
            raise SurveyError(
                f"Result {position} is {kind!r} and the first is {first!r}. "
                "Pool only the same analysis of each imputation."
            )
        if not np.array_equal(each._coefficients, given[0]._coefficients):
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


class Pooled(Estimates):
    """Estimates over imputations. Shares and curves of survival keep their kind of interval."""

    _NO_ESTIMATE = "Some imputation has no estimate for {}, so the pooled one is null."
    _NO_VARIANCE = "Some imputation has no standard error for {}, so the pooled one is null."

    def __init__(self, results: list[Estimates]) -> None:
        first, count = results[0]._as_pooled(), len(results)
        self._results, self._first, self._tests_zero = results, first, first._tests_zero
        self._kind = f"Pooled {first._stated_kind()}"
        self._inherited_settings = first._settings()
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
        )
        _report_unlike_settings(results, notes)
        facts = first._heading.sample_facts() | {"Imputations": str(count)}
        super().__init__(estimation, f"Pooled: {first._heading.title}", facts, notes)

    def table(self, *, confidence: float = 0.95, exponentiate: bool = False) -> pl.DataFrame:
        """A row for each estimate. `exponentiate` is as for a fit, and applies after pooling."""
        table = super().table(confidence=confidence)
        return exponentiated(table) if exponentiate else table

    def contrast(
        self, contrast: Sequence[Any] | Mapping[Any, float] | Callable[[Floats], Any] | Floats
    ) -> "Pooled":
        """Take the contrast in each imputation, and pool those."""
        return Pooled([each.contrast(contrast) for each in self._results])

    def plot(
        self, *, ax: "Axes | None" = None, confidence: float = 0.95, exponentiate: bool = False
    ) -> "Axes":
        """Draw the pooled estimates as those of one imputation are drawn, and return the Axes."""
        table = self.table(confidence=confidence, exponentiate=exponentiate)
        keys = self._keys.columns
        if exponentiate and "term" in keys:
            return draw_coefficients(table, keys, True, confidence, ax)
        return self._first._with(_heading=self._heading)._draw(table, confidence, ax)

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        return self._first._interval(self._estimates, self._errors, self._df, confidence)

    def _extra_columns(self) -> list[pl.Series]:
        return [nullable("fmi", self._missing)]
