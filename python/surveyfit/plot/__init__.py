"""Plots of survey data and of fits. Each takes `ax=` and returns the Axes.

They need matplotlib, which the `plot` extra installs.
"""

from surveyfit.plot._data import histogram, scatter
from surveyfit.plot._diagnostics import partial_residuals, residuals
from surveyfit.plot._forest import forest

__all__ = ["forest", "histogram", "partial_residuals", "residuals", "scatter"]
