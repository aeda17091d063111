"""A user's own statistic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.groups import By
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.weighted import OfRows
from surveyfit._errors import SurveyError, listing
from surveyfit._results.estimates import Estimates
from surveyfit._statistics.user_values import (
    as_floats,
    by_row_and_estimate,
    read_columns,
    require_function,
)
from surveyfit._types import Column, Floats

Value = Callable[[pl.DataFrame, Floats], Any]
Influence = Callable[[pl.DataFrame, Floats, Any], Any]


def statistic(
    design: BaseDesign,
    columns: Column | Sequence[Column],
    function: Value,
    *,
    influence: Influence | None = None,
    by: By = None,
) -> Estimates:
    """Estimate any smooth function of the weights, with its standard error.

    Args:
        design: The sample, or a domain of it.
        columns: Those that the function reads. Rows with a missing value are left out.
        function: Called as `function(data, weights)` with a Polars frame and a NumPy array, once
            and then for each replicate. It returns a number, or a sequence or mapping whose
            positions or keys fill the column `name`.
        influence: For a design without replicates. `influence(data, weights, value)` returns each
            row's derivative of the value by its weight, with a column for each number.
        by: Columns whose combinations are the groups.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> def mean_square(data, weights):
        ...     return np.average(data["bmi"] ** 2, weights=weights)
        >>> result = sf.statistic(design.to_replicates("jackknife"), "bmi", mean_square)
    """
    sample = LoadedRows.of(design)
    data = read_columns(sample, columns)
    require_function("function", function)
    if influence is not None:
        require_function("influence", influence)
    elif sample.replicates is None:
        raise SurveyError(
            "A design without replicates needs influence=: each row's derivative of the value by "
            "its weight. Give it, or use design.to_replicates(...)."
        )
    title = f"Statistic of {listing(each.name for each in data)}"
    names = _Names()
    own = OfRows(title, data, lambda rows: _Own(rows, function, influence, names))
    found = estimate(sample, own, by=by)
    return Estimates(found.estimation, title, found.facts, found.notes)


@dataclass
class _Names:
    """Those of the first value, which every other group and replicate must have too."""

    keys: list[Any] | None = None
    is_scalar: bool = False

    def numbers(self, returned: Any) -> Floats:
        named = isinstance(returned, Mapping)
        values = as_floats(list(returned.values()) if named else returned, "function")
        keys = list(returned) if named else list(range(values.size))
        if values.ndim > 1 or values.size == 0:
            raise SurveyError(
                f"function returned the shape {values.shape}. It must return a number, or a flat "
                "sequence or mapping of them."
            )
        if self.keys is None:
            self.keys, self.is_scalar = keys, values.ndim == 0
        if set(keys) != set(self.keys):
            raise SurveyError(
                f"function returned the names {listing(self.keys)}, and then {listing(keys)}. "
                "Return the same ones each time, with NaN for what is undefined."
            )
        by_key = dict(zip(keys, values.ravel(), strict=True))
        return np.array([by_key[key] if np.isfinite(by_key[key]) else np.nan for key in self.keys])


@dataclass
class _Own:
    data: pl.DataFrame
    function: Value
    derivatives: Influence | None
    names: _Names
    returned: object = None

    def value(self, weights: Floats) -> Floats:
        self.returned = self.function(self.data.clone(), weights)
        return self.names.numbers(self.returned)

    def influence(self, weights: Floats, value: Floats) -> Floats:
        assert self.derivatives is not None and self.names.keys is not None
        returned = self.derivatives(self.data.clone(), weights.copy(), self.returned)
        found = by_row_and_estimate(returned, "influence", len(weights), self.names.keys)
        found[:, np.isnan(value)] = 0
        if not np.isfinite(found).all():
            bad = self.data.row(int(np.isfinite(found).all(axis=1).argmin()), named=True)
            raise SurveyError(
                f"influence is not finite for the row {bad}. Recode or filter out such rows."
            )
        return found

    def labels(self) -> list[pl.Series]:
        keys = self.names.keys or []
        if not all(isinstance(key, int) for key in keys):
            keys = list(map(str, keys))
        return [] if self.names.is_scalar else [pl.Series("name", keys)]
