"""The result of a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import one_of
from surveyfit._data.batches import HoldsLazy, in_memory
from surveyfit._data.frames import columns_behind
from surveyfit._data.groups import By
from surveyfit._data.rows import indexer
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._display.charts import draw_coefficients
from surveyfit._display.result import Table, nullable, read_only
from surveyfit._engine.group_estimates import stack
from surveyfit._engine.inference.curves import ResponseCurve, response_curve
from surveyfit._engine.inference.glance import GLANCE_COLUMNS, Glance, glance_table
from surveyfit._engine.inference.group_fits import GroupFits
from surveyfit._engine.inference.margins import Covariates, margins
from surveyfit._engine.inference.predictions import NewData, Predictions
from surveyfit._engine.inference.term_tests import (
    METHODS,
    TestMethod,
    find_columns,
    run_marginal_test,
    run_pooled_test,
    run_test,
)
from surveyfit._engine.inference.weight_report import summarise_fit_weights, weight_model_block
from surveyfit._engine.models.families import Prediction
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._errors import Notes, SurveyError
from surveyfit._formula.parsing import term_name
from surveyfit._memory import require_room
from surveyfit._results.estimates import TEST_COLUMNS, Estimates, TestedEstimates, WaldMethod
from surveyfit._results.estimation import Estimation
from surveyfit._results.pooled_tests import TestsJointly, pool_tests, tests_over
from surveyfit._results.tests import TestResult, Tests
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(TestedEstimates, TestsJointly, HoldsLazy, lazy=("_fits", "_sample")):
    """A fitted model, or one for each `by` group. The regression functions return it."""

    # Even under an identity link, as the outcome may be a logarithm.
    _logarithmic = True
    _fits: GroupFits
    _sample: AnalysisRows

    def __init__(
        self,
        fits: GroupFits,
        coefficients: Estimation,
        title: str,
        notes: Notes,
        extra_facts: Mapping[str, str] | None = None,
    ) -> None:
        self._fits, self._sample, options = fits, fits.model.sample, fits.options
        facts = self._sample.facts()
        assert coefficients.df is not None
        ends = dict.fromkeys(
            f"{end:,.10g}" for end in (np.nanmin(coefficients.df), np.nanmax(coefficients.df))
        )
        rule = "design" if options.df_method == "design" else "design + 1 - rank"
        facts["Degrees of freedom"] = f"{' to '.join(ends)} ({rule})"
        references = {model.layout.references(): None for model in self._models}
        if any(references):
            facts["Reference levels"] = "; or ".join(list(references)[:5])
        if options.superpopulation:
            facts["Variance"] = "the design's plus the superpopulation's"
        facts |= extra_facts or {}
        self._kind = self._models[0].outcome.likelihood.kind
        self._inherited_settings = {
            "Degrees of freedom": rule,
            "Offset": "none" if options.offset is None else "given",
            "Estimator": options.estimator,
        }
        super().__init__(coefficients, title, facts, notes)

    @property
    def _models(self) -> list[GroupFit]:
        return list(self._fits.fitted.values())

    @property
    def coef(self) -> Floats:
        """The coefficients in the table's order; NaN where it has a null."""
        return read_only(self._estimates)

    def test(self, terms: str | Sequence[str], *, method: TestMethod = "adjusted_wald") -> Tests:
        """Test that some terms are all zero, given the others.

        Args:
            terms: As written in the formula, or labels of coefficients.
            method: "adjusted_wald", "wald", "lrt" (Rao-Scott likelihood ratio), "score" or
                "working_score". "wald" and "score" warn where they would reject too often.
        """
        names, title = self._read_test(terms, method)
        return self._test(names, method, title)

    def anova(self, *, method: TestMethod = "adjusted_wald") -> Tests:
        """Test each term in turn, given the others but for the interactions that contain it.

        So the tests do not depend on reference levels. `method` is as for `test`.
        """
        one_of("method", method, METHODS)
        terms, df_method = self._fits.model.formula.terms, self._fits.options.df_method
        if not terms:
            raise SurveyError("The model has only an intercept, so there are no terms to test.")
        return self._tests(
            lambda model: [run_marginal_test(model, term, method, df_method) for term in terms],
            f"{METHODS[method]} test of each term in: {self._heading.title}",
            [term_name(term) for term in terms],
        )

    def design_effects(self) -> pl.DataFrame:
        """Each coefficient's variance over that in a simple random sample, with replacement."""
        simple = np.full(len(self._estimates), np.nan)
        for model, own in self._own_rows():
            simple[own] = model.simple_variances()
        effects = self._errors**2 / np.where(simple > 0, simple, np.nan)
        return self._keys.with_columns(nullable("design_effect", effects))

    def predict(self, new_data: Any, *, which: Prediction = "mean") -> Estimates:
        """Predict each row's "mean" or "linear" predictor, with the fit's coding and offset."""
        one_of("which", which, get_args(Prediction))
        data = NewData.of(new_data, self._fits.model, self._fits.options.offset)
        estimation = self._fits.stack(lambda model: data.predict(model, which))
        probabilities = which == "mean" and self._models[0].gives_probabilities
        estimation, kind = replace(estimation, probabilities=probabilities), f"Predicted {which}"
        title = f"{kind} from: {self._heading.title}"
        found = Predictions(estimation, title, self._sample.facts(), Notes())
        return found._from(self, kind)._with(_logarithmic=which == "linear")

    @in_memory
    def margins(
        self,
        variable: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: By = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Average the predictions over the fitted rows, with the design weights.

        Args:
            variable: A factor, for its predictive mean at each level; a number, for its average
                slope; or None, for the mean prediction.
            at: Values of some columns. Each combination is imposed on every row.
            by: Groups, each averaged over its own rows. They need not be in the model.
            covariates: With "sampled" the errors count the sampling of the rows; with "fixed"
                only that of the coefficients.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> shares = fit.margins("sex", at={"age": [30, 60]}, by="region")
        """
        found = margins(self._fits, variable, at, by, covariates, self._heading.title)
        return found._from(self, "Margins")

    @in_memory
    def curve(
        self, variable: str, *, at: Any = None, reference: float | None = None
    ) -> ResponseCurve:
        """The linear predictor at each value of a number, minus that at a reference value.

        It runs through every term that uses the column. Variables in interactions with it are
        averaged over the fitted rows.

        Args:
            variable: The column's name.
            at: By default its distinct values or, if there are over 101, a grid from its first
                weighted percentile to its last.
            reference: By default its weighted median.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> odds_ratios = fit.curve("age", at=[30, 60], reference=45).table(exponentiate=True)
        """
        found = response_curve(self._fits, variable, at, reference, self._heading.title)
        return found._from(self, "Curve")

    def glance(self) -> Table:
        """A row for each fitted group: `n`, `population`, `df`, `rank` and `iterations`.

        GLMs and categorical models add the `deviance`, with weights scaled to a mean of one.

        Example:
            >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
            >>> fit = sf.glm(design, "insured ~ ns(age, 3) + sex", family="binomial")
            >>> fit.glance().table()["rank"].item()
            5
        """
        rows = [Glance.of(model, self._fits.options.df_method) for model in self._models]
        keys = self._sample.groups.keys(np.array(list(self._fits.fitted)), GLANCE_COLUMNS)
        return glance_table(rows, keys, self._heading)

    @in_memory
    def weight_summary(self) -> Table:
        """The spread of the design's weights in the fitted rows, and of those that the fit used."""
        return summarise_fit_weights(self._sample.groups, self._fits.fitted)

    def weight_model(self) -> Estimates:
        """The coefficients of the models behind the weights, or of the selection model."""
        if not self._models[0].weights.models:
            raise SurveyError("This fit has no weight model. Choose one with weighting=.")
        blocks = {g: weight_model_block(model) for g, model in self._fits.fitted.items()}
        facts = self._sample.facts()
        title, notes = f"Weight model of: {self._heading.title}", Notes()
        for each in (each for model in self._models for each in model.weights.models):
            for caution in each.cautions():
                notes.warn(caution)
        estimation = stack(self._sample.groups, blocks, TEST_COLUMNS)
        return TestedEstimates(estimation, title, facts, notes)._from(self, "Weight model")

    @in_memory
    def influence(self) -> pl.DataFrame:
        """Each row's weighted influence on each coefficient, with a column for each.

        The linearised variance of a column's total is that of its coefficient. Rows that were
        left out have none, so they hold zero.
        """
        names = self._keys.get_column("term") if self._keys.width == 1 else self._row_names()
        if len(set(names)) < len(names):
            names = [f"{name} #{k}" for k, name in enumerate(names)]
        shape = len(self._estimates), self._sample.data.height
        require_room([*shape, 3], "The influence values", "Fit fewer groups or terms at a time.")
        columns = np.zeros(shape)
        for model, own in self._own_rows():
            columns[own, indexer(model.loaded.rows)] = model.influence().T
        columns[np.isnan(self._estimates)] = np.nan
        return pl.DataFrame([nullable(*pair) for pair in zip(names, columns, strict=True)])

    def plot(
        self, *, ax: "Axes | None" = None, confidence: float = 0.95, exponentiate: bool = False
    ) -> "Axes":
        """Draw the coefficients, apart from the intercept, and return the Axes."""
        table = self.table(confidence=confidence, exponentiate=exponentiate)
        return draw_coefficients(table, self._keys.columns, exponentiate, confidence, ax)

    def _columns_needed(self) -> frozenset[str]:
        return columns_behind(self._fits.model.formula.columns, self._fits.options.offset)

    def _draw(self, table: pl.DataFrame, confidence: float, ax: "Axes | None") -> "Axes":
        return draw_coefficients(table, self._keys.columns, False, confidence, ax)

    def _own_rows(self) -> list[tuple[GroupFit, slice]]:
        """Each model with its rows of the table."""
        starts = np.searchsorted(
            self._estimation.domains.index, np.arange(len(self._fits.by_group) + 1)
        )
        pairs = zip(self._fits.by_group.values(), starts, starts[1:], strict=False)
        return [(model, slice(start, end)) for model, start, end in pairs if model is not None]

    def _read_test(self, terms: str | Sequence[str], method: str) -> tuple[list[str], str]:
        """The terms' names, and the test's title."""
        names = [terms] if isinstance(terms, str) else terms
        if (
            not isinstance(names, list | tuple)
            or not names
            or not all(isinstance(n, str) for n in names)
        ):
            raise SurveyError(f"terms={terms!r} must name a term, or be a list of such names.")
        title = f"{METHODS[one_of('method', method, METHODS)]} test of {', '.join(names)}"
        return list(names), f"{title} in: {self._heading.title}"

    def _joint_over(
        self,
        parts: Sequence["Fit"],
        terms: str | Sequence[str],
        *,
        method: TestMethod = "adjusted_wald",
    ) -> Tests:
        names, title = self._read_test(terms, method)
        if method not in get_args(WaldMethod):
            return pool_tests([each.test(terms, method=method) for each in parts])
        by_group = zip(*(each._fits.by_group.values() for each in parts), strict=True)
        df_method = self._fits.options.df_method
        outcomes = [run_pooled_test(models, names, method, df_method) for models in by_group]
        keys = self._sample.groups.keys(np.array(list(self._fits.by_group)), Tests.COLUMNS)
        return tests_over(len(parts), "D1", outcomes, keys, replace(self._heading, title=title))

    def _test(self, names: list[str], method: str, title: str) -> Tests:
        def run(model: GroupFit) -> list[TestResult]:
            columns = find_columns(model.layout, names)
            return [run_test(model, columns, method, self._fits.options.df_method)]

        return self._tests(run, title)

    def _tests(
        self, run: Callable[[GroupFit], list[TestResult]], title: str, terms: Sequence[str] = ()
    ) -> Tests:
        """`run` gives a group's tests: one for each of the `terms`, or else just one."""
        count, outcomes = len(terms) or 1, []
        for model in self._fits.by_group.values():
            outcomes += (
                run(model) if model else [TestResult.unknown("The group has no fit")] * count
            )
        groups = np.repeat(list(self._fits.by_group), count)
        keys = self._sample.groups.keys(groups, ("term", *Tests.COLUMNS))
        if terms:
            keys.append(pl.Series("term", list(terms) * len(self._fits.by_group)))
        return Tests(outcomes, keys, title, self._sample.facts())
