"""t and rank tests, covariances, alpha and kappa, against plain statements of them."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    CLUSTERED,
    assert_matches,
    assert_same,
    column,
    design,
    errors,
    jackknife_errors,
    sample,
)

DESIGNS = ["clustered", "raking", "logit_jackknife"]


@pytest.mark.parametrize("name", DESIGNS)
def test_a_t_test_is_a_contrast_of_means(name):
    test = sf.t_test(design(name), "gappy", group="sex", null=0.1, by="g")
    means = sf.mean(design(name), "gappy", by=["g", "sex"])
    contrast = means.contrast(np.kron(np.eye(3), [-1, 1]), null=0.1)
    figures = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low"]
    assert_allclose(test.table()[figures], contrast.table()[figures], rtol=1e-9)
    assert_allclose(test.vcov, contrast.vcov, rtol=1e-8)
    assert "m minus f" in repr(test)


def test_a_t_test_of_one_mean_counts_from_the_null():
    [row] = sf.t_test(design(), "y", null=10).table().to_dicts()
    mean = sf.mean(design(), "y")
    assert row["statistic"] == pytest.approx((column(mean)[0] - 10) / errors(mean)[0])
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), row["df"]))


def test_a_t_test_takes_the_two_levels_of_its_domain():
    with pytest.raises(sf.SurveyError, match=r"'g' has 3 levels in these rows \(a, b, c\)"):
        sf.t_test(design(), "y", group="g")
    two = design().filter(pl.col("g") != "b")
    assert_same(sf.t_test(two, "y", group="g"), sf.mean(two, "y", by="g").contrast([-1, 1]))


@pytest.mark.filterwarnings("ignore:The standard error of the estimate is zero")
@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_rounding_is_not_a_difference(name):
    assert column(sf.t_test(design(name), pl.lit(0.7), group="sex")) == 0


def test_a_group_that_lacks_a_level_has_no_test():
    domain = design().filter((pl.col("g") != "a") | (pl.col("sex") == "f"))
    with pytest.warns(sf.SurveyWarning, match=r"has no rows for \(g=a\)"):
        t = sf.t_test(domain, "y", group="sex", by="g")
    with pytest.warns(sf.SurveyWarning, match=r"\(g=a\).*1 level"):
        ranks = sf.rank_test(domain, "y", group="sex", by="g")
    for result in (t, ranks):
        assert np.isnan(column(result, "p_value")).tolist() == [True, False, False]


@pytest.mark.parametrize("test", [sf.t_test, sf.rank_test])
def test_a_level_in_one_psu_has_no_test(test):
    alone = (pl.col("stratum") == 9) & (pl.col("psu") == 3)
    with pytest.warns(sf.SurveyWarning, match="too few rows or PSUs"):
        assert test(design(), "y", group=alone).table()["p_value"][0] is None


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("method", ["wald", "adjusted_wald"])
def test_a_rank_test_is_a_regression_on_ranks_within_each_group(name, method):
    found = sf.rank_test(design(name), "visits", group="g", by="sex", method=method).table()
    y, w = sample()["visits"].to_numpy(), np.asarray(design(name).weights())
    for sex, *figures in found.rows():
        own = w * (sample()["sex"] == sex).to_numpy()
        ranks = (np.sign(y[:, None] - y) + 1) / 2 @ own / own.sum()
        domain = design(name).with_columns(rank=pl.Series(ranks)).filter(pl.col("sex") == sex)
        expected = sf.glm(domain, "rank ~ g").test("g", method=method).table()
        assert_allclose(figures, expected.select(sf.Tests.COLUMNS).row(0), rtol=1e-6)


def test_rows_with_weight_only_in_replicates_get_finite_normal_scores():
    replicates = {f"r{k}": pl.col("w") * (1 + (pl.col("psu") == k) / 2) for k in range(1, 5)}
    lowest = pl.col("y") == pl.col("y").min()
    data = sample().with_columns(**replicates, w=pl.when(lowest).then(0).otherwise("w"))
    supplied = sf.ReplicateDesign(data, weights="w", replicates="r", method="jk2")
    assert (
        column(sf.rank_test(supplied, "y", group="sex", score="van_der_waerden"), "statistic") > 0
    )


def test_pairs_use_their_own_rows_and_are_recomputed_in_replicates():
    names = ["y", "gappy", "x"]

    def correlations(w):
        for a, b in [(0, 1), (0, 2), (1, 2)]:
            pair = sample()[names[a], names[b]].to_numpy()
            known = ~np.isnan(pair).any(axis=1)
            matrix = np.cov(pair[known].T, aweights=w[known])
            yield matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    def statistic(w):
        return np.array(list(correlations(w)))

    result = sf.correlation(design().to_replicates("jackknife"), names)
    r, spread = statistic(sample()["w"].to_numpy()), jackknife_errors(statistic, sample())
    assert_matches(result, {"estimate": r, "std_error": spread})
    assert result.table()["first", "second"].rows() == [("y", "gappy"), ("y", "x"), ("gappy", "x")]
    reach = stats.t.ppf(0.975, column(result, "df")) * spread / (1 - r**2)
    assert_allclose(column(result, "conf_high"), np.tanh(np.arctanh(r) + reach))


@pytest.mark.parametrize("analysis", [sf.covariance, sf.correlation, sf.cronbach_alpha])
def test_a_distant_origin_costs_few_digits(analysis):
    far = analysis(design(), [pl.col("y") + 1e8, pl.col("x") - 1e7], by="sex")
    assert_same(far, analysis(design(), ["y", "x"], by="sex"), rtol=1e-6)


def test_constant_and_collinear_columns():
    flat = pl.when(pl.col("sex") == "f").then(0.1).otherwise("x").alias("flat")
    with pytest.warns(sf.SurveyWarning, match="does not vary.*sex=f"):
        assert np.isnan(column(sf.correlation(design(), ["y", flat], by="sex"))).tolist() == [
            True,
            False,
        ]
    assert column(sf.covariance(design(), ["y", flat], by="sex"))[0] == 0
    mirror = (3 - pl.col("y")).alias("mirror")
    table = sf.correlation(design(), ["y", mirror]).table()
    assert table["estimate", "std_error", "conf_low", "conf_high"].row(0) == (-1, 0, -1, -1)
    with pytest.warns(sf.SurveyWarning, match="sum does not vary"):
        assert np.isnan(column(sf.cronbach_alpha(design(), ["y", mirror])))


@pytest.mark.filterwarnings("ignore:The share of")
def test_kappa_matches_labels_and_not_places():
    data = sample().with_columns(other=(pl.col("health") + pl.col("sick")).clip(2))
    a, b, w = (data[name].to_numpy() for name in ("health", "other", "w"))

    def kappa(w):
        chance = w @ (a[:, None] == b) @ w / w.sum() ** 2
        return (np.average(a == b, weights=w) - chance) / (1 - chance)

    clustered, spread = sf.Design(data, **CLUSTERED), jackknife_errors(kappa, data)
    replicated = sf.crosstab(clustered.to_replicates("jackknife"), "health", "other").kappa()
    assert_matches(replicated, {"estimate": kappa(w), "std_error": spread})
    # The jackknife and the delta method differ by terms in 1/PSUs.
    assert errors(sf.crosstab(clustered, "other", "health").kappa()) == pytest.approx(
        spread, rel=0.02
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.t_test(d, "y", null="0"), "null='0'"),
        (lambda d: sf.t_test(d, "sex"), "sex"),
        (lambda d: sf.rank_test(d, "y", group="sex", score="savage"), "score='savage'"),
        (lambda d: sf.rank_test(d.filter(pl.col("sex") == "f"), "y", group="sex"), "1 level"),
        (lambda d: sf.covariance(d, "y"), "two or more"),
        (lambda d: sf.correlation(d, ["y", pl.col("y").log()]), "'y' twice"),
        (lambda d: sf.cronbach_alpha(d, ["y", "x", "y"]), "'y' twice"),
        (lambda d: sf.correlation(d, ["y", 1 / pl.col("visits")]), "inf in row"),
        (lambda d: sf.crosstab(d, "sex", "g").kappa(), "matching labels"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sf.SurveyError, match=message):
        call(design())
