"""GLMs and multinomial models behind one interface."""

from typing import Literal

from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._engine.models.families import Family, Response
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._errors import SurveyError
from surveyfit._regression.categorical import ClassModel
from surveyfit._types import Column

Problem = GlmModel | ClassModel
AnyFamily = Family | Literal["multinomial"]


def read_problem(
    sample: LoadedRows,
    formula: str,
    family: str,
    link: str | None = None,
    theta: float | None = None,
    offset: Column | None = None,
    by: By = None,
) -> Problem:
    if family != "multinomial":
        return GlmModel.read(
            sample, formula, Response.of(family, link, theta), offset, by, takes_offset=True
        )
    if not (link is None and theta is None and offset is None):
        raise SurveyError("family='multinomial' takes no link, theta or offset. Drop them.")
    return ClassModel.read(sample, formula, by)
