"""Wald, Bonferroni and Fay's tests between log-linear models, and a logit's fit to its domains."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import CLUSTERED, column, design, design_covariance, logit, model_matrix, sample

KINDS = ["clustered", "jackknife", "raking"]


def row(tests):
    return pytest.approx(tests.table().row(0), rel=1e-6)


@pytest.mark.parametrize("method", ["wald", "adjusted_wald", "bonferroni"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_extra_coefficient_has_its_t_test(kind, method):
    declared = design(kind).with_columns(visited=pl.col("visits") > 1, high=pl.col("x") > 0)
    larger = sf.loglinear(declared, "high * sick + visited")
    term = larger.table().filter(pl.col("term").str.contains(":")).row(0, named=True)
    wanted = term["statistic"] ** 2, 1, term["df"], term["p_value"]
    assert wanted == row(larger.test("high:sick", method=method))
    assert wanted == row(
        sf.loglinear(declared, "visited + sick + high").test(larger, method=method)
    )


def test_the_saturated_models_interactions_are_tested():
    saturated, smaller = (sf.loglinear(design(), f"g {sign} health") for sign in "*+")
    terms = saturated.table().filter(pl.col("term").str.contains(":"))
    joint = saturated.wald_test([{term: 1} for term in terms["term"]])
    assert smaller.test(method="adjusted_wald").table().row(0) == row(joint)
    found = column(smaller.test(method="bonferroni"), "p_value").item()
    assert found == pytest.approx(min(terms.height * terms["p_value"].min(), 1))


@pytest.mark.parametrize("kind", ["clustered", "jackknife_mean"])
def test_fays_test_of_independence_is_the_crosstabs(kind):
    found = sf.loglinear(design(kind), "g + health").test(method="fay", statistic="pearson")
    assert found.table().row(0) == row(sf.crosstab(design(kind), "g", "health").test(method="fay"))


def test_empty_cells_leave_only_the_tests_that_need_no_coefficients():
    domain = design().filter((pl.col("g") != "a") | (pl.col("health") != 1))
    model = sf.loglinear(domain, "g + health")
    with pytest.warns(sf.SurveyWarning, match="empty cells"):
        assert model.test(method="wald").table()["p_value"].item() is None
    assert column(model.test(method="fay"), "p_value") < 0.001


def test_lack_of_fit_matches_numpy():
    data = sample()
    x, y, w = (
        model_matrix(data, factors=["g", "sex"]),
        data["sick"].to_numpy(),
        data["w"].to_numpy(),
    )
    distinct, place = np.unique(x, axis=0, return_inverse=True)
    inside = np.eye(len(distinct))[place] * w[:, None]
    sizes = inside.sum(axis=0)
    p, mu = y @ inside / sizes, 1 / (1 + np.exp(-distinct @ logit(x, y, w)[0]))
    c = np.sqrt(len(y) * sizes / w.sum() / (mu * (1 - mu)))
    basis = np.linalg.svd((c * mu * (1 - mu))[:, None] * distinct)[0][:, x.shape[1] :] * c[:, None]
    effects = np.linalg.eigvalsh(
        basis.T @ design_covariance(inside * (y[:, None] - p) / sizes, data) @ basis
    )
    found = sf.glm(design(), "sick ~ g + sex", family="binomial").lack_of_fit()
    assert_allclose(found.design_effects, effects[::-1], rtol=1e-7)
    assert column(found, "statistic") == pytest.approx(((c * (p - mu)) ** 2).sum() / effects.sum())


@pytest.mark.parametrize("kind", KINDS)
def test_lack_of_fit_by_group_is_that_of_each_domain(kind):
    options = {"formula": "sick ~ g", "family": "binomial", "link": "probit"}
    found = sf.glm(design(kind), by="sex", **options).lack_of_fit(cells=pl.col("x") > 0).table()
    women = sf.glm(design(kind).filter(pl.col("sex") == "f"), **options)
    assert found.row(0)[1:] == row(women.lack_of_fit(cells=pl.col("x") > 0))


def test_lack_of_fit_of_a_scan_is_that_of_its_frame(tmp_path):
    sample().write_parquet(tmp_path / "sample.parquet")
    scanned = sf.Design(sf.scan(tmp_path / "sample.parquet", batch_rows=700), **CLUSTERED)
    found, wanted = (sf.glm(d, "sick ~ g", family="binomial") for d in (scanned, design()))
    assert found.lack_of_fit(cells="sex").table().row(0) == row(wanted.lack_of_fit(cells="sex"))


def test_lack_of_fit_explains_what_it_cannot_test():
    with pytest.warns(sf.SurveyWarning, match="fits every domain by construction"):
        sf.glm(design(), "sick ~ g", family="binomial").lack_of_fit()
    with pytest.warns(sf.SurveyWarning, match="under 5 rows in"):
        sf.glm(
            design().with_columns(pl.col("z").round()), "sick ~ z", family="binomial"
        ).lack_of_fit()
    for options in (
        {},
        {"family": "binomial", "weighting": "stabilized"},
        {"family": "binomial", "weighting": "none"},
    ):
        with pytest.raises(sf.SurveyError, match="binomial glm with the design's weights"):
            sf.glm(design(), "sick ~ g", **options).lack_of_fit()
    with pytest.raises(sf.SurveyError, match="gappy"):
        sf.glm(design(), "sick ~ g", family="binomial").lack_of_fit(cells="gappy")
