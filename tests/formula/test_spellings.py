"""R's spellings, slips of arithmetic, the dot, and dates."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import CLUSTERED, assert_same, column, design, sample

x, z, health, sick = (pl.col(name) for name in ("x", "z", "health", "sick"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(sick & visits == 2)", (sick == 1) & (pl.col("visits") == 2)),
        ("I(visits == 2 | sick)", (pl.col("visits") == 2) | (sick == 1)),
        ("I(x > 0 & z < 50 | health == 1)", ((x > 0) & (z < 50)) | (health == 1)),
        ("I(x > 0 && !sick)", (x > 0) & (sick == 0)),
        ("I(!health == 2)", health != 2),
        ("I(x * !sick)", x * (1 - sick)),
        ("I(~sick * x)", x * (1 - sick)),
        ("!sick", sick == 0),
        ("!(x > 0)", x <= 0),
        ("(z >= 50)", z >= 50),
        ("(g == 'a' | g == '(')", pl.col("g") == "a"),
        ("(health %in% c(1, 4))", health.is_in([1, 4])),
        ("I(health %in% 2:3)", health.is_in([2, 3])),
        ("I(!g %in% c('a', 'b'))", pl.col("g") == "c"),
        ("I(x * (health %in% [1, 4]))", x * health.is_in([1, 4])),
        ("ifelse(gappy > 0, x, 0)", x * (pl.col("gappy") > 0)),
        ("ifelse(x > 0, z, NA)", pl.when(x > 0).then(z)),
        ("is.na(gappy)", pl.col("gappy").is_null()),
        ("as.numeric(x > 0)", x > 0),
        ("as.integer(x)", x.cast(pl.Int64)),
        ("pmax(z - 50, 0)", (z - 50).clip(0)),
        ("pmin(gappy, 0)", pl.col("gappy").clip(None, 0)),
        ("log(z, 10)", z.log10()),
        ("floor(x)", x.floor()),
    ],
)
def test_a_term_means_what_it_does_in_r(written, meant):
    declared = design().with_columns(meant=meant)
    assert_same(sf.glm(declared, f"y ~ {written}"), sf.glm(declared, "y ~ meant"))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y ~ factor(health)", "y ~ C(health)"),
        ("y ~ as.factor(health) * x", "y ~ C(health) * x"),
        ("y ~ relevel(factor(health), ref = '3')", "y ~ C(health, ref=3)"),
        ('y ~ relevel(g, "b")', "y ~ C(g, ref='b')"),
        ("y ~ splines::ns(z, knots = c(40, 60))", "y ~ ns(z, knots=[40, 60])"),
        ("y ~ poly(z, 2, raw = T)", "y ~ z + I(z**2)"),
        ("y ~ (x + !sick) * z", "y ~ (x + I(sick == 0)) * z"),
        ("(z > 50) ~ x", "I(z > 50) ~ x"),
        ("g == '~' | g == 'a' ~ x", "I(g == 'a') ~ x"),
        ("y - z ~ x", "I(y - z) ~ x"),
        ("y^2 ~ x", "I(y**2) ~ x"),
        ("health - 1 ~ x", "I(health - 1) ~ x"),
    ],
)
def test_formulas_in_rs_spelling(theirs, ours):
    assert_same(sf.glm(design(), theirs), sf.glm(design(), ours))


def test_labels_of_factors():
    fit = sf.glm(design(), "y ~ factor(health) + C((x > 0) & (z < 50))")
    assert column(fit, "term")[[1, 4]].tolist() == ["health[2]", "(x > 0) & (z < 50)[True]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + z > 50", r"inside I\("),
        ("y ~ I(health == 1 | 2)", "must be a condition"),
        ("y ~ I(x * health %in% 1:2)", "brackets around the test"),
        ("y ~ health %in% c(1, 2)", r"I\(k %in%"),
        ("y ~ scale(x)", "your own centre"),
        ("Surv(z, sick) ~ x", "time= and event="),
        ("cbind(sick, visits) ~ x", "their share"),
        ("y ~ cut(z, 3)", "comparisons"),
        ("y ~ factor(g, levels=c('b', 'a'))", "use an Enum"),
        ("y ~ x + (1 | g)", "mixed"),
        ("y ~ log(data$z)", "column alone"),
    ],
)
def test_the_message_gives_our_spelling(formula, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.glm(design(), formula)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        *((side, r"I\(x\*\*2\)") for side in ["x + x^2", "x**3", "x * x", "x:x", "g * x * x"]),
        ("z - x", r"I\(... - x\)"),
        ("x - 1e3", r"I\(... - 1e3\)"),
    ],
)
def test_arithmetic_that_does_nothing_warns(side, message):
    for _ in range(2):
        with pytest.warns(sf.SurveyWarning, match=message):
            sf.glm(design(), f"y ~ {side}")


@pytest.mark.parametrize(
    ("side", "count"),
    [("(x + z)^2 - x:z", 3), ("0 + x - 1", 1), ("x - 1", 1), ("-1 + x", 1), (". - w - y - z", 2)],
)
def test_sound_algebra_does_not_warn(side, count):
    declared = sf.Design(sample().select("y", "x", "z", "w"), weights="w")
    assert len(sf.glm(declared, f"y ~ {side}").coef) == count


def test_an_offset_in_the_formula():
    given = sf.glm(design(), "visits ~ g", family="poisson", offset="log_exposure")
    written = sf.glm(design(), "visits ~ offset(log(exposure)) + g", family="poisson")
    half = pl.col("log_exposure") / 2
    both = sf.glm(design(), "visits ~ g + offset(log_exposure / 2)", family="poisson", offset=half)
    for fit in (written, both):
        assert_same(fit, given)
        assert_same(fit.predict(sample().head(3)), given.predict(sample().head(3)))
    for call in (sf.ordinal, sf.case_control, lambda d, f: sf.mixed(d, f, group="psu")):
        with pytest.raises(sf.SurveyError, match="takes no offset"):
            call(design(), "sick ~ x + offset(z)")


def narrow(*names, **declared):
    data = sample().select("x", *CLUSTERED.values(), *names)
    return sf.Design(data, **CLUSTERED | declared)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: sf.glm(narrow("y", "z", weights=pl.col("w") * z), "y ~ ."),
        lambda: sf.glm(narrow("y", strata=pl.col("stratum") + 1), "y ~ ."),
        lambda: sf.glm(narrow("y", "z"), "y ~ .", offset=z.log()),
        lambda: sf.glm(narrow("y", "z"), "y ~ . + offset(log(z))"),
        lambda: sf.glm(narrow("y", "sex"), "y ~ .", by="sex"),
        lambda: sf.multinomial(narrow("g", "sex"), "g ~ .", by="sex"),
        lambda: sf.cox(narrow("z", "sick", "sex"), ".", time=z / 2, event="sick", strata="sex"),
        lambda: sf.survival_regression(narrow("z", "sick"), ".", time="z", event="sick"),
        lambda: sf.glm(sf.TwoPhaseDesign(narrow("y", "sick"), selected="sick"), "y ~ ."),
    ],
)
def test_a_dot_leaves_out_what_the_analysis_uses_otherwise(fit):
    assert set(column(fit(), "term")) - {"Intercept", "log_scale"} == {"x"}


def test_a_dot_leaves_out_a_presets_weights():
    data = sf.datasets.nhanes().select("HI_CHOL", "RIAGENDR", "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    declared = sf.presets.nhanes(data.with_columns(WTINT2YR=1.0, SDDSRVYR=6), weight="exam")
    assert column(sf.glm(declared, "HI_CHOL ~ ."), "term").tolist() == ["Intercept", "RIAGENDR"]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (pl.Date, pl.Datetime("us")),
        (pl.Datetime("ns"), pl.Date),
        (pl.Datetime("ms"), pl.Datetime("ns")),
        (pl.Date, pl.Date),
    ],
)
def test_unlike_units_are_counted_in_days(start, end):
    first = pl.date(2020, 1, 1) + pl.duration(days="psu")
    last = first + pl.duration(days="health")
    declared = design().with_columns(start=first.cast(start), end=last.cast(end))
    fit = sf.glm(declared, "y ~ I(end - start)")
    assert_allclose(fit.coef, sf.glm(declared, "y ~ health").coef, rtol=1e-9)
    new = pl.DataFrame({"start": [dt.datetime(2021, 1, 1)], "end": [dt.datetime(2021, 1, 3)]})
    assert_allclose(column(fit.predict(new)), np.dot(fit.coef, [1, 2]), rtol=1e-9)


def test_a_misspelt_term_suggests_the_term():
    fit = sf.glm(design(), "y ~ x + C(health)")
    with pytest.raises(sf.SurveyError, match="Did you mean 'health'"):
        fit.test("Health")
    with pytest.raises(sf.SurveyError, match=r"Did you mean 'health\[2\]'"):
        fit.test("Health[2]")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("x + z - 18 - 1", "x + I(z - 18) - 1"),
        ("sex * (log(z) - 4)", "sex * I(log(z) - 4)"),
        ("sex * (health - 1)", "sex * I(health - 1)"),
        ("x * z - 18", "x * z"),
    ],
)
def test_a_subtracted_number_never_vanishes_silently(written, meant):
    with pytest.warns(sf.SurveyWarning, match=r"I\("):
        fit = sf.glm(design(), f"y ~ {written}")
    assert fit.table().equals(sf.glm(design(), f"y ~ {meant}").table())
