"""Named, pairwise and trend contrasts, joint tests, and the options of a table."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same, column, design, errors

KINDS = ["clustered", "jackknife", "raking"]


@pytest.mark.parametrize("kind", KINDS)
def test_named_contrasts_are_the_single_ones_stacked(kind):
    means = sf.mean(design(kind), "cost", by="g")
    given = {"gap": {"b": 1, "a": -1}, "ratio": lambda m: m[2] / m[0], "sum": [1, 1, 1]}
    table = means.contrast(given, null=[0, 1, 5]).table()
    assert table["contrast"].to_list() == list(given)
    singles = pl.concat(means.contrast(each).table() for each in given.values())
    assert_allclose(
        table["estimate", "std_error", "conf_low"], singles["estimate", "std_error", "conf_low"]
    )
    assert_allclose(
        table["statistic"], (table["estimate"] - pl.Series([0, 1, 5])) / table["std_error"]
    )


def test_pairs_run_within_the_other_labels():
    shares = sf.proportion(design(), "sick", by=["sex", "g"])
    table = shares.pairwise().table()
    assert table.columns[:4] == ["sex", "level", "first", "second"]
    assert table["first", "second"].rows()[:3] == [("a", "b"), ("a", "c"), ("b", "c")]
    for sex, level, first, second, *figures in table.rows():
        wanted = shares.contrast({(sex, second, level): 1, (sex, first, level): -1})
        assert figures == pytest.approx(wanted.table().row(0))
    against = shares.pairwise(reference="b").table()
    assert against["first", "second"].rows()[:2] == [("b", "a"), ("b", "c")]


def test_many_pairs_have_the_degrees_of_freedom_of_their_own_rows():
    means = sf.mean(design(), "y", by=pl.col("stratum") % 5)
    for first, second, *figures in means.pairwise().table().rows():
        assert figures == pytest.approx(means.contrast({second: 1, first: -1}).table().row(0))


@pytest.mark.parametrize("kind", KINDS)
def test_a_ratio_is_tested_on_the_log_scale(kind):
    means = sf.mean(design(kind), "cost", by="sex")
    ratios = means.pairwise(ratio=True)
    assert_same(ratios, means.contrast(lambda m: m[1] / m[0]))
    row = ratios.table().row(0, named=True)
    log, error = np.log(row["estimate"]), row["std_error"] / row["estimate"]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(log / error), row["df"]))
    assert row["conf_low"] == pytest.approx(np.exp(log - stats.t.ppf(0.975, row["df"]) * error))


def test_a_negative_ratio_has_no_limits():
    means = sf.mean(
        design(), pl.when(pl.col("sex") == "f").then("cost").otherwise(-pl.col("cost")), by="sex"
    )
    with pytest.warns(sf.SurveyWarning, match="not positive"):
        assert means.pairwise(ratio=True).table()["conf_low", "p_value"].row(0) == (None, None)


def test_p_values_are_adjusted_within_each_family():
    means = sf.mean(design(), "x", by=["sex", "g"])
    plain = column(means.pairwise(), "p_value").reshape(2, 3)
    found = column(means.pairwise(adjust="bonferroni"), "p_value")
    assert_allclose(found, np.minimum(3 * plain, 1).ravel())
    for own, holm in zip(
        plain, column(means.pairwise(adjust="holm"), "p_value").reshape(2, 3), strict=True
    ):
        wanted = [max((own >= q).sum() * q for q in own[own <= p]) for p in own]
        assert_allclose(holm, np.minimum(wanted, 1))


def test_each_power_of_a_trend_is_its_polynomials_last_coefficient():
    means = sf.mean(
        design(), "y", by=(2_000 + pl.col("stratum") % 5 * 2).alias("year"), overall=True
    )
    years, estimates = column(means, "year")[:-1] - 2_000, column(means)[:-1]
    wanted = [np.polyfit(years, estimates, power)[0] for power in (1, 2, 3)]
    assert_allclose(column(means.trend(degree=3)), wanted)
    scores = [0, 1, 2, 3, 10]
    for given in (scores, dict(zip(range(2_000, 2_010, 2), scores, strict=True))):
        assert column(means.trend(scores=given)) == pytest.approx(
            np.polyfit(scores, estimates, 1)[0]
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["wald", "adjusted_wald"])
def test_equal_means_is_the_test_of_a_factor(kind, method):
    wanted = sf.glm(design(kind), "y ~ g").test("g", method=method).table().row(0)[-4:]
    means = sf.mean(design(kind), "y", by="g", overall=True)
    pairs = [{"a": 1, "b": -1}, {"b": 1, "c": -1}, {"a": 1, "c": -1}]
    for given in ("equal", pairs):
        assert means.wald_test(given, method=method).table().row(0) == pytest.approx(
            wanted, rel=1e-6
        )


def test_one_contrasts_joint_test_is_its_t_test():
    means = sf.mean(design(), "cost", by="sex")
    row = means.contrast(lambda m: m[1] / m[0], null=1).table().row(0, named=True)
    joint = means.wald_test(lambda m: [m[1] / m[0], 2 * m[1] / m[0]], null=[1, 2]).table().row(0)
    assert joint == pytest.approx((row["statistic"] ** 2, 1, row["df"], row["p_value"]))


def test_margins_of_error_are_the_census_bureaus():
    result = sf.total(design(), "cost", by="g")
    table = result.table(confidence=0.9, normal=True, extra=["margin_of_error", "cv"])
    assert_allclose(table["margin_of_error"], stats.norm.ppf(0.95) * errors(result))
    assert_allclose(table["conf_high"] - table["estimate"], table["margin_of_error"])
    assert_allclose(table["cv"], errors(result) / column(result))
    assert table["df"].equals(result.table()["df"])


def test_a_contrast_of_log_odds_exponentiates():
    gap = sf.glm(design(), "sick ~ g", family="binomial").contrast({"g[c]": 1, "g[b]": -1})
    plain, ratios = gap.table(), gap.table(exponentiate=True)
    assert_allclose(
        ratios["estimate", "conf_low"], np.exp(plain["estimate", "conf_low"].to_numpy())
    )
    assert ratios["p_value"].equals(plain["p_value"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.table(exponentiate=True), "log or logit scale"),
        (lambda m: m.table(extra=["moe"]), "extra='moe'"),
        (lambda m: m.pairwise(reference="z"), "reference='z' is no label of 'g'"),
        (lambda m: m.pairwise(adjust="tukey"), "adjust='tukey'"),
        (lambda m: m.trend(degree=3), "needs 4 different scores"),
        (lambda m: m.trend(scores=[1, 2]), "2 values for the 3 labels"),
        (lambda m: m.contrast([1, -1, 0], null=[0, 1]), "2 values for 1 contrast"),
        (lambda m: m.wald_test("same"), "contrast='same'"),
        (lambda m: m.wald_test([[1, -1, 0], [2, -2, 0]], null=1), "Contrast 2 follows from"),
        (lambda m: m.contrast([1, -1, 0]).pairwise(), "no groups to compare"),
        (lambda m: m.contrast([1, -1, 0]).wald_test("equal"), "two or more rows"),
    ],
)
def test_bad_requests_are_explained(ask, message):
    with pytest.raises(sf.SurveyError, match=message):
        ask(sf.mean(design(), "y", by="g"))


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_too_many_pairs_are_refused():
    with pytest.raises(sf.SurveyError, match="limit is 5,000"):
        sf.mean(design(), "y", by=pl.int_range(pl.len()) % 150).pairwise()


def test_a_log_linear_model_exponentiates_and_has_a_glance():
    model = sf.loglinear(design(), "sex * g")
    assert_allclose(model.table(exponentiate=True)["estimate"], np.exp(column(model)))
    assert model.glance().table()["n", "rank"].row(0) == (design().data.height, 5)
    assert "1 (reference)" in str(sf.side_by_side({"Both": model}, exponentiate=True))


@pytest.mark.parametrize("name", ["statistic", "p_value", "fmi", "first", "margin_of_error"])
def test_a_group_may_have_the_name_of_a_later_column(name):
    means = sf.mean(design(), "y", by=[pl.col("sex").alias(name), "g"], overall=True)
    pooled = sf.pool([means, means]).pairwise()
    table = pooled.table(extra="margin_of_error")
    assert table.to_series().to_list() == [*"fffmmm", None, None, None]
    assert str(pooled).splitlines()[-1].startswith("All")


def test_gaps_from_the_whole_are_equal_if_the_groups_are():
    means = sf.mean(design(), "y", by="g", overall=True)
    found = means.pairwise(reference="All").wald_test("equal").table().row(0)
    assert found == pytest.approx(means.wald_test("equal").table().row(0))
