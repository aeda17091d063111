"""The negative binomial GLM whose theta is estimated too."""

from dataclasses import dataclass, replace

import numpy as np

from surveyfit import _core
from surveyfit._data.batches import summed
from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.models.families import GlmLike, Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.likelihood import Likelihood, Mapping
from surveyfit._engine.models.passes import Passes
from surveyfit._engine.models.solution import NO_COLUMN, Solution
from surveyfit._formula.layout import Layout
from surveyfit._types import Floats

# One outlier can drive the moment estimate to nearly zero, where Newton's steps overshoot.
_LEAST_START = 0.05


_POISSON = Response("poisson", "log")


@dataclass(frozen=True)
class NegativeBinomial(GlmLike):
    first_theta: float
    name = "negative_binomial"
    kind = "GLM (negative_binomial, log link)"
    remedy = "Give theta=, use family='poisson', or merge sparse levels."
    constants = ("log_theta",)
    mapping = Mapping("log")

    def response_at(self, working: Floats) -> Response:
        return Response("negative_binomial", "log", float(np.exp(working[-1])))


class PoissonLimit(Response):
    """For counts without overdispersion, whose theta is infinite."""

    constants = ("log_theta",)

    def solution(self, found: "_core.Solved") -> Solution:
        solution = Solution.of(found)
        transform = np.pad(solution.transform, ((0, 1), (0, 0)))
        return replace(
            solution, transform=transform, columns=np.append(solution.columns, NO_COLUMN)
        )

    def cautions(self) -> list[str]:
        return [
            "The counts show no overdispersion, so this is the Poisson fit, and log_theta is "
            "null. Use family='poisson'."
        ]


def fit_with_theta(model: GlmModel, layout: Layout, group: AnalysisRows) -> GroupFit:
    outcome, main = model.outcome(group), FitWeights.of(group).main_only()
    poisson = model.fit(layout, group, main, replace(outcome, likelihood=_POISSON))
    counts, squares, excess = summed(_moments, poisson.passes, poisson.solution.working)
    likelihood: Likelihood = PoissonLimit("poisson", "log")
    if excess > 0 and counts > 0:
        # It is concave in log theta below its maximum, so start under the moment estimate.
        likelihood = NegativeBinomial(max(0.5 * squares / excess, _LEAST_START))
    return model.fit(layout, group, outcome=replace(outcome, likelihood=likelihood))


def _moments(poisson: Passes, working: Floats) -> Floats:
    """Σy, Σwμ², and Σw((y - μ)² - y), which is twice the score of 1/theta at zero."""
    w, y = take(poisson.weights, poisson.rows), take(poisson.outcome.columns[0], poisson.rows)
    means = np.where(w == 0, 0.0, poisson.row_values(working, _POISSON, "mean"))
    return np.array([y.sum(), w @ means**2, w @ ((y - means) ** 2 - y)])
