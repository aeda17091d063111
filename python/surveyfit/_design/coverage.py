"""The units and strata in which each group has rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import LazyColumn, MaybeLazy, plain
from surveyfit._data.coding import Codes, nest
from surveyfit._data.plans import Plan, folding
from surveyfit._data.rows import plan_count
from surveyfit._design.stages import Stage
from surveyfit._types import Integers, Rows


def plan_coverage(
    stage: Stage, rows: MaybeLazy[Rows], groups: Codes | None
) -> Plan["_core.Coverage"]:
    cells = stage.row_strata or stage.units
    if not isinstance(cells.values, LazyColumn):
        return Plan(lambda: _core.coverage(stage, plain(rows), groups))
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
    group_codes = groups and Codes(group, groups.count, cell[:0])
    found = _core.coverage(replace(stage, units=units, starts=starts), len(pairs), group_codes)
    if stage.row_strata is not None:
        found.units = sizes.astype(np.uint32)
        found.stratum_units = np.bincount(group, stage.sizes[cell], len(sizes)).astype(np.uint32)
    return found


def _pairs(cells: Codes, rows: Rows, groups: Codes | None) -> Integers:
    if groups is None:
        return np.flatnonzero(_core.tally(cells, rows))
    pairs = nest([groups, cells])
    examples = pairs.examples[np.flatnonzero(_core.tally(pairs, rows))]
    group, cell = (plain(codes.values)[examples] for codes in (groups, cells))
    return group.astype(np.int64) * cells.count + cell
