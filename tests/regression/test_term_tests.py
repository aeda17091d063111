import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    CLUSTERED,
    column,
    design,
    design_covariance,
    errors,
    jackknife_weights,
    logit,
    model_matrix,
    sample,
    stored,
)
from surveyfit._results.distributions import mixture_p_value

METHODS = ["wald", "adjusted_wald", "lrt", "score", "working_score"]


def sick(name="clustered", formula="sick ~ x + g", **options):
    return sf.glm(design(name), formula, family="binomial", **options)


def arrays():
    return (
        model_matrix(sample(), ["x"], ["g"]),
        sample()["sick"].to_numpy(),
        sample()["w"].to_numpy(),
    )


def deviance(x, y, w):
    eta = x @ logit(x, y, w)[0]
    return 2 * (w / w.mean()) @ (np.logaddexp(0, eta) - y * eta)


@pytest.mark.parametrize("case", [c for c in stored("inference") if c["kind"] == "wald"])
def test_wald_matches_r(case):
    test = sf.glm(design(case["design"]), case["formula"], family=case["family"]).test(
        case["term"], method="wald"
    )
    for name in ("statistic", "p_value"):
        assert column(test, name) == pytest.approx(case[name], rel=1e-6)


@pytest.mark.parametrize("name", ["clustered", "linear", "jackknife"])
def test_likelihood_ratio_is_the_deviance_over_the_design_effects(name):
    fit, (x, y, _) = sick(name), arrays()
    w = design(name).weights().to_numpy()
    p = 1 / (1 + np.exp(-x @ fit.coef))
    simple = np.linalg.inv(x.T @ (x * (w / w.mean() * p * (1 - p))[:, None]))[2:, 2:]
    effects = np.sort(np.linalg.eigvals(np.linalg.solve(simple, fit.vcov[2:, 2:])))[::-1]
    test = fit.test("g", method="lrt")
    assert_allclose(test.design_effects, effects, rtol=1e-7)
    gain = deviance(x[:, :2], y, w) - deviance(x, y, w)
    assert_allclose(column(test, "statistic"), gain / effects.sum(), rtol=1e-7)


@pytest.mark.parametrize("name", ["clustered", "jackknife_mean"])
def test_score_test_matches_numpy(name):
    x, y, w = arrays()
    p = 1 / (1 + np.exp(-x[:, :2] @ logit(x[:, :2], y, w)[0]))
    information = x.T @ (x * (w * p * (1 - p))[:, None])
    adjusted = x[:, 2:] - x[:, :2] @ np.linalg.solve(information[:2, :2], information[:2, 2:])
    scores = adjusted * (w * (y - p))[:, None]
    total = scores.sum(axis=0)
    expected = total @ np.linalg.solve(design_covariance(scores, sample()), total) / 2
    assert_allclose(column(sick(name).test("g", method="score"), "statistic"), expected, rtol=1e-7)


