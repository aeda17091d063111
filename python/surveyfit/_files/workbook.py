"""Spreadsheets."""

from surveyfit._errors import SurveyError
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard


def open_workbook(location: Location, options: Options) -> Shard:
    raise SurveyError("it is a workbook. Save it as CSV.")
