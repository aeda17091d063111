"""Estimates made one group at a time, stacked into one table with one joint covariance."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit import _kernels
from surveyfit._data.batches import Scores
from surveyfit._data.groups import Groups
from surveyfit._data.overall import Groupings
from surveyfit._data.plans import Plan, known
from surveyfit._design.domains import Domains
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import (
    Known,
    Replicated,
    Summed,
    Uncertainty,
    covariance_of_totals,
    sandwich,
)
from surveyfit._engine.uncertainty import plan_uncertainty
from surveyfit._results.combining import Combinable
from surveyfit._results.estimates import ESTIMATE_COLUMNS
from surveyfit._results.estimation import Estimation
from surveyfit._types import Flags, Floats

Linearisation = tuple[Sequence[Scores], Floats]
"""Score blocks, and the Jacobian from their totals to some estimates."""


@dataclass(frozen=True)
class GroupEstimates:
    """One group's estimates."""

    labels: Sequence[pl.Series]
    estimates: Floats
    domain: Domains
    uncertainty: Uncertainty
    linearise: Callable[[], Linearisation] | None = None
    """For the covariance with other groups, unless the uncertainty is from replicates."""
    unmeasured: Flags | bool = False
    lost_df: float = 0.0
    added: Floats | None = None
    """A square root of a further, independent covariance."""
    effective_psus: Floats | None = None
    """Behind each estimate, if they differ from the domain's."""
    linearise_combined: Callable[[Floats], Linearisation] | None = None
    """Of some combinations of the estimates, if that is cheaper than `linearise`."""

    def variances(self) -> Floats:
        return self._whole_uncertainty().variances()

    def covariance(self) -> Floats:
        return self._whole_uncertainty().covariance()

    def undefined_replicates(self) -> int:
        if not isinstance(self.uncertainty, Replicated):
            return 0
        return int(np.isnan(self.uncertainty.by_replicate).any(axis=1).sum())

    def moved_to(self, estimates: Floats) -> "GroupEstimates":
        """The same errors about other estimates, as the delta method gives. Nulls stay null."""
        estimates = np.where(np.isfinite(self.estimates), estimates, np.nan)
        uncertainty = self.uncertainty
        if isinstance(uncertainty, Replicated):
            by_replicate = uncertainty.by_replicate - self.estimates + estimates
            uncertainty = Replicated(uncertainty.replicates, estimates, by_replicate)
        return replace(self, estimates=estimates, uncertainty=uncertainty)

    def _whole_uncertainty(self) -> Uncertainty:
        return self.uncertainty if self.added is None else Summed(self.uncertainty, self.added)


def with_null_groups(
    by_group: Mapping[int, GroupEstimates | None], labels: Sequence[pl.Series] | None = None
) -> dict[int, GroupEstimates]:
    """A group that failed gets a null row for each label, by default those of the fullest group."""
    fullest = max(filter(None, by_group.values()), key=lambda each: len(each.estimates))
    labels = fullest.labels if labels is None else labels

    def null() -> GroupEstimates:
        unknown = np.full(len(labels[0]) if labels else 1, np.nan)
        domain = Domains.of(fullest.domain.design, [(np.empty(0, np.uint32), None)])
        return GroupEstimates(labels, unknown, domain, Known(np.diag(unknown)), lost_df=np.nan)

    return {group: each or null() for group, each in by_group.items()}


def for_each_estimate(blocks: Iterable[GroupEstimates], values: Iterable[Any]) -> NDArray[Any]:
    """From each block's one value, or value for each of its estimates."""
    pairs = zip(blocks, values, strict=True)
    return np.concatenate([np.broadcast_to(own, len(block.estimates)) for block, own in pairs])


def covariance_of(linearisation: Linearisation, domain: Domains) -> Floats:
    score_blocks, jacobian = linearisation
    return sandwich(
        jacobian, covariance_of_totals(score_blocks, domain.repeated(jacobian.shape[1]))
    )


def uncertainty_of_totals(
    linearisation: Linearisation,
    domain: Domains,
    replicates: Replicates | None,
    moves: Floats | float = 0.0,
) -> Uncertainty:
    """Of a linear function of totals, on either kind of design. `moves` add to each replicate's."""
    score_blocks, jacobian = linearisation
    return plan_uncertainty(
        Plan(lambda: jacobian @ _kernels.cell_totals(score_blocks)[0]),
        replicates,
        linearised=lambda: known(Known(covariance_of(linearisation, domain))),
        replicated=lambda each: known((each.totals(score_blocks) + moves) @ jacobian.T),
    ).result()


