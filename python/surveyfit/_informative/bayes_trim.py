"""Bayesian weight trimming (Elliott, 2007)."""

from typing import Literal, get_args

import numpy as np

from surveyfit import _core
from surveyfit._arguments import one_of, random_seed, whole_number
from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.models.families import Response
from surveyfit._engine.models.fit_weights import FitWeights
from surveyfit._engine.models.glm_model import GlmModel
from surveyfit._engine.models.group_fit import LoadedFit
from surveyfit._engine.models.solver import solver_errors
from surveyfit._errors import Notes, SurveyError
from surveyfit._informative.posterior import Posterior
from surveyfit._informative.priors import Prior, PriorKind
from surveyfit._informative.weight_strata import split_by_weight, summarise_strata
from surveyfit._progress import in_lots
from surveyfit._types import Column, Floats, Indices

MOST_EFFECTS = 1_500
_MOST_KEPT = 100_000_000
# The logistic distribution's standard deviation, and a factor of e in a rate.
_LINK_UNITS = {"binomial": np.pi / np.sqrt(3), "poisson": 1.0}

BayesFamily = Literal["gaussian", "binomial", "poisson"]
Hyperprior = Literal["half_t", "paper"]


def bayes_trim(
    design: BaseDesign,
    formula: str,
    *,
    family: BayesFamily = "gaussian",
    prior: PriorKind = "autoregressive",
    weight_strata: int | Column | None = None,
    seed: int | None = None,
    offset: Column | None = None,
    hyperprior: Hyperprior = "half_t",
    draws: int = 1_000,
    warmup: int = 500,
    chains: int = 4,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the population's coefficients, when each weight stratum has its own.

    The prior shrinks those together as far as the data allow. The model ignores clustering, and
    any variation of the weights within a stratum.

    Args:
        family: "gaussian", "binomial" or "poisson", with its default link.
        prior: The strata are "exchangeable", "autoregressive", or vary about a "linear" trend, or
            follow a "spline".
        weight_strata: How many quantile groups of the weights, or a column of labels. By default
            the distinct weights if there are at most 20, and otherwise 10 groups.
        hyperprior: "half_t", which does not depend on units, or the "paper"'s own.
        draws: Kept from each chain, after `warmup` more.
        progress: Report on standard error. By default only on a terminal or in a notebook.
    """
    one_of("family", family, get_args(BayesFamily))
    one_of("prior", prior, get_args(PriorKind))
    from_paper = one_of("hyperprior", hyperprior, get_args(Hyperprior)) == "paper"
    draws = whole_number("draws", draws, 10, 10**7)
    warmup = whole_number("warmup", warmup, 0, 10**7)
    chains, seed, notes = whole_number("chains", chains, 1, 256), random_seed(seed), Notes()
    sample = LoadedRows.of(design)
    response = Response.of(family, None, None)
    problem = GlmModel.read(
        sample, formula, response, offset, takes_offset=True, besides=[weight_strata]
    )
    model = _fit_unweighted(problem, notes)
    solution, strata = model.solution, split_by_weight(model.sample, weight_strata)
    chosen = Prior.of(prior, len(strata), solution.rank, from_paper)
    if len(strata) * solution.rank > MOST_EFFECTS or chains * draws * solution.rank > _MOST_KEPT:
        raise SurveyError(
            f"{solution.rank:,} coefficients are too many for {len(strata)} weight strata or "
            f"{chains * draws:,} draws: the limits on their products are {MOST_EFFECTS:,} and "
            f"{_MOST_KEPT:,}. Use fewer."
        )
    if not sample.knows_psus or sample.is_clustered:
        notes.warn(
            f"The design {'is' if sample.knows_psus else 'may be'} clustered, and this model "
            "ignores clustering, so its intervals may be too narrow. Compare them with glm's."
        )

    unit, scaling = 1.0, np.eye(solution.rank)
    if not from_paper:
        unit = _LINK_UNITS.get(family) or float(take(problem.y, model.rows).std() or 1)
        scaling = _standardiser(model) * unit
    axes = np.linalg.solve(solution.transform[~solution.aliased], scaling).astype(np.float64)
    weights = np.array([sample.weights[rows].mean() for rows in strata])
    weights /= np.average(weights, weights=[len(rows) for rows in strata])
    summaries = summarise_strata(model, strata, axes, unit)
    sampler = _core.Sampler(summaries, chosen, weights, chains, seed)
    with solver_errors("The population's model", problem.response.remedy):
        for lot in in_lots(warmup, "Warming up", progress):
            sampler.warm_up(lot)
        found = np.hstack([sampler.draw(lot) for lot in in_lots(draws, "Drawing", progress)])

    coefficients = solution.coefficients() + found @ (solution.transform @ axes).T
    _check_strata(problem, model, strata, coefficients.std(axis=(0, 1)), notes)
    facts = problem.sample.facts() | {
        "Prior": f"{prior} over {len(strata)} weight strata, with hyperprior {hyperprior}",
        "Draws": f"{chains} chains of {draws:,} after {warmup:,}, from seed {seed}",
    }
    title = problem.title("Bayesian weight trimming")
    return Posterior(model.labels(), coefficients, model.domain, title, facts, notes)


def _fit_unweighted(problem: GlmModel, notes: Notes) -> LoadedFit:
    model = problem.fit_weighted_rows(FitWeights(np.ones(problem.sample.data.height), None))
    if len(model.solution.found.flat_directions):
        raise SurveyError(f"The posterior is improper. {model.cautions()[-1]}")
    if model.size <= model.solution.rank + 2 or not model.dispersion > 0:
        raise SurveyError(f"The model fits all {model.size:,} rows, or nearly. Use fewer terms.")
    for caution in model.cautions():
        notes.warn(caution)
    if problem.response.family == "poisson":
        dispersion = float((model.row_values("pearson") ** 2).mean())
        if dispersion > 1.2 + 3 / np.sqrt(model.size):
            notes.warn(
                f"The counts vary {dispersion:.3g} times as much as Poisson counts, so the "
                "intervals are too narrow. The errors of glm allow for that."
            )
    return model


def _check_strata(
    problem: GlmModel, model: LoadedFit, strata: list[Indices], spreads: Floats, notes: Notes
) -> None:
    """The model sees only each stratum's mean weight, so what varies within one must not matter."""
    exact = model.sample.weights
    pooled = exact.copy()
    for rows in strata:
        pooled[rows] = exact[rows].mean()
    if np.allclose(pooled, exact, rtol=1e-6, atol=0):
        return
    first, second = (
        problem.fit(model.layout, model.sample, FitWeights(each, None)).solution.coefficients()
        for each in (exact, pooled)
    )
    if (gap := np.nanmax(np.abs(first - second) / spreads)) > 2:
        notes.warn(
            f"Pooling the weights into {len(strata)} strata alone moves a coefficient by {gap:.2g} "
            "posterior standard deviations, a bias that the intervals ignore. Raise weight_strata=."
        )


def _standardiser(model: LoadedFit) -> Floats:
    """From the coefficients of standardised columns to those of the model's own."""
    solution, score_block = model.solution, _core.term_scores(model.matrix, model.rows, None)
    back = np.linalg.inv(solution.transform[~solution.aliased])
    means = _core.cell_totals([score_block])[0] / model.size * model.layout.formula.intercept
    products = _core.row_products(score_block, [score_block])
    covariance = products / model.size - np.outer(means, means)
    spreads = np.sqrt(np.abs(np.diag(back.T @ covariance @ back)))
    if not model.layout.formula.intercept:
        return np.diag(1 / spreads)
    spreads[0] = 1.0
    scaling = np.diag(1 / spreads)
    scaling[0, 1:] = -(means @ back / spreads)[1:]
    return scaling
