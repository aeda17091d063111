"""Log-linear models of a multi-way table (Chambers and Skinner, 2003, section 7.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, one_of
from surveyfit._data.coding import Categories
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.sampling_design import Design
from surveyfit._design.variance import Known, sandwich
from surveyfit._display.result import nullable
from surveyfit._engine.inference.glance import Glance, Glances
from surveyfit._engine.inference.term_tests import find_columns
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.model import read_formula
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.layout import lay_out
from surveyfit._formula.parsing import Formula
from surveyfit._formula.values import Values, evaluate_variable
from surveyfit._results.distributions import special
from surveyfit._results.estimates import TestedEstimates
from surveyfit._results.estimation import Estimation
from surveyfit._results.tests import TestResult, Tests, generalised_design_effects, rao_scott_test
from surveyfit._tables.cells import Cells
from surveyfit._tables.table_tests import METHODS, RaoScott
from surveyfit._types import Floats, Indices

ChiSquared = Literal["deviance", "pearson"]

# A fitted share below this belongs to a margin that is empty.
_EMPTY = 1e-11
# Columns are zeros and ones, so one that another model's cannot make is missed by far more.
_NESTED = 1e-6
# Relative differences and singular values below this are rounding.
_ROUNDING = 1e-9


def loglinear(design: BaseDesign, formula: str) -> "Loglinear":
    """Fit a log-linear model to the table of the formula's variables, such as "a * b + c".

    Every variable is a factor, with its first level as the reference.
    """
    sample = AnalysisRows.of(design)
    parsed = replace(read_formula(sample, formula, outcome=False), intercept=True)
    if not parsed.predictors or any(v.wrapper not in (None, "C") for v in parsed.predictors):
        raise SurveyError(f"The formula {formula!r} must be made of factors, as in 'a * b + c'.")
    columns = [
        evaluate_variable(v, sample.data, sample.rows).alias(v.name) for v in parsed.predictors
    ]
    return Loglinear(Cells.of(sample, columns), parsed)


@dataclass(frozen=True)
class _Fitted:
    """A model's columns and fitted shares, in the cells whose levels all occur."""

    columns: Floats
    shares: Floats


