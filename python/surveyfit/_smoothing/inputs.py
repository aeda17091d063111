"""Reading a smoother's arguments."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import polars as pl

from surveyfit._arguments import positive, read_points, whole_number
from surveyfit._data.batches import MaybeLazy
from surveyfit._data.frames import numeric
from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._engine.models.model import read_formula
from surveyfit._errors import SurveyError
from surveyfit._formula.values import evaluate_variable
from surveyfit._smoothing.bandwidths import central_range, regression_bandwidth
from surveyfit._smoothing.binning import Scatter
from surveyfit._smoothing.kernels import Kernel, KernelName
from surveyfit._types import Floats

GRID_POINTS = 401
_GRID_TAIL = 0.001
Pair = tuple[MaybeLazy[pl.Series], MaybeLazy[pl.Series]]


@overload
def read_curve(sample: LoadedRows, text: str, by: By = None) -> tuple[pl.Series, pl.Series]: ...
@overload
def read_curve(sample: AnalysisRows, text: str, by: By = None) -> Pair: ...
def read_curve(sample: AnalysisRows, text: str, by: By = None) -> Pair:
    """The x and y of a formula "y ~ x"."""
    formula = read_formula(sample, text, besides=[by])
    assert formula.outcome is not None
    variables = [*formula.predictors, formula.outcome]
    if len(variables) != 2 or any(variable.wrapper for variable in variables):
        raise SurveyError(
            f"A smooth takes one numeric predictor, as in 'y ~ x', not {text!r}. "
            "For groups, use by=."
        )
    x, y = (evaluate_variable(variable, sample.data, sample.rows) for variable in variables)
    return numeric(x, "the predictor"), numeric(y, "the outcome")


def default_grid(scatter: Scatter) -> Floats:
    return np.linspace(*central_range(scatter, _GRID_TAIL), GRID_POINTS)


@dataclass(frozen=True)
class Settings:
    kernel: Kernel
    degree: int
    bandwidth: float | None
    at: Floats | None

    @staticmethod
    def of(
        kernel: KernelName, degree: int, bandwidth: float | None, at: Any, highest_degree: int = 3
    ) -> "Settings":
        return Settings(
            Kernel.named(kernel),
            whole_number("degree", degree, 0, highest_degree),
            None if bandwidth is None else positive("bandwidth", bandwidth),
            read_points(at),
        )

    def resolve(self, scatter: Scatter) -> tuple[Floats, float]:
        """The points and the bandwidth for one group."""
        if self.at is not None and self.bandwidth is not None:
            return self.at, self.bandwidth
        grid = default_grid(scatter)
        bandwidth = self.bandwidth or regression_bandwidth(
            scatter, (grid[0], grid[-1]), self.kernel, self.degree
        )
        return grid if self.at is None else self.at, bandwidth
