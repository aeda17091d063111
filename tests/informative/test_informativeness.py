import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import CLUSTERED, column, design, logit, model_matrix, sample

METHODS = ["estimating_equations", "dumouchel_duncan", "residual_correlation"]


def test_on_independent_rows_it_is_hotellings_statistic():
    x, y = model_matrix(sample(), [], ["g"]), sample()["sick"].to_numpy()
    q = sample().select(pl.col("w") / pl.col("w").mean().over("g"))["w"].to_numpy()
    gaps = x * ((1 - q) * (y - 1 / (1 + np.exp(-x @ logit(x, y, np.ones(len(y)))[0]))))[:, None]
    n, mean = len(y), gaps.mean(axis=0)
    statistic = (n - 3) / 3 * mean @ np.linalg.solve(np.cov(gaps.T, ddof=0), mean)
    test = sf.test_informative(sf.Design(sample(), weights="w"), "sick ~ g", family="binomial")
    assert_allclose(
        test.table().row(0), [statistic, 3, n - 3, stats.f.sf(statistic, 3, n - 3)], rtol=1e-7
    )


@pytest.mark.filterwarnings("ignore:With . estimates on 20 degrees of freedom")
def test_dumouchel_duncan_tests_the_weights_terms():
    wider = sf.glm(sf.Design(sample(), strata="stratum", psu="psu"), "y ~ (x + g) * w")
    score, count, df, _ = wider.test(["w", "x:w", "g:w"], method="score").table().row(0)
    test = sf.test_informative(design(), "y ~ x + g", method="dumouchel_duncan")
    assert_allclose(
        test.table().row(0)[:3], [score * (df - count + 1) / df, count, df - count + 1], rtol=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
def test_skewed_ignorable_weights_are_seldom_rejected(method):
    random, rejected = np.random.default_rng(1), 0
    for _ in range(40):
        x, u = random.uniform(0.2, 4, (2, 500))
        y, w = random.random(500) < 1 / (1 + np.exp(2 - x)), random.lognormal(3, 0.7, 500) / x
        declared = sf.Design(pl.DataFrame({"x": x, "u": u, "y": y, "w": w}), weights="w")
        test = sf.test_informative(declared, "y ~ x + u", family="binomial", method=method)
        rejected += column(test, "p_value").item() < 0.05
    assert rejected <= 6


@pytest.mark.parametrize("method", METHODS)
def test_informative_weights_are_found_on_both_kinds_of_design(method):
    declared = sf.Design(
        sample().with_columns(pl.col("w") * (0.2 * pl.col("y")).exp()), **CLUSTERED
    )
    tests = [
        sf.test_informative(d, "y ~ x", method=method)
        for d in (declared, declared.to_replicates("jackknife"))
    ]
    assert column(tests[0], "p_value") < 0.001
    assert_allclose(*(column(test, "statistic") for test in tests), rtol=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_weights_that_the_predictors_determine_leave_nothing_to_test(method):
    declared = sf.Design(sample().with_columns(pl.col("w").mean().over("g")), **CLUSTERED)
    with pytest.warns(sf.SurveyWarning, match="ignorable"):
        assert (
            sf.test_informative(declared, "y ~ g", method=method).table()["p_value"].is_null().all()
        )
