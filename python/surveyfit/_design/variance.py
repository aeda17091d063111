"""The variance engine: from scores or replicate estimates to a covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from surveyfit._data.batches import HoldsLazy, Scores, plain
from surveyfit._data.plans import Plan, all_of, known
from surveyfit._design.adjusted import AdjustedScores
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._design.lonely import apply_lonely_rule, plan_lonely_totals
from surveyfit._design.products import Products
from surveyfit._design.replicates import Replicates
from surveyfit._design.stage_variance import plan_stage_products
from surveyfit._design.stages import Stage
from surveyfit._errors import Notes, listing, warn
from surveyfit._types import Floats

# Chance alone seldom leaves under half, and NCHS trusts no variance on under 8 degrees of freedom.
_LEAST_LEFT, _FEWEST_DF = 0.5, 8


def side_by_side(score_blocks: Sequence[Scores]) -> list[Scores]:
    placed: list[Scores] = []
    for score_block in score_blocks:
        placed.append(score_block.shifted(placed[-1].end if placed else 0))
    return placed


def covariance_of_totals(score_blocks: Sequence[Scores], domains: Domains) -> Floats:
    """The linearised covariance of the scores' column totals. `domains` has one per column."""
    return plan_products(domains.design, score_blocks, known(domains), 0).result().full_columns


def plan_products(
    design: BaseDesign, score_blocks: Sequence[Scores], domains: Plan[Domains], leading: int
) -> Plan[Products]:
    """`covariance_of_totals`, with only the diagonal among the first `leading` columns."""
    if _is_sum_over_stages(design):
        return _plan_stage_products(design, score_blocks, domains, leading)
    return Plan(partial(_adjusted_products, score_blocks, leading), domains)


def _is_sum_over_stages(design: BaseDesign) -> bool:
    return design._second_phase is None and all(s.correction is None for s in design._steps)


def plain_stages(domains: Domains) -> tuple[Stage, ...]:
    """The stages, if these domains' variance is no more than the sum of theirs; otherwise none.

    An estimator may then take a quicker route through each stage than `plan_products` would.
    """
    design = domains.design
    has_lonely = any(covered.needs(design._lonely_psu) for covered in domains.covered.values())
    is_plain = design._replicates is None and _is_sum_over_stages(design) and not has_lonely
    return design._stages if is_plain else ()


def _adjusted_products(score_blocks: Sequence[Scores], leading: int, domains: Domains) -> Products:
    """With estimated weights or a second phase, both of which have their rows in memory."""
    design, columns = domains.design, domains
    adjusted = AdjustedScores.of(
        design, [plain(each) for each in score_blocks], len(domains.index), leading
    )
    if correction := next((step.correction for step in design._steps if step.correction), None):
        # Residuals from a regression are in all of its rows, whatever the domain.
        columns = Domains.of(design, [(correction.rows, None)]).repeated(adjusted.end)
    every = [*adjusted.subsampled, *adjusted.first_phase]
    stages = _plan_stage_products(design, every, known(columns), leading).result()
    first_phase = adjusted.products(stages)
    if design._second_phase is None:
        return first_phase
    second = design._second_phase.products(adjusted.subsampled, leading).padded(adjusted.end)
    both = adjusted.products(stages + second)
    _check_two_phases(both.variances(), first_phase.variances(), domains.degrees_of_freedom())
    return both


def _check_two_phases(variances: Floats, between_psus: Floats, df: Floats) -> None:
    """The unbiased formula subtracts from the spread between PSUs, and what is left may be noise.

    By Satterthwaite's rule, its degrees of freedom shrink with the square of the share left.
    """
    left = np.maximum(variances, 0) / np.where(between_psus > 0, between_psus, np.nan)
    if ((left < _LEAST_LEFT) & (df * left**2 < _FEWEST_DF)).any():
        warn(
            "The two-phase variance is a small difference of large terms, so it is unreliable, and "
            "null where it is negative. Use calibrate_to_first_phase on the second phase's strata, "
            "or give the first phase replicates."
        )


def _plan_stage_products(
    design: BaseDesign, score_blocks: Sequence[Scores], domains: Plan[Domains], leading: int
) -> Plan[Products]:
    def combined(domains: Domains, by_stage: list[Products], totals: list[Floats]) -> Products:
        parts = []
        for depth, (stage, products) in enumerate(zip(design._stages, by_stage, strict=True)):
            if stage.lonely.any():
                covered = domains.covered[depth].take(domains.index)
                products = apply_lonely_rule(rule, stage, covered, totals[depth], products)
            parts.append(products)
        return reduce(add, parts)

    rule = design._lonely_psu
    by_stage = all_of(plan_stage_products(stage, score_blocks, leading) for stage in design._stages)
    totals = all_of(plan_lonely_totals(rule, stage, score_blocks) for stage in design._stages)
    return Plan(combined, domains, by_stage, totals)


