"""Any model, solved on one group's rows."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Self

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import HoldsLazy, MaybeLazy, Scores, plain, summed, view_as
from surveyfit._data.rows import count_rows, take
from surveyfit._data.terms import MOST_COEFFICIENTS, KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._design.concentration import ROUNDING
from surveyfit._design.domains import Domains
from surveyfit._design.variance import sandwich, side_by_side
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation, covariance_of
from surveyfit._engine.models.families import GlmLike, Quantity, Response
from surveyfit._engine.models.fit_weights import FitWeights, adjustment_effects
from surveyfit._engine.models.leverage import Leverage
from surveyfit._engine.models.likelihood import Mapping, Outcome
from surveyfit._engine.models.nuisance import Nuisance
from surveyfit._engine.models.passes import Passes
from surveyfit._engine.models.solution import NO_COLUMN, Solution, generalised_inverse
from surveyfit._engine.models.solver import solve
from surveyfit._engine.uncertainty import uncertainty_of
from surveyfit._errors import SurveyError, listing
from surveyfit._formula.layout import Layout
from surveyfit._formula.parsing import term_name
from surveyfit._results.combining import Combinable
from surveyfit._types import Flags, Floats, Rows


@dataclass(frozen=True)
class GroupFit(HoldsLazy, lazy=("offset", "sample", "terms", "outcome", "weights", "nuisance")):
    sample: AnalysisRows
    layout: Layout
    terms: KernelTerms
    outcome: Outcome
    weights: FitWeights
    solution: Solution
    offset: MaybeLazy[pl.Series] | None = None
    """In the population. The outcome may have a further offset that undoes the sampling."""
    superpopulation: bool = False
    nuisance: Nuisance | None = None

    @staticmethod
    def of(
        sample: AnalysisRows,
        layout: Layout,
        terms: KernelTerms,
        outcome: Outcome,
        weights: FitWeights | None = None,
        offset: MaybeLazy[pl.Series] | None = None,
    ) -> "GroupFit":
        means, width = outcome.likelihood.mapping.means, len(layout.labels)
        if (count := width * (means - 1)) > MOST_COEFFICIENTS:
            raise SurveyError(
                f"{means} outcome levels with {width:,} columns make {count:,} coefficients; the "
                f"limit is {MOST_COEFFICIENTS:,}. Merge levels."
            )
        weights = weights or FitWeights.of(sample)
        subject = outcome.likelihood.subject(layout.formula.text)
        solution = solve(subject, terms, outcome, sample.rows, weights.values, weights.replicates)
        return GroupFit(sample, layout, terms, outcome, weights, solution, offset)

    def refit(self, terms: KernelTerms, weights: FitWeights) -> "GroupFit":
        """The same outcome on the same rows."""
        found = GroupFit.of(self.sample, self.layout, terms, self.outcome, weights, self.offset)
        return replace(found, superpopulation=self.superpopulation)

    @property
    def loaded(self) -> "LoadedFit":
        """For an analysis that has loaded its columns."""
        return view_as(LoadedFit, self, sample=self.sample.loaded)

    @property
    def rows(self) -> MaybeLazy[Rows]:
        return self.sample.rows

    @property
    def domain(self) -> Domains:
        return self.sample.domain

    @property
    def mapping(self) -> Mapping:
        return self.outcome.likelihood.mapping

    @property
    def matrix(self) -> KernelMatrix:
        return KernelMatrix(self.terms, self.solution.found.basis)

    @property
    def passes(self) -> Passes:
        active = self.solution.found.active
        return Passes(self.matrix, self.outcome, self.rows, self.weights.values, active)

    @property
    def family(self) -> str | None:
        likelihood = self.outcome.likelihood
        return likelihood.family if isinstance(likelihood, Response) else None

    @property
    def gives_probabilities(self) -> bool:
        return self.mapping.means > 1 or self.family == "binomial"

    def labels(self) -> list[pl.Series]:
        return self.outcome.likelihood.labels(self.layout)

    @property
    def response(self) -> Response:
        """Of a GLM, with any shape at its estimate."""
        assert isinstance(self.outcome.likelihood, GlmLike)
        return self.outcome.likelihood.response_at(self.solution.working)

    @cached_property
    def glm_deviance(self) -> float:
        """Where a shape is estimated too, the solver's own is not a deviance."""
        if isinstance(self.outcome.likelihood, Response):
            return self.solution.found.deviance
        passes = replace(self.passes, outcome=replace(self.outcome, likelihood=self.response))
        return passes.evaluate(self.solution.working[: len(passes.active)])[0]

    def row_values(self, quantity: Quantity) -> Floats:
        """Of a GLM."""
        return self.passes.row_values(self.solution.working, self.response, quantity)

    def fitted(self, which: Quantity) -> Floats:
        """In the population."""
        outcome = replace(self.outcome, offsets=[] if self.offset is None else [self.offset])
        return replace(self, outcome=outcome).row_values(which)

    @cached_property
    def dispersion(self) -> float:
        """The weighted mean squared Pearson residual, for families that have a scale."""
        if self.family not in ("gaussian", "gamma", "inverse_gaussian"):
            return 1.0
        squares = summed(
            _pearson_squares, self.passes, self.solution.working, self.outcome.likelihood
        )
        return squares / (self.mean_weight * self.size)

    @cached_property
    def size(self) -> int:
        return count_rows(self.sample.weighted)

    @cached_property
    def mean_weight(self) -> float:
        return _kernels.column_range(self.weights.values, self.rows).sum / self.size

    def own_scores(self) -> Scores:
        """The terms of the estimating equations."""
        scores = self.passes.scores(self.solution.working)
        return scores if self.weights.is_proportional else plain(scores).with_sensitivity(None)

    def scores(self) -> list[Scores]:
        """Those, and the terms of any models behind the weights."""
        others = [each.scores() for each in self.weights.corrections]
        if self.nuisance is not None:
            others += [each.scores(plain(self.weights.values)) for each in self.nuisance.equations]
        return side_by_side([self.own_scores(), *others])

    @cached_property
    def score_map(self) -> Floats:
        """From totals of the `scores` to the working coefficients."""
        if self.nuisance is not None:
            return self.solution.bread @ self.nuisance.jacobian
        own = self.solution.bread
        corrections = (
            -own @ c.coefficients([plain(self.own_scores())]).T for c in self.weights.corrections
        )
        return np.hstack([own, *corrections])

    @cached_property
    def working_covariance(self) -> Floats:
        """By linearisation."""
        return covariance_of((self.scores(), self.score_map), self.domain)

    def moved_to(self, working: Floats, observed: bool = False) -> Self:
        """The model with its scores and bread taken at other coefficients."""
        _, _, information = self.passes.evaluate(working, observed)
        bread = generalised_inverse(information)
        return replace(self, solution=replace(self.solution, working=working, bread=bread))

    def with_nuisance(self, nuisance: Nuisance, weights: FitWeights) -> Self:
        """Replicates of the weights then step from the solution by their stacked scores."""
        model = replace(self, nuisance=nuisance, weights=weights)
        if (replicates := weights.replicates) is None:
            return model
        scores = model.scores()
        moves = adjustment_effects(self.sample, [plain(each).sensitivity() for each in scores])
        steps = (
            replicates.totals(scores) + moves - _kernels.cell_totals(scores)
        ) @ model.score_map.T
        found = copy.copy(self.solution.found)
        found.refits = SimpleNamespace(
            coefficients=self.solution.working + steps,
            flat_replicates=[],
            flat_directions=steps[:0],
        )
        return replace(model, solution=replace(self.solution, found=found))

    def coefficients(self) -> GroupEstimates:
        solution = self.solution
        return self.combine(self.labels(), solution.transform, solution.scales, solution.aliased)

    def lost_df(self, df_method: str) -> int:
        return self.solution.rank - 1 if df_method == "residual" else 0

    def degrees_of_freedom(self, df_method: str) -> float:
        return float(self.domain.degrees_of_freedom().item() - self.lost_df(df_method))

    def combine(
        self,
        labels: Sequence[pl.Series],
        combinations: Floats,
        scales: Floats | None = None,
        undefined: Flags | bool = False,
    ) -> GroupEstimates:
        """Estimates of linear combinations of the working coefficients. See `Solution.values`."""
        scales = np.ones(len(combinations)) if scales is None else scales
        estimates = np.where(undefined, np.nan, self.solution.values(combinations, scales))
        uncertainty = uncertainty_of(
            estimates,
            self.weights.replicates,
            linearised=partial(self._linearised, combinations),
            replicated=lambda _: self.solution.replicate_values(combinations, scales),
        )
        psus, alone = self.psus_behind(combinations)
        linearise = partial(self.linearise, combinations)
        added = combinations @ self._census_root if self.superpopulation else None
        return GroupEstimates(
            labels,
            estimates,
            self.domain,
            uncertainty,
            linearise,
            alone | self.is_unmeasured,
            added=added,
            effective_psus=psus,
        )

    def _linearised(self, combinations: Floats) -> Combinable:
        working = self.working_covariance
        variances = np.einsum("ij,ij->i", combinations @ working, combinations)
        whole = partial(sandwich, combinations, working)
        return Combinable(variances, whole, partial(_chained, combinations, working))

    @cached_property
    def is_unmeasured(self) -> bool:
        """Whether the rows or PSUs are too few to show any sampling error."""
        if self.domain.within_one_psu().item() or count_rows(self.rows) <= self.solution.rank:
            return True
        if (refits := self.solution.found.refits) is None:
            return False
        working, scales = self.solution.working, self.solution.working_scales
        moves = np.abs(refits.coefficients - working) * scales
        still = not (moves > ROUNDING * np.abs(working * scales).max()).any()
        return bool(self.domain.unmoved(np.array([still])).item())

    def psus_behind(self, combinations: Floats) -> tuple[Floats, Flags]:
        """The effective PSUs behind each, and whether it has no error because it lies in one."""
        if self._leverage is None:
            return np.full(len(combinations), np.inf), np.zeros(len(combinations), bool)
        psus, alone = self._leverage.behind(self.solution.column_gradients(combinations))
        # With later stages, a single PSU shows the error of its own subsample.
        return psus, alone & (not self.sample.is_multistage)

    @cached_property
    def _leverage(self) -> Leverage | None:
        gradients = self.solution.column_gradients(self.solution.transform)
        # The predictors of a categorical model repeat the same few gradients.
        distinct = (
            gradients[0] if len(gradients) == 1 else np.unique(np.vstack(list(gradients)), axis=0)
        )
        return Leverage.of(self.sample, self.matrix, self.weights.values, distinct)

    @cached_property
    def _census_root(self) -> Floats:
        """A square root of the covariance that a census would still have under the model."""
        scales = self.solution.working_scales
        values, vectors = np.linalg.eigh(self.solution.bread * np.outer(scales, scales))
        return vectors * np.sqrt(np.maximum(values, 0) * self.dispersion) / scales[:, None]

    def linearise(self, combinations: Floats) -> Linearisation:
        return self.scores(), combinations @ self.score_map

    def influence(self) -> Floats:
        """By row and coefficient."""
        score_blocks, jacobian = self.linearise(self.solution.transform)
        parts = zip(
            score_blocks, [0, *(score_block.end for score_block in score_blocks)], strict=False
        )
        return np.sum([p.row_values(jacobian[:, start : p.end].T) for p, start in parts], axis=0)

    def simple_variances(self) -> Floats:
        """The coefficients' sandwich variances in a simple random sample of as many rows."""
        scores = self.own_scores()
        middle = _kernels.gram(scores)
        factor = self.mean_weight * self.size / max(self.size - 1, 1)
        return np.diag(sandwich(self.solution.transform @ self.solution.bread, middle * factor))

    def cautions(self, separated: str = "they predict some outcomes perfectly") -> list[str]:
        def names(flags: Flags) -> str:
            rows = pl.DataFrame(self.labels()).filter(flags).rows()
            return listing((" ".join(map(str, row)) for row in rows), 20)

        cautions, aliased = [], self.solution.aliased
        if constant := [term_name(term) for term, span in self.layout.spans.items() if not span]:
            cautions.append(
                f"No coefficients for {listing(constant)}: a factor has only one level in the "
                "fitted rows."
            )
        if (redundant := aliased & (self.solution.columns != NO_COLUMN)).any():
            cautions.append(
                f"Aliased terms: {names(redundant)}. Earlier columns determine them, "
                "or their cells are empty, so their rows are null."
            )
        if (diverging := np.isnan(self.solution.coefficients()) & ~aliased).any():
            cautions.append(
                f"Separation: the estimates of {names(diverging)} diverge, because "
                f"{separated}, so their rows are null. Merge sparse "
                "levels or drop those terms."
            )
        return cautions + self.outcome.likelihood.cautions()


@dataclass(frozen=True)
class LoadedFit(GroupFit):
    """On rows in memory."""

    sample: LoadedRows
    offset: pl.Series | None = None

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    def own_scores(self) -> _core.ScoreBlock:
        return plain(super().own_scores())


def _pearson_squares(passes: Passes, working: Floats, response: Response) -> float:
    weights = take(passes.weights, passes.rows)
    residuals = passes.row_values(working, response, "pearson")
    return float((weights * np.where(weights == 0, 0.0, residuals**2)).sum())


def _chained(inner: Floats, covariance: Floats, outer: Floats) -> Floats:
    """The covariance of combinations of combinations."""
    return sandwich(outer @ np.nan_to_num(inner), covariance)
