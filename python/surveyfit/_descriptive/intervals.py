"""Where the command looks up the choices of interval."""

from surveyfit._engine.statistics.shares import INTERVALS as INTERVALS
