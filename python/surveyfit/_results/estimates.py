"""Estimates with their standard errors: the result of most analyses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from surveyfit._arguments import probability
from surveyfit._data.coding import describe_rows
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.domains import Domains
from surveyfit._design.variance import Uncertainty, standard_errors
from surveyfit._display.charts import draw_estimates
from surveyfit._display.result import Result, nullable, read_only
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes, listing
from surveyfit._memory import require_room
from surveyfit._results.contrasts import read_contrast
from surveyfit._results.distributions import t_multiplier, t_p_value
from surveyfit._results.thin import is_near_an_end, logit_limits, too_few_psus
from surveyfit._types import Flags, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE_COLUMNS = ("estimate", "std_error", "df", "conf_low", "conf_high")
TEST_COLUMNS = ("statistic", "p_value")

FEW_PSUS = (
    "A few PSUs or heavily weighted rows carry most of the information on {}, so the standard "
    "error is unreliable and the interval too narrow. Merge sparse levels, widen the domain or "
    "trim the weights."
)
# Relative to its estimate, an error that is only the rounding of a zero.
_NO_ERROR = 1e-12
# The facts that say how an analysis was done, and not what it found in the data.
_SETTINGS = ("Design", "Weighting", "Variance", "Covariates", "Baseline strata")


@dataclass(frozen=True)
class Estimation:
    """What an estimator hands over. Arrays have an entry for each row of the table."""

    keys: Sequence[pl.Series]
    estimates: Floats
    """NaN where there is none; the estimator has said why."""
    uncertainty: Uncertainty
    domains: Domains
    df: Floats | None = None
    """By default the domains' own."""
    unmeasured: Flags | None = None
    """Estimates from too few rows or PSUs to show any sampling error. None for totals, whose
    variances hold however few PSUs they come from."""
    effective_psus: Floats | None = None
    """How many equal PSUs each estimate rests on. By default the domains' own."""
    probabilities: Flags | bool = False
    """Estimates whose limits must stay within 0 and 1."""
    constant: Flags | bool = False
    """Rows that depend on no estimate, such as a contrast's reference."""

    def psus(self) -> Floats:
        if self.effective_psus is not None:
            return self.effective_psus
        if self.unmeasured is None:
            return np.full(len(self.estimates), np.inf)
        return self.domains.effective_psus()


def exponentiated(table: pl.DataFrame) -> pl.DataFrame:
    ratios = table.with_columns(pl.col("estimate", "conf_low", "conf_high").exp())
    return ratios.with_columns(pl.col("std_error") * pl.col("estimate"))


