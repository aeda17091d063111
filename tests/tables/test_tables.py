import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same, column, design, errors, sample, stored

METHODS = ["rao_scott", "rao_scott_first_order", "wald", "adjusted_wald", "bonferroni", "fay"]


@pytest.mark.parametrize("case", [c for c in stored("inference") if c["kind"] == "table"])
@pytest.mark.filterwarnings("ignore:With . estimates on 20 degrees of freedom")
def test_independence_matches_r(case):
    table = sf.crosstab(design(case["design"]), "g", "health").test(method=case["method"]).table()
    assert_allclose(table.row(0), [case[name] for name in table.columns], rtol=1e-7)


@pytest.mark.parametrize("name", ["clustered", "raking", "jackknife"])
def test_row_shares_are_domain_proportions(name):
    assert_same(
        sf.crosstab(design(name), "g", "health", shares="row"),
        sf.proportion(design(name), "health", by="g"),
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:With . estimates on 20 degrees of freedom")
def test_tests_ignore_which_variable_is_down_the_table(method):
    tests = (
        sf.crosstab(design(), *pair).test(method=method)
        for pair in (("g", "health"), ("health", "g"))
    )
    assert_allclose(*(test.table().row(0) for test in tests), rtol=1e-8)


@pytest.mark.parametrize("method", ["rao_scott", "rao_scott_first_order", "wald", "fay"])
def test_a_simple_random_sample_is_near_pearsons_test(method):
    random = np.random.default_rng(3)
    data = pl.DataFrame({"a": random.integers(0, 3, 4000), "b": random.integers(0, 3, 4000)})
    pearson = stats.chi2_contingency(stats.contingency.crosstab(data["a"], data["b"]).count).pvalue
    test = sf.crosstab(sf.Design(data), "a", "b").test(method=method)
    assert column(test, "p_value") == pytest.approx(pearson, abs=0.02)


def test_bonferroni_on_two_by_two_is_wald():
    table = sf.crosstab(design(), "sex", "sick")
    assert_allclose(
        *(table.test(method=m).table().row(0) for m in ("bonferroni", "wald")), rtol=1e-9
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:With . estimates on 20 degrees of freedom")
def test_an_empty_cell_is_tested(method):
    domain = design().filter((pl.col("g") != "c") | (pl.col("health") != 2))
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        table = sf.crosstab(domain, "g", "health")
    assert column(table)[9] == 0
    assert 0 <= column(table.test(method=method), "p_value") < 0.01


def test_one_variable_is_pointed_to_goodness_of_fit():
    with pytest.raises(sf.SurveyError, match="goodness_of_fit"):
        sf.crosstab(design(), "g")


def test_goodness_of_fit_on_two_levels_is_a_t_test():
    share = sf.proportion(design(), "sex")
    expected = ((column(share)[0] - 0.45) / errors(share)[0]) ** 2
    for method in ("rao_scott", "wald"):
        test = sf.goodness_of_fit(design(), "sex", {"f": 45, "m": 55}, method=method)
        assert_allclose(column(test, "statistic"), expected, rtol=1e-9)
    with pytest.raises(sf.SurveyError, match="'m'"):
        sf.goodness_of_fit(design(), "sex", {"f": 1})


@pytest.mark.parametrize("name", ["clustered", "linear"])
def test_loglinear_interactions_are_logit_coefficients(name):
    model = sf.loglinear(design(name), "g * sex + g * sick + sex * sick")
    logit = sf.glm(design(name), "sick ~ g + sex", family="binomial")
    assert_allclose(column(model)[-3:], logit.coef[1:], rtol=1e-7)
    assert_allclose(errors(model)[-3:], errors(logit)[1:], rtol=1e-7)


def test_loglinear_tests_match_numpy():
    null, shares = sf.loglinear(design(), "g + health"), sf.crosstab(design(), "g", "health")
    observed = column(shares).reshape(3, 4)
    fitted = np.outer(observed.sum(axis=1), observed.sum(axis=0)).ravel()
    assert_allclose(null.fitted()["fitted"], fitted, rtol=1e-8)
    contrasts = np.kron(np.eye(3)[:, 1:] - 1 / 3, np.eye(4)[:, 1:] - 1 / 4)
    scaled = contrasts / fitted[:, None]
    effects = (
        np.linalg.solve(scaled.T @ contrasts, scaled.T @ shares.vcov @ scaled) * sample().height
    )
    deviance = 2 * sample().height * observed.ravel() @ np.log(observed.ravel() / fitted)
    saturated = sf.loglinear(design(), "health * g")
    for test in (null.test(), null.test(saturated), saturated.test("g:health")):
        assert_allclose(column(test, "statistic"), deviance / np.trace(effects), rtol=1e-7)
        assert_allclose(
            column(test, "df"), np.trace(effects) ** 2 / np.trace(effects @ effects), rtol=1e-7
        )


def test_models_that_are_not_nested_are_refused():
    with pytest.raises(sf.SurveyError, match="nested"):
        sf.loglinear(design(), "g * sex + sick").test(sf.loglinear(design(), "g * sick + sex"))
