"""The root of a user's own estimating equations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.weighted import OfRows, Undefined
from surveyfit._errors import SurveyError, listing
from surveyfit._results.estimates import Estimates, TestedEstimates
from surveyfit._statistics.roots import NoRoot, Root, Sums, find_root, follow_root
from surveyfit._statistics.user_values import by_row_and_estimate, read_columns, require_function
from surveyfit._types import Column, Floats

Terms = Callable[[Floats, pl.DataFrame], Any]


def estimating_equations(
    design: BaseDesign,
    columns: Column | Sequence[Column],
    function: Terms,
    *,
    start: Mapping[str, float],
    by: By = None,
) -> Estimates:
    """Solve Σ w u(θ) = 0, with sandwich or replicate standard errors.

    Args:
        design: The sample, or a domain of it.
        columns: Those that the function reads. Rows with a missing value are left out.
        function: Called as `function(theta, data)` with a NumPy array and a Polars frame. It
            returns the unweighted terms u: an array or frame with a row for each row and a column
            for each parameter. They must be smooth in theta, which is differentiated numerically.
        start: Each parameter's name and first value.
        by: Columns whose combinations are the groups.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> def terms(theta, data):
        ...     return data["bmi"] - np.exp(theta[0])
        >>> result = sf.estimating_equations(design, "bmi", terms, start={"log_mean": 3.0})
    """
    sample = LoadedRows.of(design)
    data = read_columns(sample, columns)
    require_function("function", function)
    if not isinstance(start, Mapping) or not start:
        raise SurveyError(f"start={start!r} must map names to first values, such as {{'a': 0.0}}.")
    first = {str(k): number(f"start[{k!r}]", v, "finite", math.isfinite) for k, v in start.items()}
    title = f"Estimating equations in {listing(each.name for each in data)}"
    own = OfRows(title, data, lambda rows: _Equations(rows, function, first), is_tested=True)
    found = estimate(sample, own, by=by)
    return TestedEstimates(found.estimation, title, found.facts, found.notes)


@dataclass
class _Equations:
    data: pl.DataFrame
    function: Terms
    start: dict[str, float]
    root: Root | None = None
    """Under the main weights."""

    def terms(self, theta: Floats) -> Floats:
        # A trial step may leave the region where they are defined.
        with np.errstate(all="ignore"):
            returned = self.function(theta.copy(), self.data.clone())
        return by_row_and_estimate(returned, "function", self.data.height, list(self.start))

    def value(self, weights: Floats) -> Floats:
        used = slice(None) if weights.all() else weights != 0
        own, sizes = weights[used], np.abs(weights[used])

        def sums(theta: Floats) -> Sums:
            terms = self.terms(theta)[used]
            with np.errstate(all="ignore"):
                return Sums(own @ terms, sizes @ np.abs(terms))

        try:
            if self.root is not None:
                return follow_root(sums, self.root)
            self.root = find_root(sums, np.array(list(self.start.values())))
        except NoRoot as error:
            raise Undefined(
                f"The estimating equations did not converge: {error}. Give a nearer start, and "
                "check that the terms are smooth and determine every parameter."
            ) from None
        return self.root.theta

    def influence(self, weights: Floats, value: Floats) -> Floats:
        """-J⁻¹u, where J is the derivative of Σwu."""
        assert self.root is not None
        terms = np.where(weights[:, None] == 0, 0.0, self.terms(value))
        return np.asarray(-terms @ self.root.inverse_jacobian.T)

    def labels(self) -> list[pl.Series]:
        return [pl.Series("term", list(self.start))]
