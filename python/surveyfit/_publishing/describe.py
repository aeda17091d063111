"""A paper's Table 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.coding import describe_rows, labels
from surveyfit._data.groups import By
from surveyfit._descriptive.standardizing import Standard, Standardize
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.result import Result
from surveyfit._display.summaries import Heading
from surveyfit._engine.statistics.variables import Variables, as_labelled, read_variables
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._publishing.describe_parts import COLUMNS, Describer

# Each group is a column of the page.
_MOST_GROUPS = 100
_FORMS = {"mean": "mean (SD)", "median": "median (Q1 to Q3)"}


def describe(
    design: BaseDesign,
    columns: Variables,
    *,
    by: By = None,
    medians: Variables = (),
    standardize: Standardize = None,
) -> "Description":
    """Describe the population, overall and by group, with a test that the groups are alike.

    A number gets its mean and standard deviation, and the adjusted Wald test. Text, an Enum or a
    Boolean gets unweighted counts, weighted percentages and the Rao-Scott test.

    Args:
        design: The sample, or a domain of it.
        columns: The variables. Cast one that is coded as integers to text.
        by: Columns whose combinations are the groups.
        medians: Those of the numbers that get a median, quartiles and the rank test instead.
        standardize: As for `mean`. Factors then have the adjusted Wald test too. Medians are not
            standardised.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight", psu="psu")
        >>> table_1 = sf.describe(design, ["age", "income", "educ"], by="sex", medians=["income"])
    """
    whole, asked = AnalysisRows.of(design), as_list(columns)
    read = as_labelled(asked, read_variables(whole, asked))
    names = [column.name for column in read]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise SurveyError(
            f"columns has {min(repeated)!r} twice. Drop one, or rename it with .alias()."
        )
    numbers = [c.name for c in read if c.dtype.is_numeric()]
    in_medians = _read_medians(whole, medians, numbers)
    sample = whole.complete([], by) if as_list(by) else whole
    describer = Describer(sample, by, Standard.read(whole, standardize), Notes())
    if (count := describer.groups.height - 1) > _MOST_GROUPS:
        raise SurveyError(
            f"by={listing(sample.groups.names)} makes {count:,} groups; the limit is "
            f"{_MOST_GROUPS}. Merge some, or use mean and proportion."
        )
    kinds = {
        describer.means: [name for name in numbers if name not in in_medians],
        describer.medians: in_medians,
        describer.shares: [name for name in names if name not in numbers],
    }
    given = dict(zip(names, asked, strict=True))
    parts = [kind({name: given[name] for name in own}) for kind, own in kinds.items() if own]
    place = pl.col("variable").replace_strict(names, range(len(names)))
    table = pl.concat(parts, how="diagonal_relaxed").sort(place, maintain_order=True)
    title = f"Characteristics by {listing(sample.groups.names)}" if count else "Characteristics"
    heading = Heading(title, sample.facts() | describer.facts(), tuple(describer.notes))
    return Description(describer.in_order(table), describer.groups, describer.sizes, heading)


def _read_medians(sample: AnalysisRows, medians: Variables, numbers: Sequence[str]) -> list[str]:
    asked = as_list(medians)
    names = (
        [each.name for each in as_labelled(asked, read_variables(sample, asked))] if asked else []
    )
    if others := [name for name in names if name not in numbers]:
        raise SurveyError(
            f"medians has {listing(map(repr, others))}, which is not among the numeric columns. "
            "Add it to them, or drop it."
        )
    return list(dict.fromkeys(names))


class Description(Result):
    """A table of characteristics. `.table()` is long and numeric, and the printed form is wide."""

    _key_count = 2
    # It is printed to be read whole, unless an identifier has got among its factors.
    _most_shown = 500

    def __init__(
        self, table: pl.DataFrame, groups: pl.DataFrame, sizes: Sequence[int], heading: Heading
    ) -> None:
        """`groups` have their labels, the whole last. The table has them in turn for each level."""
        self._table, self._groups, self._sizes, self._heading = table, groups, sizes, heading

    def table(self) -> pl.DataFrame:
        """A row for each variable, level and group. The groups are null in the overall rows.

        `summary` says whether `estimate` is a "mean", a "median" or a "share". `n` counts the rows
        with the variable, or with the level, and `missing` those of the group that lack it.
        """
        return self._table.clone()

    def _shown(self) -> pl.DataFrame:
        count = len(self._sizes)
        cells = np.reshape(
            [_cell(row) for row in self._table.select(COLUMNS).to_dicts()], (-1, count)
        )
        overall = self._table.gather_every(count, count - 1)
        is_first = pl.col("variable").is_first_distinct()
        p_values = pl.Series([_p_value(each) for each in overall["p_value"]], dtype=pl.String)

        def once(texts: pl.Expr | pl.Series, name: str) -> pl.Expr:
            return pl.when(is_first).then(texts).otherwise(pl.lit("")).alias(name)

        heads = self._heads()
        return overall.select(
            once(pl.col("variable"), "variable"),
            pl.col("summary").replace_strict(_FORMS, default=pl.col("level")).alias("level"),
            *(pl.Series(heads[k], cells[:, k]) for k in [count - 1, *range(count - 1)]),
            once(pl.Series([f"{each:,}" for each in overall["missing"]]), "missing"),
            *([once(p_values, "p_value")] if count > 1 else []),
        )

    def _heads(self) -> list[str]:
        groups = self._groups.head(-1)
        names = [", ".join(row) for row in zip(*map(labels, groups), strict=True)]
        is_plain = all(each.dtype in (pl.String, pl.Enum, pl.Categorical) for each in groups)
        if not is_plain or len({*names, "All"}) <= len(names):
            names = describe_rows(groups)
        return [f"{name} (n={n:,})" for name, n in zip([*names, "All"], self._sizes, strict=True)]


def _cell(row: dict[str, Any]) -> str:
    if row["estimate"] is None:
        return "null"
    if row["summary"] == "share":
        return f"{row['n']:,} ({row['estimate']:.1%})"
    others = [row["sd"]] if row["summary"] == "mean" else [row["q1"], row["q3"]]
    # Three figures of the largest number, and as many decimals in the others.
    largest = max(abs(each or 0) for each in [row["estimate"], *others]) or 1
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    first, *rest = (
        "null" if x is None else f"{x:,.{decimals}f}" for x in [row["estimate"], *others]
    )
    return f"{first} ({' to '.join(rest)})"


def _p_value(p: float | None) -> str:
    return "null" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"