def stack(
    groups: Groups | Groupings, by_group: dict[int, GroupEstimates], taken: Collection[str] = ()
) -> Estimation:
    """`taken` are the table's columns, other than the labels and those of all estimates."""
    blocks = list(by_group.values())
    sizes = [len(block.estimates) for block in blocks]
    labels = [pl.concat(each) for each in zip(*(block.labels for block in blocks), strict=True)]
    taken = (*taken, *ESTIMATE_COLUMNS, *(label.name for label in labels))
    keys = groups.keys(np.repeat(list(by_group), sizes), taken)
    by, keys = [key.name for key in keys], [*keys, *labels]
    estimates = np.concatenate([block.estimates for block in blocks])
    domains = Domains.joined(
        [b.domain.repeated(size) for b, size in zip(blocks, sizes, strict=True)]
    )

    uncertainty = blocks[0].uncertainty
    replicated = [b.uncertainty for b in blocks if isinstance(b.uncertainty, Replicated)]
    if replicated:
        replicates = replicated[0].replicates
        by_replicate = [
            block.uncertainty.by_replicate
            if isinstance(block.uncertainty, Replicated)
            else np.full((replicates.count, size), np.nan)
            for block, size in zip(blocks, sizes, strict=True)
        ]
        uncertainty = Replicated(replicates, estimates, np.hstack(by_replicate))
    elif len(blocks) > 1:
        variances = np.concatenate([block.uncertainty.variances() for block in blocks])
        uncertainty = Combinable(
            variances, partial(_joint_covariance, blocks), partial(_combined_covariance, blocks)
        )

    if any(block.added is not None for block in blocks):
        roots = [
            np.zeros((n, 0)) if b.added is None else b.added
            for b, n in zip(blocks, sizes, strict=True)
        ]
        uncertainty = Summed(uncertainty, _block_diagonal(*roots))

    df = domains.degrees_of_freedom() - np.repeat([block.lost_df for block in blocks], sizes)
    unmeasured = for_each_estimate(blocks, (block.unmeasured for block in blocks))
    psus = None
    if any(block.effective_psus is not None for block in blocks):
        own = (np.inf if b.effective_psus is None else b.effective_psus for b in blocks)
        psus = for_each_estimate(blocks, own)
    return Estimation(keys, estimates, uncertainty, domains, df, unmeasured, psus, by=by)


def _block_diagonal(*matrices: Floats) -> Floats:
    whole = np.zeros(np.sum([matrix.shape for matrix in matrices], axis=0))
    row, column = 0, 0
    for matrix in matrices:
        height, width = matrix.shape
        whole[row : row + height, column : column + width] = matrix
        row, column = row + height, column + width
    return whole


def concatenate(blocks: list[GroupEstimates]) -> GroupEstimates:
    """Several blocks on the same rows as one."""
    found = stack(Groups((), None), dict(enumerate(blocks)))
    assert found.unmeasured is not None
    linearise = partial(_linearise_together, blocks)
    return GroupEstimates(
        found.keys,
        found.estimates,
        blocks[0].domain,
        found.uncertainty,
        linearise,
        found.unmeasured,
        effective_psus=found.effective_psus,
    )


def _linearise_together(blocks: Sequence[GroupEstimates]) -> Linearisation:
    return _side_by_side(blocks)[:2]


def _side_by_side(
    blocks: Sequence[GroupEstimates], summed: bool = False
) -> tuple[list[Scores], Floats, Domains]:
    """The Jacobian is to all the blocks' estimates in turn, or to their sums over the blocks."""
    score_blocks: list[Scores] = []
    jacobians, columns, start = [], [], 0
    for block in blocks:
        if block.linearise is not None:
            own, jacobian = block.linearise()
            score_blocks += [score_block.shifted(start) for score_block in own]
            jacobians.append(jacobian)
            columns.append(block.domain.repeated(jacobian.shape[1]))
            start += jacobian.shape[1]
    whole = np.hstack(jacobians) if summed else _block_diagonal(*jacobians)
    return score_blocks, whole, Domains.joined(columns)


def _joint_covariance(blocks: list[GroupEstimates]) -> Floats:
    linearised = np.concatenate([[b.linearise is not None] * len(b.estimates) for b in blocks])
    score_blocks, jacobian, columns = _side_by_side(blocks)
    covariance = np.full((len(linearised), len(linearised)), np.nan)
    covariance[np.ix_(linearised, linearised)] = sandwich(
        jacobian, covariance_of_totals(score_blocks, columns)
    )
    return covariance


def _combined_covariance(blocks: list[GroupEstimates], jacobian: Floats) -> Floats:
    """From only the blocks that the combinations involve."""
    ends = np.cumsum([len(block.estimates) for block in blocks])
    parts = zip(blocks, np.split(jacobian, ends[:-1], axis=1), strict=True)
    involved = [(block, part) for block, part in parts if part.any()]
    if len(involved) == 1:
        block, part = involved[0]
        return block.uncertainty.of_combinations(part)
    combined = [
        replace(block, linearise=partial(_linearise_combined, block, part))
        for block, part in involved
        if block.linearise is not None
    ]
    count = len(jacobian)
    covariance = np.zeros((count, count))
    if combined:
        score_blocks, stacked, columns = _side_by_side(combined, summed=True)
        covariance = sandwich(stacked, covariance_of_totals(score_blocks, columns))
    for block, part in involved:
        if block.linearise is None:
            unknown = part.any(axis=1)
            covariance[unknown, :] = covariance[:, unknown] = np.nan
    return covariance


def _linearise_combined(block: GroupEstimates, combinations: Floats) -> Linearisation:
    if block.linearise_combined is not None:
        return block.linearise_combined(combinations)
    assert block.linearise is not None
    score_blocks, jacobian = block.linearise()
    used = combinations.any(axis=0)
    return score_blocks, combinations[:, used] @ jacobian[used]
