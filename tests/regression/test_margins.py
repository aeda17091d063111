"""Slopes through every kind of term, and margins by level through expressions."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import assert_same, column, design, errors, sample

W = sample()["w"].to_numpy()
z = pl.col("z")


def averaged(fit, data):
    predicted = column(fit.predict(data)).reshape(data.height, -1)
    return W @ predicted / W.sum()


def from_predictions(fit, data=None):
    """A central difference, which is sound on these smooth terms."""
    data = sample() if data is None else data
    up, down = (averaged(fit, data.with_columns(z + step)) for step in (1e-4, -1e-4))
    return (up - down) / 2e-4


@pytest.mark.parametrize(
    "side",
    [
        "z * g + I(z^2):x",
        "log(z + 1):sqrt(z) + exp(-z / 50)",
        "log2(z) + log10(z):x + log1p(z):g + log(x^2 + 2, z)",
        "I(x / z) + I(1.02^z) + abs(z - 50.123) + I(z % 7.1234)",
        "ifelse(x > 0, z, 0) + pmax(z - 50.123, 0) + pmin(z, 30.123) + floor(z / 10.123)",
        "poly(z, 3) * sex",
        "poly(log(z), 2, raw=True)",
        "bs(z, df=5) + bs(z * x, df=3, degree=2)",
        "bs(z, knots=[50.123], degree=1)",
        "ns(z, df=3, lower_bound=30, upper_bound=60):g",
        "x + offset(log(z))",
    ],
)
def test_slopes_through_terms(side):
    fit = sf.glm(design(), f"sick ~ {side}", family="binomial")
    assert_allclose(column(fit.margins("z")), from_predictions(fit), rtol=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: sf.glm(design(), "exposure ~ z * x", family="gamma"),
        lambda: sf.glm(design(), "exposure ~ z * x", family="inverse_gaussian"),
        lambda: sf.glm(design(), "visits ~ z", family="poisson", link="sqrt"),
        lambda: sf.glm(design(), "visits ~ z", family="poisson", offset=(z / 2 + 1).log()),
        lambda: sf.glm(design(), "y ~ x", offset="z"),
        lambda: sf.ordinal(design(), "health ~ log(z) * x", link="probit"),
        lambda: sf.multinomial(design(), "g ~ ns(z, df=2)"),
    ],
)
def test_slopes_through_links_and_offsets(fit):
    fitted = fit()
    assert_allclose(column(fitted.margins("z")), from_predictions(fitted), rtol=1e-6)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_straight_lines_slope_is_its_coefficient(name, scale):
    tiny = pl.when(pl.col("sick") == 1).then(5.4e-79).otherwise(z.round()) * scale
    fit = sf.glm(design(name).with_columns(u=tiny), f"y ~ u + I((u >= {50 * scale}) * 1)")
    margin = fit.margins("u")
    assert_allclose([column(margin), errors(margin)], [fit.coef[1:2], errors(fit)[1:2]], rtol=1e-9)


def test_a_slope_through_a_logarithm_at_zero():
    declared = design().with_columns(u=pl.col("visits") * 5_000.0)
    fit = sf.glm(declared, "y ~ log(u + 1)")
    factor = np.average(1 / (sample()["visits"].to_numpy() * 5_000 + 1), weights=W)
    margin = fit.margins("u", covariates="fixed")
    expected = [fit.coef[1] * factor, errors(fit)[1] * factor]
    assert_allclose([column(margin)[0], errors(margin)[0]], expected, rtol=1e-9)
    with pytest.raises(sf.SurveyError, match=r"gives sqrt\(u\) no finite slope"):
        sf.glm(declared, "y ~ sqrt(u)").margins("u")


def test_jumps_alone_have_no_slope():
    with pytest.warns(sf.SurveyWarning, match="slope of z is zero"):
        margin = sf.glm(design(), "y ~ I((z > 50) * 1)").margins("z")
    assert column(margin) == 0
    with pytest.raises(sf.SurveyError, match=r"margins of 'I\(z > 50\)'"):
        sf.glm(design(), "y ~ I(z > 50)").margins("z")


def test_an_offset_that_has_no_derivative_is_reported():
    fit = sf.glm(design(), "y ~ z", offset=z.sin())
    with pytest.warns(sf.SurveyWarning, match="holds the offset fixed"):
        assert_allclose(column(fit.margins("z")), fit.coef[1])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["f", "m"]), pl.Boolean])
def test_a_factor_used_only_inside_an_expression(dtype):
    is_flag = dtype == pl.Boolean
    declared = design().with_columns(
        u=pl.col("sex") == "m" if is_flag else pl.col("sex").cast(dtype)
    )
    test = "u" if is_flag else "(u == 'm')"
    fit = sf.glm(declared, f"sick ~ I({test} * z) + I({test} * 1) + z", family="binomial")
    assert_same(fit.margins("u"), sf.glm(declared, "sick ~ u * z", family="binomial").margins("u"))


def test_a_level_changes_the_offset_too():
    fit = sf.glm(design(), "visits ~ C(health)", family="poisson", offset=pl.col("health").log())
    expected = [averaged(fit, sample().with_columns(health=k))[0] for k in (1, 2, 3, 4)]
    assert_allclose(column(fit.margins("health")), expected, rtol=1e-9)


@pytest.mark.usefixtures("headless")
def test_a_slope_says_that_it_is_one():
    margin = sf.glm(design(), "y ~ z").margins("z")
    assert repr(margin).startswith("Average slope per unit of z")
    assert margin.plot().get_xlabel().startswith("Average slope per unit of z")


@pytest.mark.parametrize("event", [0, 1])
def test_a_level_without_events_warns(event):
    outcome = pl.when(pl.col("g") == "b").then(event).otherwise("sick")
    fit = sf.glm(design().with_columns(u=outcome), "u ~ x + I((g == 'b') * x)", family="binomial")
    with pytest.warns(sf.SurveyWarning, match=r"no events in \(g=b\),"):
        fit.margins("g")


@pytest.mark.parametrize("formula", ["rare ~ g", "rare ~ I((g == 'b') * 1) + I((g == 'c') * 1)"])
@pytest.mark.filterwarnings("ignore:A few PSUs:surveyfit.SurveyWarning")
def test_a_rare_probability_has_the_limits_of_a_share(formula):
    declared = design().with_columns(rare=pl.int_range(pl.len()).over("g") == 7)
    margins = sf.glm(declared, formula, family="binomial").margins("g").table()
    shares = sf.proportion(declared, "rare", by="g").table().filter("level")
    assert (margins["estimate"] < 2 * margins["std_error"]).all()
    assert_allclose(margins["conf_low", "conf_high"], shares["conf_low", "conf_high"], rtol=1e-6)
