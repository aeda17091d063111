"""Gini, users' statistics and equations, and exported replicate weights."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import (
    assert_matches,
    assert_same,
    column,
    design,
    design_covariance,
    errors,
    sample,
    stored,
)

DESIGNS = ["clustered", "two_stage", "raking", "jackknife_mean", "logit_jackknife"]


def gini(y, w):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def test_gini_matches_r():
    (case,) = (case for case in stored("likelihoods") if case["kind"] == "gini")
    assert_matches(sf.gini(design("jackknife"), "cost"), case)


def test_gini_is_its_definition_with_ties_and_negative_values():
    data = sample().with_columns(pl.col("visits") - 2)
    y, w = data["visits"].to_numpy(), data["w"].to_numpy()
    # Rows of equal value have equal derivatives.
    nudges = {value: 1e-2 * (np.arange(len(y)) == np.argmax(y == value)) for value in set(y)}
    slopes = {value: (gini(y, w + h) - gini(y, w - h)) / 2e-2 for value, h in nudges.items()}
    variance = design_covariance(w * [slopes[value] for value in y], data)
    expected = {"estimate": gini(y, w), "std_error": np.sqrt(variance[0])}
    assert_matches(sf.gini(design(), pl.col("visits") - 2), expected, rtol=1e-6)


def test_a_group_without_a_positive_total_is_null():
    signed = pl.when(pl.col("sex") == "f").then(-pl.col("cost")).otherwise("cost")
    with pytest.warns(sf.SurveyWarning, match="sex=f.*positive"):
        result = sf.gini(design(), signed, by="sex")
    assert np.isnan(column(result)).tolist() == [True, False]
    assert result.vcov[1, 1] == pytest.approx(errors(result)[1] ** 2)


def mean(data, weights):
    return np.average(data["gappy"], weights=weights)


def mean_influence(data, weights, value):
    return (data["gappy"] - value) / weights.sum()


@pytest.mark.parametrize("name", DESIGNS)
def test_a_users_mean_is_ours(name):
    own = sf.statistic(design(name), "gappy", mean, influence=mean_influence, by=["sex", "g"])
    solved = sf.estimating_equations(
        design(name), "gappy", lambda b, d: d["gappy"] - b[0], start={"m": 0}, by=["sex", "g"]
    )
    ours = sf.mean(design(name), "gappy", by=["sex", "g"])
    for result in (own, solved, pickle.loads(pickle.dumps(own))):
        assert_same(result, ours)
        assert_allclose(result.vcov, ours.vcov, rtol=1e-6, atol=1e-12)
        assert_allclose(column(result, "df"), column(ours, "df"))


def test_mappings_and_sequences_name_the_rows():
    def totals(data, weights):
        return {"men": (data["sex"] == "m").to_numpy() @ weights, "y": data["y"].dot(weights)}

    def influence(data, weights, value):
        assert list(value) == ["men", "y"]
        return data.select("y", men=pl.col("sex") == "m")

    named = sf.statistic(design(), ["sex", "y"], totals, influence=influence)
    assert named.table()["name"].to_list() == ["men", "y"]
    assert_same(named, sf.total(design(), [pl.col("sex") == "m", "y"]))
    listed = sf.statistic(design("jackknife"), ["sex", "y"], lambda *a: [*totals(*a).values()])
    assert listed.table()["name"].to_list() == [0, 1]


def test_a_function_that_edits_its_weights_changes_no_design():
    def normalised(data, weights):
        weights /= weights.sum()
        return data["y"].dot(weights)

    before = design("jackknife").weights().sum()
    assert_same(
        sf.statistic(design("jackknife"), "y", normalised), sf.mean(design("jackknife"), "y")
    )
    assert design("jackknife").weights().sum() == before


def test_an_undefined_value_is_null_with_a_warning():
    with pytest.warns(sf.SurveyWarning, match="name=1"):
        result = sf.statistic(design("jackknife"), "y", lambda d, w: [w.sum(), np.inf])
    assert np.isnan(column(result)).tolist() == [False, True]


@pytest.mark.parametrize("name", ["raking", "jackknife"])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 2_000)])
def test_equations_give_the_logit_in_any_unit(name, unit, shift):
    def terms(b, data):
        z = data["z"].to_numpy()
        residuals = data["sick"].to_numpy() - 1 / (1 + np.exp(-b[0] - b[1] * z))
        return np.column_stack([residuals, residuals * z])

    scaled = design(name).with_columns(z=unit * pl.col("z") + shift)
    own = sf.estimating_equations(scaled, ["sick", "z"], terms, start={"a": 0, "b": 0})
    assert_same(own, sf.glm(scaled, "sick ~ z", family="binomial"), rtol=1e-6)


def test_the_derivative_need_not_be_symmetric():
    def terms(b, data):
        return data.select(a=pl.col("y") - b[0] * b[1], b=pl.col("cost") - b[1])

    own = sf.estimating_equations(design(), ["y", "cost"], terms, start={"ratio": 0, "mean": 0})
    assert_same(own.contrast([1, 0]), sf.ratio(design(), "y", "cost"))


def solve(function, **start):
    return sf.estimating_equations(design(), "y", function, start=start)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.statistic(design(), "gappy", mean), "influence=.*to_replicates"),
        (lambda: sf.statistic(design(), [], mean), "empty"),
        (lambda: sf.statistic(design(), ["y", "y"], mean), "'y' twice"),
        (lambda: sf.statistic(design("jackknife"), "y", 3), "function=3"),
        (lambda: sf.statistic(design("jackknife"), "y", lambda d, w: "a"), "real numbers"),
        (lambda: sf.statistic(design("jackknife"), "y", lambda d, w: np.eye(2)), "shape"),
        (lambda: sf.statistic(design("jackknife"), "y", lambda d, w: {w.sum(): 1}), "same ones"),
        (lambda: sf.statistic(design(), "gappy", mean, influence=lambda *_: [1]), "shape"),
        (lambda: sf.statistic(design(), "gappy", mean, influence=lambda d, *_: d / 0), "finite"),
        (lambda: solve(lambda b, d: d["y"] ** 2 + b[0] ** 2, a=1), "converge"),
        (lambda: solve(lambda b, d: d["y"] * np.exp(b[0]), a=1), "converge"),
        (lambda: solve(lambda b, d: d["y"] - np.log(b[0]), a=-1), "not finite"),
        (lambda: solve(lambda b, d: (d["y"] < b[0]) - 0.5, a=10), "smooth"),
        (lambda: solve(lambda b, d: np.outer(d["y"] - b.sum(), [1, 2]), a=1, b=1), "singular"),
        (lambda: solve(lambda b, d: d["y"], a=1, b=1), "shape"),
        (lambda: solve(lambda b, d: d["y"]), "start"),
        (lambda: design().replicate_weights(), "to_replicates"),
        (lambda: design().replicate_scales, "to_replicates"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sf.SurveyError, match=message):
        call()


@pytest.mark.parametrize(
    "adjust",
    [
        lambda d: d,
        lambda d: sf.trim(d, upper=60),
        lambda d: sf.adjust_nonresponse(d, pl.col("gappy").is_not_null(), model="z"),
        lambda d: sf.TwoPhaseDesign(d, selected=pl.col("exposure") > 1, strata="sex"),
    ],
)
def test_exported_replicates_rebuild_the_design(adjust):
    adjusted = adjust(design("raking_jackknife")).filter(pl.col("sex") == "f")
    weights = adjusted.replicate_weights(prefix="r")
    assert not weights.filter(sample()["sex"] == "m").to_numpy().any()
    rebuilt = sf.ReplicateDesign(
        weights.with_columns(sample()["y"]),
        weights="r0",
        replicates="r",
        method="custom",
        scale=adjusted.replicate_scales,
    )
    assert_same(sf.mean(rebuilt, "y"), sf.mean(adjusted, "y"))
