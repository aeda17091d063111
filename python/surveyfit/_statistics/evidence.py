"""The likelihood of a population's mean (Chambers and Skinner, 2003, chapter 5)."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_numbers, number, one_of, positive
from surveyfit._data.rows import refuse_rows, take, zeros_and_ones
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.result import Result, Table
from surveyfit._display.summaries import Heading
from surveyfit._errors import Notes, SurveyError
from surveyfit._statistics.total_likelihoods import (
    Bernoulli,
    NegativeBinomial,
    Normal,
    Poisson,
    TotalLikelihood,
)
from surveyfit._types import Column

EvidenceModel = Literal["bernoulli", "poisson", "negative_binomial", "normal"]

# Weights that were stored in single precision still count as equal.
_ROUNDING = 1e-6


def evidence(
    design: BaseDesign,
    y: Column,
    model: EvidenceModel,
    *,
    size: Column | None = None,
    size_total: float | None = None,
) -> "Evidence":
    """How strongly a sample supports each value of the population's mean, under a model.

    Args:
        design: One stratum without clusters, and with its `population_size`.
        y: A numeric column: 0 or 1 for "bernoulli", and a count for the next two models.
        model: "bernoulli", "poisson", "negative_binomial" or "normal".
        size: For "normal", a positive column to which y's mean and variance are proportional.
        size_total: Its total in the population.

    Example:
        >>> data = pl.DataFrame({"voted": [1] * 10 + [0] * 40})
        >>> design = sf.Design(data, population_size=100)
        >>> sf.evidence(design, "voted", model="bernoulli").table().row(0)
        (0.2, 0.13, 0.29)
    """
    one_of("model", model, get_args(EvidenceModel))
    whole, notes = LoadedRows.of(design), Notes()
    if (population := whole.simple_population) is None:
        raise SurveyError(
            "evidence needs one stratum without clusters, a filter or a second phase, and its "
            "population_size=. For other designs, use mean."
        )
    if (size is None) != (size_total is None) or (size is not None and model != "normal"):
        raise SurveyError("size= and size_total= go together, and only with model='normal'.")
    column = whole.numbers(y, "the variable")
    sizes = None if size is None else whole.numbers(size, "size")
    sample = whole.complete([column, *([] if sizes is None else [sizes])])
    rows, weights = sample.weighted, take(sample.weights, sample.weighted)
    if np.ptp(weights) > _ROUNDING * weights.max():
        notes.warn(
            "The weights vary, and the likelihood ignores them. For weighted ones, use mean."
        )
    values = take(column, rows)
    likelihood: TotalLikelihood
    if model == "normal":
        z = np.ones(len(values)) if sizes is None else take(sizes, rows)
        if sizes is not None:
            refuse_rows(sizes, z <= 0, rows, "(for size) is not positive", "Choose another size.")
        total = population if size_total is None else positive("size_total", size_total)
        likelihood = Normal.of(column.name, values, z, total, population)
    elif model == "bernoulli":
        remedy = "Give 0 or 1, or choose another model."
        likelihood = Bernoulli(zeros_and_ones(column, rows, "the variable", remedy), population)
    else:
        is_bad, remedy = (values < 0) | (values % 1 != 0), "Give counts, or use model='normal'."
        refuse_rows(column, is_bad, rows, "is not a count", remedy)
        likelihood = (Poisson if model == "poisson" else NegativeBinomial)(values, population)
    title = f"Evidence about the mean of {column.name} ({model} model)"
    facts = sample.facts() | {"Population": f"{population:,}"}
    return Evidence(likelihood, Heading(title, facts, tuple(notes)))


class Evidence(Result):
    """The likelihood function of a population's mean. Its interval is no confidence interval."""

    def __init__(self, likelihood: TotalLikelihood, heading: Heading) -> None:
        self._likelihood, self._heading = likelihood, heading

    def table(self, *, support: float = 8) -> pl.DataFrame:
        """The best `estimate`, and the extremes that have 1/`support` of its likelihood or more."""
        own = self._likelihood
        totals = own.best, *own.extremes(math.log(_read_support(support)))
        names = "estimate", "support_low", "support_high"
        return pl.DataFrame({n: [t / own.population] for n, t in zip(names, totals, strict=True)})

    def likelihood(self, means: Sequence[float]) -> Table:
        """The likelihood of each of the `means`, relative to the largest.

        Example:
            >>> design = sf.Design(pl.DataFrame({"y": [3, 0, 1, 5]}), population_size=40)
            >>> curve = sf.evidence(design, "y", model="poisson").likelihood([1, 2, 3, 4])
        """
        own = self._likelihood
        asked = [number("means", mean, "a finite number") for mean in as_numbers(means)]
        ratios = [math.exp(own.relative(mean * own.population)) for mean in asked]
        table = pl.DataFrame(
            {"mean": asked, "likelihood": ratios}, dict.fromkeys(("mean", "likelihood"), pl.Float64)
        )
        return Table(table, 1, self._heading)

    def misleading(self, true: float, alternative: float, *, support: float = 8) -> float:
        """The chance that a simple random sample of this size favours the `alternative` mean over
        the `true` one, by a factor of `support` or more. It is for the Bernoulli model.

        Example:
            >>> design = sf.Design(pl.DataFrame({"y": [0, 1] * 15}), population_size=393)
            >>> found = sf.evidence(design, "y", model="bernoulli")
            >>> round(found.misleading(100 / 393, 170 / 393), 4)
            0.0204
        """
        own = self._likelihood
        if not isinstance(own, Bernoulli):
            raise SurveyError("misleading is for model='bernoulli', whose samples can be counted.")
        totals = (
            round(own.population * number(name, mean, "from 0 to 1", lambda p: 0 <= p <= 1))
            for name, mean in {"true": true, "alternative": alternative}.items()
        )
        return own.misleading(*totals, log_ratio=math.log(_read_support(support)))


def _read_support(support: float) -> float:
    return number("support", support, "above 1, such as 8 or 32", lambda k: 1 < k < math.inf)
