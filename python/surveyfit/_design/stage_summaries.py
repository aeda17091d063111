"""What a stage of sampling makes of some rows, whose units may be spread over many batches."""

from dataclasses import replace
from functools import partial

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import Streamed, loaded
from surveyfit._data.coding import Codes, nest
from surveyfit._data.plans import Plan, folding
from surveyfit._data.rows import plan_count
from surveyfit._design.products import Products
from surveyfit._design.stages import Stage, rows_as_units
from surveyfit._types import Floats, Indices, Integers, Rows

MOST_UNIT_TOTALS = 1 << 25


def plan_stage_products(
    stage: Stage, score_blocks: list[_core.ScoreBlock], lead: int
) -> Plan[Products]:
    """The stage's share of the covariance of the score blocks' totals."""
    width = max(score_block.end for score_block in score_blocks)
    cells = stage.row_strata or stage.units

    def in_memory() -> Products:
        found = _core.stage_covariance(*loaded((stage, score_blocks)), lead)
        return Products(found.diagonal, found.full_columns)

    def between_units(totals: Floats) -> Products:
        means = np.add.reduceat(totals, stage.starts[:-1]) / stage.sizes[:, None]
        totals -= np.repeat(means, stage.sizes, 0)
        totals *= np.sqrt(stage.by_unit(stage.multipliers))[:, None]
        return Products.of_rows(totals, lead)

    if not isinstance(cells.values, Streamed) or cells.count * width > MOST_UNIT_TOTALS:
        return Plan(in_memory)
    if stage.row_strata is not None:
        return _plan_products_of_rows(stage, stage.row_strata, score_blocks, lead, width)
    start = np.zeros((cells.count, width))
    return Plan(
        between_units, folding(_add_present, _present_totals, score_blocks, cells, start=start)
    )


def _add_present(totals: Floats, part: tuple[Integers, Floats]) -> Floats:
    totals[part[0]] += part[1]
    return totals


def _compact(codes: Codes) -> tuple[Integers, Codes]:
    """The codes that a batch has, and the batch coded by their places."""
    present = np.flatnonzero(codes.tally(len(codes.values)))
    return present, codes.restricted(present)


def _present_totals(score_blocks: list[_core.ScoreBlock], cells: Codes) -> tuple[Integers, Floats]:
    present, own = _compact(cells)
    return present, _core.cell_totals(score_blocks, own)


def _plan_products_of_rows(
    stage: Stage, strata: Codes, score_blocks: list[_core.ScoreBlock], lead: int, width: int
) -> Plan[Products]:
    """Where rows are the units, pools the spread within batches with that between them."""
    counts, means = np.zeros(strata.count), np.zeros((strata.count, width))

    def pooled(products: Products, part: tuple[Integers, Indices, Floats, Products]) -> Products:
        present, sizes, totals, within = part
        gaps, shares = totals / sizes[:, None] - means[present], sizes / (counts[present] + sizes)
        roots = np.sqrt(stage.multipliers[present] * counts[present] * shares)
        means[present] += gaps * shares[:, None]
        counts[present] += sizes
        return products + within + Products.of_rows(gaps * roots[:, None], lead)

    start = Products.of_rows(np.zeros((0, width)), lead)
    return folding(
        pooled, _spread_of_rows, score_blocks, strata, stage.multipliers, lead, start=start
    )


class _BatchStage:
    def __init__(self, strata: Codes, multipliers: Floats) -> None:
        self.units, self.starts = rows_as_units(strata)
        self.multipliers = multipliers


def _spread_of_rows(
    score_blocks: list[_core.ScoreBlock], strata: Codes, multipliers: Floats, lead: int
) -> tuple[Integers, Indices, Floats, Products]:
    present, own = _compact(strata)
    stage = _BatchStage(own, multipliers[present])
    found = _core.stage_covariance(stage, score_blocks, lead)
    return (
        present,
        np.diff(stage.starts),
        _core.cell_totals(score_blocks, own),
        Products(found.diagonal, found.full_columns),
    )


def plan_coverage(stage: Stage, rows: Rows, groups: Codes | None) -> Plan["_core.Coverage"]:
    """The units and strata in which each group has rows."""
    cells = stage.row_strata or stage.units
    if not isinstance(cells.values, Streamed):
        return Plan(lambda: _core.coverage(stage, rows, groups))
    pairs: Plan[Integers] = folding(np.union1d, _pairs, cells, rows, groups)
    sizes = Plan(np.atleast_1d, plan_count(rows)) if groups is None else groups.plan_tally(rows)
    return Plan(partial(_coverage_of_pairs, stage, groups), pairs, sizes)


def _coverage_of_pairs(
    stage: Stage, groups: Codes | None, pairs: Integers, sizes: Integers
) -> "_core.Coverage":
    cells = stage.row_strata or stage.units
    group, cell = (each.astype(np.uint32) for each in np.divmod(pairs, cells.count))
    if stage.row_strata is None:
        starts = stage.starts
    else:
        # Two stand-in units are enough to tell a lonely stratum from the others.
        starts = np.cumsum([0, *np.minimum(stage.sizes, 2)]).astype(np.uint32)
    units = Codes(cell if stage.row_strata is None else starts[cell], int(starts[-1]), cell[:0])
    found = _core.coverage(
        replace(stage, units=units, starts=starts),
        len(pairs),
        groups and Codes(group, groups.count, cell[:0]),
    )
    if stage.row_strata is not None:
        found.units = sizes.astype(np.uint32)
        found.stratum_units = np.bincount(group, stage.sizes[cell], len(sizes)).astype(np.uint32)
    return found


def _pairs(cells: Codes, rows: Rows, groups: Codes | None) -> Integers:
    if groups is None:
        return np.flatnonzero(_core.tally(cells, rows))
    pairs = nest([groups, cells])
    examples = pairs.examples[np.flatnonzero(_core.tally(pairs, rows))]
    return groups.values[examples].astype(np.int64) * cells.count + cells.values[examples]
