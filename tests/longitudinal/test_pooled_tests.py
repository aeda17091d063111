"""Plausible values, and tests over imputations."""

import pickle
from functools import cache

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import column, design, errors, stored

STORED = {case["kind"]: case for case in stored("after_fit")}


@cache
def designs(name="clustered"):
    draws = {f"PV{k}": pl.col("y") + 3 * (k * pl.col("z")).sin() for k in range(1, 6)}
    each = sf.plausible(design(name).with_columns(**draws), draw=list(draws))
    return [one.with_columns(high=pl.col("draw") > 11) for one in each]


def pooled(analysis, name="clustered", count=5):
    return sf.pool(analysis(each) for each in designs(name)[:count])


def figures(test):
    return test.table()[list(sf.Tests.COLUMNS)].to_numpy()


def test_d1_matches_mitml():
    test = pooled(lambda d: sf.glm(d, "draw ~ g + x")).test("g", method="wald")
    for name in ("statistic", "denominator_df"):
        assert_allclose(column(test, name), STORED["d1"][name], 1e-8)


def test_d2_matches_mitml_with_the_designs_degrees_of_freedom_added():
    test = pooled(lambda d: sf.crosstab(d, "g", "high")).test(method="wald")
    assert_allclose(column(test, "statistic"), STORED["d2"]["statistic"], 1e-8)
    expected = 1 / (1 / STORED["d2"]["denominator_df"] + 1 / design().degrees_of_freedom)
    assert_allclose(column(test, "denominator_df"), expected, 1e-8)


@pytest.mark.parametrize("name", ["clustered", "raking", "jackknife"])
def test_terms_contrasts_and_curves_share_one_joint_test(name):
    fits = pooled(lambda d: sf.glm(d, "draw ~ x + I(x**2) + I(x**3)"), name)
    expected = figures(fits.test(["I(x**2)", "I(x**3)"]))
    assert_allclose(figures(fits.wald_test(np.eye(4)[2:])), expected)
    assert_allclose(figures(fits.wald_test(lambda b: b[2:])), expected, 1e-6)
    curves = pooled(lambda d: sf.glm(d, "draw ~ poly(x, 3)").curve("x", at=[0, 1]), name)
    assert_allclose(figures(pickle.loads(pickle.dumps(curves)).test()), expected, 1e-6)


def test_each_group_has_its_own_test():
    by_sex = pooled(lambda d: sf.glm(d, "draw ~ g", by="sex")).test("g")
    men = pooled(lambda d: sf.glm(d.filter(pl.col("sex") == "m"), "draw ~ g")).test("g")
    assert_allclose(figures(by_sex)[1:], figures(men))


def test_one_estimate_of_few_imputations_has_its_own_t_test():
    means = pooled(lambda d: sf.mean(d, "draw", by="sex"), count=3)
    row = means.contrast([-1, 1], null=0.1).table().row(0, named=True)
    expected = [row["statistic"] ** 2, 1, row["df"], row["p_value"]]
    assert_allclose(figures(means.wald_test([-1, 1], null=0.1))[0], expected)


@pytest.mark.parametrize("method", ["rao_scott", "adjusted_wald", "bonferroni", "fay"])
def test_imputations_that_agree_keep_their_p_value(method):
    test = sf.crosstab(design(), "g", "sick").test(method=method)
    assert_allclose(column(sf.pool([test] * 3), "p_value"), column(test, "p_value"))


def test_other_tests_of_a_fit_pool_by_d2():
    fits = [sf.glm(each, "high ~ g", family="binomial") for each in designs()]
    expected = sf.pool(fit.test("g", method="lrt") for fit in fits)
    assert_allclose(figures(sf.pool(fits).test("g", method="lrt")), figures(expected))
    with pytest.raises(sf.SurveyError, match="same test"):
        sf.pool([fits[0].test("g"), fits[1].test("g", method="lrt")])
    with pytest.raises(sf.SurveyError, match="Use .wald_test"):
        pooled(lambda d: sf.mean(d, "draw")).test()


def test_pooled_ratios_and_variances_keep_their_log_intervals():
    ratios = pooled(lambda d: sf.mean(d, "draw", by="g")).pairwise(ratio=True, adjust="holm")
    psu = pl.col("stratum") * 100 + pl.col("psu")
    mixed = pooled(lambda d: sf.mixed(d, "draw ~ x", group=psu), count=2)
    for row in (*ratios.table().rows(named=True), mixed.table().row(-2, named=True)):
        assert_allclose(row["conf_low"] * row["conf_high"], row["estimate"] ** 2)
    logs = np.log(column(ratios)) * column(ratios) / errors(ratios)
    assert_allclose(column(ratios, "statistic"), logs)


@pytest.mark.usefixtures("headless")
def test_a_pooled_curve_plots_and_warns_of_unlike_references():
    fits = [sf.glm(each, "high ~ ns(z, 2)", family="binomial") for each in designs()[:2]]
    curve = sf.pool(fit.curve("z") for fit in fits)
    assert curve.plot(exponentiate=True).get_yscale() == "log"
    with pytest.warns(sf.SurveyWarning, match="differ in reference"):
        sf.pool(fit.curve("z", at=[60], reference=30 + k) for k, fit in enumerate(fits))


def test_plausible_values_are_paired_in_order():
    first, second = sf.plausible(design("domain"), a=["x", "y"], b=["z", "cost"])
    for each, names in ((first, ["x", "z"]), (second, ["y", "cost"])):
        assert_allclose(column(sf.mean(each, ["a", "b"])), column(sf.mean(design("domain"), names)))


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({}, "Name the plausible"),
        ({"a": "x"}, "two or more"),
        ({"a": ["x", "x"]}, "twice"),
        ({"a": ["x", "yy"]}, "no column 'yy'"),
        ({"a": ["x", "y"], "b": ["x", "y", "z"]}, "a has 2, b has 3"),
    ],
)
def test_plausible_refuses(draws, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.plausible(design(), **draws)
