import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import special
from support import CLUSTERED, column, design_covariance, errors, sample


def schools():
    school = pl.struct("stratum", "psu").rank("dense")
    return sample().with_columns(
        school=school, upper=1.0 + school % 4, y=pl.col("y") + (school * 7 % 5) / 2
    )


@pytest.mark.parametrize("scaling", ["size", "effective", "none"])
def test_mixed_maximises_the_pseudo_likelihood(scaling):
    data = schools().with_columns(pl.col("w") / 10)
    group, x, y, w, upper = (data[name].to_numpy() for name in ("school", "x", "y", "w", "upper"))
    group, firsts = group - 1, np.unique(group, return_index=True)[1]
    totals = np.bincount(group, w)
    scales = {
        "size": np.bincount(group) / totals,
        "effective": totals / np.bincount(group, w**2),
        "none": 1 / upper[firsts],
    }
    lower, grid = w * scales[scaling][group], np.linspace(-7, 7, 701)[:, None]
    members = np.eye(len(firsts))[group] * lower[:, None]

    def log_likelihoods(theta):
        rows = -((y - theta[0] - theta[1] * x - grid) ** 2) / (2 * theta[3]) - np.log(theta[3]) / 2
        return upper[firsts] * special.logsumexp(
            rows @ members - grid**2 / (2 * theta[2]) - np.log(theta[2]) / 2, axis=0
        )

    def scores(theta):
        return np.column_stack(
            [(log_likelihoods(theta + h) - log_likelihoods(theta - h)) / 4e-4 for h in steps]
        )

    fit = sf.mixed(
        sf.Design(data, **CLUSTERED),
        "y ~ x",
        group="school",
        group_weights="upper",
        scaling=scaling,
    )
    steps = 2e-4 * np.eye(4)
    information = [(scores(fit.coef - h) - scores(fit.coef + h)).sum(axis=0) / 4e-4 for h in steps]
    influence = scores(fit.coef) @ np.linalg.inv(information)
    assert fit.table()["term"].to_list()[2:] == ["var(school)", "var(residual)"]
    assert_allclose(influence.sum(axis=0), 0, atol=1e-6)
    assert_allclose(
        errors(fit) ** 2, np.diag(design_covariance(influence, data[firsts])), rtol=1e-4
    )


def test_mixed_agrees_on_a_jackknife():
    declared = sf.Design(schools(), **CLUSTERED)
    fits = (
        sf.mixed(each, "y ~ x + g", group="school")
        for each in (declared, declared.to_replicates("jackknife"))
    )
    assert_allclose(*map(errors, fits), rtol=1e-7)


def test_groups_that_do_not_differ_give_the_linear_model():
    data = schools().with_columns(pl.col("y") - pl.col("y").mean().over("school"))
    declared = sf.Design(data, psu="school")
    with pytest.warns(sf.SurveyWarning):
        fit = sf.mixed(declared, "y ~ sex", group="school")
    assert_allclose(fit.coef[:3], [*sf.glm(declared, "y ~ sex").coef, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "g"}, "spans several PSUs"),
        ({"group": "school", "group_weights": "w"}, "'w' .* varies within"),
    ],
)
def test_bad_groups_are_explained(options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.mixed(sf.Design(schools(), **CLUSTERED), "y ~ x", **options)


WAVES = list("abcde")


def panel(rho, seed=0, exact=False):
    random, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(range(5), range(5)))
    noise, w = random.normal(size=(sample().height, 5)), sample()["w"].to_numpy()
    if exact:
        noise = noise @ np.linalg.inv(np.linalg.cholesky(np.cov(noise.T, aweights=w, ddof=0))).T
    waves = noise @ np.linalg.cholesky(0.6 + 0.9 * rho**lags).T + np.arange(5)
    return sf.Design(sample().with_columns(**dict(zip(WAVES, waves.T, strict=True))), **CLUSTERED)


@pytest.mark.parametrize("method", ["ols", "gls"])
@pytest.mark.filterwarnings("ignore:GLS weights")
def test_exact_covariances_give_back_their_parameters(method):
    fit = sf.panel_covariance(panel(0.4, exact=True), WAVES, errors="ar1", method=method)
    assert_allclose(column(fit), [0.6, 0.9, 0.4], rtol=1e-8)
    assert len(fit.test().design_effects) == 12
    plain = sf.panel_covariance(panel(0.0, exact=True), WAVES, method=method)
    assert_allclose(column(plain), [0.6, 0.9], rtol=1e-8)


def test_panel_errors_agree_with_the_jackknife():
    fits = (
        sf.panel_covariance(each, WAVES, errors="ar1")
        for each in (panel(0.4), panel(0.4).to_replicates("jackknife"))
    )
    assert_allclose(*map(errors, fits), rtol=0.05)


def test_the_test_of_fit_keeps_its_size_and_finds_serial_correlation():
    p_values = np.array(
        [
            column(sf.panel_covariance(panel(0.0, seed), WAVES).test(), "p_value")
            for seed in range(60)
        ]
    )
    assert (p_values < 0.05).mean() < 0.13
    assert 0.35 < p_values.mean() < 0.65
    assert column(sf.panel_covariance(panel(0.6), WAVES).test(), "p_value") < 0.01


def test_identical_waves_are_refused():
    with pytest.raises(sf.SurveyError, match="differ only by constants"):
        sf.panel_covariance(panel(0.0), ["a", "a", "a"], errors="ar1")
