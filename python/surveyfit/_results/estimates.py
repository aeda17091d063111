"""Estimates with their standard errors: the result of most analyses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, one_of, probability, whole_number
from surveyfit._data.coding import describe_rows
from surveyfit._data.overall import with_all
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.domains import Domains
from surveyfit._design.variance import standard_errors
from surveyfit._display.charts import draw_estimates
from surveyfit._display.result import Result, nullable, read_only
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._memory import require_room
from surveyfit._results.comparisons import Adjustment, Compared, Comparison, adjusted, differences
from surveyfit._results.contrasts import Contrast, Given, read_contrast, read_null
from surveyfit._results.distributions import t_multiplier, t_p_value
from surveyfit._results.estimation import Estimation
from surveyfit._results.table_options import Extra, exponentiated, with_extras
from surveyfit._results.tests import TestResult, Tests, wald_test
from surveyfit._results.thin import is_near_an_end, log_limits, logit_limits, too_few_psus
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
# Beyond this, the last coefficient of a polynomial is mostly rounding.
_HIGHEST_DEGREE = 10
# The facts that say how an analysis was done, and not what it found in the data.
_SETTINGS = ("Design", "Weighting", "Variance", "Covariates", "Baseline strata", "Standardised")
# Labels of different quantities, and not of the levels of one.
_UNLIKE_LABELS = ("term", "variable", "quantile")

WaldMethod = Literal["adjusted_wald", "wald"]


class Estimates(Result):
    """A table of estimates, their covariance, and contrasts between them.

    `mean`, `gini`, `pool`, `.contrast` and most other analyses return one. Do not construct it.
    """

    _tests_zero = False
    """Whether the table tests each estimate against zero."""
    _coefficients: Floats = np.empty(0)
    """Those of a linear contrast."""
    _null: Floats | float = 0.0
    """What the table tests each estimate against."""
    _adjustment: tuple[Adjustment, Integers] | None = None
    """Of the p-values, with each row's family."""
    _compared: str | None = None
    """The label column that `pairwise` and `trend` run along, if not the usual one."""
    _logarithmic = False
    """Whether the estimates may be logs of ratios, or logits."""
    _kind: str | None = None
    """What was estimated, without the variables, whose names may differ between imputations.
    By default the class says."""
    _inherited_settings: Mapping[str, str] = MappingProxyType({})
    _FURTHER_COLUMNS: tuple[str, ...] = ()
    """Of its table, if the keys that it is given may have their names."""
    _NO_ESTIMATE: str | None = None
    """Why an estimate is null, unless the estimator says."""
    _NO_VARIANCE = "No stratum or replicate gives a variance for {}, so the standard error is null."

    def __init__(
        self, estimation: Estimation, title: str, facts: dict[str, str], notes: Notes
    ) -> None:
        taken = [*self._FURTHER_COLUMNS, *(TEST_COLUMNS if self._tests_zero else ())]
        self._estimation = estimation = estimation.clear_of(taken)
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

    def table(
        self,
        *,
        confidence: float = 0.95,
        normal: bool = False,
        extra: Extra | Sequence[Extra] = (),
        exponentiate: bool = False,
    ) -> pl.DataFrame:
        """A row for each estimate, with its interval. What could not be estimated is null.

        Args:
            confidence: Of the limits and the margin of error.
            normal: Take limits and p-values from the normal distribution, and not from Student's.
            extra: Further columns: "margin_of_error", which is the critical value times the
                standard error, and "cv".
            exponentiate: Give ratios, from estimates on a log or logit scale. Standard errors
                follow by the delta method, and tests stay the same.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(500, strata=5), weights="weight")
            >>> result = sf.mean(design, "income")
            >>> as_census = result.table(confidence=0.9, normal=True, extra=["margin_of_error"])
        """
        wanted = [one_of("extra", each, get_args(Extra)) for each in as_list(extra)]
        if exponentiate and not self._logarithmic:
            raise SurveyError(
                f"exponentiate is for a log or logit scale, and {self._heading.title!r} is on "
                "neither. For ratios of groups, use .pairwise(ratio=True)."
            )
        df = np.where(np.isnan(self._df), np.nan, np.inf) if normal else self._df
        low, high = self._with(_df=df)._limits(probability("confidence", confidence))
        columns = {"estimate": self._estimates, "std_error": self._errors}
        if self._tests_zero:
            errors = np.where(self._errors > 0, self._errors, np.nan)
            statistic = self._statistics(self._estimates, errors)
            p_value = t_p_value(statistic, df)
            if self._adjustment is not None:
                p_value = adjusted(p_value, *self._adjustment)
            columns |= {"statistic": statistic, "df": self._df, "p_value": p_value}
        columns |= {"df": self._df, "conf_low": low, "conf_high": high}
        figures = [nullable(name, values) for name, values in columns.items()]
        table = pl.DataFrame([*self._keys, *figures, *self._extra_columns()])
        if exponentiate:
            table = exponentiated(table)
        if wanted:
            table = with_extras(table, self._keys.columns, wanted, t_multiplier(df, confidence))
        return table

    @property
    def vcov(self) -> Floats:
        """The covariance of all the table's rows, in its order; NaN where its errors are null."""
        return read_only(self._covariance)

    def contrast(self, contrast: Given, *, null: float | Sequence[float] = 0.0) -> "Estimates":
        """Combine the estimates, and test each combination against `null`.

        Args:
            contrast: Coefficients in row order, or a matrix with a row for each contrast; a
                mapping from row label to coefficient, where a label is a tuple if the table has
                several label columns; or a smooth function of the array of estimates, which is
                linearised, or recomputed in each replicate. A mapping from names to those gives a
                row for each name.
            null: One number, or one for each contrast.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(500, strata=5), weights="weight")
            >>> means = sf.mean(design, "income", by="sex")
            >>> both = means.contrast({"gap": [-1, 1], "ratio": lambda m: m[1] / m[0]}, null=[0, 1])
        """
        read = self._read(contrast)
        nulls = read_null(null, len(read.jacobian))
        result = self._derived(Contrasts, read, read.keys(), "Contrast", Notes(), nulls)
        # Only its author knows what scale a function is on.
        return result._with(_logarithmic=self._logarithmic or not read.is_linear)

    def pairwise(
        self, *, ratio: bool = False, reference: Any = None, adjust: Adjustment | None = None
    ) -> "Estimates":
        """Compare each two groups of the last `by` column, within the other labels.

        A margin compares its levels, and so does a proportion without groups.

        Args:
            ratio: Estimate second over first, with limits and a test against 1 on the log scale.
                Otherwise it is second minus first.
            reference: Compare only this label, as the first, with each other. It may be "All".
            adjust: "bonferroni" or "holm", for the p-values that share their other labels.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(500, strata=5), weights="weight")
            >>> gaps = sf.mean(design, "income", by="region").pairwise(adjust="holm")
        """
        found = self._along().pairs(bool(ratio), reference, self._estimates)
        form, kind = (Ratios, "Ratios") if ratio else (Contrasts, "Differences")
        result = self._comparison(form, found, kind, Notes())
        if adjust is None:
            return result
        one_of("adjust", adjust, get_args(Adjustment))
        fact = {"P-values": f"adjusted by {adjust.capitalize()}'s method; the limits are not"}
        heading = replace(result._heading, facts=result._heading.facts | fact)
        return result._with(_adjustment=(adjust, found.families), _heading=heading)

    def trend(
        self, *, degree: int = 1, scores: Sequence[float] | Mapping[Any, float] | None = None
    ) -> "Estimates":
        """The least-squares slope of the estimates that `pairwise` would compare, on their scores.

        Args:
            degree: Each power up to this gets a row: the last coefficient of its own polynomial.
            scores: One for each label. By default the labels if numeric, and otherwise 1, 2, 3.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(500, strata=5), weights="weight")
            >>> slope = sf.mean(design, "income", by="educ").trend()
        """
        degree, notes = whole_number("degree", degree, 1, _HIGHEST_DEGREE), Notes()
        found = self._along().trends(degree, scores, notes)
        return self._comparison(Contrasts, found, "Trend", notes)

    def wald_test(
        self,
        contrast: Given | Literal["equal"],
        *,
        null: float | Sequence[float] = 0.0,
        method: WaldMethod = "adjusted_wald",
    ) -> Tests:
        """Test that several contrasts all equal `null`. Those that repeat earlier ones are dropped.

        Args:
            contrast: What `contrast` takes, a list of mappings, or "equal" for all the rows but
                those of `overall=True`.
            null: One number, or one for each contrast.
            method: "adjusted_wald" or "wald", as for a fit's `test`.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(500, strata=5), weights="weight")
            >>> test = sf.mean(design, "income", by="region").wald_test("equal")
        """
        one_of("method", method, get_args(WaldMethod))
        if isinstance(contrast, str):
            one_of("contrast", contrast, ["equal"])
            read = Contrast.linear(differences(self._is_a_group()))
        else:
            read = self._read(contrast)
        nulls, kept = read_null(null, len(read.jacobian)), read.independent()
        read.require_consistent(nulls, kept)
        outcome = self._joint_test(read.only(kept), nulls[kept], method)
        title = f"{'Wald' if method == 'wald' else 'Adjusted Wald'} test of: {self._heading.title}"
        return Tests([outcome], [], title, self._heading.sample_facts())

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw each estimate with its interval, and return the Axes."""
        return self._draw(self._labelled(self.table(confidence=confidence)), confidence, ax)

    def _labelled(self, table: pl.DataFrame) -> pl.DataFrame:
        return with_all(table, self._estimation.by)

    def _statistics(self, estimates: Floats, errors: Floats) -> Floats:
        return (estimates - self._null) / errors

    def _read(self, contrast: Any) -> Contrast:
        return read_contrast(contrast, self._labelled(self._keys), self._estimates, self._errors)

    def _is_a_group(self) -> Flags:
        is_group = np.ones(len(self._estimates), bool)
        for name in self._estimation.by:
            is_group &= self._keys[name].is_not_null().to_numpy()
        # Comparisons with the whole all have it as their first.
        return is_group if is_group.any() else ~is_group

    def _along(self) -> Compared:
        by = self._estimation.by
        names = by or [name for name in self._keys.columns if name not in _UNLIKE_LABELS]
        if (name := self._compared or next(reversed(names), None)) is None:
            raise SurveyError("This result has no groups to compare. Give by=, or use .contrast.")
        others = pl.DataFrame([key for key in self._keys if key.name != name])
        return Compared(self._keys[name], others, is_by=name in by)

    def _comparison(
        self, result: "type[Contrasts]", found: Comparison, kind: str, notes: Notes
    ) -> "Estimates":
        along = self._along()
        renamed = zip(along.others.columns, found.keys, strict=False)
        by = [key.name for name, key in renamed if name in self._estimation.by]
        by += ["first"] if along.is_by else []
        kind = f"{kind} along {along.column.name}"
        derived = self._derived(result, found.contrast, found.keys, kind, notes, by=by)
        return derived._with(_logarithmic=self._logarithmic and found.contrast.is_linear)

    def _derived(
        self,
        result: "type[Contrasts]",
        read: Contrast,
        keys: Sequence[pl.Series],
        kind: str,
        notes: Notes,
        null: Floats | float = 0.0,
        by: Sequence[str] = (),
    ) -> "Estimates":
        estimates, involved = read.function(self._estimates), read.jacobian != 0
        if np.isnan(estimates).any():
            notes.warn(
                "The contrast is undefined, or uses an estimate that is null, so it is null."
            )
        domains, df = self._behind(involved)
        estimation = Estimation(
            keys,
            estimates,
            self._estimation.uncertainty.transformed(read.function, read.jacobian),
            domains,
            df=df,
            unmeasured=(involved & np.isnan(self._errors)).any(axis=1),
            effective_psus=self._psus_behind(read.jacobian),
            constant=~involved.any(axis=1),
            by=by,
        )
        self._report_contrast(notes, involved.any(axis=0))
        facts = self._heading.sample_facts()
        if standard := self._heading.facts.get("Standardised"):
            facts["Standardised"] = standard
        if np.any(null):
            facts |= {"Null": listing(f"{each:g}" for each in np.ravel(null))}
        found = result(estimation, f"{kind} from: {self._heading.title}", facts, notes)
        coefficients = read.jacobian.copy() if read.is_linear else np.empty(0)
        return found._from(self, kind)._with(_null=null, _coefficients=coefficients)

    def _behind(self, involved: Flags) -> tuple[Domains, Floats]:
        """The rows behind each of some sets of the estimates, and their degrees of freedom."""
        own = self._estimation.domains
        # A constant involves none, and takes those of all the others.
        sets = np.where(involved.any(axis=1, keepdims=True), involved, involved.any(axis=0))
        domains = own.union(list(sets))
        # Whatever the estimates lose to the model's rank, their contrast loses too.
        lost = (involved * (own.degrees_of_freedom() - self._df)).max(axis=1)
        return domains, domains.degrees_of_freedom() - np.nan_to_num(lost)

    def _joint_test(self, read: Contrast, null: Floats, method: WaldMethod) -> TestResult:
        """Of contrasts that are independent."""
        involved = (read.jacobian != 0).any(axis=0)
        [df] = self._behind(involved[None, :])[1]
        uncertainty = self._estimation.uncertainty.transformed(read.function, read.jacobian)
        gaps = read.function(self._estimates) - null
        if np.isnan(self._errors[involved]).any():
            gaps[:] = np.nan
        outcome = wald_test(gaps, uncertainty.covariance(), float(df), method == "adjusted_wald")
        self._report_contrast(Notes(), involved)
        is_thin = too_few_psus(self._psus_behind(read.jacobian), np.full(len(null), df)).any()
        return outcome.with_few_psus("the contrasts") if is_thin else outcome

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
        return [f"({name})" for name in describe_rows(self._labelled(self._keys))] or [
            "the estimate"
        ]

    def _report(self, notes: Notes, rows: Flags, message: str) -> None:
        """Warn about some rows, if there are any. The message has `{}` for their names."""
        if rows.any():
            notes.warn(message.format(self._name_rows(np.flatnonzero(rows))))

    def _name_rows(self, rows: Integers) -> str:
        if self._keys.width == 0:
            return "the estimate"
        more = f" and {len(rows) - 4:,} more" if len(rows) > 4 else ""
        return (
            listing(f"({name})" for name in describe_rows(self._labelled(self._keys[rows[:4]])))
            + more
        )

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


class Ratios(Contrasts):
    """Ratios of another result's estimates, with limits and tests on the log scale."""

    def _statistics(self, estimates: Floats, errors: Floats) -> Floats:
        return estimates * np.log(np.where(estimates > 0, estimates, np.nan)) / errors

    def _around(self, estimates: Floats, errors: Floats, margins: Floats) -> tuple[Floats, Floats]:
        return log_limits(estimates, margins)

    def _report_gaps(self, notes: Notes) -> None:
        super()._report_gaps(notes)
        self._report(
            notes,
            self._estimates <= 0,
            "The ratio for {} is not positive, so it has no limits or test. Compare differences.",
        )
