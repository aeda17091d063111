"""GLMs and multinomial models behind one interface."""

from surveyfit._data.groups import By
from surveyfit._design.base import BaseDesign
from surveyfit._engine.models.families import Response
from surveyfit._errors import SurveyError
from surveyfit._regression.categorical import ClassProblem
from surveyfit._regression.glm import GlmProblem
from surveyfit._types import Column

Problem = GlmProblem | ClassProblem


def read_problem(
    design: BaseDesign,
    formula: str,
    family: str,
    link: str | None = None,
    theta: float | None = None,
    offset: Column | None = None,
    by: By = None,
) -> Problem:
    if family != "multinomial":
        return GlmProblem.of(
            design, formula, Response.of(family, link, theta), offset, by, takes_offset=True
        )
    if not (link is None and theta is None and offset is None):
        raise SurveyError("family='multinomial' takes no link, theta or offset. Drop them.")
    return ClassProblem.of(design, formula, by)
