"""Likelihoods of a population's mean, against the book's figures and plain enumeration."""

import math
import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from scipy import stats
from support import column, design

COUNTS = [3, 0, 11, 1, 0, 25, 4, 2]


def evidence(y, population, model, **options):
    declared = sf.Design(
        pl.DataFrame({"y": y, "z": np.arange(len(y)) + 1}), population_size=population
    )
    return sf.evidence(declared, "y", model=model, **options)


def test_the_books_figures():
    better, worse = column(
        evidence([1] * 10 + [0] * 40, 100, "bernoulli").likelihood([0.2, 0.5]), "likelihood"
    )
    assert better / worse == pytest.approx(1.88e8, rel=3e-3)
    hospitals = evidence([0, 1] * 15, 393, "bernoulli")
    assert round(hospitals.misleading(100 / 393, 170 / 393), 4) == 0.0204
    assert round(hospitals.misleading(100 / 393, 300 / 393), 5) == 0.00015
    discharges = evidence([803] * 29 + [816], 393, "poisson").table()
    assert discharges.row(0)[1:] == pytest.approx((793.34, 813.62), abs=0.005)


def by_negative_binomials(total, population):
    """The sample's chance given the total, in which the distribution's mean cancels."""
    r = np.exp(np.linspace(-4, 4, 2_001))
    seen = stats.nbinom.logpmf(np.array(COUNTS)[:, None], r, 0.2).sum(axis=0)
    unseen = stats.nbinom.logpmf(total - sum(COUNTS), (population - len(COUNTS)) * r, 0.2)
    return np.exp(seen + unseen - stats.nbinom.logpmf(total, population * r, 0.2)).max()


ENUMERATED = {
    "bernoulli": lambda total, population: stats.hypergeom.pmf(6, population, total, 8),
    "poisson": lambda total, population: stats.binom.pmf(sum(COUNTS), total, 8 / population),
    "negative_binomial": by_negative_binomials,
}


@pytest.mark.parametrize("model", ENUMERATED)
def test_counts_match_an_enumeration_of_the_totals(model):
    y = np.minimum(COUNTS, 1) if model == "bernoulli" else COUNTS
    totals = np.arange(21 if model == "bernoulli" else 500)
    chances = np.array([ENUMERATED[model](total, 20) for total in totals])
    found = pickle.loads(pickle.dumps(evidence(y, 20, model)))
    ratios = column(found.likelihood(totals[::7] / 20), "likelihood")
    assert ratios == pytest.approx(chances[::7] / chances.max(), rel=1e-4)
    best, *ends = found.table().row(0)
    assert chances[round(20 * best)] == pytest.approx(chances.max(), rel=1e-4)
    assert ends == pytest.approx(totals[chances >= chances.max() / 8][[0, -1]] / 20)


def test_the_normal_model_has_the_usual_estimates_and_variance():
    means = sf.mean(sf.Design(pl.DataFrame({"y": COUNTS}), population_size=20), "y").table()
    best, low, high = evidence(COUNTS, 20, "normal").table(support=32).row(0)
    assert best == pytest.approx(means["estimate"].item())
    assert high - best == pytest.approx(
        means["std_error"].item() * math.sqrt(7 * (32 ** (2 / 7) - 1))
    )
    by_size = evidence(COUNTS, 20, "normal", size="z", size_total=150)
    best, low, high = by_size.table().row(0)
    assert best == pytest.approx(sum(COUNTS) / 36 * 150 / 20)
    assert column(by_size.likelihood([low, best, high]), "likelihood") == pytest.approx(
        [1 / 8, 1, 1 / 8]
    )


@pytest.mark.parametrize("model", ["poisson", "negative_binomial", "normal"])
def test_a_census_supports_only_its_own_mean(model):
    found = evidence(COUNTS, len(COUNTS), model)
    assert found.table().row(0) == pytest.approx([np.mean(COUNTS)] * 3)
    assert column(found.likelihood([np.mean(COUNTS), 6]), "likelihood").tolist() == [1, 0]


def test_what_it_cannot_take_is_explained():
    for other in (design(), design("corrected"), sf.Design(pl.DataFrame({"y": COUNTS}))):
        with pytest.raises(sf.SurveyError, match="one stratum without clusters"):
            sf.evidence(other, "y", model="normal")
    for y, model, options, message in [
        ([1.0, 2.5], "poisson", {}, "not a count"),
        ([1, 2], "bernoulli", {}, "0 or 1"),
        ([2, 2], "normal", {}, "no spread"),
        ([1, 5], "normal", {"size": "z"}, "go together"),
        ([1, 5], "normal", {"size": "z", "size_total": 2}, "less than the sample's"),
    ]:
        with pytest.raises(sf.SurveyError, match=message):
            evidence(y, 10, model, **options)
