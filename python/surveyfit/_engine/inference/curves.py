"""Dose-response curves: the linear predictor along one variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import number, one_of
from surveyfit._data.batches import HoldsLazy
from surveyfit._data.coding import labels
from surveyfit._data.frames import columns_behind
from surveyfit._data.rows import take
from surveyfit._display.charts import draw_response
from surveyfit._engine.group_estimates import GroupEstimates
from surveyfit._engine.inference.curve_terms import CurveTerms
from surveyfit._engine.inference.group_fits import GroupFits
from surveyfit._engine.inference.scenarios import Scenario, stored_as, values_like
from surveyfit._engine.inference.term_tests import joint_of
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._errors import Notes, SurveyError, nearest
from surveyfit._results.estimates import ESTIMATE_COLUMNS, Estimates, WaldMethod
from surveyfit._results.pooled_tests import Joint, TestsJointly, joint_test, tests_over
from surveyfit._results.tests import TestResult, Tests
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101
# Beyond these quantiles the band is so wide that it would flatten the rest of the plot.
_ENDS = (0.01, 0.99)


@dataclass(frozen=True)
class _Along(HoldsLazy, lazy=("fits",)):
    """A variable of some fits that are in memory."""

    fits: GroupFits
    name: str

    @property
    def observed(self) -> Scenario:
        return Scenario.observed(self.fits.model, self.fits.options.offset)

    @property
    def column(self) -> pl.Series:
        return self.fits.model.sample.loaded.data.get_column(self.name)

    def distinct(self, fit: GroupFit | None = None) -> Floats:
        rows = (fit or self.fits.model).sample.loaded.weighted
        return pl.Series(take(self.column, rows)).unique().sort().drop_nans().to_numpy()

    def quantiles(self, *shares: float) -> Floats:
        sample = self.fits.model.sample.loaded
        steps = _core.distributions(self.column.cast(pl.Float64), sample.weights, sample.rows, None)
        return np.asarray(_core.invert_distributions(steps, np.array([shares]), "lower")[0])

    def terms(self, fit: GroupFit, points: Floats) -> CurveTerms:
        return CurveTerms.of(fit.loaded, self.observed, stored_as(self.column, points))

    def block(self, fit: GroupFit, points: pl.Series, reference: float) -> GroupEstimates:
        values = points.cast(pl.Float64).to_numpy()
        differences = np.column_stack([np.eye(len(values)), -np.ones(len(values))])
        differences[values == reference] = 0
        keys = [points]
        if fit.mapping.kind == "multinomial":
            outcome, point = np.divmod(
                np.arange((fit.mapping.means - 1) * len(points)), len(points)
            )
            [outcomes] = fit.outcome.likelihood.mean_labels()
            keys = [outcomes.gather(outcome + 1), points.gather(point)]
        return self.terms(fit, np.append(values, reference)).block(keys, differences)

    def bends(self, fit: GroupFit) -> tuple[Floats, Floats]:
        """Points across all the fitted values, and the contrasts of them that a line lacks."""
        distinct = self.distinct(fit)
        count = min(len(distinct), max(_POINTS, 4 * len(fit.layout.numbers())))
        points = distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
        return points, self.terms(fit, points).bends(points)


class ResponseCurve(Estimates, TestsJointly):
    """The linear predictor at each value, minus that at a reference. `fit.curve` returns it."""

    _NO_ESTIMATE = "The curve at {} is null: it depends on an aliased or diverging term."
    _logarithmic = True
    _source: _Along

    def test(self, *, method: WaldMethod = "adjusted_wald") -> Tests:
        """Test that the curve is a straight line over all the fitted values, whatever `at` was.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> straight = sf.glm(design, "hours ~ ns(age, 3) + sex").curve("age").test()
        """
        return self._joint_over([self], method=method)

    def plot(
        self, *, ax: "Axes | None" = None, confidence: float = 0.95, exponentiate: bool = False
    ) -> "Axes":
        """Draw the curve with its band, and return the Axes. Ratios get a logarithmic axis.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> ax = fit.curve("age", reference=40).plot(exponentiate=True)
        """
        table = self.table(confidence=confidence, exponentiate=exponentiate)
        return (self._draw_ratios if exponentiate else self._draw)(table, confidence, ax)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        reference = self._heading.facts["Reference"]
        return draw_response(table, self._keys.columns, reference, False, confidence, ax)

    def _draw_ratios(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        reference = self._heading.facts["Reference"]
        return draw_response(table, self._keys.columns, reference, True, confidence, ax)

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"Reference": self._heading.facts["Reference"]}

    def _columns_needed(self) -> frozenset[str]:
        fits = self._source.fits
        return columns_behind(fits.model.formula.columns, fits.options.offset)

    def _joint_over(self, parts: Sequence[Any], *, method: WaldMethod = "adjusted_wald") -> Tests:
        one_of("method", method, get_args(WaldMethod))
        fits, outcomes = self._source.fits, []
        for place, first in enumerate(fits.by_group.values()):
            if first is None:
                outcomes.append(TestResult.unknown("The group has no fit"))
                continue
            # Imputations must all test the same contrasts, though their knots may differ.
            points, contrasts = self._source.bends(first)
            if not len(contrasts):
                outcomes.append(TestResult.unknown("The model makes the curve straight", 0))
                continue
            joints = [each._joint(place, points, contrasts) for each in parts]
            outcomes.append(joint_test(joints, method))
        keys = fits.model.sample.groups.keys(np.array(list(fits.by_group)), Tests.COLUMNS)
        title = f"Test of straightness of: {self._heading.title}"
        return tests_over(len(parts), "D1", outcomes, keys, replace(self._heading, title=title))

    def _joint(self, place: int, points: Floats, contrasts: Floats) -> Joint | None:
        fits = self._source.fits
        if (fit := list(fits.by_group.values())[place]) is None:
            return None
        block = self._source.terms(fit, points).block([], contrasts)
        return joint_of(block, fit.degrees_of_freedom(fits.options.df_method))


def response_curve(fits: GroupFits, name: str, at: Any, reference: Any, of: str) -> ResponseCurve:
    """`of` is the fit's title."""
    along, notes = _Along(fits, name), Notes()
    used = {column for variable in fits.model.formula.predictors for column in variable.columns}
    if not isinstance(name, str) or name not in used:
        raise SurveyError(f"No term uses a column {name!r}. {nearest(str(name), sorted(used))}")
    if not (column := along.column).dtype.is_numeric():
        raise SurveyError(
            f"{name!r} is a {column.dtype}, and a curve needs a number. Use margins for its "
            "levels, or fit it as a number."
        )
    if name in along.observed.in_offset:
        notes.warn(f"The curve holds the offset fixed, though it uses {name}.")
    if reference is None:
        [reference] = along.quantiles(0.5)
    base = stored_as(column, np.array([number("reference", reference, "a finite number")]))
    if at is None and len(at := along.distinct()) > _POINTS:
        low, high = along.quantiles(*_ENDS).tolist()
        at = np.unique([*np.linspace(low, high, _POINTS), reference])
    points = values_like(column, at)
    points = points.alias(f"{name}_at" if name in (*ESTIMATE_COLUMNS, "outcome") else name)
    value = base.cast(pl.Float64).item()
    estimation = fits.stack(lambda fit: along.block(fit, points, value))
    constant = (estimation.keys[-1].cast(pl.Float64) == value).to_numpy()
    estimation = replace(estimation, constant=constant)
    facts = fits.model.sample.facts() | {"Reference": f"{name}={labels(base)[0]}"}
    curve = ResponseCurve(estimation, f"Curve of {name} from: {of}", facts, notes)
    return curve._with(_source=along, _compared=points.name)
