"""The rows behind each estimate, and the degrees of freedom that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, lazy_columns, map_batches, plain
from surveyfit._data.coding import Codes
from surveyfit._data.frames import all_rows
from surveyfit._data.plans import Plan, all_of
from surveyfit._data.rows import count_rows, indexer, row_numbers, rows_where
from surveyfit._design.base import BaseDesign
from surveyfit._design.concentration import effective_psus, moved_together
from surveyfit._design.coverage import plan_coverage
from surveyfit._design.lonely import CoveredStrata
from surveyfit._types import Flags, Floats, Indices, Integers, Rows

Part = tuple[MaybeLazy[Rows], Codes | None]
"""One domain, or one for each code."""

# Even lognormal weights with a design effect of 10 leave this many PSUs worth about ten.
_MANY_PSUS = 100


@dataclass(frozen=True)
class Domains(HoldsLazy, lazy=("parts", "design")):
    design: BaseDesign
    parts: tuple[Part, ...]
    units: Integers
    """For each domain, the PSUs in which it has rows."""
    covered: dict[int, CoveredStrata]
    """By stage, for the first and any other that has lonely strata."""
    index: Integers
    """The domain of each estimate."""

    @staticmethod
    def of(design: BaseDesign, parts: Sequence[Part]) -> "Domains":
        return Domains.plan(design, parts).result()

    @staticmethod
    def plan(design: BaseDesign, parts: Sequence[Part]) -> "Plan[Domains]":
        count = sum(1 if groups is None else groups.count for _, groups in parts)
        stages = {k: s for k, s in enumerate(design._stages) if k == 0 or s.lonely.any()}
        weighted = [(design._with_main_weight(rows), groups) for rows, groups in parts]

        def assemble(*by_stage: "list[_core.Coverage]") -> Domains:
            units = np.zeros(count, np.int64)
            if by_stage:
                units[:] = np.concatenate([each.units for each in by_stage[0]])
            covered = {
                depth: CoveredStrata.joined([CoveredStrata.of(stage, each) for each in found])
                for (depth, stage), found in zip(stages.items(), by_stage, strict=True)
            }
            return Domains(design, tuple(parts), units, covered, np.arange(count))

        found = (all_of(plan_coverage(s, *part) for part in weighted) for s in stages.values())
        return Plan(assemble, *found)

    @staticmethod
    def joined(each: "Sequence[Domains]") -> "Domains":
        starts = np.cumsum([0, *(len(domains.units) for domains in each)])
        return Domains(
            each[0].design,
            tuple(part for domains in each for part in domains.parts),
            np.concatenate([domains.units for domains in each]),
            {
                depth: CoveredStrata.joined([d.covered[depth] for d in each])
                for depth in each[0].covered
            },
            np.concatenate([d.index + start for d, start in zip(each, starts, strict=False)]),
        )

    def repeated(self, count: int) -> "Domains":
        """The first domain, for each of `count` estimates."""
        return self.take(np.zeros(count, np.int64))

    def take(self, positions: Integers | Sequence[int]) -> "Domains":
        return replace(self, index=self.index[positions])

    def degrees_of_freedom(self) -> Floats:
        if self.design._fixed_df is not None:
            return np.full(len(self.index), self.design._fixed_df)
        return np.minimum((self.units - self.covered[0].strata)[self.index], self.design._most_df)

    def within_one_psu(self) -> Flags:
        """Domains inside one PSU, where a mean or a model would show no sampling error at all."""
        return self.within_one_first_stage_unit() & (len(self.design._stages) == 1)

    def within_one_first_stage_unit(self) -> Flags:
        """Never, if some PSUs were taken with certainty and so truly have no sampling error."""
        stages = self.design._stages
        return (self.units[self.index] == 1) & bool(stages and stages[0].corrections.all())

    def unmoved(self, suspects: Flags) -> Flags:
        """Which of some estimates have a domain that supplied replicates treat as one PSU."""
        found = np.zeros(len(self.units), bool)
        if not self.design._stages:
            for (rows, groups), own, wanted in self._parts_with(self.index[suspects]):
                if not wanted.all():
                    rows = map_batches(
                        _rows_in, [(rows, groups)], wanted, all_rows(self.design._data)
                    )
                found[own] = moved_together(self.design, rows, groups)
        return suspects & found[self.index]

    def effective_psus(self, sizes: Integers | None = None) -> Floats:
        """For each estimate; infinite where there are plainly enough. `sizes` are the domains'
        numbers of rows, if they are known."""
        found = np.full(len(self.units), np.inf)
        suspects = self.index[self.units[self.index] < _MANY_PSUS]
        for (rows, groups), own, wanted in self._parts_with(suspects):
            if groups is None:
                fewest = count_rows(rows)
            else:
                fewest = int((groups.tally(rows) if sizes is None else sizes[own])[wanted].min())
            each = effective_psus(self.design, rows, groups, wanted, fewest)
            found[own] = np.where(wanted, each, np.inf)
        return found[self.index]

    def _parts_with(self, domains: Integers) -> Iterator[tuple[Part, slice, Flags]]:
        """The parts that hold any of some domains, each with its place and which of its own."""
        wanted, start = np.zeros(len(self.units), bool), 0
        wanted[domains] = True
        for rows, groups in self.parts:
            own = slice(start, start := start + (1 if groups is None else groups.count))
            if wanted[own].any():
                yield (rows, groups), own, wanted[own]

    def union(self, involved: Sequence[Flags]) -> "Domains":
        """For each set of estimates, one domain with all their rows."""
        merged: dict[bytes, MaybeLazy[Rows]] = {}
        sets = [np.unique(self.index[flags]) for flags in involved]
        # Many small unions, such as every pair of states, need not each look at all the rows.
        are_many = len(sets) > len(self.units) and not lazy_columns(self.parts)
        members = self._members() if are_many else None
        for wanted in sets:
            if (key := wanted.tobytes()) not in merged:
                merged[key] = self._rows_of(wanted) if members is None else _joined(members, wanted)
        domains = Domains.of(self.design, [(rows, None) for rows in merged.values()])
        places = {key: place for place, key in enumerate(merged)}
        return domains.take([places[wanted.tobytes()] for wanted in sets])

    def _members(self) -> list[Indices]:
        split = ([rows] if groups is None else groups.split(rows) for rows, groups in self.parts)
        return [row_numbers(plain(rows)) for each in split for rows in each]

    def _rows_of(self, domains: Integers) -> MaybeLazy[Rows]:
        match list(self._parts_with(domains)):
            case [((rows, _), _, own)] if own.all():
                return rows
        wanted = np.zeros(len(self.units), bool)
        wanted[domains] = True
        return map_batches(_rows_in, self.parts, wanted, all_rows(self.design._data))


def _joined(members: Sequence[Indices], wanted: Integers) -> Indices:
    rows = np.sort(np.concatenate([np.empty(0, np.uint32), *(members[each] for each in wanted)]))
    return rows[np.diff(rows, prepend=-1) > 0]


def _rows_in(parts: Sequence[tuple[Rows, Codes | None]], wanted: Flags, height: int) -> Rows:
    inside, start = np.zeros(height, bool), 0
    for rows, groups in parts:
        if groups is None:
            inside[indexer(rows)] |= wanted[start]
        else:
            inside[row_numbers(rows)[wanted[start:][plain(groups.values)[indexer(rows)]]]] = True
        start += 1 if groups is None else groups.count
    return rows_where(inside)