@pytest.mark.parametrize(("count", "df"), [(1, 5), (3, 12), (7, 200)])
@pytest.mark.parametrize("statistic", [0.2, 3.0, 25.0])
def test_equal_design_effects_give_an_f_distribution(count, df, statistic):
    p_value = mixture_p_value(statistic * count * 1.7, np.full(count, 1.7), df)
    assert p_value == pytest.approx(stats.f.sf(statistic, count, df), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_tests_ignore_weight_scale_and_coding(method):
    scaled = sf.Design(sample().with_columns(pl.col("w") / 1e4), **CLUSTERED)
    other = sf.glm(scaled, "sick ~ C(g, ref='c') + I(100 * x + 5)", family="binomial")
    assert_allclose(
        other.test("g", method=method).table().row(0),
        sick().test("g", method=method).table().row(0),
        rtol=1e-6,
    )


@pytest.mark.parametrize("method", METHODS)
def test_anova_and_groups_repeat_single_tests(method):
    table = sick(by="sex").anova(method=method).table()
    women = sf.glm(design().filter(pl.col("sex") == "f"), "sick ~ x + g", family="binomial")
    assert table["term"].to_list() == ["x", "g", "x", "g"]
    assert_allclose(table.row(1)[2:], women.test("g", method=method).table().row(0), rtol=1e-8)


def test_both_models_of_a_likelihood_ratio_use_the_larger_ones_rows():
    known = sf.glm(design().filter(pl.col("gappy").is_not_null()), "y ~ x + gappy")
    whole = sf.glm(design(), "y ~ x + gappy")
    assert (
        whole.test("gappy", method="lrt").table().equals(known.test("gappy", method="lrt").table())
    )
    with pytest.raises(sf.SurveyError, match="different rows"):
        sf.compare([whole, sf.glm(design(), "y ~ x")])


def test_an_aliased_column_costs_no_degree_of_freedom():
    with pytest.warns(sf.SurveyWarning, match="Aliased"):
        fit = sf.glm(design(), "y ~ x + I(2 * x) + g")
    assert column(fit.test(["x", "I(2 * x)", "g"]), "df") == 3


def test_an_unknown_term_is_named():
    with pytest.raises(sf.SurveyError, match="no term 'sex'"):
        sick().test("sex")


def test_daic_matches_numpy_at_any_weight_scale():
    x, y, w = arrays()
    scaled = sf.Design(sample().with_columns(pl.col("w") * 77), **CLUSTERED)
    fits = [sf.glm(scaled, f, family="binomial") for f in ("sick ~ x", "sick ~ x + g")]
    table = sf.compare(fits).table()
    penalty = 2 * sick().test(["x", "g"]).design_effects.sum()
    assert table["daic"][1] == pytest.approx(deviance(x, y, w) + penalty, rel=1e-9)
    assert table["dbic"][1] == pytest.approx(deviance(x, y, w) + 4 * np.log(len(y)), rel=1e-9)


@pytest.mark.parametrize("levels", [3, 40], ids=["dense", "sparse"])
def test_design_effects_are_one_in_a_simple_random_sample(levels):
    declared = sf.Design(sample().with_columns(level=pl.int_range(pl.len()) % levels))
    effects = sf.glm(declared, "y ~ x + C(level)").design_effects()["design_effect"]
    assert_allclose(effects, 1, rtol=1e-9)


def test_superpopulation_variance_adds_the_census_variance():
    x, _, w = arrays()
    fit = sick("corrected")
    p = 1 / (1 + np.exp(-x @ fit.coef))
    census = np.linalg.inv(x.T @ (x * (w * p * (1 - p))[:, None]))
    assert_allclose(sick("corrected", superpopulation=True).vcov, fit.vcov + census, rtol=1e-7)


@pytest.mark.parametrize("method", ["rescaled", "unweighted"])
def test_case_control_fits_restore_the_intercept(method):
    data = sample().with_columns(w=pl.when(pl.col("sick") == 1).then(2.0).otherwise(50.0))
    x, y, _ = arrays()
    fit = sf.case_control(
        sf.Design(data, weights="w", strata="sick"), "sick ~ x + g", method=method
    )
    assert_allclose(fit.coef, logit(x, y, np.ones(len(y)))[0] - [np.log(25), 0, 0, 0], rtol=1e-7)


def test_rescaled_case_control_weights_are_fixed_in_replicates():
    x, y, w = arrays()
    factors = np.where(y == 1, 0.5 / (w @ y), 0.5 / (w @ (1 - y)))
    beta = logit(x, y, w * factors)[0]
    variances = sum(
        s * (logit(x, y, r * factors)[0] - beta) ** 2 for r, s in jackknife_weights(sample())
    )
    fit = sf.case_control(design().to_replicates("jackknife"), "sick ~ x + g", case_share=0.5)
    assert_allclose(fit.coef[1:], beta[1:], rtol=1e-7)
    assert_allclose(errors(fit), np.sqrt(variances), rtol=1e-6)


def test_the_default_is_the_adjusted_wald_test():
    form = 2 * column(sick().test("g", method="wald"), "statistic").item()
    for test in (sick().test("g"), sick().anova()):
        assert test.table().row(-1)[-4:-1] == pytest.approx((form * 19 / 40, 2, 19))


@pytest.mark.parametrize("method", ["wald", "score"])
def test_unadjusted_tests_warn_of_their_size(method):
    size = stats.f.sf(stats.f.ppf(0.95, 5, 20) * 16 / 20, 5, 16)
    with pytest.warns(sf.SurveyWarning, match=f"5 estimates on 20 .* about {size:.0%}"):
        sick(formula="sick ~ x * g").test("x * g", method=method)


def test_working_score_test_matches_numpy():
    x, y, w = arrays()
    w = w / w.mean()
    p = 1 / (1 + np.exp(-x[:, :2] @ logit(x[:, :2], y, w)[0]))
    whole = x.T @ (x * (w * p * (1 - p))[:, None])
    adjusted = x[:, 2:] - x[:, :2] @ np.linalg.solve(whole[:2, :2], whole[:2, 2:])
    scores = adjusted * (w * (y - p))[:, None]
    inverse, total = np.linalg.inv(whole)[2:, 2:], scores.sum(axis=0)
    effects = np.linalg.eigvals(inverse @ design_covariance(scores, sample()))
    statistic, df = total @ inverse @ total / effects.sum(), effects.sum() ** 2 / (effects**2).sum()
    assert_allclose(
        sick().test("g", method="working_score").table().row(0),
        [statistic, df, 20 * df, stats.f.sf(statistic, df, 20 * df)],
        rtol=1e-6,
    )


FITS = {
    "logit": lambda d, terms: sf.glm(d, f"sick ~ {terms}", family="binomial"),
    "ordinal": lambda d, terms: sf.ordinal(d, f"health ~ {terms}"),
    "cox": lambda d, terms: sf.cox(d, terms, time="z", event="sick"),
    "stabilized": lambda d, terms: sf.glm(d, f"y ~ {terms}", weighting="stabilized"),
    "sample likelihood": lambda d, terms: sf.sample_likelihood(d, f"y ~ {terms}"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fit", FITS)
def test_anova_does_not_depend_on_reference_levels(method, fit):
    first, second = (
        column(FITS[fit](design(), f"x + sex * C(g, ref={g!r})").anova(method=method), "p_value")
        for g in "ac"
    )
    assert_allclose(first, second, rtol=1e-5)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
@pytest.mark.parametrize("fit", ["logit", "ordinal", "cox"])
def test_anova_leaves_out_the_interactions_that_contain_a_term(name, fit):
    table = FITS[fit](design(name), "sex * g + sex * x").anova().table()
    expected = FITS[fit](design(name), "g + sex * x").test("g").table()
    assert_allclose(table.filter(term="g").row(0)[1:], expected.row(0), rtol=1e-6)


def test_the_log_rank_test_takes_the_adjusted_form():
    curves = sf.kaplan_meier(design(), time="z", event="sick", at=[50], by="g")
    score = sf.cox(design(), "g", time="z", event="sick", ties="breslow").test("g", method="score")
    assert_allclose(curves.test(adjusted=False).table().row(0), score.table().row(0))
    assert_allclose(
        curves.test().table().row(0)[:3], [column(score, "statistic").item() * 19 / 20, 2, 19]
    )
