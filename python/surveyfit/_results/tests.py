"""The result of hypothesis tests, and the forms that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from surveyfit._data.coding import describe_rows
from surveyfit._display.result import Result, nullable, read_only
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes
from surveyfit._results.distributions import f_p_value, f_quantile
from surveyfit._types import Floats

T = TypeVar("T")

_EFFECTS_SHOWN = 8
# An eigenvalue below this share of the largest is the rounding of a zero.
_SINGULAR = 1e-11
# Half as much again as the nominal 5%: the upper end of Bradley's liberal criterion.
_LARGEST_SIZE = 0.075


@dataclass(frozen=True)
class TestResult:
    statistic: float
    df: float
    denominator_df: float
    p_value: float
    design_effects: Floats | None = None
    caution: str | None = None

    @staticmethod
    def unknown(reason: str, df: float = np.nan, denominator_df: float = np.nan) -> "TestResult":
        return TestResult(
            np.nan, df, denominator_df, np.nan, caution=f"{reason}, so the test is null."
        )

    @staticmethod
    def f(statistic: float, df: float, denominator_df: float) -> "TestResult":
        p_value = f_p_value(statistic, df, denominator_df)
        return TestResult(statistic, df, denominator_df, p_value).checked()

    def with_few_psus(self, subject: str) -> "TestResult":
        caution = (
            f"A few PSUs or heavily weighted rows carry most of the information on {subject}, so "
            "the test may reject too often. Merge sparse levels, widen the domain or trim the "
            "weights."
        )
        return replace(self, caution=self.caution or caution)

    def checked(self) -> "TestResult":
        if self.caution is None and not self.denominator_df > 0:
            return replace(
                self, caution="There are too few degrees of freedom, so the p-value is null."
            )
        return self


def wald_test(
    estimates: Floats,
    covariance: Floats,
    design_df: float,
    adjusted: bool = False,
    remedy: str = "method='adjusted_wald'",
) -> TestResult:
    """The unadjusted form warns, with the `remedy`, where it would reject too often."""
    count, variances = len(estimates), np.diag(covariance)
    denominator_df = design_df - count + 1 if adjusted else design_df
    if not (np.isfinite(estimates).all() and (variances > 0).all()):
        return TestResult.unknown(
            "An estimate or its variance is null or zero", count, denominator_df
        )
    errors = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    if values[0] < _SINGULAR * values[-1] or (adjusted and denominator_df <= 0):
        reason = (
            f"The design has too few degrees of freedom for the covariance of {count} estimates; "
            "a Rao-Scott, likelihood-ratio or working score test does not need its inverse"
        )
        if design_df >= count:
            reason = "Some of the estimates follow from the others, or rest on the same few PSUs"
        return TestResult.unknown(reason, count, denominator_df)
    form = float(((vectors.T @ (estimates / errors)) ** 2 / values).sum())
    adjustment = 1 - (count - 1) / design_df if adjusted else 1
    outcome = TestResult.f(form * adjustment / count, count, denominator_df)
    if adjusted or outcome.caution or (size := unadjusted_size(count, design_df)) <= _LARGEST_SIZE:
        return outcome
    return replace(
        outcome,
        caution=f"With {count} estimates on {design_df:,.10g} degrees of freedom, this test "
        f"rejects a true null about {size:.0%} of the time at the 5% level. Use {remedy}.",
    )


def unadjusted_size(count: int, design_df: float) -> float:
    """How often W/q passes the 5% point of F(q, m), when W is in fact Hotelling's T²."""
    if np.isinf(design_df):
        return 0.05
    left = design_df - count + 1
    if left <= 0:
        return 1.0
    return f_p_value(f_quantile(0.95, count, design_df) * left / design_df, count, left)


def generalised_design_effects(covariance: Floats, simple: Floats) -> Floats:
    """The eigenvalues of simple⁻¹ · covariance, largest first, where `simple` is not singular."""
    if not np.isfinite(covariance).all():
        return np.full(len(covariance), np.nan)
    roots = np.sqrt(np.abs(np.diag(simple)))
    scales = np.outer(*[np.where(roots > 0, roots, np.inf)] * 2)
    values, vectors = np.linalg.eigh(simple / scales)
    kept = values > _SINGULAR * values.max(initial=0)
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    return np.maximum(np.linalg.eigvalsh(whitening.T @ (covariance / scales) @ whitening)[::-1], 0)


def rao_scott_test(
    chi_squared: float, effects: Floats, design_df: float, second_order: bool
) -> TestResult:
    """The F forms of Chambers and Skinner (2003), section 7.2.2."""
    if not effects.sum() > 0:
        return TestResult.unknown("The design gives the table no variance")
    df = float(effects.sum() ** 2 / (effects**2).sum()) if second_order else len(effects)
    return replace(
        TestResult.f(chi_squared / effects.sum(), df, df * design_df), design_effects=effects
    )


def not_a_unit_test(function: T) -> T:
    """Keeps pytest from collecting a statistical test where a user imports it by name."""
    vars(function)["__test__"] = False
    return function


class Tests(Result):
    """A row for each test. The statistic is on the scale of an F.

    `goodness_of_fit` and the `.test` of a fit or a table return one. Do not construct it.
    """

    __test__ = False
    COLUMNS = ("statistic", "df", "denominator_df", "p_value")

    def __init__(
        self,
        outcomes: Sequence[TestResult],
        keys: Sequence[pl.Series],
        title: str,
        facts: dict[str, str],
    ) -> None:
        self._outcomes, self._keys, self._key_count = outcomes, list(keys), len(keys)
        notes, names = Notes(), describe_rows(pl.DataFrame(self._keys)) or [""]
        for name, outcome in zip(names, outcomes, strict=True):
            if outcome.caution is not None:
                notes.warn(f"For ({name}): {outcome.caution}" if name else outcome.caution)
        effects = outcomes[0].design_effects
        if len(outcomes) == 1 and effects is not None and len(effects):
            shown = ", ".join(f"{effect:.3g}" for effect in effects[:_EFFECTS_SHOWN])
            if len(effects) > _EFFECTS_SHOWN:
                shown += ", ..."
            facts = facts | {"Design effects": shown}
        self._heading = Heading(title, facts, tuple(notes))

    def table(self) -> pl.DataFrame:
        figures = [
            nullable(name, np.array([getattr(o, name) for o in self._outcomes]))
            for name in self.COLUMNS
        ]
        return pl.DataFrame([*self._keys, *figures])

    @property
    def design_effects(self) -> Floats | list[Floats | None] | None:
        """The generalised design effects, largest first; a list if there are several tests."""
        each = [o.design_effects for o in self._outcomes]
        arrays = [None if effects is None else read_only(effects) for effects in each]
        return arrays[0] if len(arrays) == 1 else arrays
