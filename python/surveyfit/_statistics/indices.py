"""The generalised entropy and Atkinson indices of inequality."""

import numpy as np
import polars as pl

from surveyfit._arguments import number
from surveyfit._data.batches import MaybeLazy, map_batches
from surveyfit._data.groups import By
from surveyfit._data.measures import ONE, Measure
from surveyfit._data.plans import summing
from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.totals import OfTotals, divide
from surveyfit._errors import SurveyError, counted
from surveyfit._types import Column, Floats, Integers, Rows

# Beyond this power one row decides the index, and its square soon overflows.
_LARGEST_POWER = 10
# Nearer to 0 or 1, the general formula is further from the truth than its limit is.
_AT_LIMIT = 1e-8
# An index is a difference from 1, so this much is the rounding of perfect equality.
_NO_INEQUALITY = 1e-13


def entropy(
    design: BaseDesign, y: Column, *, alpha: float = 1.0, by: By = None, overall: bool = False
) -> Summary:
    """Estimate the generalised entropy index, (mean(u^a) - 1)/(a² - a), where u = y/ȳ.

    Args:
        design: The sample, or a domain of it.
        y: A column of positive numbers.
        alpha: The power a. 1 gives Theil's index, and 0 the mean log deviation. A higher one is
            more sensitive to the top.
        by: Columns whose combinations are the groups.
        overall: As for `total`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> theil = sf.entropy(design, "income", by="region")
    """
    wanted = f"from -{_LARGEST_POWER} to {_LARGEST_POWER}"
    alpha = number("alpha", alpha, wanted, lambda a: abs(a) <= _LARGEST_POWER)
    return _index(
        design, y, _Entropy, alpha, ("Generalised entropy", f"alpha={alpha:g}"), by, overall
    )


def atkinson(
    design: BaseDesign, y: Column, *, epsilon: float = 1.0, by: By = None, overall: bool = False
) -> Summary:
    """Estimate Atkinson's index, 1 - mean(u^(1-ε))^(1/(1-ε)), where u = y/ȳ.

    `epsilon` is the aversion to inequality. At 1, the index compares the geometric mean with the
    mean. The other arguments are those of `entropy`.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> index = sf.atkinson(design, "income", epsilon=0.5)
    """
    wanted = f"from 0 to {_LARGEST_POWER}"
    epsilon = number("epsilon", epsilon, wanted, lambda e: 0 <= e <= _LARGEST_POWER)
    names = "Atkinson index", f"epsilon={epsilon:g}"
    return _index(design, y, _Atkinson, 1 - epsilon, names, by, overall)


def _index(
    design: BaseDesign,
    y: Column,
    statistic: "type[_Entropy]",
    alpha: float,
    names: tuple[str, str],
    by: By,
    overall: bool,
) -> Summary:
    sample, (index, option) = AnalysisRows.of(design), names
    column = sample.numbers(y, "the variable")
    sample = sample.complete([column], by)
    rows, refused, total = summing(_count_and_sum, column, sample.rows).result()
    if refused:
        raise SurveyError(
            f"Column {column.name!r} is zero or negative in {counted(int(refused), 'row')}, and "
            "this index needs positive values. Filter those rows out, or use gini or lorenz."
        )
    found = estimate(sample, statistic(column, total / rows, alpha), overall=overall)
    return Summary(found, f"{index} of {column.name} ({option})")._with(_kind=f"{index}, {option}")


def _count_and_sum(y: pl.Series, rows: Rows) -> Floats:
    values = take(y, rows)
    return np.array([len(values), np.count_nonzero(values <= 0), values.sum()])


def _in_units(y: pl.Series, unit: float) -> pl.Series:
    return y.cast(pl.Float64) / unit


def _transformed(v: pl.Series, alpha: float) -> pl.Series:
    if alpha in (0, 1):
        return v * v.log() if alpha else v.log()
    return v.pow(alpha)


class _Entropy(OfTotals):
    """Values are in a typical `unit`, so that their powers stay in range. It changes no index."""

    def __init__(self, y: MaybeLazy[pl.Series], unit: float, alpha: float) -> None:
        self.alpha = next((a for a in (0.0, 1.0) if abs(alpha - a) < _AT_LIMIT), alpha)
        v = map_batches(_in_units, y, unit)
        powers = map_batches(_transformed, v, self.alpha)
        super().__init__(y.name, [Measure("value", powers), Measure("value", v), ONE])

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        power, mean = np.split(divide(totals[..., :2], totals[..., 2:]), 2, axis=-1)
        # Negative weights can make a mean negative.
        with np.errstate(all="ignore"):
            if self.alpha in (0, 1):
                index = power / mean - np.log(mean) if self.alpha else np.log(mean) - power
            else:
                index = (power / mean**self.alpha - 1) / (self.alpha**2 - self.alpha)
            return self._from_entropy(np.where(np.abs(index) < _NO_INEQUALITY, 0.0, index))

    def _from_entropy(self, index: Floats) -> Floats:
        return index


class _Atkinson(_Entropy):
    """A function of the entropy with alpha = 1 - ε."""

    def _from_entropy(self, index: Floats) -> Floats:
        if self.alpha == 0:
            return 1 - np.exp(-index)
        return 1 - (1 + (self.alpha**2 - self.alpha) * index) ** (1 / self.alpha)
