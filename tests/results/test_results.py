import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same, column, design, errors


@pytest.fixture(scope="module")
def fit():
    return sf.glm(design(), "sick ~ x + g", family="binomial")


def test_table(fit):
    table = fit.table(confidence=0.9)
    assert table.columns == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "df",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    assert_allclose(table["conf_high"], fit.coef + stats.t.ppf(0.95, 20) * errors(fit))
    assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(fit.coef / errors(fit)), 20))
    with pytest.raises(sf.SurveyError, match="confidence=95"):
        fit.table(confidence=95)


def test_ratios(fit):
    ratios = fit.table(exponentiate=True)
    assert_allclose(ratios["conf_low"], np.exp(column(fit, "conf_low")))
    assert_allclose(ratios["std_error"], np.exp(fit.coef) * errors(fit))
    assert_allclose(ratios["p_value"], column(fit, "p_value"))


def test_contrasts(fit):
    expected = sf.glm(design(), "sick ~ x + C(g, ref='b')", family="binomial").contrast(
        [0, 0, 0, 1]
    )
    for given in ([0, 0, -1, 1], {"g[c]": 1, "g[b]": -1}, lambda b: b[3] - b[2]):
        assert_same(fit.contrast(given), expected)
    odds = fit.contrast(lambda b: np.exp(b[1]))
    assert errors(odds)[0] == pytest.approx(np.exp(fit.coef[1]) * errors(fit)[1], rel=1e-9)
    assert_allclose(fit.contrast(np.eye(4)).vcov, fit.vcov)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, -1], "needs 4"),
        ({"g[d]": 1}, "No row is labelled"),
        ([0] * 4, "all zero"),
        ("x", "needs 4"),
    ],
)
def test_bad_contrasts(fit, given, message):
    with pytest.raises(sf.SurveyError, match=message):
        fit.contrast(given)


def test_the_summary_states_design_rows_and_degrees_of_freedom():
    fit = sf.glm(design().filter(pl.col("z") > 30), "y ~ gappy")
    for text in (repr(fit), fit._repr_html_()):
        for fact in (
            "12 strata, 32 PSUs",
            "with missing values",
            "outside the domain",
            "20 (design)",
        ):
            assert fact in text


def test_labels_stay_text():
    marked = design().with_columns(pl.col("g").replace("c", "c<script>\x1b[2J"))
    fit = sf.glm(marked, "y ~ g")
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "\x1b" not in repr(fit)


def test_a_by_column_that_clashes_is_renamed():
    fit = sf.glm(design().with_columns(term=pl.col("sex")), "y ~ x", by="term")
    assert fit.table().columns[:3] == ["term_by", "term", "estimate"]


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_results_are_immutable_and_can_be_pickled(name):
    fit = sf.glm(design(name), "y ~ ns(z, 3) + g", by="sex")
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.table().equals(fit.table())
    assert (copy.vcov == fit.vcov).all()
    assert copy.fitted().equals(fit.fitted())
    with pytest.raises(ValueError, match="read-only"):
        fit.coef[0] = 0


def test_results_are_of_the_exported_classes():
    fit = sf.glm(design(), "y ~ x")
    returned = {
        sf.Estimates: sf.mean(design(), "y"),
        sf.Fit: sf.tobit(design(), "y ~ x", lower=0),
        sf.GlmFit: fit,
        sf.Tests: fit.test("x"),
        sf.Table: design().weight_summary(),
        sf.Curves: sf.density(design(), "x", at=[0.0]),
    }
    assert all(isinstance(result, kind) for kind, result in returned.items())