class Loglinear(TestedEstimates, Glances):
    """A log-linear model. Its table leaves out the constant, which only normalises."""

    _logarithmic = True

    def __init__(self, cells: Cells, formula: Formula) -> None:
        self._cells, self._shares = cells, cells.totals / cells.totals.sum()
        if (self._shares < 0).any():
            raise SurveyError("Negative weights leave a cell with a negative count. Merge levels.")
        self._share_covariance = cells.shares()[1].covariance()
        self._used = _cells_with_levels(cells)
        values: Values = {
            v: Categories.of(k) for v, k in zip(formula.predictors, cells.labels(), strict=True)
        }
        layout = lay_out(formula, values, self._used, self._used)
        table = AnalysisRows.of(Design(pl.DataFrame({"share": self._shares}))).at(self._used)
        outcome = Outcome(Response("poisson", "log"), [self._shares])
        model = self._model = GroupFit.of(table, layout, layout.bind(values), outcome)
        self._fitted = self._summarise(model)

        notes, solution = Notes(), model.solution
        for caution in model.cautions(separated="cells are empty"):
            notes.warn(caution)
        jacobian = np.zeros((len(layout.labels), len(self._shares)))
        jacobian[:, self._used] = solution.transform @ solution.bread @ self._fitted.columns.T
        domains = cells.domain.repeated(len(layout.labels) - 1)
        estimation = Estimation(
            [pl.Series("term", layout.labels[1:], pl.String)],
            solution.coefficients()[1:],
            Known(sandwich(jacobian[1:], self._share_covariance)),
            domains,
            unmeasured=np.full(len(domains.index), cells.is_in_one_psu),
        )
        rank, iterations = solution.rank - 1, solution.found.iterations
        self._glance, self._layout = (
            Glance.of_rows(cells.sample, cells.df, rank, iterations),
            layout,
        )
        facts = cells.facts() | {"Reference levels": layout.references()}
        super().__init__(
            estimation, f"Survey log-linear model: {formula.text.strip()}", facts, notes
        )

    def fitted(self) -> pl.DataFrame:
        """Each cell's `observed` and `fitted` share."""
        fitted = np.zeros(len(self._shares))
        fitted[self._used] = self._fitted.shares
        keys = self._cells.labels(taken=("observed", "fitted"))
        return pl.DataFrame([*keys, nullable("observed", self._shares), nullable("fitted", fitted)])

    def test(
        self,
        against: "str | Sequence[str] | Loglinear | None" = None,
        *,
        method: RaoScott = "rao_scott",
        statistic: ChiSquared = "deviance",
    ) -> Tests:
        """Compare nested models.

        Args:
            against: Terms to leave out; or another model of the same table, larger or smaller;
                or None, to test the fit against the saturated model.
            method: "rao_scott" (second order) or "rao_scott_first_order".
            statistic: The "deviance" or "pearson" chi-squared.
        """
        one_of("method", method, get_args(RaoScott))
        one_of("statistic", statistic, get_args(ChiSquared))
        if against is None:
            subject, other = "fit", _Fitted(np.eye(len(self._used)), self._shares[self._used])
        elif isinstance(against, Loglinear):
            subject = f"its difference from {against._model.layout.formula.text}"
            other = self._aligned(against)
        else:
            names, model = list(map(str, as_list(against))), self._model
            terms = model.terms.without(np.setdiff1d(find_columns(model.layout, names), [0]))
            smaller = model.refit(terms, model.weights)
            subject, other = ", ".join(names), self._summarise(smaller)
        null, larger = sorted([other, self._fitted], key=lambda each: each.columns.shape[1])
        outcome = self._cells.with_cautions(
            self._compare(null, larger, statistic, method == "rao_scott")
        )
        title = f"{METHODS[method]} test of {subject} in: {self._heading.title}"
        return Tests([outcome], [], title, self._cells.facts())

    def _summarise(self, model: GroupFit) -> _Fitted:
        return _Fitted(model.matrix.dense(self._used), model.row_values("mean"))

    def _aligned(self, other: "Loglinear") -> _Fitted:
        """Another model's cells in this one's order."""
        names, others = ([levels.name for levels in each._cells.levels] for each in (self, other))
        if sorted(names) == sorted(others) and other._cells.counts == self._cells.counts:
            order = np.arange(len(other._shares)).reshape(other._cells.shape)
            order = order.transpose([others.index(name) for name in names]).ravel()
            if len(order) == len(self._shares) and np.allclose(
                other._shares[order], self._shares, rtol=_ROUNDING
            ):
                places = np.searchsorted(other._used, order[self._used])
                return _Fitted(other._fitted.columns[places], other._fitted.shares[places])
        raise SurveyError(
            "The models are of different tables. Use the same design and variables in both."
        )

    def _compare(
        self, null: _Fitted, larger: _Fitted, statistic: ChiSquared, second_order: bool
    ) -> TestResult:
        from scipy.linalg import orth

        projected = larger.columns @ np.linalg.lstsq(larger.columns, null.columns)[0]
        if np.abs(null.columns - projected).max() > _NESTED:
            raise SurveyError("Neither model is nested in the other, so they cannot be tested.")
        if self._cells.is_in_one_psu:
            return TestResult.unknown("The table lies in one PSU")
        live, size = null.shares > _EMPTY, self._cells.counts.used
        roots, shares = np.sqrt(null.shares[live]), larger.shares[live]
        # Equations 7.5 and 7.6, in coordinates where the multinomial covariance is the identity.
        inner, outer = (
            orth(each.columns[live] * roots[:, None], _ROUNDING) for each in (null, larger)
        )
        vectors, lengths, _ = np.linalg.svd(outer - inner @ (inner.T @ outer), full_matrices=False)
        # The null's space lies in the larger one, so each singular value is 0 or 1.
        extra = vectors[:, lengths > 0.5] / roots[:, None]
        if extra.shape[1] == 0:
            return TestResult.unknown("The two models are the same in the cells that have data", 0)
        covariance = self._share_covariance[np.ix_(self._used[live], self._used[live])]
        effects = generalised_design_effects(
            size * extra.T @ covariance @ extra, np.eye(extra.shape[1])
        )
        if statistic == "pearson":
            distance = ((shares / roots - roots) ** 2).sum()
        else:
            distance = 2 * special().kl_div(shares, roots**2).sum()
        return rao_scott_test(float(size * distance), effects, self._cells.df, second_order)


def _cells_with_levels(cells: Cells) -> Indices:
    table, used = cells.totals.reshape(cells.shape) != 0, np.ones(cells.shape, bool)
    for axis in range(table.ndim):
        used &= table.any(axis=tuple(set(range(table.ndim)) - {axis}), keepdims=True)
    return np.flatnonzero(used).astype(np.uint32)
