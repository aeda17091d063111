"""Designs declared by their strata and sampling units."""

from collections.abc import Sequence
from typing import Any

from surveyfit._arguments import as_list, one_of, random_seed
from surveyfit._data.batches import loaded
from surveyfit._data.frames import all_rows, as_frame, as_loaded_frame
from surveyfit._data.plans import known, share_pass
from surveyfit._design.base import BaseDesign
from surveyfit._design.later_phases import with_all_steps
from surveyfit._design.lonely import LONELY_RULES, LonelyRule
from surveyfit._design.replicate_builders import BuiltMethod, build_replicates
from surveyfit._design.replicate_design import ReplicateDesign
from surveyfit._design.replicates import Center, Replicates
from surveyfit._design.stage_columns import plan_stages
from surveyfit._design.stages import implied_weights
from surveyfit._design.weights import MainWeights, read_weights
from surveyfit._errors import SurveyError
from surveyfit._types import Column

ByStage = Column | Sequence[Column | None] | None
NumberByStage = Column | float | Sequence[Column | float | None] | None

# For methods that need replicates. 200 give a standard error to about 5%, and a jackknife, which
# is not random, is worth a little more work than that.
_BOOTSTRAPS, _MOST_JACKKNIFED = 200, 250


class Design(BaseDesign):
    """A stratified, clustered sample, whose variances are linearised.

    A list has one entry per stage of sampling. Labels are nested in the level above, so PSU 1
    may appear in every stratum. A later stage adds variance only where the stage above has a
    finite-population correction.

    Args:
        data: A Polars DataFrame or LazyFrame, a pandas frame or an Arrow table.
        weights: Sampling weights. By default they follow from the corrections, or are 1.
        strata: The stratum of each row.
        psu: The sampling unit of each row. By default each row is its own.
        population_size: The number of sampling units in the stratum's population.
        sampling_fraction: Instead, the share of them that was sampled.
        lonely_psu: What a stratum with one PSU adds to a variance: "error", "certainty"
            (nothing), "center" (its squared distance from the mean PSU total) or "average"
            (as much as the other strata do on average).
        degrees_of_freedom: By default, PSUs minus strata among the rows of each analysis.
    """

    __module__ = "surveyfit"

    def __init__(
        self,
        data: Any,
        *,
        weights: Column | None = None,
        strata: ByStage = None,
        psu: ByStage = None,
        population_size: NumberByStage = None,
        sampling_fraction: NumberByStage = None,
        lonely_psu: LonelyRule = "error",
        degrees_of_freedom: float | None = None,
    ) -> None:
        one_of("lonely_psu", lonely_psu, LONELY_RULES)
        self._lonely_psu = lonely_psu
        # A scan's rows are numbered only within a batch, so no later stage can be nested in them.
        are_rows_above = any(unit is None for unit in as_list(psu)[:-1])
        self._data = as_loaded_frame(data) if are_rows_above else as_frame(data)
        main = None if weights is None else read_weights(self._data, weights)
        planned = plan_stages(self._data, strata, psu, population_size, sampling_fraction)
        if main is not None:
            share_pass(main.count, planned)
            main.count.result()
        stages = planned.result()
        self._stages = tuple(stage for stage in stages if stage.shares.any())
        if main is None:
            implied = implied_weights(stages, all_rows(self._data))
            main = MainWeights(implied, None, known(self._data.height))
        declared = (weights, strata, psu, population_size, sampling_fraction)
        self._declare(main, degrees_of_freedom, [c for entry in declared for c in as_list(entry)])

    def to_replicates(
        self,
        method: BuiltMethod,
        *,
        fay: float = 0.0,
        count: int | None = None,
        seed: int | None = None,
        center: Center = "estimate",
    ) -> ReplicateDesign:
        """Build replicates of the first stage, held as factors by PSU.

        Adjustments already made to the weights are repeated in every replicate.

        Args:
            method: "jackknife" deletes one PSU at a time. "brr" needs two PSUs in every stratum,
                and is fully balanced. "bootstrap" is Rao and Wu's.
            fay: Fay's coefficient, for "brr".
            count: The number of replicates. By default 500 for the bootstrap, and for BRR the
                fewest that balance the strata.
            seed: For the bootstrap.
            center: Measure deviations from the full-sample "estimate" or the replicates' "mean".
        """
        # Replicates are held by PSU, and a scan's rows have numbers only within each batch.
        design = self if self._stages[0].row_strata is None else loaded(self)
        replicates = build_replicates(design, method, fay, count, seed, center)
        replicates = with_all_steps(replicates, design._stages[:1], design._steps)
        built = ReplicateDesign.__new__(ReplicateDesign)
        vars(built).update(vars(design), _replicates=replicates, _stages=design._stages[:1])
        return built


def replicates_of(
    design: BaseDesign, seed: int | None, most_jackknifed: int = _MOST_JACKKNIFED
) -> Replicates:
    """For methods that need replicates: the design's own, a jackknife, or else a bootstrap."""
    chosen = random_seed(seed)
    if isinstance(design, Design):
        if design._stages[0].units.count <= most_jackknifed:
            design = design.to_replicates("jackknife")
        else:
            design = design.to_replicates("bootstrap", count=_BOOTSTRAPS, seed=chosen)
    if design._replicates is None:
        raise SurveyError(
            "This method needs replicates. Give the first phase some, with to_replicates."
        )
    return design._replicates
