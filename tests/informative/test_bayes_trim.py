import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import special
from support import column, design, errors, sample
from surveyfit._informative.convergence import diagnose

PRIORS = ["exchangeable", "autoregressive", "linear", "spline"]


def bent(rows, family="gaussian"):
    """The line through the population differs from that through the sample."""
    random = np.random.default_rng(5)
    x, level = random.normal(size=rows), random.integers(0, 6, rows)
    eta = 0.3 + x * (1 - level / 3) / 2
    y = {
        "gaussian": random.normal(eta),
        "binomial": random.random(rows) < special.expit(eta),
        "poisson": random.poisson(np.exp(eta)),
    }
    return pl.DataFrame({"x": x, "y": y[family], "w": 2.0**level})


@pytest.mark.parametrize(
    ("family", "prior"),
    [
        *(("gaussian", p) for p in PRIORS),
        ("binomial", "autoregressive"),
        ("poisson", "exchangeable"),
    ],
)
def test_much_data_gives_the_weighted_fit(family, prior):
    declared = sf.Design(bent(40_000, family).with_columns(pl.col("x").round(1)), weights="w")
    posterior = sf.bayes_trim(declared, "y ~ x", family=family, prior=prior, seed=1)
    weighted = sf.glm(declared, "y ~ x", family=family)
    assert (np.abs(column(posterior) - weighted.coef) < errors(weighted)).all()
    assert (errors(posterior) < 1.1 * errors(weighted)).all()
    assert (errors(posterior) > 0.6 * errors(weighted)).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_two_strata_match_numerical_integration(family):
    y = np.array([1, 0, 1, 1, 1, 1, 0, 1, 0, 0, 0, 1, 0, 0]) * (3 if family == "poisson" else 1)
    heavy = np.arange(len(y)) >= 8
    a, b = np.meshgrid(*[np.linspace(-9, 9, 901)] * 2)
    if family == "gaussian":
        squares = sum((each - (b if h else a)) ** 2 for each, h in zip(y, heavy, strict=True))
        logs = -len(y) / 2 * np.log(squares)
    else:
        cumulant = np.exp if family == "poisson" else lambda u: np.logaddexp(0, u)
        logs = sum(
            y[own].sum() * u - own.sum() * cumulant(u) for own, u in ((~heavy, a), (heavy, b))
        )
    # Under the paper's prior the two strata differ by a Cauchy variable of scale √2.
    masses = np.exp(logs - logs.max()) / (1 + (a - b) ** 2 / 2)
    mean, link = {
        "gaussian": (np.array,) * 2,
        "binomial": (special.expit, special.logit),
        "poisson": (np.exp, np.log),
    }[family]
    target = link((8 * mean(a) + 30 * mean(b)) / 38)
    centre = np.average(target, weights=masses)
    spread = np.sqrt(np.average((target - centre) ** 2, weights=masses))

    declared = sf.Design(pl.DataFrame({"y": y, "w": 1 + 4 * heavy}), weights="w")
    posterior = sf.bayes_trim(
        declared,
        "y ~ 1",
        family=family,
        prior="exchangeable",
        hyperprior="paper",
        draws=10_000,
        seed=2,
    )
    assert column(posterior) == pytest.approx(centre, abs=0.03 * spread)
    assert errors(posterior) == pytest.approx(spread, rel=0.03)


def test_a_posterior_has_named_contrasts_and_no_tests():
    posterior = sf.bayes_trim(sf.Design(bent(300), weights="w"), "y ~ x", seed=1)
    draws, gap = posterior.draws(), posterior.contrast({"gap": {"x": 1, "Intercept": -1}})
    limits = np.quantile(draws["x"] - draws["Intercept"], [0.025, 0.975])
    assert gap.table()["contrast", "conf_low", "conf_high"].row(0) == pytest.approx(
        ("gap", *limits)
    )
    for ask in (lambda: posterior.wald_test("equal"), lambda: posterior.contrast([0, 1], null=1)):
        with pytest.raises(sf.SurveyError, match="test"):
            ask()