class Estimates(Result):
    """A table of estimates, their covariance, and contrasts between them.

    `mean`, `gini`, `pool`, `.contrast` and most other analyses return one. Do not construct it.
    """

    _tests_zero = False
    """Whether the table tests each estimate against zero."""
    _coefficients: Floats = np.empty(0)
    """Those of a linear contrast."""
    _kind: str | None = None
    """What was estimated, without the variables, whose names may differ between imputations.
    By default the class says."""
    _inherited_settings: Mapping[str, str] = MappingProxyType({})
    _NO_ESTIMATE: str | None = None
    """Why an estimate is null, unless the estimator says."""
    _NO_VARIANCE = "No stratum or replicate gives a variance for {}, so the standard error is null."

    def __init__(
        self, estimation: Estimation, title: str, facts: dict[str, str], notes: Notes
    ) -> None:
        self._estimation = estimation
        self._keys = pl.DataFrame(list(estimation.keys))
        self._key_count = self._keys.width
        self._estimates = estimation.estimates
        self._df = (
            estimation.domains.degrees_of_freedom() if estimation.df is None else estimation.df
        )
        self._errors = standard_errors(
            estimation.uncertainty.variances(), estimation.domains.design
        )
        self._errors[np.isnan(self._estimates)] = np.nan
        self._psus = estimation.psus()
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
        own = self._estimation.domains
        domains = own.union([each if each.any() else involved.any(axis=0) for each in involved])
        # Whatever the estimates lose to the model's rank, their contrast loses too.
        lost = (involved * (own.degrees_of_freedom() - self._df)).max(axis=1)
        estimation = Estimation(
            [pl.Series("contrast", np.arange(len(estimates)))] if len(estimates) > 1 else [],
            estimates,
            self._estimation.uncertainty.transformed(read.function, read.jacobian),
            domains,
            df=domains.degrees_of_freedom() - np.nan_to_num(lost),
            unmeasured=(involved & np.isnan(self._errors)).any(axis=1),
            effective_psus=self._psus_behind(read.jacobian),
            constant=~involved.any(axis=1),
        )
        self._report_contrast(notes, involved.any(axis=0))
        facts = self._heading.sample_facts()
        title = f"Contrast from: {self._heading.title}"
        result = Contrasts(estimation, title, facts, notes)._from(self, "Contrast")
        if not callable(contrast):
            result._coefficients = read.jacobian.copy()
        return result

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each estimate with its interval, and return the Axes."""
        return self._draw(self.table(confidence=confidence), confidence, ax)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        return draw_estimates(table, self._keys.columns, self._heading.title, confidence, ax)

    def _stated_kind(self) -> str:
        return self._kind or type(self).__name__

    def _settings(self) -> dict[str, str]:
        """How it was estimated, which must be the same in every imputation."""
        facts = self._heading.facts
        stated = {name: facts[name] for name in _SETTINGS if name in facts}
        return {**self._inherited_settings, **stated}

    def _from(self, source: "Estimates", kind: str) -> Self:
        """As a result derived from another."""
        kind = f"{kind} from {source._stated_kind()}"
        return self._with(_kind=kind, _inherited_settings=source._settings())

    def _as_pooled(self) -> "Estimates":
        """With a title and a band that are true of the intervals that `_interval` gives."""
        return self

    def _psus_behind(self, jacobian: Floats) -> Floats:
        """Of combinations, as if their parts were independent and came from different PSUs."""
        parts = (jacobian * np.nan_to_num(self._errors)) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return parts.sum(axis=1) ** 2 / (parts**2 @ np.nan_to_num(1 / self._psus))

    def _report_contrast(self, notes: Notes, involved: Flags) -> None:
        """Warn of estimates that are unfit for a contrast."""
        self._report(
            notes,
            involved & self._lacks_events(),
            "There are no events, or nothing else, in {}, so the contrast counts no error from "
            "there and its interval is too narrow. Merge sparse groups.",
        )

    def _lacks_events(self) -> Flags | bool:
        """Estimates whose error is zero only because the sample has no event."""
        return False

    @cached_property
    def _covariance(self) -> Floats:
        remedy = "Estimate fewer groups or points at a time, or use contrast."
        require_room([len(self._errors)] * 2 + [3], "The covariance matrix", remedy)
        covariance = self._estimation.uncertainty.covariance().copy()
        unknown = np.isnan(self._errors)
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        return covariance

    def _extra_columns(self) -> list[pl.Series]:
        return []

    def _limits(self, confidence: float) -> tuple[Floats, Floats]:
        return self._interval(self._estimates, self._errors, self._df, confidence)

    def _interval(
        self, estimates: Floats, errors: Floats, df: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        """This kind of interval, about its own estimates or about pooled ones."""
        return self._around(estimates, errors, t_multiplier(df, confidence) * errors)

    def _around(self, estimates: Floats, errors: Floats, margins: Floats) -> tuple[Floats, Floats]:
        low, high = estimates - margins, estimates + margins
        if np.any(probabilities := self._estimation.probabilities):
            skewed = probabilities & (estimates > 0) & (estimates < 1)
            skewed &= self._needs_logit_limits(estimates, errors, margins)
            low, high = np.where(skewed, logit_limits(estimates, margins), [low, high])
        return low, high

    def _needs_logit_limits(self, p: Floats, errors: Floats, margins: Floats) -> Flags | bool:
        return is_near_an_end(p, errors, margins)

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

    def _unmoved(self, suspects: Flags) -> Flags:
        return self._estimation.domains.unmoved(suspects)

    def _report_gaps(self, notes: Notes) -> None:
        report = partial(self._report, notes)
        uncertainty, unmeasured = self._estimation.uncertainty, self._estimation.unmeasured
        explained = np.isnan(self._estimates)
        if self._NO_ESTIMATE is not None:
            report(explained, self._NO_ESTIMATE)
        if unmeasured is not None:
            # With later stages, a single PSU shows error only if it was subsampled.
            domains, sizes = self._estimation.domains, np.abs(self._estimates)
            varying = ~(unmeasured | self._estimation.constant)
            has_no_error = varying & (self._errors <= _NO_ERROR * sizes)
            unmeasured = unmeasured | (has_no_error & domains.within_one_first_stage_unit())
            unmeasured |= self._unmoved(varying & (self._errors <= ROUNDING * sizes))
            report(
                unmeasured & ~explained,
                "There are too few rows or PSUs to measure the sampling error of {}, or it is at "
                "the end of its range, so the standard error and interval are null. Merge sparse "
                "levels, or widen the domain.",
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
        report((self._errors > 0) & too_few_psus(self._psus, self._df), FEW_PSUS)
        if self._tests_zero:
            report(
                (self._errors == 0) & np.logical_not(self._estimation.constant),
                "The standard error of {} is zero, so its test is null.",
            )


class TestedEstimates(Estimates):
    """Estimates whose table also tests each against zero."""

    _tests_zero = True


class Contrasts(TestedEstimates):
    """Combinations of another result's estimates."""
