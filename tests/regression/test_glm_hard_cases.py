"""Aliasing, separation, too little data and bad input."""

import math

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import assert_same, column, design, errors, frame, jackknife_weights, sample


def null_terms(fit):
    return fit.table().filter(pl.col("estimate").is_null())["term"].to_list()


@pytest.mark.parametrize("weight", [1e-4, 100, 1e8])
def test_a_rare_outcome_converges_at_any_weight_scale(weight):
    data = frame(y=[1] + [0] * 9, w=[weight] * 10)
    fit = sf.glm(sf.Design(data, weights="w"), "y ~ 1", family="binomial")
    assert fit.coef[0] == pytest.approx(math.log(1 / 9))
    # Sampling weights are not frequencies: n is 10.
    assert errors(fit)[0] == pytest.approx(math.sqrt(0.09 / 9) / 0.09)
    assert "10 used" in repr(fit)


def test_an_overshoot_is_not_taken_for_separation():
    rare = pl.int_range(100_000, eager=True) < 40
    data = frame(rare=rare).with_columns(
        y=pl.int_range(100_000) % pl.when(rare).then(2).otherwise(5_000) == 1
    )
    cells = data.group_by("rare").agg(pl.col("y").mean()).sort("rare")["y"].to_numpy()
    odds = np.log(cells / (1 - cells))
    fit = sf.glm(sf.Design(data), "y ~ rare", family="binomial")
    assert_allclose(fit.coef, [odds[0], odds[1] - odds[0]], rtol=1e-9)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_an_aliased_column_keeps_its_row(name):
    with pytest.warns(sf.SurveyWarning, match=r"Aliased terms: I\(2 \* x \+ 1\)"):
        fit = sf.glm(design(name), "y ~ x + I(2 * x + 1) + z", df_method="residual")
    plain = sf.glm(design(name), "y ~ x + z", df_method="residual")
    assert null_terms(fit) == ["I(2 * x + 1)"]
    assert_allclose(fit.vcov[np.ix_([0, 1, 3], [0, 1, 3])], plain.vcov, rtol=1e-8)
    assert np.isnan(fit.vcov[2]).all()
    assert set(column(fit, "df")) == {design(name).degrees_of_freedom + 1 - 3}


@pytest.mark.parametrize(
    ("g", "sex", "lost"), [("c", "m", "g[c]:sex[m]"), ("a", "f", "g[c]:sex[m]")]
)
def test_an_empty_cell_is_aliased(g, sex, lost):
    domain = design().filter((pl.col("g") != g) | (pl.col("sex") != sex))
    with pytest.warns(sf.SurveyWarning, match="Aliased"):
        assert null_terms(sf.glm(domain, "y ~ g * sex")) == [lost]


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.filterwarnings("ignore:A few PSUs")
def test_separation_withholds_only_the_diverging_term(link):
    tiny = sf.Design(frame(x=[0, 0, 1, 1], y=[0, 1, 1, 1]))
    with pytest.warns(sf.SurveyWarning, match="Separation: the estimates of x diverge"):
        fit = sf.glm(tiny, "y ~ x", family="binomial", link=link)
    assert fit.table().row(1)[1:4] == (None, None, None)
    assert fit.fitted().to_list() == pytest.approx([0.5, 0.5, 1, 1], abs=1e-8)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
@pytest.mark.parametrize(("outcome", "family"), [("sick", "binomial"), ("visits", "poisson")])
@pytest.mark.parametrize(("level", "lost"), [("c", ["g[c]"]), ("a", ["Intercept", "g[b]", "g[c]"])])
def test_other_terms_reach_their_limits_under_separation(name, outcome, family, level, lost):
    separated = design(name).with_columns(pl.col(outcome) * (pl.col("g") != level))
    with pytest.warns(sf.SurveyWarning, match="Separation"):
        fit = sf.glm(separated, f"{outcome} ~ x + g", family=family)
    rest = sf.glm(separated.filter(pl.col("g") != level), f"{outcome} ~ x + g", family=family)
    assert null_terms(fit) == lost
    assert_same(fit.contrast({"x": 1}), rest.contrast({"x": 1}), rtol=1e-6)