def standard_errors(variances: Floats, design: BaseDesign) -> Floats:
    """A negative variance is rounding error, unless it is from the two-phase formula."""
    return np.sqrt(
        np.where(variances < 0, 0.0 if design._second_phase is None else np.nan, variances)
    )


def sandwich(jacobian: Floats, covariance: Floats) -> Floats:
    """J V J', where a NaN variance spreads only to the rows that depend on it."""
    unknown = np.isnan(np.diag(covariance))
    product = jacobian @ np.where(np.isnan(covariance), 0.0, covariance) @ jacobian.T
    product = (product + product.T) / 2
    affected = (jacobian[:, unknown] != 0).any(axis=1)
    product[affected, :] = product[:, affected] = np.nan
    return product


def combine(matrix: Floats, values: Floats) -> Floats:
    """The product, in which a NaN spreads only to the rows that involve it."""
    return np.asarray(np.where(matrix != 0, matrix * values, 0.0).sum(axis=1))


class Uncertainty(ABC):
    """The sampling error of some estimates. It is NaN where it cannot be estimated."""

    @abstractmethod
    def covariance(self) -> Floats: ...

    def variances(self) -> Floats:
        return np.diag(self.covariance()).copy()

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> "Uncertainty":
        """The uncertainty of a smooth function of the estimates."""
        return Known(sandwich(jacobian, self.covariance()))

    def of_combinations(self, matrix: Floats) -> Floats:
        """The covariance of the linear combinations that are its rows."""
        return self.transformed(partial(combine, matrix), matrix).covariance()

    def replicated(self) -> "Replicated | None":
        """The replicate estimates behind it, if there are any."""
        return None


@dataclass(frozen=True)
class Known(Uncertainty):
    matrix: Floats

    def covariance(self) -> Floats:
        return self.matrix


@dataclass(frozen=True)
class OnDemand(Uncertainty):
    """Variances now, and the whole matrix only if it is asked for."""

    diagonal: Floats
    compute: Callable[[], Floats]

    def variances(self) -> Floats:
        return self.diagonal

    def covariance(self) -> Floats:
        return self.compute()


@dataclass(frozen=True)
class Replicated(Uncertainty, HoldsLazy, lazy=("replicates",)):
    replicates: Replicates
    estimates: Floats
    by_replicate: Floats
    """A row for each replicate, with NaN where it leaves an estimate undefined."""

    def variances(self) -> Floats:
        deviations = self.replicates.deviations(self.estimates, self.by_replicate)
        return np.asarray(np.einsum("ij,ij->j", deviations, deviations))

    def covariance(self) -> Floats:
        deviations = self.replicates.deviations(self.estimates, self.by_replicate)
        return deviations.T @ deviations

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> "Replicated":
        estimates = function(self.estimates)
        by_replicate = np.array([function(row) for row in self.by_replicate])
        return Replicated(self.replicates, estimates, by_replicate.reshape(-1, len(estimates)))

    def replicated(self) -> "Replicated":
        return self

    def report_undefined(self, name: Callable[[], list[str]], notes: Notes) -> None:
        lost = np.count_nonzero(~np.isfinite(self.by_replicate) & ~np.isnan(self.estimates), axis=0)
        if lost.any():
            names = name()
            counts = listing(f"{lost[k]} for {names[k]}" for k in np.flatnonzero(lost))
            notes.warn(
                f"Estimates are undefined in some of the {self.replicates.count} replicates "
                f"({counts}). Those replicates are left out of that estimate's variance, without "
                "rescaling, so it may be too small."
            )


@dataclass(frozen=True)
class Summed(Uncertainty, HoldsLazy, lazy=("design",)):
    """The design's uncertainty, plus an independent part given by a square root."""

    design: Uncertainty
    root: Floats

    def variances(self) -> Floats:
        return self.design.variances() + (self.root**2).sum(axis=1)

    def covariance(self) -> Floats:
        return self.design.covariance() + self.root @ self.root.T

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> "Summed":
        return Summed(self.design.transformed(function, jacobian), jacobian @ self.root)

    def replicated(self) -> Replicated | None:
        return self.design.replicated()
