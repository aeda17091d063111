"""Auxiliary regressions, which rearrange a model's variables to predict its weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from surveyfit._data.batches import HoldsLazy, MaybeLazy
from surveyfit._data.coding import Categories
from surveyfit._data.terms import KernelTerms
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.base import refuse_negative_weights
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.model import Model, read_formula
from surveyfit._errors import SurveyError
from surveyfit._formula.layout import Layout, lay_out
from surveyfit._formula.parsing import Formula, Term, term_name
from surveyfit._formula.values import Values, evaluate_predictors, require_known_values
from surveyfit._formula.variables import Variable, plain_variable
from surveyfit._types import Rows


def crossed(terms: Sequence[Term], variable: Variable) -> list[Term]:
    """The terms, the variable, and their interactions."""
    return [*terms, (variable,), *((*term, variable) for term in terms)]


@dataclass(frozen=True)
class Auxiliary(HoldsLazy, lazy=("values",)):
    sample: LoadedRows
    layout: Layout
    """The main model's."""
    outcome: Variable
    values: Values
    """Of the predictors, the outcome and any further variables."""
    offset: Variable | None = None

    @staticmethod
    def of(
        model: Model, layout: Layout, sample: AnalysisRows, y: MaybeLazy[pl.Series] | Categories
    ) -> "Auxiliary":
        """A row with weight only in replicates has no weight to model, and is left out."""
        assert model.formula.outcome is not None
        outcome, group = replace(model.formula.outcome, wrapper=None, options={}), sample.loaded
        refuse_negative_weights(group.design, group.weighted)
        auxiliary = Auxiliary(
            group.at(group.weighted), layout, outcome, model.values | {outcome: y}
        )
        if model.offset is None:
            return auxiliary
        variable = Variable("the offset", "offset", "offset", (model.offset.name,))
        return replace(auxiliary.adding({variable: model.offset}), offset=variable)

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    def own_terms(self) -> list[Term]:
        """Without the offset, the outcome would stand in for it and look informative."""
        return [*self.layout.formula.terms, *([] if self.offset is None else [(self.offset,)])]

    def read(self, text: str, role: str) -> tuple["Auxiliary", list[Term]]:
        """A user's terms, which may name the outcome and other columns."""
        formula = read_formula(self.sample, text, outcome=False)

        def canonical(variable: Variable) -> Variable:
            is_bare = variable.expression is self.outcome.expression is None
            is_bare &= variable.wrapper in (None, "C")
            same = is_bare and variable.columns == self.outcome.columns
            return self.outcome if same else variable

        new = tuple(v for v in formula.predictors if canonical(v) not in self.values)
        values = evaluate_predictors(new, self.sample.data, self.rows)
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
    ) -> LoadedFit:
        """Splines keep the main model's knots."""
        ordered = tuple(sorted(dict.fromkeys(terms), key=len))
        text = f"{name} ~ {' + '.join(map(term_name, ordered)) or 1}"
        variables = tuple(dict.fromkeys(variable for term in ordered for variable in term))
        formula = Formula(text, plain_variable(name), intercept, ordered, variables)
        layout = lay_out(formula, self.values, self.rows, self.rows)
        knots = {v: self.layout.expansions.get(v, own) for v, own in layout.expansions.items()}
        layout = replace(layout, expansions=knots)
        return GroupFit.of(self.sample, layout, layout.bind(self.values), outcome, weights).loaded

    def at_outcomes(self, model: LoadedFit, outcomes: pl.Series) -> list[KernelTerms]:
        """An auxiliary model's columns, with every row's outcome set to each value in turn."""
        constants = (
            outcomes.new_from_index(k, self.sample.data.height) for k in range(len(outcomes))
        )
        is_factor = isinstance(self.values[self.outcome], Categories)
        outcomes_as_read = map(Categories.of, constants) if is_factor else constants
        return [model.layout.bind(self.values | {self.outcome: y}) for y in outcomes_as_read]
