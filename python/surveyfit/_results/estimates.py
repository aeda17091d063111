"""Estimates with their standard errors: the result of most analyses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit._arguments import probability
from surveyfit._data.coding import describe_rows
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Uncertainty, standard_errors
from surveyfit._display.charts import draw_estimates
from surveyfit._display.result import Result, nullable, read_only
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes, listing
from surveyfit._memory import require_room
from surveyfit._results.contrasts import read_contrast
from surveyfit._results.distributions import t_multiplier, t_p_value
from surveyfit._types import Flags, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE_COLUMNS = ("estimate", "std_error", "df", "conf_low", "conf_high")
TEST_COLUMNS = ("statistic", "p_value")


@dataclass(frozen=True)
class Findings:
    """What an estimator hands over. Arrays have an entry for each row of the table."""

    keys: Sequence[pl.Series]
    estimates: Floats
    """NaN where there is none; the estimator has said why."""
    uncertainty: Uncertainty
    domains: Domains
    df: Floats | None = None
    """By default the domains' own."""
    unmeasured: Flags | None = None
    """Estimates from too few rows or PSUs to show any sampling error."""


def exponentiated(table: pl.DataFrame) -> pl.DataFrame:
    ratios = table.with_columns(pl.col("estimate", "conf_low", "conf_high").exp())
    return ratios.with_columns(pl.col("std_error") * pl.col("estimate"))


class Estimates(Result):
    """A table of estimates, their covariance, and contrasts between them."""

    _tests_zero = False
    """Whether the table tests each estimate against zero."""
    _coefficients: Floats = np.empty(0)
    """Those of a linear contrast."""
    _NO_VARIANCE = "No stratum or replicate gives a variance for {}, so the standard error is null."

    def __init__(self, findings: Findings, title: str, facts: dict[str, str], notes: Notes) -> None:
        self._findings = findings
        self._keys = pl.DataFrame(list(findings.keys))
        self._key_count = self._keys.width
        self._estimates = findings.estimates
        self._df = findings.domains.degrees_of_freedom() if findings.df is None else findings.df
        self._errors = standard_errors(findings.uncertainty.variances(), findings.domains.design)
        self._errors[np.isnan(self._estimates)] = np.nan
        self._report_gaps(notes)
        self._heading = Heading(title, facts, tuple(notes))

    def table(self, *, confidence: float = 0.95) -> pl.DataFrame:
        """A row for each estimate, with its interval. What could not be estimated is null."""
        low, high = self._limits(probability("confidence", confidence))
        columns = {"estimate": self._estimates, "std_error": self._errors}
        if self._tests_zero:
            statistic = self._estimates / np.where(self._errors > 0, self._errors, np.nan)
            p_value = t_p_value(statistic, self._df)
            columns |= {"statistic": statistic, "df": self._df, "p_value": p_value}
        columns |= {"df": self._df, "conf_low": low, "conf_high": high}
        figures = [nullable(name, values) for name, values in columns.items()]
        return pl.DataFrame([*self._keys, *figures, *self._extra_columns()])

    @property
    def vcov(self) -> Floats:
        """The covariance of all the table's rows, in its order; NaN where its errors are null."""
        return read_only(self._covariance)

    def contrast(
        self, contrast: Sequence[Any] | Mapping[Any, float] | Callable[[Floats], Any] | Floats
    ) -> "Estimates":
        """Combine the estimates, and test the combination against zero.

        Args:
            contrast: Coefficients in row order, or a matrix with a row for each contrast; a
                mapping from row label to coefficient, where a label is a tuple if the table has
                several label columns; or a smooth function of the array of estimates, which is
                linearised, or recomputed in each replicate.
        """
        read = read_contrast(contrast, self._keys, self._estimates, self._errors)
        estimates, involved = read.function(self._estimates), read.jacobian != 0
        notes = Notes()
        if np.isnan(estimates).any():
            notes.warn(
                "The contrast is undefined, or uses an estimate that is null, so it is null."
            )
        own = self._findings.domains
        domains = own.union(list(involved))
        # Whatever the estimates lose to the model's rank, their contrast loses too.
        lost = (involved * (own.degrees_of_freedom() - self._df)).max(axis=1)
        several = len(estimates) > 1
        findings = Findings(
            [pl.Series("contrast", np.arange(len(estimates)))] * several,
            estimates,
            self._findings.uncertainty.transformed(read.function, read.jacobian),
            domains,
            df=domains.degrees_of_freedom() - np.nan_to_num(lost),
            unmeasured=(involved & np.isnan(self._errors)).any(axis=1),
        )
        facts = self._heading.sample_facts()
        result = TestedEstimates(findings, f"Contrast from: {self._heading.title}", facts, notes)
        if not callable(contrast):
            result._coefficients = read.jacobian.copy()
        return result

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each estimate with its interval, and return the Axes."""
        table = self.table(confidence=confidence)
        return draw_estimates(table, self._keys.columns, self._heading.title, confidence, ax)

    @cached_property
    def _covariance(self) -> Floats:
        remedy = "Estimate fewer groups or points at a time, or use contrast."
        require_room([len(self._errors)] * 2 + [3], "The covariance matrix", remedy)
        covariance, unknown = self._findings.uncertainty.covariance().copy(), np.isnan(self._errors)
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        return covariance

    def _extra_columns(self) -> list[pl.Series]:
        return []

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        margin = t_multiplier(self._df, confidence) * self._errors
        return self._estimates - margin, self._estimates + margin

    def _row_names(self) -> list[str]:
        return [f"({name})" for name in describe_rows(self._keys)] or ["the estimate"]

    def _report(self, notes: Notes, rows: Flags, message: str) -> None:
        """Warn about some rows, if there are any. The message has `{}` for their names."""
        if rows.any():
            notes.warn(message.format(self._name_rows(np.flatnonzero(rows))))

    def _name_rows(self, rows: Integers) -> str:
        if self._keys.width == 0:
            return "the estimate"
        more = f" and {len(rows) - 4:,} more" if len(rows) > 4 else ""
        return listing(f"({name})" for name in describe_rows(self._keys[rows[:4]])) + more

    def _report_gaps(self, notes: Notes) -> None:
        report = partial(self._report, notes)
        uncertainty, unmeasured = self._findings.uncertainty, self._findings.unmeasured
        explained = np.isnan(self._estimates)
        if unmeasured is not None:
            # With later stages, a single PSU shows error only if it was subsampled.
            vanishing = self._errors <= 1e-12 * np.abs(self._estimates)
            unmeasured = unmeasured | (self._findings.domains.in_one_psu() & vanishing)
            report(
                unmeasured & ~explained,
                "There are too few rows or PSUs to measure the sampling error of {}, or it is at "
                "the end of its range, so the standard error and interval are null.",
            )
            self._errors[unmeasured] = np.nan
            explained = explained | unmeasured
        if replicated := uncertainty.replicated():
            replicated.report_undefined(self._row_names, notes)
        report(np.isnan(self._errors) & ~explained, self._NO_VARIANCE)
        report(
            ~np.isnan(self._errors) & ~(self._df > 0),
            "There are no degrees of freedom left for {}, so intervals and p-values are null.",
        )
        if self._tests_zero:
            report(self._errors == 0, "The standard error of {} is zero, so its test is null.")


class TestedEstimates(Estimates):
    """Estimates whose table also tests each against zero."""

    _tests_zero = True
