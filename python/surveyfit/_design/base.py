"""What every kind of design has: data, weights and a domain."""

import html
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._arguments import as_list, number
from surveyfit._data.batches import HoldsLazy, MaybeLazy, in_memory, map_batches, plain
from surveyfit._data.conditions import read_condition
from surveyfit._data.foreign import Orders
from surveyfit._data.frames import (
    Annotations,
    all_rows,
    annotated,
    annotations,
    columns_behind,
    expression_errors,
    narrowed,
    on_demand,
    output_names,
    own_copy,
    subset,
)
from surveyfit._data.plans import Plan, known, summing
from surveyfit._data.rows import in_all_rows, indexer, plan_count, rows_where, take
from surveyfit._data.scanned_frame import Frame
from surveyfit._design.coverage import plan_coverage
from surveyfit._design.lonely import LonelyRule
from surveyfit._design.phases import SecondPhase
from surveyfit._design.replicates import Replicates
from surveyfit._design.stages import Stage
from surveyfit._design.steps import WeightingStep
from surveyfit._design.weights import MainWeights, summarise_weights
from surveyfit._display.result import Table
from surveyfit._display.summaries import DesignFact
from surveyfit._errors import SurveyError, counted, warn
from surveyfit._frozen import Frozen
from surveyfit._memory import require_room
from surveyfit._types import Column, Flags, Floats, Numbers, Rows

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class RowCounts:
    used: int
    missing: int
    zero_weight: int
    outside_domain: int

    def __str__(self) -> str:
        reasons = {
            "with missing values": self.missing,
            "with zero weight": self.zero_weight,
            "outside the domain": self.outside_domain,
        }
        left_out = ", ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
        return f"{self.used:,} used; left out: {left_out or 'none'}"


