"""Auxiliary regressions, which rearrange a model's variables to predict its weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from surveyfit._data.coding import Categories
from surveyfit._data.terms import KernelTerms
from surveyfit._design.base import BaseDesign, refuse_negative_weights
from surveyfit._engine.models.families import Outcome, Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.fitted_glm import FittedGlm
from surveyfit._engine.models.model_rows import ModelSample, read_formula
from surveyfit._errors import SurveyError
from surveyfit._formula.layout import Layout, lay_out
from surveyfit._formula.parsing import Formula, Term, term_name
from surveyfit._formula.values import Values, evaluate_predictors, require_known_values
from surveyfit._formula.variables import Variable
from surveyfit._types import Numbers, Rows


def crossed(terms: Sequence[Term], variable: Variable) -> list[Term]:
    """The terms, the variable, and their interactions."""
    return [*terms, (variable,), *((*term, variable) for term in terms)]


@dataclass(frozen=True)
class Auxiliary:
    design: BaseDesign
    layout: Layout
    """The main model's."""
    rows: Rows
    outcome: Variable
    values: Values
    """Of the predictors, the outcome and any further variables."""
    offset: Variable | None = None

    @staticmethod
    def of(
        sample: ModelSample,
        layout: Layout,
        rows: Rows,
        y: pl.Series | Categories,
        offset: pl.Series | None,
    ) -> "Auxiliary":
        """A row with weight only in replicates has no weight to model, and is left out."""
        assert sample.formula.outcome is not None
        outcome = replace(sample.formula.outcome, wrapper=None, options={})
        rows = sample.design._with_main_weight(rows)
        refuse_negative_weights(sample.design, rows)
        auxiliary = Auxiliary(sample.design, layout, rows, outcome, sample.values | {outcome: y})
        if offset is None:
            return auxiliary
        variable = Variable("the offset", "offset", "offset", (offset.name,))
        return replace(auxiliary.adding({variable: offset}), offset=variable)

    def own_terms(self) -> list[Term]:
        """Without the offset, the outcome would stand in for it and look informative."""
        return [*self.layout.formula.terms, *([] if self.offset is None else [(self.offset,)])]

    def read(self, text: str, role: str) -> tuple["Auxiliary", list[Term]]:
        """A user's terms, which may name the outcome and other columns."""
        formula = read_formula(self.design, text, outcome=False)

        def canonical(variable: Variable) -> Variable:
            plain = variable.expression is self.outcome.expression is None
            same = (
                plain
                and variable.wrapper in (None, "C")
                and variable.columns == self.outcome.columns
            )
            return self.outcome if same else variable

        new = tuple(v for v in formula.predictors if canonical(v) not in self.values)
        values = evaluate_predictors(new, self.design._data, self.rows)
        require_known_values(values, self.rows, role)
        terms = [tuple(map(canonical, term)) for term in formula.terms]
        return self.adding(values), terms

    def adding(self, values: Values) -> "Auxiliary":
        return replace(self, values=self.values | values)

    def foreign_columns(self, terms: Iterable[Term]) -> set[str]:
        """The columns of some terms that the model's predictors do not use."""
        own = {column for term in self.own_terms() for v in term for column in v.columns}
        return {column for term in terms for v in term for column in v.columns} - own

    def uses_outcome(self, term: Term) -> bool:
        return self.outcome in term or bool(
            self.foreign_columns([term]) & set(self.outcome.columns)
        )

    def require_linear_in_outcome(self, terms: Iterable[Term], role: str) -> None:
        for term in terms:
            if self.uses_outcome(tuple(v for v in term if v != self.outcome)):
                raise SurveyError(
                    f"{role} must be linear in the outcome, and {term_name(term)} is not. "
                    f"Use {self.outcome.text} itself, alone or in interactions."
                )

    def fit(
        self,
        name: str,
        terms: Sequence[Term],
        outcome: Outcome,
        weights: FitWeights,
        intercept: bool = True,
    ) -> FittedGlm:
        """Splines keep the main model's knots."""
        ordered = tuple(sorted(dict.fromkeys(terms), key=len))
        text = f"{name} ~ {' + '.join(map(term_name, ordered)) or 1}"
        variables = tuple(dict.fromkeys(variable for term in ordered for variable in term))
        formula = Formula(text, None, intercept, ordered, variables)
        layout = lay_out(formula, self.values, self.rows, self.rows)
        knots = {v: self.layout.expansions.get(v, own) for v, own in layout.expansions.items()}
        layout = replace(layout, expansions=knots)
        return FittedGlm.solve(self.design, layout, layout.bind(self.values), outcome, weights)

    def response(self, values: Numbers, family: str, link: str) -> Outcome:
        return Outcome(values, None, Response(family, link), self.rows)

    def at_outcomes(self, model: FittedGlm, outcomes: pl.Series) -> list[KernelTerms]:
        """An auxiliary model's columns, with every row's outcome set to each value in turn."""
        constants = (
            outcomes.new_from_index(k, self.design._data.height) for k in range(len(outcomes))
        )
        is_factor = isinstance(self.values[self.outcome], Categories)
        return [
            model.layout.bind(
                self.values | {self.outcome: Categories.of(each) if is_factor else each}
            )
            for each in constants
        ]
