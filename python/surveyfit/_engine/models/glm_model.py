"""A GLM's variables, checked and ready to be fitted to any group."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import eq

import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.coding import Categories, labels
from surveyfit._data.frames import is_categorical, numeric
from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.likelihood import Outcome
from surveyfit._engine.models.model import Model, complete_cases, read_formula
from surveyfit._errors import SurveyError, listing
from surveyfit._formula.values import evaluate_offset, evaluate_variable
from surveyfit._formula.variables import Variable
from surveyfit._types import Column, Rows


@dataclass(frozen=True)
class GlmModel(Model, lazy=("y",)):
    response: Response
    y: MaybeLazy[pl.Series]
    modelled_level: str | None

    @staticmethod
    def read(
        sample: AnalysisRows,
        text: str,
        response: Response,
        offset: Column | None = None,
        by: By = None,
        needed: Sequence[Categories] = (),
        *,
        takes_offset: bool = False,
        besides: Sequence[object] = (),
    ) -> "GlmModel":
        formula = read_formula(
            sample, text, besides=[offset, by, *besides], takes_offset=takes_offset
        )
        assert formula.outcome is not None
        given = _read_outcome(sample, formula.outcome)
        offsets = evaluate_offset(formula.offsets, offset, sample.data, sample.rows)
        sample, _, values = complete_cases(sample, formula, [given, *as_list(offsets), *needed], by)
        y, level = (
            _second_level(given, sample.rows) if isinstance(given, Categories) else (given, None)
        )
        response.check_range(y, sample.rows)
        return GlmModel(sample, formula, values, response, y, level, offset=offsets)

    def outcome(self, group: AnalysisRows) -> Outcome:
        return Outcome(self.response, [self.y], as_list(self.offset))

    def title(self, kind: str) -> str:
        title = f"{kind} ({self.response}): {self.formula.text.strip()}"
        if self.modelled_level is None:
            return title
        return f"{title}, modelling {self.y.name}={self.modelled_level}"


def _read_outcome(sample: AnalysisRows, variable: Variable) -> MaybeLazy[pl.Series] | Categories:
    if variable.wrapper not in (None, "C"):
        raise SurveyError(f"{variable.text} cannot be an outcome. Move it to the right side.")
    series = evaluate_variable(variable, sample.data, sample.rows)
    if variable.wrapper == "C" or (is_categorical(series) and series.dtype != pl.Boolean):
        if variable.options:
            raise SurveyError(
                f"The outcome {variable.text} takes no ref=. Write the level to model as a "
                f"condition, as in I({variable.name} == ...)."
            )
        return Categories.of(series)
    return numeric(series, "the outcome")


def _second_level(outcome: Categories, rows: MaybeLazy[Rows]) -> tuple[MaybeLazy[pl.Series], str]:
    """The indicator of a factor's second level, and that level."""
    series, present = outcome.series, outcome.codes.present(rows)
    if len(present) == 2:
        levels = outcome.levels(present)
    elif isinstance(series.dtype, pl.Enum) and len(series.dtype.categories) == 2:
        levels = series.dtype.categories
    else:
        levels = outcome.levels()
    if len(levels) != 2:
        found = listing(map(repr, labels(outcome.levels(present[:20]))), 5)
        raise SurveyError(
            f"The outcome {series.name!r} has {len(present):,} levels ({found}), and a factor "
            "outcome needs two. Recode it as a number or as a condition."
        )
    return map_batches(eq, series, levels[1]), labels(levels)[1]
