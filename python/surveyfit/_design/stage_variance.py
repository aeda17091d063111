"""A stage's share of a covariance. The kernel has the formula, and chooses its own route."""

from collections.abc import Sequence
from functools import partial

from surveyfit import _core
from surveyfit._data.batches import Scores, loaded, plain
from surveyfit._data.plans import Plan, folding
from surveyfit._design.products import Products
from surveyfit._design.stages import Stage

# Totals beyond these 256 MB would take more room than the few columns that they are made from.
_MOST_HELD_TOTALS = 1 << 25


def plan_stage_products(
    stage: Stage, score_blocks: Sequence[Scores], leading: int
) -> Plan[Products]:
    width = max(score_block.end for score_block in score_blocks)
    if (stage.row_strata or stage.units).count * width > _MOST_HELD_TOTALS:
        return Plan(lambda: stage_products(*loaded((stage, score_blocks)), leading))
    summary = folding(partial(_merged, stage), _core.stage_summary, stage, score_blocks, leading)
    return Plan(partial(_finished, stage, leading), summary)


def stage_products(stage: "_core._Units", score_blocks: Sequence[Scores], leading: int) -> Products:
    """With all the rows at once."""
    summary = _core.stage_summary(stage, [plain(each) for each in score_blocks], leading)
    return _finished(stage, leading, summary)


def _merged(
    stage: Stage, total: _core.StageSummary, later: _core.StageSummary
) -> _core.StageSummary:
    total.merge(later, stage)
    return total


def _finished(stage: "_core._Units", leading: int, summary: _core.StageSummary) -> Products:
    found = summary.finish(stage, leading)
    return Products(found.diagonal, found.full_columns)