class BaseDesign(
    Frozen,
    HoldsLazy,
    lazy=(
        "_weights",
        "_domain",
        "_weighted",
        "_rows",
        "_data",
        "_stages",
        "_replicates",
        "_steps",
        "_second_phase",
    ),
):
    _data: Frame
    _weights: MaybeLazy[Floats]
    _weights_name: str | None
    _weights_description: str | None
    _has_weightless_rows: bool
    _own_columns: frozenset[str]
    """The columns that declare the design."""
    _annotations: Annotations
    _stages: tuple[Stage, ...] = ()
    _lonely_psu: LonelyRule = "error"
    _replicates: Replicates | None = None
    _steps: tuple[WeightingStep, ...] = ()
    _second_phase: SecondPhase | None = None
    """For linearised variances."""
    _stated_df: float | None = None
    _domain: MaybeLazy[Flags] | None = None
    _domain_words: tuple[str, ...] = ()
    """Each of the domain's conditions."""
    _weighted: MaybeLazy[Flags] | None = None
    """The rows with any weight, main or replicate; None for all."""
    _rows: MaybeLazy[Rows]
    """The weighted rows of the domain."""

    @property
    def data(self) -> pl.DataFrame:
        """Every row, including those outside the domain. On a scan this loads every column.

        Example:
            >>> sf.Design(sf.datasets.nhanes()).filter("race = 1").data.height
            8591
        """
        frame = plain(subset(on_demand(self._data), self.columns))
        return annotated(frame.clone(), self._annotations)

    @property
    def columns(self) -> list[str]:
        """The names of the data's columns, without reading any.

        Example:
            >>> sf.Design(pl.DataFrame({"y": [1, 2]})).with_columns(z=pl.col("y") * 2).columns
            ['y', 'z']
        """
        return self._data.columns

    def filter(self, *conditions: "Column | pl.Series | ArrayLike") -> Self:
        """The domain of rows where all conditions hold; a null condition does not.

        The other rows stay in the design, so strata and PSUs keep their place in the variance.

        Args:
            conditions: Each is a Polars expression, the name of a Boolean column, SQL as in job
                files, or a Boolean NumPy, pandas or Polars mask with a value for every row.

        Example:
            >>> design = sf.Design(pl.DataFrame({"age": [15, 30, 45], "sex": ["F", "F", "M"]}))
            >>> design.filter("age >= 20 AND sex = 'F'").weights().to_list()
            [0.0, 1.0, 0.0]
        """
        inside, words = self._domain, self._domain_words
        if inside is None:
            inside = map_batches(np.ones, all_rows(self._data), bool)
        for condition in conditions:
            flags, text = read_condition(self._data, condition, self._annotations.index_mark)
            inside, words = map_batches(_narrowed, inside, flags), (*words, text)
        return self._with(_domain=inside, _domain_words=words)._with_rows()

    def with_columns(self, *expressions: Any, **named_expressions: Any) -> Self:
        """Add or replace columns, as Polars does, over all rows of the sample.

        The weights, strata and PSUs stay as they were declared.
        """
        given = [own_copy(item) for each in expressions for item in as_list(each)]
        named = {name: own_copy(item) for name, item in named_expressions.items()}
        with expression_errors(self._data, [*given, *named.values()], "with_columns"):
            data, about = self._data.with_columns(*given, **named), self._annotations
        if about.variable_labels:
            about = about.after_replacing(output_names(self._data, *given, **named))
        return self._with(_data=data, _annotations=about)

    @in_memory
    def weights(self) -> pl.Series:
        """The main weight of every row of the data, with zero outside the domain."""
        inside = True if self._domain is None else plain(self._domain)
        return pl.Series(
            self._weights_name or "weight", np.where(inside, plain(self._weights), 0.0)
        )

    @in_memory
    def replicate_weights(self, *, prefix: str = "repw") -> pl.DataFrame:
        """Every row's main weight `repw0`, and its weight in each replicate from `repw1` on.

        They are full weights, after every adjustment, and zero outside the domain.

        Example:
            >>> replicated = sf.Design(pl.DataFrame({"y": [1, 2, 4]})).to_replicates("jackknife")
            >>> again = sf.ReplicateDesign(
            ...     replicated.replicate_weights(), weights="repw0", replicates="repw",
            ...     method="custom", scale=replicated.replicate_scales,
            ... )
        """
        replicates, rows, height = self._require_replicates(), plain(self._rows), self._data.height
        if not isinstance(prefix, str):
            raise SurveyError(f"prefix={prefix!r} must be text, such as 'repw'.")
        require_room(
            [height, replicates.count + 1], "The replicate weights", "Use fewer replicates."
        )
        if (failed := replicates.failed()).any():
            warn(
                f"{counted(int(failed.sum()), 'replicate')} could not be adjusted, so their "
                "columns repeat the main weight and their scales are zero."
            )
        columns = [self.weights().alias(f"{prefix}0")]
        for k in range(replicates.count):
            own: Numbers = columns[0]
            if not failed[k]:
                own = in_all_rows(_core.replicate_weights(replicates, k, rows), rows, height)
            columns.append(pl.Series(f"{prefix}{k + 1}", own))
        return pl.DataFrame(columns)

    @property
    def replicate_scales(self) -> Floats:
        """What multiplies each replicate's squared deviation. See `replicate_weights`."""
        replicates = self._require_replicates()
        return np.where(replicates.failed(), 0.0, replicates.scales)

    @in_memory
    def weight_summary(self) -> Table:
        """The range, sum and Kish's effect of the domain's weights, after each step applied."""
        names = ["declared", *(step.description for step in self._steps)]
        weights = [*(step.weights_before for step in self._steps), self._weights]
        return summarise_weights(names, [take(each, self._domain_rows) for each in weights])

    @property
    def degrees_of_freedom(self) -> int | float:
        """The stated value, or PSUs minus strata in the domain, or replicates minus one."""
        df = self._fixed_df
        if df is None:
            found = plan_coverage(self._stages[0], self._rows, None).result()
            df = min(float(found.units[0] - found.strata[0]), self._most_df)
        return int(df) if df.is_integer() else df

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}: {self._describe()}"]
        lines.append(f"Rows: {self._plan_count(self._rows).result()}")
        lines.append(f"Degrees of freedom: {self.degrees_of_freedom:,}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @property
    def _listed_orders(self) -> Orders:
        return self._annotations.orders

    @property
    def _fixed_df(self) -> float | None:
        """Degrees of freedom that do not depend on the rows."""
        if self._stated_df is None and self._replicates is not None and not self._stages:
            return float(self._replicates.count - 1)
        return self._stated_df

    @property
    def _most_df(self) -> float:
        """A variance from random replicates has fewer degrees of freedom than there are of them."""
        replicates = self._replicates
        if replicates is None or replicates.method != "bootstrap":
            return np.inf
        return replicates.varied - 1.0

    def _describe(self) -> str:
        parts = [f"weights {self._weights_description}"] if self._weights_description else []
        if self._stages:
            first = self._stages[0]
            if len(first.sizes) > 1:
                parts.append(counted(len(first.sizes), "stratum", "strata"))
            parts.append(counted(first.units.count, "PSU"))
            if len(self._stages) > 1:
                parts.append(f"{len(self._stages)} stages")
            if first.fractions.any():
                parts.append("finite-population correction")
            if any(stage.lonely.any() for stage in self._stages):
                parts.append(f"lonely_psu={self._lonely_psu!r}")
        parts += [step.description for step in self._steps]
        variance = "linearised" if self._replicates is None else self._replicates.describe()
        text = f"{', '.join(parts)}; {variance}"
        return DesignFact(text, self._domain_words, self._annotations.variable_labels)

    def _declare(self, main: MainWeights, df: object, columns: list[Any]) -> None:
        self._weights, self._weights_name = main.values, main.name
        self._weights_description = main.description
        self._own_columns = columns_behind(*columns)
        self._annotations = annotations(self._data)
        if df is not None:
            self._stated_df = number("degrees_of_freedom", df, "positive", lambda x: x > 0)
        self._has_weightless_rows = main.count.result() < self._data.height
        self._weighted = (
            map_batches(np.not_equal, main.values, 0) if self._has_weightless_rows else None
        )
        self._rows = self._weighted_rows()

    def _keeping(self, columns: Collection[str]) -> Self:
        orders = {name: each for name, each in self._listed_orders.items() if name in columns}
        about = replace(self._annotations, orders=orders)
        return self._with(_data=narrowed(self._data, columns), _annotations=about)

    def _weighted_rows(self) -> MaybeLazy[Rows]:
        masks = [mask for mask in (self._domain, self._weighted) if mask is not None]
        return map_batches(_rows_in_all, *masks) if masks else all_rows(self._data)

    def _with_rows(self) -> Self:
        return self._with(_rows=self._weighted_rows())

    @property
    def _domain_rows(self) -> MaybeLazy[Rows]:
        return (
            all_rows(self._data) if self._domain is None else map_batches(rows_where, self._domain)
        )

    def _with_main_weight(self, rows: MaybeLazy[Rows]) -> MaybeLazy[Rows]:
        """Leave out the rows that have weight only in some replicate, or had before a step."""
        return map_batches(_with_weight, self._weights, rows) if self._has_weightless_rows else rows

    def _plan_count(self, complete: MaybeLazy[Rows]) -> Plan[RowCounts]:
        """Account for every row, given those of `_rows` that an analysis can use."""

        def counts(inside: int, weighted: int, with_values: int, used: int) -> RowCounts:
            missing, outside = weighted - with_values, self._data.height - int(inside)
            return RowCounts(used, missing, int(inside) - used - missing, outside)

        domain = self._domain
        inside = known(self._data.height) if domain is None else summing(np.count_nonzero, domain)
        selections = self._rows, complete, self._with_main_weight(complete)
        return Plan(counts, inside, *map(plan_count, selections))

    def _require_replicates(self) -> Replicates:
        if self._replicates is None:
            raise SurveyError("This design has no replicates. Build some with .to_replicates(...).")
        return self._replicates


def _narrowed(inside: Flags, condition: pl.Series) -> Flags:
    return inside & condition.fill_null(False).to_numpy()


def _rows_in_all(*masks: Flags) -> Rows:
    return rows_where(np.logical_and.reduce(masks))


def _with_weight(weights: Floats, rows: Rows) -> Rows:
    weighted = weights[indexer(rows)] != 0
    if weighted.all():
        return rows
    positions = np.flatnonzero(weighted).astype(np.uint32)
    return positions if isinstance(rows, int) else rows[positions]


def refuse_negative_weights(design: BaseDesign, rows: Rows) -> None:
    if (lowest := _core.column_range(plain(design._weights), rows).min) < 0:
        raise SurveyError(
            f"Some weights are negative, down to {lowest:.4g}, and this method needs positive "
            "ones. Calibrate with bounds, or by raking."
        )
