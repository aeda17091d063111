"""How well each stratum of a group is measured, for statistics that combine the strata's means."""

from dataclasses import dataclass

from surveyfit._design.domains import Domains
from surveyfit._engine.statistics.sums import Sums, crossed
from surveyfit._types import Flags, Floats, Integers


@dataclass(frozen=True)
class Strata:
    """Each array is by group and stratum."""

    sizes: Integers
    unmeasured: Flags
    effective_psus: Floats

    @staticmethod
    def of(sums: Sums) -> "Strata":
        sample, shape = sums.sample, (len(sums.totals), -1)
        cells = crossed(sample.groups.codes, sums.statistic.strata)
        assert cells is not None
        domains = Domains.of(sample.design, [(sample.rows, cells)])
        sizes = cells.tally(sample.weighted)
        return Strata(
            sizes.reshape(shape),
            (domains.within_one_psu() | (sizes == 1)).reshape(shape),
            domains.effective_psus(sizes).reshape(shape),
        )
