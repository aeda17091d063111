"""A model's variables on a design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.coding import Categories
from surveyfit._data.frames import columns_behind
from surveyfit._data.groups import By
from surveyfit._data.rows import complete_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign, require_design
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._errors import Notes, SurveyError, listing, warn
from surveyfit._formula.layout import Layout, lay_out
from surveyfit._formula.parsing import Formula, parse_formula
from surveyfit._formula.values import Values, evaluate_predictors
from surveyfit._types import Rows

Model = TypeVar("Model", bound=GroupFit)


def read_formula(
    design: BaseDesign,
    text: str,
    *,
    outcome: bool = True,
    besides: Sequence[object] = (),
    takes_offset: bool = False,
) -> Formula:
    """A dot leaves out the design's columns, and those that the analysis uses `besides`."""
    require_design(design)
    spared = design._own_columns | columns_behind(*besides)
    formula = parse_formula(text, design._data.columns, outcome=outcome, spared=spared)
    if formula.offsets and not takes_offset:
        raise SurveyError(
            f"This analysis takes no offset, and its formula has {formula.offsets[0].text}. "
            "Remove it, or use glm."
        )
    for caution in formula.cautions:
        warn(caution)
    _warn_of_sorted_levels(design, formula)
    return formula


def _warn_of_sorted_levels(design: BaseDesign, formula: Formula) -> None:
    for variable in [*as_list(formula.outcome), *formula.predictors]:
        name = variable.columns[0]
        if (
            name in design._listed_orders
            and variable.expression is None
            and not variable.options
            and design._data.get_column(name).dtype == pl.Categorical
        ):
            listed = design._listed_orders[name]
            warn(
                f"The categories of {name!r} are listed as {listing(map(repr, listed))}, but they "
                f"are unordered, so the model sorts them, starting with {min(listed)!r}. To keep "
                "their order, use .cat.as_ordered() in pandas."
            )


@dataclass(frozen=True, kw_only=True)
class ModelSample(AnalysisRows):
    formula: Formula
    values: Values

    @staticmethod
    def read(
        design: BaseDesign, formula: Formula, needed: Sequence[pl.Series | Categories], by: By
    ) -> "ModelSample":
        """`needed` are the model's other variables, such as its outcome."""
        values = evaluate_predictors(formula.predictors, design._data, design._rows)
        sample = AnalysisRows.of(design).complete([*needed, *values.values()], by)
        return ModelSample(design, sample.rows, sample.groups, formula=formula, values=values)

    def fit_groups(
        self, solve: Callable[[Layout, Rows], Model], notes: Notes
    ) -> dict[int, Model | None]:
        design, groups, knot_rows = self.design, self.groups, None
        if any(variable.wrapper not in (None, "C") for variable in self.formula.predictors):
            knot_rows = groups.split(complete_rows(design._domain_rows, [], groups.coded))

        def fit(group: int, rows: Rows) -> tuple[Model, list[str]]:
            for_knots = rows if knot_rows is None else knot_rows[group]
            layout = lay_out(
                self.formula, self.values, rows, for_knots, design._with_main_weight(rows)
            )
            model = solve(layout, rows)
            return model, model.cautions()

        return self.each_with_cautions(fit, notes)