@pytest.mark.parametrize("outcome", ["I(z > 50)", "I(z > 500)"])
def test_complete_separation_leaves_no_estimate(outcome):
    with pytest.warns(sf.SurveyWarning, match="Separation"):
        fit = sf.glm(design(), f"{outcome} ~ z + x", family="binomial")
    assert null_terms(fit) == ["Intercept", "z", "x"]


@pytest.mark.parametrize("rare", ["rare", "I(3.5 * rare)"])
def test_a_replicate_that_loses_a_column_is_left_out_of_its_variance(rare):
    data = sample().with_columns(
        rare=(pl.col("stratum") == 4) & (pl.col("psu") == 1) & (pl.col("x") > 0)
    )
    replicated = sf.Design(data, weights="w", strata="stratum", psu="psu").to_replicates(
        "jackknife"
    )
    with (
        pytest.warns(sf.SurveyWarning, match=r"undefined in some of the 32 replicates \(1 for"),
        pytest.warns(sf.SurveyWarning, match="too few rows or PSUs"),
    ):
        fit = sf.glm(replicated, f"y ~ {rare}")
    y, inside = data["y"].to_numpy(), data["rare"].to_numpy()
    squares = np.zeros(2)
    for w, scale in jackknife_weights(data):
        base = np.average(y[~inside], weights=w[~inside])
        squares[0] += scale * (base - fit.coef[0]) ** 2
        if w[inside].any():
            slope = (np.average(y[inside], weights=w[inside]) - base) / (3.5 if "I" in rare else 1)
            squares[1] += scale * (slope - fit.coef[1]) ** 2
    assert_allclose(fit._estimation.uncertainty.variances(), squares, rtol=1e-7)
    # One PSU alone identifies the slope, so the table withholds its error.
    assert_allclose(errors(fit) ** 2, [squares[0], np.nan], rtol=1e-7)


def test_deleting_a_psu_can_separate_a_replicate():
    in_one_psu = (pl.col("stratum") == 4) & (pl.col("psu") == 1)
    changed = design("jackknife").with_columns(
        sick=pl.when(pl.col("g") == "c").then(in_one_psu).otherwise("sick")
    )
    with pytest.warns(sf.SurveyWarning, match=r"\(1 for \(term=g\[c\]\)\)"):
        fit = sf.glm(changed, "sick ~ g", family="binomial")
    assert errors(fit).max() < 1


def test_more_coefficients_than_degrees_of_freedom():
    small = design().filter(pl.col("stratum").is_in([1, 3]))
    assert set(column(sf.glm(small, "y ~ x + z + sex"), "df")) == {2}
    with pytest.warns(sf.SurveyWarning, match="no degrees of freedom"):
        table = sf.glm(small, "y ~ x + z + sex", df_method="residual").table()
    assert table["p_value"].null_count() == table["conf_low"].null_count() == 4
    assert table["std_error"].null_count() == 0


def test_a_domain_in_one_psu_has_no_standard_errors():
    with pytest.warns(sf.SurveyWarning, match="too few rows or PSUs"):
        fit = sf.glm(design().filter(pl.col("stratum") == 1, pl.col("psu") == 1), "y ~ x")
    assert fit.table()["std_error"].null_count() == 2


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_a_group_without_data_is_null_and_the_others_stand(name):
    gapped = design(name).with_columns(pl.when(pl.col("g") != "b").then("y"))
    with pytest.warns(sf.SurveyWarning, match=r"In \(g=b\): No fit"):
        fit = sf.glm(gapped, "y ~ x", by="g")
    assert fit.table()["estimate"].is_null().to_list() == [False, False, True, True, False, False]
    assert_allclose(np.sqrt(np.diag(fit.vcov)), errors(fit))


def test_the_offset_reaches_the_fitted_values():
    fit = sf.glm(design(), "visits ~ 1", family="poisson", offset=pl.col("exposure").log())
    assert_allclose(fit.fitted() / sample()["exposure"], math.exp(fit.coef[0]))


