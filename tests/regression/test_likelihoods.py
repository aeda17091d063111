"""Tobit, interval regression and the negative binomial with estimated theta."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    CLUSTERED,
    REFERENCE,
    assert_matches,
    assert_same,
    design,
    design_covariance,
    errors,
    model_matrix,
    sample,
    stored,
)
from surveyfit._cli.main import main

Y = pl.col("y")
BRACKETS = {
    "lower": pl.when(Y >= 8).then((Y // 2 * 2).clip(None, 14)),
    "upper": pl.when(Y < 14).then((Y // 2 * 2 + 2).clip(8)).otherwise(np.inf),
}
FITS = {
    "tobit": lambda d, terms="x + g", **more: sf.tobit(
        d, f"y ~ {terms}", lower=9, upper=13, **more
    ),
    "interval": lambda d, terms="x + g", **more: sf.interval_regression(
        d, terms, **BRACKETS, **more
    ),
    "negative_binomial": lambda d, terms="x + g", **more: sf.glm(
        d, f"visits ~ {terms}", family="negative_binomial", **more
    ),
}


@pytest.mark.parametrize(
    "case",
    [case for case in stored("likelihoods") if case["kind"] in FITS],
    ids=lambda case: f"{case['kind']} {case['design']}",
)
def test_matches_r(case):
    assert_matches(FITS[case["kind"]](design(case["design"])), case, rtol=1e-6)


def log_likelihoods(kind, eta, log_scale):
    data, scale = sample(), np.exp(log_scale)
    y, normal = data["y"].to_numpy(), stats.norm(eta, scale)
    if kind == "tobit":
        return np.select([y <= 9, y >= 13], [normal.logcdf(9), normal.logsf(13)], normal.logpdf(y))
    if kind == "interval":
        low, high = data.select(**BRACKETS).fill_null(-np.inf).to_numpy().T
        return np.log(normal.cdf(high) - normal.cdf(low))
    return stats.nbinom.logpmf(data["visits"], scale, scale / (scale + np.exp(eta)))


@pytest.mark.parametrize("kind", FITS)
def test_the_fit_is_the_maximum_and_its_errors_the_sandwich(kind):
    fit, data = FITS[kind](design()), sample()
    x, w, steps = model_matrix(data, ["x"], ["g"]), data["w"].to_numpy(), 1e-4 * np.eye(5)

    def slopes(function, at):
        return np.array([(function(at + h) - function(at - h)) / 2e-4 for h in steps]).T

    def scores(at):
        return slopes(lambda b: w * log_likelihoods(kind, x @ b[:-1], b[-1]), at)

    bread = np.linalg.inv(-slopes(lambda at: scores(at).sum(axis=0), fit.coef))
    influence = scores(fit.coef) @ bread
    assert_allclose(influence.sum(axis=0), 0, atol=1e-7)
    assert_allclose(errors(fit) ** 2, np.diag(design_covariance(influence, data)), rtol=1e-5)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_groups_are_domains_and_a_fit_offers_what_others_do(kind, tmp_path):
    grouped = FITS[kind](design(), by="sex")
    alone = FITS[kind](design().filter(pl.col("sex") == "f"))
    assert_allclose(errors(grouped)[:5], errors(alone), rtol=1e-8)
    assert_allclose(grouped.vcov[:5, :5], alone.vcov, rtol=1e-7)
    for fit in (alone, FITS[kind](design("raking_jackknife"))):
        tests = [fit.test("g", method=m).table()["statistic"][0] for m in ("lrt", "working_score")]
        assert_allclose(*tests, rtol=0.2)
        for result in (fit.margins("g"), fit.margins("x"), fit.predict(sample().head(2))):
            assert (errors(result) > 0).all()
        assert_same(pickle.loads(pickle.dumps(fit)), fit)
    sample().write_parquet(tmp_path / "sample.parquet")
    scanned = sf.Design(sf.scan(tmp_path / "sample.parquet"), **CLUSTERED)
    assert_same(FITS[kind](scanned, by="sex"), grouped)


@pytest.mark.parametrize("kind", FITS)
def test_a_model_without_an_intercept_is_the_same_model(kind):
    with_one, without = FITS[kind](design(), "g"), FITS[kind](design(), "0 + g")
    assert_allclose(without.coef[[0, -1]], with_one.coef[[0, -1]], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_without_censoring_it_is_least_squares_in_any_unit(unit):
    scaled = design().with_columns(y=unit * Y)
    linear = sf.glm(scaled, "y ~ x")
    exact = sf.interval_regression(scaled, "x", lower="y", upper="y")
    narrow = sf.interval_regression(scaled, "x", lower=Y - 2e-5 * unit, upper=Y + 2e-5 * unit)
    for fit in (sf.tobit(scaled, "y ~ x"), exact, narrow):
        assert_allclose(fit.coef[:2], linear.coef, rtol=1e-7)
        assert_allclose(errors(fit)[:2], errors(linear), rtol=1e-6)


def test_rows_open_at_both_ends_are_missing():
    known = pl.col("x") < 1
    limits = {"lower": pl.when(known).then(Y.floor()), "upper": pl.when(known).then(Y.floor() + 1)}
    fit = sf.interval_regression(design(), "x", **limits)
    assert_same(fit, sf.interval_regression(design().filter(known), "x", **limits))
    assert f"{sample().filter(~known).height} with missing values" in str(fit)


def test_a_level_that_is_always_censored_has_no_estimate():
    censored = design().with_columns(y=pl.when(pl.col("g") == "c").then(0).otherwise(Y))
    with pytest.warns(sf.SurveyWarning, match="diverge"):
        fit = FITS["tobit"](censored)
    assert np.isnan(fit.coef).tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.tobit(d, "y ~ x", lower=3, upper=3), "upper=3"),
        (lambda d: sf.tobit(d, "y ~ x", lower="z"), "lower='z'"),
        (lambda d: sf.tobit(d, "y ~ x", lower=100), "within every row's limits"),
        (lambda d: sf.tobit(d, "g ~ x", lower=0), "'g'"),
        (lambda d: sf.tobit(d, "C(sick) ~ x", lower=0), "censored outcome"),
        (lambda d: sf.interval_regression(d, "x", lower="z", upper="y"), "'z'.*above 'y'"),
        (lambda d: FITS["negative_binomial"](d, link="sqrt"), "theta="),
        (lambda d: FITS["negative_binomial"](d, weighting="none"), "theta="),
        (lambda d: sf.glm(d, "x ~ g", family="negative_binomial"), "'x'.*0 or more"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sf.SurveyError, match=message):
        call(design())


def test_with_theta_at_its_estimate_the_glm_is_the_same():
    fit = FITS["negative_binomial"](design(), offset="log_exposure")
    fixed = FITS["negative_binomial"](design(), offset="log_exposure", theta=np.exp(fit.coef[-1]))
    assert_allclose(fit.coef[:-1], fixed.coef, rtol=1e-7)
    assert_allclose(fit.fitted(), fixed.fitted(), rtol=1e-7)
    assert_allclose(fit.residuals(kind="deviance"), fixed.residuals(kind="deviance"), atol=1e-7)
    assert_allclose(fit.partial_residuals("x"), fixed.partial_residuals("x"), atol=1e-7)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_counts_without_overdispersion_get_the_poisson_fit(name):
    with pytest.warns(sf.SurveyWarning, match="no overdispersion"):
        fit = sf.glm(design(name), "health ~ x + g", family="negative_binomial")
    poisson = sf.glm(design(name), "health ~ x + g", family="poisson")
    assert fit.table().row(-1)[:3] == ("log_theta", None, None)
    assert_allclose(errors(fit)[:-1], errors(poisson))
    assert fit.anova(method="lrt").table().equals(poisson.anova(method="lrt").table())
    assert_same(fit.margins("g"), poisson.margins("g"))


@pytest.mark.parametrize("seed", [*range(40), 137, 159, 235])
@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_counts_of_any_size_and_spread_converge_in_every_replicate(seed):
    random = np.random.default_rng(seed)
    x, theta = random.normal(size=300), np.exp(random.uniform(-3, 7))
    means = np.exp(random.uniform(-1, 8) + random.uniform(0, 1.5) * x)
    y = random.poisson(random.gamma(theta, means / theta))
    data = pl.DataFrame({"x": x, "y": y, "w": random.lognormal(size=300), "psu": range(300)})
    replicated = sf.Design(data, weights="w", psu=pl.col("psu") % 15).to_replicates("jackknife")
    weights = replicated.replicate_weights()

    def coefficients(name):
        alone = sf.Design(data.hstack(weights), weights=name)
        return sf.glm(alone, "y ~ x", family="negative_binomial").coef[:2]

    main, *others = map(coefficients, weights.columns)
    expected = np.sqrt(replicated.replicate_scales @ (others - main) ** 2)
    found = errors(sf.glm(replicated, "y ~ x", family="negative_binomial"))[:2]
    # Replicates of a Poisson fit stay Poisson.
    has_theta = np.isfinite(sf.glm(replicated, "y ~ x", family="negative_binomial").coef[-1])
    poisson = errors(sf.glm(replicated, "y ~ x", family="poisson"))
    assert_allclose(found, expected if has_theta else poisson, rtol=1e-5)


def test_the_command_estimates_theta(capsys):
    file, options = REFERENCE / "sample.csv.gz", ["--weights", "w", "--family", "negative_binomial"]
    assert main(["glm", str(file), "visits ~ x", *options]) == 0
    assert "log_theta" in capsys.readouterr().out
