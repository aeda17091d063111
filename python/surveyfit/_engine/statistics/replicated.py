"""Several statistics' totals in every replicate, from one reading of the weights."""

from collections.abc import Sequence

import numpy as np

from surveyfit._data.plans import Plan
from surveyfit._design.variance import side_by_side
from surveyfit._engine.statistics.sums import Sums
from surveyfit._types import Floats


def plan_in_replicates(sums: Sequence[Sums]) -> Plan[list[Floats]]:
    """Each one's totals by replicate, group and measure.

    The time goes with the number of measures, so a size that is known anyway is not summed.
    """
    replicates = sums[0].sample.replicates
    assert replicates is not None
    summed = [each for each in sums if each.finest is None]
    sources = [_source_of_size(each, summed[:place]) for place, each in enumerate(summed)]
    terms = side_by_side(
        [
            each.terms(each.statistic.measures if source is None else each.statistic.measures[:-1])
            for each, source in zip(summed, sources, strict=True)
        ]
    )

    def apart(flat: Floats) -> list[Floats]:
        by_cell: dict[int, Floats] = {}
        parts = np.split(flat, [each.end for each in terms[:-1]], axis=1)
        for each, source, part in zip(summed, sources, parts, strict=True):
            strata = each.statistic.strata
            cells = len(each.totals) * (1 if strata is None else strata.count)
            own = part.reshape(len(part), cells, part.shape[1] // cells)
            if source is not None:
                size = own.sum(axis=2) if source is each else by_cell[id(source)][..., -1]
                own = np.dstack([own, size])
            by_cell[id(each)] = own

        def of(each: Sums) -> Floats:
            if each.finest is not None:
                return each.sample.groups.summed(of(each.finest), axis=1)
            return by_cell[id(each)].reshape(len(flat), *each.totals.shape)

        return list(map(of, sums))

    return Plan(apart, replicates.plan_totals(terms))


def _source_of_size(sums: Sums, earlier: Sequence[Sums]) -> Sums | None:
    """Itself, if its levels add up to its last total, or an earlier one that has that total."""
    kinds = [measure.kind for measure in sums.statistic.measures]
    if kinds == ["levels", "one"]:
        return sums
    if len(kinds) == 1 or kinds[-1] != "one":
        return None
    alike = (
        other
        for other in earlier
        if other.sample.rows is sums.sample.rows
        and other.sample.groups is sums.sample.groups
        and other.statistic.strata is sums.statistic.strata
        and other.statistic.measures[-1].kind == "one"
    )
    return next(alike, None)