@pytest.mark.parametrize("prior", PRIORS)
def test_default_priors_ignore_units(prior):
    data = bent(300)
    other = data.with_columns(x=pl.col("x") * 1e3 + 7e3, y=pl.col("y") / 50 + 3, w=pl.col("w") * 9)
    first, second = (
        sf.bayes_trim(sf.Design(d, weights="w"), "y ~ x", prior=prior, seed=3)
        for d in (data, other)
    )
    assert_allclose(second.draws()["x"] * 5e4, first.draws()["x"], atol=1e-6)


def test_threads_and_progress_do_not_change_the_draws(monkeypatch, capsys):
    def run(**options):
        declared = sf.Design(bent(300, "binomial"), weights="w")
        return sf.bayes_trim(declared, "y ~ x", family="binomial", seed=4, **options).draws()

    quiet = run()
    monkeypatch.setenv("SURVEYFIT_THREADS", "1")
    assert run(progress=True).equals(quiet)
    assert "Drawing: 1,000 of 1,000" in capsys.readouterr().err


def test_contrasts_come_from_the_draws():
    posterior = sf.bayes_trim(sf.Design(bent(300), weights="w"), "y ~ x", seed=1)
    limits = (
        posterior.contrast(lambda b: np.exp(b[1])).table().select("conf_low", "conf_high").row(0)
    )
    assert_allclose(
        np.log(limits), posterior.table().select("conf_low", "conf_high").row(1), rtol=1e-4
    )


def test_diagnostics_know_a_serial_correlation_and_a_stray_chain():
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=(4, 5_000, 2)), axis=1)
    draws[0, :, 1] += 2
    r_hats, sizes = diagnose(draws)
    assert r_hats[0] < 1.005 < 1.1 < r_hats[1]
    assert sizes[0] == pytest.approx(20_000 * 0.4 / 1.6, rel=0.1)


def test_clusters_aliases_and_short_chains_warn():
    with pytest.warns(sf.SurveyWarning) as caught:
        posterior = sf.bayes_trim(design(), "y ~ x + I(2 * x) + g", draws=20, seed=1)
    for phrase in ("ignores clustering", "Aliased", "have not mixed"):
        assert any(phrase in str(each.message) for each in caught)
    assert posterior.table()["estimate"].is_null().to_list() == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_strata": 4, "prior": "linear", "hyperprior": "paper"}, "needs 5"),
        ({"weight_strata": "x"}, "limit is 100"),
        ({"weight_strata": 2.5}, "whole number"),
    ],
)
def test_bad_strata_are_explained(options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.bayes_trim(design("rows"), "y ~ x", **options)


def test_potters_cutoff_minimises_the_estimated_error():
    found, full = sf.trimming_cutoff(design(), "y ~ 1", candidates=6), sf.mean(design(), "y")
    trimmed = [sf.mean(sf.trim(design(), upper=upper), "y") for upper in found.table()["upper"]]
    expected = np.ravel(
        [((column(m) - column(full)) ** 2 + errors(m) ** 2) / errors(full) ** 2 for m in trimmed]
    )
    assert_allclose(found.table()["mse"], expected, rtol=1e-7)
    assert column(trimmed[0]) == pytest.approx(sample()["y"].mean())
    assert found.upper == found.table()["upper"][int(expected.argmin())]


def test_informative_weights_within_strata_and_overdispersion_warn():
    random = np.random.default_rng(2)
    y = random.normal(size=20_000)
    data = pl.DataFrame({"y": y, "w": np.exp(y), "count": random.negative_binomial(1, 0.2, len(y))})
    with pytest.warns(sf.SurveyWarning, match="Pooling the weights"):
        sf.bayes_trim(sf.Design(data, weights="w"), "y ~ 1", seed=1)
    with pytest.warns(sf.SurveyWarning, match="as much as Poisson"):
        sf.bayes_trim(
            sf.Design(data[:500], weights=(pl.col("y") > 0) + 1),
            "count ~ 1",
            family="poisson",
            seed=1,
        )


def test_tied_draws_do_not_tell_chains_apart():
    draws = (np.random.default_rng(0).random((4, 1_000, 1)) < 0.3).astype(float)
    r_hat, effective = diagnose(draws)
    assert r_hat < 1.01
    assert effective > 3_000
