"""The likelihoods of durations."""

from dataclasses import dataclass, replace

import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Codes
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._durations.histories import Histories, RiskSets
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.likelihood import Likelihood, Mapping, Outcome
from surveyfit._engine.models.model import Model
from surveyfit._engine.models.solution import Solution
from surveyfit._errors import SurveyError
from surveyfit._formula.layout import Layout

_REMEDY = "A predictor may order the times perfectly: drop it, or merge sparse levels."


@dataclass(frozen=True)
class Cox(Likelihood):
    sets: RiskSets
    efron: bool
    name = "cox"
    remedy = f"{_REMEDY} Centre one that lies far apart in different baseline strata."
    mapping = Mapping("log")

    @property
    def kind(self) -> str:
        return f"Cox model ({'Efron' if self.efron else 'Breslow'} ties)"

    def subject(self, formula: str) -> str:
        return "The Cox model"

    def solution(self, found: "_core.Solved") -> Solution:
        """The terms' intercept is there only to centre them."""
        own = Solution.of(found)
        own.predictor_map[:, 0] = 0
        return replace(own, transform=own.transform[1:], columns=own.columns[1:])

    def labels(self, layout: Layout) -> list[pl.Series]:
        return [pl.Series("term", layout.labels[1:])]


@dataclass(frozen=True)
class Accelerated(Likelihood):
    name: str
    constants: tuple[str, ...] = ()
    remedy = _REMEDY
    mapping = Mapping("log")

    @property
    def kind(self) -> str:
        return f"survival regression ({self.name})"


@dataclass(frozen=True)
class DurationModel(Model, lazy=("histories",)):
    histories: Histories

    def fit(
        self,
        layout: Layout,
        group: AnalysisRows,
        weights: FitWeights | None = None,
        outcome: Outcome | None = None,
    ) -> GroupFit:
        found = super().fit(layout, group, weights, outcome)
        if found.solution.rank == 0:
            raise SurveyError(
                f"No term of {layout.formula.text!r} varies among rows at risk together. Add one."
            )
        return found


@dataclass(frozen=True)
class AcceleratedModel(DurationModel, lazy=()):
    likelihood: Accelerated

    def outcome(self, group: AnalysisRows) -> Outcome:
        self.histories.require_events(group.weighted)
        return Outcome(self.likelihood, self.histories.columns)


@dataclass(frozen=True)
class CoxModel(DurationModel, lazy=("baselines",)):
    baselines: Codes | None
    efron: bool

    def outcome(self, group: AnalysisRows) -> Outcome:
        self.histories.require_events(group.weighted)
        sets = self.histories.risk_sets(group.loaded.rows, self.baselines)
        return Outcome(Cox(sets, self.efron), [self.histories.event])
