"""Log-linear models of a multi-way table (Chambers and Skinner, 2003, section 7.2)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, one_of
from surveyfit._data.coding import Categories
from surveyfit._data.terms import KernelMatrix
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
from surveyfit._results.estimates import TestedEstimates
from surveyfit._results.estimation import Estimation
from surveyfit._results.tests import Tests
from surveyfit._tables.cells import Cells
from surveyfit._tables.nested_models import ChiSquared, Fitted, NestedModels
from surveyfit._tables.table_tests import METHODS, Method
from surveyfit._types import Floats, Indices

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
        self._glance = Glance.of_rows(cells.sample, cells.df, rank, iterations)
        self._layout = layout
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
        method: Method = "rao_scott",
        statistic: ChiSquared = "deviance",
        seed: int | None = 0,
    ) -> Tests:
        """Compare nested models.

        Args:
            against: Terms to leave out; or another model of the same table, larger or smaller;
                or None, to test the fit against the saturated model.
            method: As for a crosstab. The Wald and Bonferroni tests are of the larger model's extra
                coefficients, and Fay's refits both models in each replicate.
            statistic: The "deviance" or "pearson" chi-squared, for Rao and Scott's or Fay's test.
            seed: As for a crosstab.
        """
        one_of("method", method, METHODS)
        one_of("statistic", statistic, get_args(ChiSquared))
        if against is None:
            coding = _saturated(self._cells)[self._used]
            subject, other = "fit", Fitted(np.eye(len(coding)), self._shares[self._used], coding)
        elif isinstance(against, Loglinear):
            subject = f"its difference from {against._model.layout.formula.text}"
            other = self._aligned(against)
        else:
            names, model = list(map(str, as_list(against))), self._model
            terms = model.terms.without(np.setdiff1d(find_columns(model.layout, names), [0]))
            smaller = model.refit(terms, model.weights)
            subject, other = ", ".join(names), self._summarise(smaller)
        null, larger = sorted([other, self._fitted], key=lambda each: each.columns.shape[1])
        covariance = self._share_covariance[np.ix_(self._used, self._used)]
        nested = NestedModels(self._cells, self._used, covariance, null, larger)
        outcome = self._cells.with_cautions(nested.run(method, statistic, seed))
        title = f"{METHODS[method]} test of {subject} in: {self._heading.title}"
        return Tests([outcome], [], title, self._cells.facts())

    def _summarise(self, model: GroupFit) -> Fitted:
        columns = KernelMatrix(model.terms).dense(self._used)
        return Fitted(model.matrix.dense(self._used), model.row_values("mean"), columns)

    def _aligned(self, other: "Loglinear") -> Fitted:
        """Another model's cells in this one's order."""
        names, others = ([levels.name for levels in each._cells.levels] for each in (self, other))
        if sorted(names) == sorted(others) and other._cells.counts == self._cells.counts:
            order = np.arange(len(other._shares)).reshape(other._cells.shape)
            order = order.transpose([others.index(name) for name in names]).ravel()
            if len(order) == len(self._shares) and np.allclose(
                other._shares[order], self._shares, rtol=_ROUNDING
            ):
                places = np.searchsorted(other._used, order[self._used])
                return other._fitted.in_cells(places)
        raise SurveyError(
            "The models are of different tables. Use the same design and variables in both."
        )


def _cells_with_levels(cells: Cells) -> Indices:
    table, used = cells.totals.reshape(cells.shape) != 0, np.ones(cells.shape, bool)
    for axis in range(table.ndim):
        used &= table.any(axis=tuple(set(range(table.ndim)) - {axis}), keepdims=True)
    return np.flatnonzero(used).astype(np.uint32)


def _saturated(cells: Cells) -> Floats:
    """Every main effect and interaction, with each first level as the reference."""
    coding: Floats = np.ones((1, 1))
    for size in cells.shape:
        coding = np.kron(coding, np.column_stack([np.ones(size), np.eye(size)[:, 1:]])).astype(
            float
        )
    return coding
