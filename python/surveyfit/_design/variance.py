"""The variance engine: from scores or replicate estimates to a covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from surveyfit import _core
from surveyfit._data.plans import Plan, all_of, known
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._design.lonely import apply_lonely_rule, plan_lonely_totals
from surveyfit._design.products import Products
from surveyfit._design.replicates import Replicates
from surveyfit._design.stage_summaries import plan_stage_products
from surveyfit._errors import Notes, listing
from surveyfit._types import Floats

# What is left of a control total's variance after the subtraction.
_ROUNDING = 1e-11


def side_by_side(pieces: Sequence[_core.Piece]) -> list[_core.Piece]:
    placed: list[_core.Piece] = []
    for piece in pieces:
        placed.append(piece.shifted(placed[-1].end if placed else 0))
    return placed


def covariance_of_totals(pieces: list[_core.Piece], domains: Domains) -> Floats:
    """The linearised covariance of the pieces' column totals. `domains` has one per column."""
    return products_of_totals(pieces, domains, 0).border


def products_of_totals(pieces: list[_core.Piece], domains: Domains, lead: int) -> Products:
    """`covariance_of_totals`, with only the diagonal among the first `lead` columns."""
    return plan_products(domains.design, pieces, known(domains), lead).result()


def plan_products(
    design: BaseDesign, pieces: list[_core.Piece], domains: Plan[Domains], lead: int
) -> Plan[Products]:
    if any(step.correction is not None for step in design._steps):
        return Plan(lambda domains: _adjusted_products(pieces, domains, lead), domains)
    return _plan_sampling_products(design, pieces, domains, lead)


def _adjusted_products(pieces: list[_core.Piece], domains: Domains, lead: int) -> Products:
    design, width = domains.design, len(domains.index)
    corrections = [step.correction for step in design._steps if step.correction is not None]
    # Residuals are the pieces less a combination of the corrections' own scores, so their
    # covariance follows from the joint one, and no domain needs a value in every row.
    stacked, first_phase, mixing = list(pieces), [], np.zeros((0, width))
    for correction in reversed(corrections):
        loaded = correction.coefficients(stacked)
        stacked.append(correction.scores().shifted(width + len(mixing)))
        if correction.first_phase is not None:
            estimated = _core.term_scores(correction.matrix, *correction.first_phase)
            first_phase.append(estimated.shifted(width + len(mixing)))
        mixing = np.vstack([mixing, loaded[:, :width] - loaded[:, width:] @ mixing])
    everywhere = Domains.of(design, [(corrections[0].rows, None)])
    columns = everywhere.repeated(width + len(mixing))
    joint = _plan_sampling_products(design, stacked, known(columns), lead, first_phase).result()
    own, cross = np.split(joint.border[:width], [width - lead], axis=1)
    half = cross - mixing.T @ joint.border[width:, width - lead :] / 2
    diagonal = joint.diagonal - 2 * np.einsum("ij,ji->i", half[:lead], mixing[:, :lead])
    border = own - half @ mixing[:, lead:] - (half[lead:] @ mixing).T
    before, after = Products(joint.diagonal, own), Products(diagonal, border)
    return after.inflated(np.where(after.variances() < _ROUNDING * before.variances(), 0.0, 1.0))


def _plan_sampling_products(
    design: BaseDesign,
    pieces: list[_core.Piece],
    domains: Plan[Domains],
    lead: int,
    first_phase: Sequence[_core.Piece] = (),
) -> Plan[Products]:
    """`first_phase` are further pieces, on rows that a second phase did not subsample."""

    def combined(domains: Domains, by_stage: list[Products], totals: list[Floats]) -> Products:
        parts = [term.products(pieces, lead) for term in design._phase_terms]
        for depth, (stage, products) in enumerate(zip(design._stages, by_stage, strict=True)):
            if stage.lonely.any():
                reach = domains.reaches[depth].take(domains.index)
                products = apply_lonely_rule(rule, stage, reach, totals[depth], products)
            parts.append(products)
        return reduce(add, parts)

    every, rule = [*pieces, *first_phase], design._lonely_psu
    by_stage = all_of(plan_stage_products(stage, every, lead) for stage in design._stages)
    totals = all_of(plan_lonely_totals(rule, stage, every) for stage in design._stages)
    return Plan(combined, domains, by_stage, totals)


def sandwich(jacobian: Floats, covariance: Floats) -> Floats:
    """J V J', where a NaN variance spreads only to the rows that depend on it."""
    unknown = np.isnan(np.diag(covariance))
    product = jacobian @ np.where(np.isnan(covariance), 0.0, covariance) @ jacobian.T
    product = (product + product.T) / 2
    affected = (jacobian[:, unknown] != 0).any(axis=1)
    product[affected, :] = product[:, affected] = np.nan
    return product


class Uncertainty(ABC):
    """The sampling error of some estimates. It is NaN where it cannot be estimated."""

    @abstractmethod
    def covariance(self) -> Floats: ...

    def variances(self) -> Floats:
        return np.diag(self.covariance()).copy()

    def transformed(self, function: Callable[[Floats], Floats], jacobian: Floats) -> "Uncertainty":
        """The uncertainty of a smooth function of the estimates."""
        return Known(sandwich(jacobian, self.covariance()))

    def replicated(self) -> "Replicated | None":
        """The replicate estimates behind it, if there are any."""
        return None


@dataclass(frozen=True)
class Known(Uncertainty):
    matrix: Floats

    def covariance(self) -> Floats:
        return self.matrix


@dataclass(frozen=True)
class Deferred(Uncertainty):
    """Variances now, and the whole matrix only if it is asked for."""

    diagonal: Floats
    compute: Callable[[], Floats]

    def variances(self) -> Floats:
        return self.diagonal

    def covariance(self) -> Floats:
        return self.compute()


@dataclass(frozen=True)
class Replicated(Uncertainty):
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
        lost = (~np.isfinite(self.by_replicate)).sum(axis=0) * ~np.isnan(self.estimates)
        if lost.any():
            names = name()
            counts = listing(f"{lost[k]} for {names[k]}" for k in np.flatnonzero(lost))
            notes.warn(
                f"Estimates are undefined in some of the {self.replicates.count} replicates "
                f"({counts}). Those replicates are left out of that estimate's variance, without "
                "rescaling, so it may be too small."
            )


@dataclass(frozen=True)
class Summed(Uncertainty):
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
