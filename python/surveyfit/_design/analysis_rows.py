"""The one view that analyses have of a design: some of its rows, in their groups."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np
import polars as pl

from surveyfit._data.batches import HoldsLazy, LazyColumn, MaybeLazy, loaded, plain, view_as
from surveyfit._data.coding import Categories, Codes, describe_rows
from surveyfit._data.foreign import Orders
from surveyfit._data.frames import evaluate_described, numeric, on_demand
from surveyfit._data.groups import UNGROUPED, By, Groups
from surveyfit._data.plans import Plan
from surveyfit._data.rows import complete_rows, count_rows
from surveyfit._data.scanned_frame import Frame, LoadedFrame
from surveyfit._design.base import BaseDesign, RowCounts
from surveyfit._design.domains import Domains
from surveyfit._design.group_threads import on_threads
from surveyfit._design.replicates import Replicates
from surveyfit._design.stages import without_corrections
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._types import Column, Floats, Rows

T = TypeVar("T")


@dataclass(frozen=True)
class AnalysisRows(HoldsLazy, lazy=("design", "rows", "groups")):
    design: BaseDesign
    rows: MaybeLazy[Rows]
    """They may include some that have weight only in replicates."""
    groups: Groups = UNGROUPED

    @classmethod
    def of(cls, design: BaseDesign) -> Self:
        """The weighted rows of the design's domain."""
        if not isinstance(design, BaseDesign):
            raise SurveyError(
                f"The first argument is a {type(design).__name__}, not a design. Declare one "
                "with surveyfit.Design(data, weights=...) or surveyfit.ReplicateDesign."
            )
        return cls(design, design._rows)

    def at(self, rows: MaybeLazy[Rows]) -> Self:
        return type(self)(self.design, rows)

    def complete(
        self, variables: Sequence[MaybeLazy[pl.Series] | Categories], by: By = None
    ) -> Self:
        """The rows on which the variables and the groups are known. There must be some."""
        groups = Groups.of(self.data, by)
        numbers = [each for each in variables if not isinstance(each, Categories)]
        codes = [each.codes for each in variables if isinstance(each, Categories)]
        rows = complete_rows(self.rows, numbers, codes + groups.coded)
        columns = [each.series if isinstance(each, Categories) else each for each in variables]
        complete = replace(self, rows=rows, groups=groups)
        complete.require_some(listing(column.name for column in [*columns, *groups.columns]))
        return complete

    def require_some(self, variables: str) -> None:
        if (counts := self.counts).used == 0:
            remedy = (
                f"Check {variables} for missing values" if counts.missing else "Widen the filter"
            )
            raise SurveyError(f"The domain is empty: no rows are left ({counts}). {remedy}.")

    @property
    def loaded(self) -> "LoadedRows":
        """For an analysis that has loaded its columns."""
        return view_as(LoadedRows, self, rows=plain(self.rows))

    def about_model(self, notes: Notes) -> Self:
        """For estimators of a model's parameter, which a census would not pin down."""
        design = self.design
        if not self.knows_psus or self.is_with_replacement:
            return self
        if self.replicates is not None:
            notes.warn(
                "These replicates carry a finite-population correction, so the errors are too "
                "small for a model's parameter. Build them from a design without one."
            )
        stages, second = without_corrections(design._stages), design._second_phase
        second = second and second.after(stages)
        return replace(self, design=design._with(_stages=stages, _second_phase=second))

    # The data. Columns and weights have a value for every row of it, not just for `rows`.

    @property
    def data(self) -> Frame:
        return self.design._data

    @property
    def weights(self) -> MaybeLazy[Floats]:
        return self.design._weights

    @property
    def weight_column(self) -> pl.Series:
        return pl.Series(self.design._weights_name or "weight", plain(self.weights))

    @property
    def design_columns(self) -> frozenset[str]:
        return self.design._own_columns

    @property
    def listed_orders(self) -> Orders:
        return self.design._listed_orders

    def numbers(self, column: Column, role: str) -> MaybeLazy[pl.Series]:
        """Named for what it computes. `role` says in errors what it is for."""
        return numeric(evaluate_described(self.data, column, role), role)

    # The rows.

    @cached_property
    def weighted(self) -> MaybeLazy[Rows]:
        """Those of `rows` that have a main weight."""
        return self.design._with_main_weight(self.rows)

    @property
    def whole_domain(self) -> MaybeLazy[Rows]:
        """With its incomplete and weightless rows."""
        return self.design._domain_rows

    @cached_property
    def counts(self) -> RowCounts:
        return self.plan_counts().result()

    def plan_counts(self) -> Plan[RowCounts]:
        return self.design._plan_count(self.rows)

    @cached_property
    def domain(self) -> Domains:
        """All the rows as one domain, whatever their groups."""
        return Domains.of(self.design, [(self.rows, None)])

    def facts(self, counts: str | None = None) -> dict[str, str]:
        """What every summary of a result begins with."""
        return {
            "Design": self.design._describe(),
            "Rows": str(counts or self.counts),
        } | self.groups.facts()

    # What an estimator may need to know of the sampling.

    @property
    def replicates(self) -> Replicates | None:
        return self.design._replicates

    @property
    def knows_psus(self) -> bool:
        """Supplied replicates do not say what they are."""
        return bool(self.design._stages)

    @property
    def psu_codes(self) -> Codes | None:
        """Every row's first-stage unit, if `knows_psus`."""
        return self.design._stages[0].units if self.knows_psus else None

    @property
    def has_estimated_weights(self) -> bool:
        """Whether some step, such as calibration, fitted the weights to the sample."""
        return any(step.correction is not None for step in self.design._steps)

    @property
    def is_clustered(self) -> bool:
        """As far as it says: supplied replicates do not."""
        return self.psu_codes is not None and self.psu_codes.count < self.data.height

    @property
    def is_multistage(self) -> bool:
        return len(self.design._stages) > 1

    @property
    def is_with_replacement(self) -> bool:
        """Whether it has PSUs, and no finite-population correction for them."""
        return self.knows_psus and not self.design._stages[0].fractions.any()

    @property
    def is_census(self) -> bool:
        return self.knows_psus and not any(s.corrections.any() for s in self.design._stages)

    @property
    def simple_population(self) -> int | None:
        """Its size, if the rows are the whole of one unclustered stratum that states it."""
        design = self.design
        if len(design._stages) != 1 or self.is_clustered or self.is_with_replacement:
            return None
        [stage] = design._stages
        if len(stage.sizes) > 1 or design._domain is not None or design._second_phase is not None:
            return None
        return round(float(stage.sizes[0] / stage.fractions[0]))

    def each(
        self, estimate: Callable[[Self], T], notes: Notes, threaded: bool = False
    ) -> dict[int, T | None]:
        return self.each_with_cautions(lambda _, group: (estimate(group), []), notes, threaded)

    def each_with_cautions(
        self,
        estimate: Callable[[int, Self], tuple[T, list[str]]],
        notes: Notes,
        threaded: bool = False,
    ) -> dict[int, T | None]:
        """One group's failure leaves the others standing, unless they all fail.

        If `threaded`, groups in memory may run at the same time, so `estimate` must not warn.
        """
        design, groups, rows = self.design, self.groups, self.groups.split(self.rows)
        present = groups.present(design._rows).tolist()

        def attempt(group: int) -> tuple[T, list[str]] | SurveyError:
            try:
                if count_rows((own := self.at(rows[group])).weighted) == 0:
                    raise SurveyError("Every row has a missing value.")
                return estimate(group, own)
            except SurveyError as error:
                return error

        if threaded and not isinstance(self.rows, LazyColumn):
            sizes = [count_rows(rows[group]) for group in present]
            outcomes = on_threads([partial(attempt, group) for group in present], sizes)
        else:
            outcomes = [attempt(group) for group in present]

        results: dict[int, T | None] = {}
        cautions: dict[str, list[int]] = defaultdict(list)
        failures = []
        for group, outcome in zip(present, outcomes, strict=True):
            if isinstance(outcome, SurveyError):
                failures.append(outcome)
                results[group], messages = None, [f"No fit, so its rows are null. {outcome}"]
            else:
                results[group], messages = outcome
            for message in messages:
                cautions[message].append(group)
        if len(failures) == len(results):
            raise failures[-1]
        for message, affected in cautions.items():
            names = describe_rows(pl.DataFrame(groups.keys(np.array(affected))))
            notes.warn(
                f"In {listing(f'({name})' for name in names)}: {message}" if names else message
            )
        return results


@dataclass(frozen=True)
class LoadedRows(AnalysisRows):
    """For an analysis that cannot stream. Nothing that it hands out is lazy."""

    rows: Rows

    @classmethod
    def of(cls, design: BaseDesign) -> Self:
        """It loads a scan's design columns at once, and others when they are asked for."""
        return super().of(loaded(design))

    @property
    def data(self) -> LoadedFrame:
        return on_demand(self.design._data)

    @property
    def weights(self) -> Floats:
        return plain(self.design._weights)

    def numbers(self, column: Column, role: str) -> pl.Series:
        return plain(super().numbers(column, role))

    @cached_property
    def weighted(self) -> Rows:
        return plain(self.design._with_main_weight(self.rows))
