"""Means with a model's predictions in place of missing outcomes."""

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
    design,
    design_covariance,
    errors,
    jackknife_errors,
    logit,
    model_matrix,
    sample,
)

SOME = pl.when(pl.col("gappy").is_not_null()).then("sick").alias("some")


def by_numpy(w, shift):
    """The estimates for each sex, and their weighted influence values."""
    data = sample()
    x, y, seen = (
        model_matrix(data, ["x"], ["g"]),
        data["sick"].to_numpy(),
        data["gappy"].is_not_null().to_numpy(),
    )
    beta, influence = logit(x, y, w * seen)
    predicted = 1 / (1 + np.exp(-x @ beta - shift))
    filled = np.where(seen, y, predicted)
    inside = np.column_stack([data["sex"] == each for each in "fm"]) * w[:, None]
    sizes = inside.sum(axis=0)
    means = filled @ inside / sizes
    slopes = (x * (~seen * predicted * (1 - predicted))[:, None]).T @ inside
    return means, (inside * (filled[:, None] - means) + influence @ slopes) / sizes


@pytest.mark.parametrize("shift", [0, -0.7])
def test_it_matches_numpy(shift):
    def estimate(declared):
        return sf.imputed_mean(
            declared.with_columns(SOME), "some ~ x + g", family="binomial", by="sex", shift=shift
        )

    means, influence = by_numpy(sample()["w"].to_numpy(), shift)
    found = pickle.loads(pickle.dumps(estimate(design())))
    assert_allclose(column(found), means)
    assert_allclose(found.vcov, design_covariance(influence, sample()), rtol=1e-6)
    wanted = jackknife_errors(lambda w: by_numpy(w, shift)[0], sample())
    assert_allclose(errors(estimate(design().to_replicates("jackknife"))), wanted, rtol=1e-6)


@pytest.mark.parametrize("kind", ["clustered", "jackknife_mean"])
def test_class_means_give_the_weighting_class_estimate(kind):
    weighted = sf.adjust_nonresponse(design(kind), pl.col("gappy").is_not_null(), classes="g")
    assert_same(sf.imputed_mean(design(kind), "gappy ~ g"), sf.mean(weighted, "gappy"), rtol=1e-6)


@pytest.mark.parametrize("kind", ["clustered", "jackknife", "raking"])
def test_with_nothing_to_impute_it_is_the_mean(kind):
    """Rows that have the outcome count even where they lack a predictor."""
    found, wanted = (
        sf.imputed_mean(design(kind), "y ~ gappy", by="g"),
        sf.mean(design(kind), "y", by="g"),
    )
    assert_same(found, wanted)
    assert found.table()["df"].equals(wanted.table()["df"])


def test_a_group_without_respondents_has_its_mean_prediction(tmp_path):
    data = sample().with_columns(pl.when(pl.col("sex") == "f").then("y"))
    data.write_parquet(tmp_path / "sample.parquet")
    men = data.filter(pl.col("sex") == "m")
    fit = sf.glm(sf.Design(data, **CLUSTERED), "y ~ x")
    wanted = fit.coef @ [1, np.average(men["x"], weights=men["w"])]
    for source in (data, sf.scan(tmp_path / "sample.parquet")):
        found = sf.imputed_mean(sf.Design(source, **CLUSTERED), "y ~ x", by="sex")
        assert column(found)[1] == pytest.approx(wanted)
        assert f"{men.height:,} of those rows" in str(found)


def test_a_level_without_respondents_cannot_be_imputed():
    declared = design().with_columns(pl.when(pl.col("g") != "c").then("y"))
    with pytest.raises(sf.SurveyError, match="'c'"):
        sf.imputed_mean(declared, "y ~ g")
    with pytest.raises(sf.SurveyError, match="shift=inf"):
        sf.imputed_mean(declared, "y ~ x", shift=np.inf)