def test_boolean_and_two_level_outcomes():
    coded = design().with_columns(
        flag=pl.col("sick") == 1,
        text=pl.col("sick").replace_strict({0: "no", 1: "yes"}),
        flipped=pl.col("sick").replace_strict({0: "no", 1: "yes"}).cast(pl.Enum(["yes", "no"])),
    )
    fits = [
        sf.glm(coded, f"{y} ~ x", family="binomial") for y in ("sick", "flag", "text", "flipped")
    ]
    for fit, sign in zip(fits[1:], (1, 1, -1), strict=True):
        assert_allclose(fit.coef, sign * fits[0].coef)
    assert "modelling text=yes" in repr(fits[2])


def test_a_fit_on_the_edge_of_the_valid_means_is_an_error():
    certain = design().with_columns(sick=(pl.col("sick") == 1) | (pl.col("g") == "c"))
    with pytest.raises(sf.SurveyError, match="did not converge"):
        sf.glm(certain, "sick ~ g + x", family="binomial", link="log")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ exposur", {}, "no column 'exposur'.*Did you mean 'exposure'"),
        ("y ~ x", {"by": "SEX"}, "Did you mean 'sex'"),
        ("y ~ x", {"offset": pl.col("exposur").log()}, "Did you mean 'exposure'"),
        ("y ~ x", {"offset": "g"}, "'g'.*must be numeric"),
        ("visits ~ x", {"family": "binomial"}, "'visits'.*out of range.*between 0 and 1"),
        ("x ~ z", {"family": "poisson"}, "'x'.*0 or more"),
        ("sick ~ z", {"family": "gamma"}, "'sick'.*first 0 in row.*positive"),
        ("g ~ x", {"family": "binomial"}, "'g' has 3 levels"),
        ("y ~ log(sick)", {}, r"'log\(sick\)' is -inf in row"),
        ("y ~ log(x)", {}, r"log\(x\) is undefined in row \d+, where x is -"),
        ("y ~ I(z * 1e200)", {}, "Rescale"),
        ("y ~ x", {"family": "logit"}, "family='logit' is not known"),
        ("y ~ x", {"link": "cauchit"}, "link='cauchit' is not known"),
        ("visits ~ x", {"family": "negative_binomial", "theta": 0}, "theta"),
        ("visits ~ x", {"family": "poisson", "theta": 2}, "theta=2"),
        ("y ~ x", {"df_method": "n"}, "df_method"),
    ],
)
def test_bad_input_names_its_cause(formula, options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.glm(design(), formula, **options)


def test_an_empty_domain_is_an_error():
    with pytest.raises(sf.SurveyError, match="domain is empty.*outside the domain"):
        sf.glm(design().filter(pl.col("z") > 100), "y ~ x")
    with pytest.raises(sf.SurveyError, match="domain is empty.*gappy"):
        sf.glm(design().filter(pl.col("gappy").is_null()), "y ~ gappy")


def test_a_frame_is_not_a_design():
    with pytest.raises(sf.SurveyError, match="DataFrame, not a design"):
        sf.glm(sample(), "y ~ x")


def test_an_identifier_is_refused_as_a_factor():
    data = frame(y=np.arange(6_000.0)).with_columns(id=pl.col("y").cast(pl.String))
    with pytest.raises(sf.SurveyError, match="id has 6,000 levels; the limit is 5,000"):
        sf.glm(sf.Design(data), "y ~ id")


@pytest.mark.parametrize("rows", [50, 5_000, 100_000])
def test_separation_by_a_continuous_predictor(rows):
    z, x = np.random.default_rng(rows).normal(size=(2, rows))
    with pytest.warns(sf.SurveyWarning, match="Separation"):
        fit = sf.glm(sf.Design(frame(z=z, x=x)), "I(z > 1) ~ z + x", family="binomial")
    assert null_terms(fit) == ["Intercept", "z", "x"]
