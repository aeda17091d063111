"""Domains and groups: small cases worked by hand, NumPy statements and invariances."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import (
    CLUSTERED,
    assert_same,
    column,
    covariance_of_totals,
    design,
    errors,
    frame,
    sample,
)

ESTIMATORS = {
    "total": lambda d, **by: sf.total(d, ["y", "gappy"], **by),
    "mean": lambda d, **by: sf.mean(d, ["y", "gappy"], **by),
    "ratio": lambda d, **by: sf.ratio(d, "y", "exposure", **by),
    "variance": lambda d, **by: sf.variance(d, "gappy", **by),
    "proportion": lambda d, **by: sf.proportion(d, ["health", "sick"], **by),
    "quantile": lambda d, **by: sf.quantile(d, ["y", "gappy"], [0.4, 0.5], **by),
}
each_estimator = pytest.mark.parametrize("estimate", ESTIMATORS.values(), ids=ESTIMATORS)


def test_the_total_of_a_domain_keeps_its_empty_psu():
    filtered = sf.total(sf.Design(frame(y=[1, 3, 9])).filter(pl.col("y") < 9), "y")
    missing = sf.total(sf.Design(frame(y=[1, 3, None])), "y")
    weightless = sf.total(sf.Design(frame(y=[1, 3, 9], w=[1, 1, 0]), weights="w"), "y")
    for result in (filtered, missing, weightless):
        assert result.table()["estimate", "df", "n"].row(0) == (4, 1, 2)
        assert result.vcov[0, 0] == pytest.approx(7)
    assert "1 with missing values" in repr(missing)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize(("rule", "expected"), [("certainty", 4), ("center", 20), ("average", 8)])
def test_lonely_psu_rules_for_a_total(rule, expected, replicated):
    declared = sf.Design(frame(h=list("AAB"), y=[2, 4, 9]), strata="h", lonely_psu=rule)
    result = sf.total(declared.to_replicates("jackknife") if replicated else declared, "y")
    assert result.vcov[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(("rule", "expected"), [("average", [4, 32]), ("center", [4, 16 + 16])])
def test_each_group_meets_only_the_lonely_strata_it_reaches(rule, expected):
    data = frame(h=list("AABBC"), g=list("ppqqq"), y=[2, 4, 1, 5, 9])
    result = sf.total(sf.Design(data, strata="h", lonely_psu=rule), "y", by="g")
    assert_allclose(errors(result) ** 2, expected)
    assert_allclose(np.diag(result.vcov), expected)


@pytest.mark.parametrize(
    "estimate", [sf.variance, lambda *a, **k: sf.quantile(*a, 0.5, **k), sf.mean]
)
def test_a_group_with_no_values_or_one_row_is_null_not_zero(estimate):
    data = frame(g=["good"] * 30 + ["none", "one"], y=[*range(30), None, 7])
    with pytest.warns(sf.SurveyWarning) as caught:
        table = estimate(sf.Design(data), "y", by="g").table()
    assert "Every row of (g=none" in str(caught[0].message)
    assert table["std_error"].is_null().to_list() == [False, True, True]
    assert table["estimate"][1:].to_list() == [None, None if estimate is sf.variance else 7]


def test_a_group_has_its_own_degrees_of_freedom():
    declared = sf.Design(frame(y=[1, 2, 4, 8], g=list("aabc")))
    with pytest.warns(sf.SurveyWarning, match=r"no degrees of freedom left for \(g=b\), \(g=c\)"):
        result = sf.total(declared, "y", by="g")
    assert result.table()["df", "conf_low"].rows()[1:] == [(0, None), (0, None)]
    assert column(result, "df")[0] == 1
    assert column(result.contrast({"a": 1, "b": -1}), "df") == [2]


@pytest.mark.filterwarnings("ignore:A few PSUs")
def test_a_replicate_without_the_domain_has_a_total_but_no_mean():
    data = frame(y=[0, 10, 5], w=[8, 2, 9], r1=[0, 0, 19], r2=[5, 5, 9], r3=[9, 1, 9])
    domain = sf.ReplicateDesign(data, weights="w", replicates="r", method="jk2").filter(
        pl.col("y") != 5
    )
    assert errors(sf.total(domain, "y")) ** 2 == pytest.approx([400 + 900 + 100])
    with pytest.warns(sf.SurveyWarning, match="undefined in some of the 3 replicates"):
        assert errors(sf.mean(domain, "y")) ** 2 == pytest.approx([10])


def test_integers_are_summed_as_doubles():
    data = frame(y=[1, 1], w=pl.Series([1_500_000_000] * 2, dtype=pl.Int32))
    assert column(sf.total(sf.Design(data, weights="w"), "y")) == [3e9]


def test_the_design_effect_does_not_depend_on_the_weights_scale():
    scaled = sf.Design(sample().with_columns(pl.col("w") / pl.col("w").mean()), **CLUSTERED)
    assert_allclose(*(column(sf.mean(d, "y"), "design_effect") for d in (scaled, design())))
    assert column(sf.mean(sf.Design(sample()), "y"), "design_effect") == pytest.approx([1])


def test_a_zero_denominator_is_null():
    with pytest.warns(sf.SurveyWarning, match=r"denominator of \(sick=0\) is zero"):
        table = sf.ratio(design(), "y", "sick", by="sick").table()
    assert table["estimate"].is_null().to_list() == [True, False]


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
@pytest.mark.parametrize("psu", ["psu", None])
def test_thousands_of_groups_against_numpy(psu):
    data = sf.datasets.simulate(70_000, seed=2, strata=200, replicates=20).with_row_index()
    by = ["state", "occupation"]
    linearised = sf.mean(sf.Design(data, weights="weight", strata="stratum", psu=psu), "bmi", by=by)
    replicated = sf.mean(
        sf.ReplicateDesign(data, weights="weight", replicates="repw", method="sdr"), "bmi", by=by
    )
    y, w = data["bmi"].to_numpy(), data["weight"].to_numpy()
    for row in (0, 17, 1_234):
        state, occupation = linearised.table().row(row)[:2]
        inside = ((data["state"] == state) & (data["occupation"] == occupation)).to_numpy()
        mean = np.average(y, weights=w * inside)
        influence = w * inside * (y - mean) / (w * inside).sum()
        expected = covariance_of_totals(influence, *data["stratum", psu or "index"].to_numpy().T)
        means = [np.average(y, weights=data[f"repw{r + 1}"] * inside) for r in range(20)]
        assert column(linearised)[row] == pytest.approx(mean, rel=1e-12)
        assert errors(linearised)[row] ** 2 == pytest.approx(expected.item(), rel=1e-10)
        assert errors(replicated)[row] ** 2 == pytest.approx(
            np.sum((means - mean) ** 2) / 5, rel=1e-9
        )


@each_estimator
@pytest.mark.parametrize("name", ["two_stage", "jackknife", "raking", "raking_jackknife"])
def test_a_group_equals_its_filter(estimate, name):
    result = estimate(design(name), by=["sex", pl.col("z") > 50])
    assert_allclose(np.sqrt(np.diag(result.vcov)), errors(result))
    for (sex, old), rows in result.table().partition_by("sex", "z", as_dict=True).items():
        alone = estimate(design(name).filter(pl.col("sex") == sex, (pl.col("z") > 50) == old))
        figures = ["estimate", "std_error", "df", "conf_low", "n"]
        assert_allclose(rows[figures].to_numpy(), alone.table()[figures].to_numpy(), rtol=1e-9)


@each_estimator
def test_row_order_and_pickling_change_nothing(estimate):
    shuffled = sf.Design(sample().sample(fraction=1, shuffle=True, seed=8), **CLUSTERED)
    copy = pickle.loads(pickle.dumps(estimate(shuffled, by="g")))
    assert_same(copy, estimate(design(), by="g"))
    assert_allclose(copy.vcov, estimate(design(), by="g").vcov, rtol=1e-7, atol=1e-14)


def test_linearised_and_jackknife_totals_agree():
    first, second = (
        sf.total(design(name), ["y", "gappy"], by="g") for name in ("corrected", "jackknife")
    )
    assert_allclose(first.vcov, second.vcov, rtol=1e-9)


@pytest.mark.parametrize("name", ["clustered", "jackknife", "linear"])
def test_a_smooth_contrast_of_totals_is_their_ratio(name):
    contrast = sf.total(design(name), ["y", "exposure"]).contrast(lambda t: t[0] / t[1])
    assert_same(contrast, sf.ratio(design(name), "y", "exposure"))


def test_a_difference_of_group_means_is_a_coefficient():
    difference = sf.mean(design(), "y", by="sex").contrast({"m": 1, "f": -1})
    assert_same(difference, sf.glm(design(), "y ~ sex").contrast([0, 1]))


def test_table_layout():
    result = sf.mean(design().with_columns(n=pl.col("sex")), ["y", "gappy"], by="n")
    table = result.table()
    assert table["n_by", "variable"].rows() == [
        ("f", "y"),
        ("f", "gappy"),
        ("m", "y"),
        ("m", "gappy"),
    ]
    assert table.filter(variable="gappy")["n"].sum() == sample()["gappy"].count()
    assert_allclose(table["cv"], errors(result) / np.abs(column(result)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sf.mean(design(), "g"), "'g'.*must be numeric"),
        (lambda: sf.mean(design(), []), "names no variable"),
        (lambda: sf.total(design(), pl.col("y") / pl.col("sick")), "'y / sick' is inf"),
        (lambda: sf.mean(design(), "y", by=["g", "g"]), "twice"),
        (lambda: sf.mean(design().filter(pl.lit(False)), "y"), "domain is empty"),
        (lambda: sf.mean(design(), "y", by=pl.lit(None)), "domain is empty"),
        (lambda: sf.variance(design(), pl.col("y") * 1e160), "too large"),
        (lambda: sf.mean(design(), ["y", pl.col("y") ** 2]).contrast({"y": 1}), "Several rows"),
        (lambda: sf.quantile(design(), "y", [50]), "quantiles=50"),
        (lambda: sf.proportion(sf.Design(frame(y=range(2_000))), "y"), "2,000 levels"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(sf.SurveyError, match=message):
        attempt()
