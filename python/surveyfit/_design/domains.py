"""The rows behind each estimate, and the degrees of freedom that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import by_row
from surveyfit._data.coding import Codes
from surveyfit._data.frames import all_rows
from surveyfit._data.plans import Plan, all_of
from surveyfit._data.rows import indexer, row_numbers, rows_where
from surveyfit._design.base import BaseDesign
from surveyfit._design.lonely import Reach
from surveyfit._design.stage_summaries import plan_coverage
from surveyfit._types import Flags, Floats, Integers, Rows

Part = tuple[Rows, Codes | None]
"""One domain, or one for each code."""


@dataclass(frozen=True)
class Domains:
    design: BaseDesign
    parts: tuple[Part, ...]
    units: Integers
    """For each domain, the PSUs in which it has rows."""
    reaches: dict[int, Reach]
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
            reaches = {
                depth: Reach.joined([Reach.of(stage, each) for each in found])
                for (depth, stage), found in zip(stages.items(), by_stage, strict=True)
            }
            return Domains(design, tuple(parts), units, reaches, np.arange(count))

        found = (all_of(plan_coverage(s, *part) for part in weighted) for s in stages.values())
        return Plan(assemble, *found)

    @staticmethod
    def joined(each: "Sequence[Domains]") -> "Domains":
        starts = np.cumsum([0, *(len(domains.units) for domains in each)])
        return Domains(
            each[0].design,
            tuple(part for domains in each for part in domains.parts),
            np.concatenate([domains.units for domains in each]),
            {depth: Reach.joined([d.reaches[depth] for d in each]) for depth in each[0].reaches},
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
        return np.minimum((self.units - self.reaches[0].strata)[self.index], self.design._most_df)

    def confined(self) -> Flags:
        """Domains inside one PSU, where a mean or a model would show no sampling error at all."""
        return self.in_one_psu() & (len(self.design._stages) == 1)

    def in_one_psu(self) -> Flags:
        """Never, if some PSUs were taken with certainty and so truly have no sampling error."""
        stages = self.design._stages
        return (self.units[self.index] == 1) & bool(stages and stages[0].corrections.all())

    def union(self, involved: Sequence[Flags]) -> "Domains":
        """For each set of estimates, one domain with all their rows."""
        merged: dict[bytes, Rows] = {}
        keys = []
        for flags in involved:
            wanted = np.unique(self.index[flags])
            keys.append(wanted.tobytes())
            if keys[-1] not in merged:
                merged[keys[-1]] = self._rows_of(wanted)
        domains = Domains.of(self.design, [(rows, None) for rows in merged.values()])
        return domains.take([list(merged).index(key) for key in keys])

    def _rows_of(self, domains: Integers) -> Rows:
        wanted = np.zeros(len(self.units), bool)
        wanted[domains] = True
        return by_row(_rows_in, self.parts, wanted, all_rows(self.design._data))


def _rows_in(parts: Sequence[Part], wanted: Flags, height: int) -> Rows:
    inside, start = np.zeros(height, bool), 0
    for rows, groups in parts:
        if groups is None:
            inside[indexer(rows)] |= wanted[start]
        else:
            inside[row_numbers(rows)[wanted[start:][groups.values[indexer(rows)]]]] = True
        start += 1 if groups is None else groups.count
    return rows_where(inside)
