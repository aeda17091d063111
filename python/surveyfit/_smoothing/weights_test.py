"""Whether a smooth needs the weights (Chambers and Skinner, 2003, section 11.6)."""

import numpy as np
import polars as pl

from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.result import Result
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes, SurveyError
from surveyfit._results.distributions import t_p_value
from surveyfit._results.tests import not_a_unit_test
from surveyfit._smoothing.binning import Lattice, Scatter
from surveyfit._smoothing.inputs import Settings, read_curve
from surveyfit._smoothing.kernels import KernelName
from surveyfit._smoothing.local import Smoother
from surveyfit._smoothing.twicing import Occupied
from surveyfit._types import Floats


class CorrelationTest(Result):
    """The largest of three t statistics, with a Bonferroni p-value."""

    def __init__(self, correlations: Floats, rows: int, heading: Heading) -> None:
        self._correlations, self._df, self._heading = correlations, float(rows - 2), heading

    def correlations(self) -> pl.DataFrame:
        """Each of the three correlations, with its own t test."""
        with np.errstate(divide="ignore"):
            t = self._correlations * np.sqrt(self._df / (1 - self._correlations**2))
        pairs = ["weight, residual", "weight * residual, x", "weight * residual, x**2"]
        p = t_p_value(t, np.array(self._df))
        figures = {
            "between": pairs,
            "correlation": self._correlations,
            "statistic": t,
            "p_value": p,
        }
        return pl.DataFrame(figures, nan_to_null=True)

    def table(self) -> pl.DataFrame:
        """`needs_weights` is the book's rule: some |t| exceeds 2."""
        largest = pl.col("statistic").abs().max()
        return self.correlations().select(
            statistic=largest,
            df=pl.lit(1.0),
            denominator_df=pl.lit(self._df),
            p_value=(pl.col("p_value").min() * pl.col("p_value").count()).clip(upper_bound=1.0),
            needs_weights=largest > 2,
        )


@not_a_unit_test
def test_smooth_weights(
    design: BaseDesign,
    formula: str,
    *,
    bandwidth: float | None = None,
    degree: int = 1,
    kernel: KernelName = "gaussian",
) -> CorrelationTest:
    """Test whether the residuals of an unweighted smooth are related to the weights.

    The t tests take the rows as independent. The arguments are those of `smooth`.
    """
    settings = Settings.of(kernel, degree, bandwidth, 0.0)
    sample, notes = LoadedRows.of(design), Notes()
    x, y = read_curve(sample, formula)
    sample = sample.complete([x, y], None)
    scatter = Scatter(sample.at(sample.weighted), x, y)
    xs, ys, weights = (take(values, scatter.rows) for values in (x, y, sample.weights))
    if len(xs) < 4 or np.ptp(weights) == 0:
        raise SurveyError(
            f"The {len(xs):,} weights are too few, or all equal, so there is nothing to test."
        )

    width = settings.resolve(scatter)[1]
    occupied = pl.Series(np.floor(xs / width)).unique().sort().to_numpy() * width
    radius = settings.kernel.radius * width
    bin_width = settings.kernel.bin_width(width)
    lattice = Lattice.covering(occupied - radius, occupied + width + radius, bin_width)
    smoother = Smoother(lattice, settings.kernel, width, settings.degree)
    totals = scatter.totals(scatter.moments(lattice, smoother.orders), None)
    points = Occupied.of(smoother, totals).points
    fitted = smoother.fit(totals.reshape(1, -1), points)[0][0, 0] + scatter.centre
    residuals = ys - np.interp(xs, points, fitted)

    pairs = [(weights, residuals), (weights * residuals, xs), (weights * residuals, xs**2)]
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = np.array([np.corrcoef(*pair)[0, 1] for pair in pairs])
    if np.isnan(correlations).any():
        notes.warn("A variable or the residuals do not vary, so some correlations are null.")
    if sample.is_clustered:
        notes.warn("This test ignores clustering, so it may reject too often in this design.")
    facts = sample.facts() | {"Bandwidth": f"{width:.4g}"}
    title = f"Correlation test of whether the smooth of {y.name} on {x.name} needs the weights"
    return CorrelationTest(correlations, len(xs), Heading(title, facts, tuple(notes)))
