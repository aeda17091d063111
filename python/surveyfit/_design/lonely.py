"""The rules for a stratum with a single sampling unit.

As in R's survey package, an estimate is affected only by the strata that its domain reaches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NoReturn, get_args

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import Scores
from surveyfit._data.coding import Codes
from surveyfit._data.plans import Plan, known, summing
from surveyfit._design.products import Products
from surveyfit._design.stages import Stage
from surveyfit._errors import SurveyError
from surveyfit._memory import require_room
from surveyfit._types import Flags, Floats, Indices, Integers

LonelyRule = Literal["error", "certainty", "center", "average"]
LONELY_RULES = get_args(LonelyRule)
_MERGE = "Merge the strata that have one PSU, or use fewer groups at a time."


@dataclass(frozen=True)
class CoveredStrata:
    """For each of some domains, the strata of one stage in which it has rows."""

    strata: Indices
    stratum_units: Indices
    """All the units of those strata."""
    lonely: Flags
    """A column for each lonely stratum of the stage."""

    @staticmethod
    def of(stage: Stage, found: "_core.Coverage") -> "CoveredStrata":
        is_lonely = stage.lonely
        pairs = found.single_unit_strata[is_lonely[found.single_unit_strata[:, 1]]]
        # The flags take a byte each, but the rules make numbers of them.
        require_room([len(found.strata), is_lonely.sum(), 2], "The rule for lonely PSUs", _MERGE)
        lonely = np.zeros((len(found.strata), is_lonely.sum()), bool)
        lonely[pairs[:, 0], np.cumsum(is_lonely)[pairs[:, 1]] - 1] = True
        return CoveredStrata(found.strata, found.stratum_units, lonely)

    @staticmethod
    def joined(parts: "list[CoveredStrata]") -> "CoveredStrata":
        return CoveredStrata(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )

    def take(self, domains: Integers) -> "CoveredStrata":
        return CoveredStrata(
            self.strata[domains], self.stratum_units[domains], self.lonely[domains]
        )

    def needs(self, rule: LonelyRule) -> bool:
        """Whether the rule has anything to change in these domains' variances."""
        return rule != "certainty" and bool(self.lonely.any())


def refuse_lonely(stage: Stage, strata: Integers) -> NoReturn:
    raise SurveyError(
        f"There is only one sampling unit (PSU) in stratum {stage.name_strata(strata)}, so its "
        "variance is unknown. Merge it with a similar stratum, or declare the design with "
        "lonely_psu='certainty', 'center' or 'average'. To analyse a subgroup, use "
        "design.filter(...) rather than filtering the data."
    )


def plan_lonely_totals(
    rule: LonelyRule, stage: Stage, score_blocks: Sequence[Scores]
) -> Plan[Floats]:
    """If the rule needs them, a row for each lonely stratum and one for all the others."""
    lonely = np.flatnonzero(stage.lonely)
    if rule != "center" or len(lonely) == 0:
        return known(np.empty(0))
    cell_of_stratum = np.full(len(stage.sizes), len(lonely), np.uint32)
    cell_of_stratum[lonely] = np.arange(len(lonely))
    cells = Codes(stage.expand_to_rows(cell_of_stratum), len(lonely) + 1, cell_of_stratum[:0])
    return summing(_core.cell_totals, score_blocks, cells)


def apply_lonely_rule(
    rule: LonelyRule, stage: Stage, covered: CoveredStrata, totals: Floats, others: Products
) -> Products:
    """Complete `others`, the covariance from the other strata. `covered` has a row per column."""
    lonely = np.flatnonzero(stage.lonely)
    if not covered.needs(rule):
        return others
    if rule == "error":
        refuse_lonely(stage, lonely[covered.lonely.any(axis=0)])
    if rule == "average":
        informative = covered.strata - covered.lonely.sum(axis=1)
        factors = np.where(informative > 0, covered.strata, np.nan) / np.maximum(informative, 1)
        return others.inflated(factors)

    # Each lonely PSU's distance from the mean total of the units in the domain's strata.
    means = totals.sum(axis=0) / np.maximum(covered.stratum_units, 1)
    distances = (totals[:-1] - covered.lonely.T * means) * np.sqrt(stage.corrections[lonely, None])
    return others + Products.of_rows(distances, len(others.diagonal))
