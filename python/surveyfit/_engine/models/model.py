"""A formula's variables on a design, ready to be fitted to each group."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.batches import HoldsLazy, MaybeLazy
from surveyfit._data.coding import Categories
from surveyfit._data.frames import columns_behind
from surveyfit._data.groups import By
from surveyfit._data.rows import complete_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit, LoadedFit
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._errors import Notes, SurveyError, listing, warn
from surveyfit._formula.layout import Layout, lay_out
from surveyfit._formula.parsing import Formula, parse_formula
from surveyfit._formula.values import Values, evaluate_predictors

Fitter = Callable[[Layout, AnalysisRows], GroupFit]


@dataclass(frozen=True)
class Model(HoldsLazy, ABC, lazy=("values", "offset", "sample")):
    sample: AnalysisRows
    """The rows on which all its variables are known."""
    formula: Formula
    values: Values
    offset: MaybeLazy[pl.Series] | None = field(default=None, kw_only=True)
    """In the population. A fit may have a further offset that undoes the sampling."""

    @abstractmethod
    def outcome(self, group: AnalysisRows) -> Outcome:
        """It refuses a group that cannot be fitted."""

    def fit_groups(self, notes: Notes, fit: Fitter | None = None) -> dict[int, GroupFit | None]:
        """None for a group that fails."""
        sample, groups, knot_rows = self.sample, self.sample.groups, None
        if any(variable.wrapper not in (None, "C") for variable in self.formula.predictors):
            knot_rows = groups.split(complete_rows(sample.whole_domain, [], groups.coded))

        def fit_group(place: int, group: AnalysisRows) -> tuple[GroupFit, list[str]]:
            for_knots = group.rows if knot_rows is None else knot_rows[place]
            layout = lay_out(self.formula, self.values, group.rows, for_knots, group.weighted)
            found = (fit or self.fit)(layout, group)
            return found, found.cautions()

        # Other fitters may warn, and warnings must come in the groups' order.
        return sample.each_with_cautions(fit_group, notes, threaded=fit is None)

    def fit(
        self,
        layout: Layout,
        group: AnalysisRows,
        weights: FitWeights | None = None,
        outcome: Outcome | None = None,
    ) -> GroupFit:
        """By default with the design's weights and the model's own outcome."""
        terms, outcome = layout.bind(self.values), outcome or self.outcome(group)
        return GroupFit.of(group, layout, terms, outcome, weights, self.offset)

    def fit_weighted_rows(self, weights: FitWeights) -> LoadedFit:
        """As one group, without the rows that have weight only in replicates."""
        group = self.sample.at(self.sample.weighted)
        layout = lay_out(self.formula, self.values, group.rows, group.whole_domain)
        return self.fit(layout, group, weights).loaded


def complete_cases(
    sample: AnalysisRows,
    formula: Formula,
    needed: Sequence[MaybeLazy[pl.Series] | Categories],
    by: By,
) -> tuple[AnalysisRows, Formula, Values]:
    """A `Model`'s first fields. `needed` are its other variables, such as its outcome."""
    values = evaluate_predictors(formula.predictors, sample.data, sample.rows)
    return sample.complete([*needed, *values.values()], by), formula, values


def read_formula(
    sample: AnalysisRows,
    text: str,
    *,
    outcome: bool = True,
    besides: Sequence[object] = (),
    takes_offset: bool = False,
) -> Formula:
    """A dot leaves out the design's columns, and those that the analysis uses `besides`."""
    spared = sample.design_columns | columns_behind(*besides)
    formula = parse_formula(text, sample.data.columns, outcome=outcome, spared=spared)
    if formula.offsets and not takes_offset:
        raise SurveyError(
            f"This analysis takes no offset, and its formula has {formula.offsets[0].text}. "
            "Remove it, or use glm."
        )
    for caution in formula.cautions:
        warn(caution)
    _warn_of_sorted_levels(sample, formula)
    return formula


def _warn_of_sorted_levels(sample: AnalysisRows, formula: Formula) -> None:
    for variable in [*as_list(formula.outcome), *formula.predictors]:
        name = variable.columns[0]
        if (
            name in sample.listed_orders
            and variable.expression is None
            and not variable.options
            and sample.data.get_column(name).dtype == pl.Categorical
        ):
            listed = sample.listed_orders[name]
            warn(
                f"The categories of {name!r} are listed as {listing(map(repr, listed))}, but they "
                f"are unordered, so the model sorts them, starting with {min(listed)!r}. To keep "
                "their order, use .cat.as_ordered() in pandas."
            )
