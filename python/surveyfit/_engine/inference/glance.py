"""One row about a fit as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import polars as pl

from surveyfit import _kernels
from surveyfit._data.rows import count_rows
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._display.result import Result, Table
from surveyfit._display.summaries import Heading
from surveyfit._engine.models.families import GlmLike
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._formula.layout import Layout


@dataclass(frozen=True)
class Glance:
    n: int
    population: float
    df: float
    rank: int
    iterations: int | None
    deviance: float | None = None

    @staticmethod
    def of_rows(
        sample: AnalysisRows, df: float, rank: int, iterations: int | None = None
    ) -> "Glance":
        population = _kernels.column_range(sample.weights, sample.rows).sum
        return Glance(count_rows(sample.weighted), population, float(df), rank, iterations)

    @staticmethod
    def of(fit: GroupFit, df_method: str) -> "Glance":
        solution, deviance = fit.solution, None
        if isinstance(fit.outcome.likelihood, GlmLike):
            deviance = fit.glm_deviance / fit.mean_weight
        elif fit.mapping.means > 1:
            deviance = solution.found.deviance / fit.mean_weight
        df = fit.degrees_of_freedom(df_method)
        found = Glance.of_rows(fit.sample, df, solution.rank, solution.found.iterations)
        return replace(found, deviance=deviance)


class Glances(Result):
    """A model that is not a `Fit`, and is fitted to one group."""

    _glance: Glance
    _layout: Layout | None = None
    """If it has a formula."""

    def glance(self) -> Table:
        """One row: `n`, `population`, `df`, `rank`, and `iterations` if they are counted.

        Example:
            >>> data = pl.DataFrame({"y": [1, 2, 5, 7, 3, 4] * 20, "school": np.arange(120) // 2})
            >>> summary = sf.mixed(sf.Design(data, psu="school"), "y ~ 1", group="school").glance()
        """
        return glance_table([self._glance], [], self._heading)


GLANCE_COLUMNS = tuple(each.name for each in fields(Glance))


def glance_table(rows: Sequence[Glance], keys: Sequence[pl.Series], heading: Heading) -> Table:
    figures = pl.DataFrame(rows, schema_overrides={"iterations": pl.Int64})
    if figures["deviance"].has_nulls():
        figures = figures.drop("deviance")
    title = f"Summary of: {heading.title}"
    return Table(pl.DataFrame([*keys, *figures]), len(keys), Heading(title, heading.sample_facts()))
