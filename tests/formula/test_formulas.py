from contextlib import suppress

import polars as pl
import pytest
import surveyfit as sf
from fuzzing import examples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import CLUSTERED, assert_same, column, design, sample


def terms(formula, declared=None):
    return column(sf.glm(declared or design(), formula), "term").tolist()


def test_labels():
    declared = design().with_columns(code=pl.col("health") * 1.0, old=pl.col("z") > 60)
    assert terms("y ~ C(code) + I(x**2) + old + x:sex + x + poly(z, 2)", declared) == [
        "Intercept",
        "code[2]",
        "code[3]",
        "code[4]",
        "I(x**2)",
        "old[True]",
        "x",
        "poly(z, 2)[1]",
        "poly(z, 2)[2]",
        "x:sex[m]",
    ]


def test_an_enum_keeps_its_order_and_other_levels_are_sorted():
    ordered = design().with_columns(pl.col("g").cast(pl.Enum(["unused", "c", "a", "b"])))
    assert terms("y ~ C(g)", ordered)[1:] == terms("y ~ g", ordered)[1:] == ["g[a]", "g[b]"]
    assert terms("y ~ g", design().with_columns(pl.col("g").cast(pl.Categorical)))[1:] == [
        "g[b]",
        "g[c]",
    ]


def test_the_reference_is_the_first_level_in_the_fitted_rows():
    without_a = design().filter(pl.col("g") != "a")
    fit = sf.glm(without_a, "y ~ g")
    assert column(fit, "term").tolist() == ["Intercept", "g[c]"]
    assert "g=b" in repr(fit)
    assert terms("y ~ C(g, ref='c') + C(health, ref=3)")[1:4] == ["g[a]", "g[b]", "health[1]"]
    with pytest.raises(sf.SurveyError, match="reference level 'a' of 'g'.*'b', 'c'"):
        sf.glm(without_a, "y ~ C(g, ref='a')")


def test_a_factor_with_one_level_is_reported():
    with pytest.warns(sf.SurveyWarning, match="No coefficients for sex"):
        assert terms("y ~ x + sex", design().filter(pl.col("sex") == "f")) == ["Intercept", "x"]


@pytest.mark.parametrize("name", ["a.b", "x.1", "class", "`two words`", "âge", "`^x.*$`", "_0_"])
def test_awkward_names(name):
    renamed = sf.Design(sample().rename({"x": name.strip("`")}), **CLUSTERED)
    fit = sf.glm(renamed, f"y ~ {name} + I({name}^2)")
    assert_same(fit, sf.glm(design(), "y ~ x + I(x**2)"))


def test_a_dot_stands_for_the_columns_outside_the_design():
    declared = sf.Design(sample().select("y", "x", "w", "sex", "stratum", "psu"), **CLUSTERED)
    assert terms("y ~ .", declared) == ["Intercept", "x", "sex[m]"]


def test_integers_do_not_overflow_and_nan_is_missing():
    small = design().with_columns(
        k=pl.col("z").cast(pl.Int8), nan=pl.col("gappy").fill_null(float("nan"))
    )
    assert_same(
        sf.glm(small, "y ~ I(k * k)"), sf.glm(small.with_columns(pl.col("k") * 1.0), "y ~ I(k**2)")
    )
    assert_same(sf.glm(small, "y ~ I(nan > 0)"), sf.glm(small, "y ~ I(gappy > 0)"))


def test_given_knots_span_the_same_curve_as_hinges():
    spline = sf.glm(design(), "y ~ bs(z, knots=[50], degree=1)")
    assert_allclose(spline.fitted(), sf.glm(design(), "y ~ z + I((z - 50) * (z > 50))").fitted())


@pytest.mark.parametrize(
    "call",
    [
        "open({path!r}, 'w')",
        "I(__import__('pathlib').Path({path!r}).touch())",
        "C(g, ref=open({path!r}, 'w'))",
    ],
)
def test_formula_text_is_never_run(call, tmp_path):
    path = tmp_path / "touched"
    with pytest.raises(sf.SurveyError):
        sf.glm(design(), "y ~ " + call.format(path=str(path)))
    assert not path.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "needs an outcome"),
        ("y + z ~ x", "one outcome"),
        ("y ~ x | g", "by="),
        ("y ~ (x", "brackets"),
        ("y ~ 0", "no coefficients"),
        ("y ~ y + x", "also a predictor"),
        ("y ~ 2:x", "inside I"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ sin(z)", "with_columns"),
        ("y ~ I(1 < x < 2)", "brackets around each comparison"),
        ("y ~ bs(z, df=2)", "df=2"),
        ("y ~ ns(z, knots=[500])", "inside the range"),
        ("y ~ poly(sick, 2)", "2 distinct values"),
        ("y ~ bs(g)", "numeric"),
        ("y ~ (x + z + g + sex + w)**30", "more than 5,000 terms"),
        ("y ~ I(" + "-" * 500 + "x)", "nests|brackets"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.glm(design(), formula)


WORDS = "x z g sex 0 1 2 1e999 + - * : / ** ^ ( ) ~ . , = ` ' { } [ ] %in% > & \\ #"
POOL = [*WORDS.split(), "I(", "C(", "log(", "bs(", "ns(", "poly(", "ref=", "df=", "'a'", " "]


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
@examples(12)
@given(st.lists(st.sampled_from(POOL), min_size=1, max_size=6))
def test_random_text_gives_a_fit_or_a_survey_error(words):
    with suppress(sf.SurveyError):
        assert sf.glm(design(), "y ~ " + "".join(words)).table().height > 0
