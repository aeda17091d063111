"""Potter's (1990) choice of a trimming cut-off, by estimated mean squared error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_list, whole_number
from surveyfit._data.batches import in_memory
from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign, refuse_negative_weights
from surveyfit._display.result import Table
from surveyfit._display.summaries import Heading
from surveyfit._engine.inference.term_tests import find_columns
from surveyfit._engine.models.families import Family, Link
from surveyfit._errors import SurveyError
from surveyfit._regression.glm import glm
from surveyfit._types import Column
from surveyfit._weighting.trimming import trim


class Cutoffs(Table):
    """A row for each candidate, from equal weights to the design's."""

    @property
    def upper(self) -> float:
        """The best cut-off, for `trim(design, upper=...)`."""
        return float(self._table.filter("best")["upper"].item())


@in_memory
def trimming_cutoff(
    design: BaseDesign,
    formula: str,
    *,
    family: Family = "gaussian",
    link: Link | None = None,
    offset: Column | None = None,
    terms: str | Sequence[str] | None = None,
    candidates: int = 21,
) -> Cutoffs:
    """Find the cap on weights that minimises a model's estimated mean squared error.

    That is a coefficient's variance plus its squared distance from the untrimmed estimate, over
    the untrimmed variance. Errors after trimming do not count this search.

    Args:
        terms: Those to average the error over. By default all but the intercept.
        candidates: How many caps to try, at evenly spaced quantiles of the weights.

    The other arguments are those of `glm`. For a mean, use the formula "y ~ 1".
    """
    count = whole_number("candidates", candidates, 2, 1_000)
    options: dict[str, Any] = {"family": family, "link": link, "offset": offset}
    full = glm(design, formula, **options)
    layout = full._models[0].layout
    slopes = layout.labels[1:] if layout.formula.intercept else layout.labels
    chosen = find_columns(layout, [str(name) for name in as_list(terms)] or slopes or layout.labels)
    chosen = chosen[full._errors[chosen] > 0]
    if len(chosen) == 0:
        raise SurveyError(
            "None of the terms has a standard error, so there is nothing to minimise."
        )

    sample = LoadedRows.of(design)
    refuse_negative_weights(design, sample.rows)
    weights = take(sample.weights, sample.weighted)
    caps = np.unique(np.quantile(weights, np.linspace(0, 1, count), method="inverted_cdf"))
    # `trim` keeps the sum of the weights, which raises a cap along with the others.
    uppers = np.array([cap * (weights.sum() / np.minimum(weights, cap).sum()) for cap in caps])
    fits = [*(glm(trim(design, upper=upper), formula, **options) for upper in uppers[:-1]), full]
    scale = full._errors[chosen]
    biases = np.array([(((fit.coef - full.coef)[chosen] / scale) ** 2).mean() for fit in fits])
    variances = np.array([((fit._errors[chosen] / scale) ** 2).mean() for fit in fits])
    figures = {
        "upper": uppers,
        "share_trimmed": np.array([(weights > cap).mean() for cap in caps]),
        "squared_bias": biases,
        "variance": variances,
        "mse": biases + variances,
    }
    best = np.arange(len(caps)) == np.nanargmin(figures["mse"])
    table = pl.DataFrame(figures | {"best": best}, nan_to_null=True)
    title, facts = f"Trimming cut-offs for: {full._heading.title}", full._heading.sample_facts()
    return Cutoffs(table, 1, Heading(title, facts, full._heading.notes))
