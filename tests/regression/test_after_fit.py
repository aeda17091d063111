"""Margins at values and by group, curves, and summaries of a fit."""

import pickle
from datetime import date

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import (
    CLUSTERED,
    assert_matches,
    assert_same,
    column,
    design,
    design_covariance,
    errors,
    jackknife_errors,
    logit,
    sample,
    stored,
)

DATA = sample()
W, X, Z, SICK = (DATA[name].to_numpy() for name in ("w", "x", "z", "sick"))
MALE, G = (DATA["sex"] == "m").to_numpy(), DATA["g"].to_numpy()


def cases(kind):
    return [case for case in stored("after_fit") if case["kind"] == kind]


def binomial(formula, on=None, **options):
    return sf.glm(on or design(), formula, family="binomial", **options)


def linearised_errors(statistic):
    """From each PSU's influence, by central differences in its weights."""
    _, first, unit = np.unique(DATA["stratum", "psu"], True, True, axis=0)
    steps = (W * (unit.ravel() == k) * 1e-4 for k in range(len(first)))
    totals = np.array([(statistic(W + step) - statistic(W - step)) / 2e-4 for step in steps])
    return np.sqrt(np.diag(design_covariance(totals, DATA[first])))


def assert_is(estimate, statistic):
    """On both kinds of design. The differences keep about seven digits."""
    expected = {"estimate": statistic(W), "std_error": linearised_errors(statistic)}
    assert_matches(estimate(design()), expected, 1e-6)
    expected["std_error"] = jackknife_errors(statistic, DATA)
    assert_matches(estimate(design().to_replicates("jackknife")), expected, 1e-6)


def columns(x=X, male=MALE, z=Z):
    return np.column_stack(np.broadcast_arrays(1.0, x, male, z, x * x, x * male))


FORMULA = "sick ~ x * sex + z + I(x**2)"


def test_margins_at_values_within_groups_are_means_of_predictions():
    def statistic(w):
        beta = logit(columns(), SICK, w)[0]
        return np.array(
            [
                np.average(1 / (1 + np.exp(-columns(x, male) @ beta)), weights=w * (g == G))
                for g in "abc"
                for x in (1, -0.5)
                for male in (0, 1)
            ]
        )

    assert_is(lambda d: binomial(FORMULA, d).margins("sex", at={"x": [1, -0.5]}, by="g"), statistic)


def test_a_slope_at_values_of_its_own_variable():
    def statistic(w):
        beta = logit(columns(), SICK, w)[0]
        p = [1 / (1 + np.exp(-columns(x + 1e-20j) @ beta)) for x in (0, 1)]
        return np.average(np.imag(p), weights=w, axis=1) * 1e20

    assert_is(lambda d: binomial(FORMULA, d).margins("x", at={"x": [0, 1]}), statistic)


def test_a_canonical_models_mean_prediction_is_the_outcomes_mean():
    for each in (design(), design("raking"), design("jackknife")):
        assert_same(binomial("sick ~ x + g", each).margins(), sf.mean(each, "sick"), 1e-6)
    by_level = binomial("sick ~ x + g").margins(by="g")
    assert_same(by_level, sf.mean(design(), "sick", by="g"), 1e-6)


def test_setting_a_factor_gives_its_margins_for_every_outcome_and_group():
    fit = sf.ordinal(design(), "health ~ x * sex", by="g")
    assert_same(fit.margins(at={"sex": ["f", "m"]}), fit.margins("sex"))
    assert fit.margins("sex", by="sex").table().columns[:4] == ["g", "sex_by", "sex", "outcome"]


def test_at_reaches_offsets_dates_and_booleans():
    dated = design().with_columns(day=pl.col("z").cast(int).cast(pl.Date), old=pl.col("z") > 50)
    fit = sf.glm(dated, "visits ~ old + as.numeric(day) + offset(log(exposure))", family="poisson")
    at = {"exposure": 2, "old": True, "day": date(1970, 2, 1)}
    assert_same(fit.margins(at=at), fit.predict(pl.DataFrame(at)))


def test_margins_count_rows_without_a_group_and_compare_their_levels():
    fit = binomial("sick ~ x + sex")
    margins = fit.margins("sex", by=(pl.col("gappy") > 0).alias("high"))
    assert f"{DATA['gappy'].null_count():,} with missing" in repr(margins)
    assert margins.pairwise().table()["high", "first"].rows() == [(False, "f"), (True, "f")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"zz": 1}}, "Did you mean 'z'"),
        ({"at": [1]}, "must map columns"),
        ({"at": {"z": []}}, "0 values"),
        ({"at": {"z": [1, 1]}}, "twice"),
        ({"at": {"z": "old"}}, "finite number"),
        ({"at": {"z": 0}}, "undefined at z=0"),
        ({"at": {"sex": "M"}}, "no level 'M'"),
        ({"at": {"health": 2.5}}, "did not see"),
        ({"at": {"z": range(1, 999), "sex": ["f", "m"]}}, "1,996 combinations"),
        ({"variable": "sex", "at": {"sex": "m"}}, "cannot set it"),
    ],
)
def test_margins_refuse(options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.glm(design(), "y ~ log(z) + sex + C(health)").margins(**options)


@pytest.mark.parametrize("case", cases("curve"), ids=lambda case: case["design"])
def test_a_spline_curve_matches_r(case):
    fit = binomial("sick ~ ns(z, 3) + x", design(case["design"]))
    assert_matches(fit.curve("z", at=[25, 40, 75], reference=50), case, 1e-6)


def test_a_curve_averages_what_it_interacts_with():
    def statistic(w):
        beta = logit(columns(), SICK, w)[0]
        changes = [(columns(x) - columns(0.25)) @ beta for x in (-1, 2)]
        return np.average(changes, weights=w, axis=1)

    assert_is(lambda d: binomial(FORMULA, d).curve("x", at=[-1, 2], reference=0.25), statistic)


@pytest.mark.parametrize("name", ["raking", "jackknife"])
def test_a_curve_does_not_depend_on_how_an_interaction_is_written(name):
    split, whole = (
        sf.multinomial(design(name), f"health ~ g + I(x > 0) * g + {term}").curve("x", at=[-1, 1])
        for term in ("x + x:z", "x + I(x * z)")
    )
    assert_same(split, whole, 1e-6)
    assert_allclose(column(split.test(), "statistic"), column(whole.test(), "statistic"), 1e-6)


def test_a_straight_curve_is_the_coefficient_times_the_distance_from_the_median():
    median = column(sf.quantile(design(), "z", 0.5)).item()
    for fit in (
        sf.ordinal(design(), "health ~ z"),
        sf.cox(design(), "z", time="cost", event="sick"),
    ):
        curve = fit.curve("z")
        distances = column(curve, "z") - median
        assert_allclose(column(curve), fit.coef[0] * distances, atol=1e-12)
        assert_allclose(errors(curve), errors(fit)[0] * np.abs(distances), atol=1e-12)
    with pytest.warns(sf.SurveyWarning, match="makes the curve straight"):
        assert curve.test().table()["p_value"].item() is None


@pytest.mark.parametrize("term", ["poly(z, 3)", "bs(z, 3)"])
def test_straightness_is_the_test_of_the_higher_powers(term):
    powers = binomial("sick ~ z + I(z**2) + I(z**3) + x", by="sex").test(["I(z**2)", "I(z**3)"])
    curve = binomial(f"sick ~ {term} + x", by="sex").curve("z", at=[30])
    found = pickle.loads(pickle.dumps(curve)).test()
    assert_allclose(found.table().drop("sex"), powers.table().drop("sex"), 1e-6)


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("sex", {}, "needs a number"),
        ("y", {}, "No term uses"),
        ("z", {"reference": 0}, "undefined at z=0"),
        ("z", {"reference": "median"}, "finite number"),
    ],
)
def test_a_curve_refuses(variable, options, message):
    with pytest.raises(sf.SurveyError, match=message):
        binomial("sick ~ log(z) + sex").curve(variable, **options)


@pytest.mark.usefixtures("headless")
def test_a_curve_of_ratios_plots_on_a_log_axis():
    curve = binomial("sick ~ ns(z, 2)").curve("z", reference=50)
    ax = curve.plot(exponentiate=True)
    assert ax.get_yscale() == "log"
    assert "z=50" in ax.get_ylabel()
    assert_allclose(ax.lines[0].get_ydata(), np.exp(column(curve)))


@pytest.mark.parametrize("case", cases("r_squared"), ids=lambda case: case["family"])
def test_r_squared_and_the_deviance_match_r(case):
    fit = sf.glm(design(), case["formula"], family=case["family"])
    found = fit.r_squared().table().hstack(fit.glance().table())
    for name in ("r_squared", "cox_snell", "deviance"):
        assert_allclose(found[name], case[name], 1e-8)


def test_an_estimated_shape_is_held_fixed_in_the_deviance():
    estimated = sf.glm(design(), "visits ~ x", family="negative_binomial")
    theta = float(np.exp(estimated.coef[-1]))
    given = sf.glm(design(), "visits ~ x", family="negative_binomial", theta=theta)
    assert_allclose(estimated.r_squared().table(), given.r_squared().table(), 1e-7)


def test_a_constant_outcome_has_no_r_squared():
    with pytest.warns(sf.SurveyWarning):
        fit = sf.glm(design().with_columns(y=0.0), "y ~ x")
    with pytest.warns(sf.SurveyWarning, match="no variation"):
        assert fit.r_squared().table()["r_squared"].item() is None


def test_every_kind_of_fit_has_a_glance():
    house = pl.col("stratum") * 100 + pl.col("psu")
    for fit, rank, has_deviance in [
        (sf.multinomial(design(), "g ~ x"), 4, True),
        (sf.tobit(design(), "y ~ x", upper=12), 3, False),
        (sf.cox(design(), "x", time="cost", event="sick"), 1, False),
        (sf.mixed(design(), "y ~ x", group=house), 4, False),
        (sf.panel_covariance(design().with_columns(u=pl.col("y") + X), ["y", "u"]), 2, False),
    ]:
        row = fit.glance().table().row(0, named=True)
        assert (row["n"], row["rank"], "deviance" in row) == (DATA.height, rank, has_deviance)
        assert_allclose([row["population"], row["df"]], [W.sum(), design().degrees_of_freedom])
    by_sex = sf.glm(design(), "y ~ x", by="sex").glance().table()
    assert by_sex["sex", "n"].rows() == [("f", (~MALE).sum()), ("m", MALE.sum())]


@pytest.mark.parametrize("name", ["clustered", "raking", "jackknife", "domain"])
def test_goodness_of_fit_is_a_wald_form_of_mean_residuals(name):
    fit = binomial("sick ~ x + z", design(name))
    marked = design(name).with_columns(p=fit.fitted(), r=fit.residuals())
    cuts = column(sf.quantile(marked, "p", [0.25, 0.5, 0.75]))
    means = sf.mean(marked, "r", by=sum(pl.col("p") > cut for cut in cuts).alias("risk"))
    form, df = column(means) @ np.linalg.solve(means.vcov, column(means)), column(fit, "df")[0]
    found = fit.goodness_of_fit(groups=4).table().row(0)
    assert_allclose(found[:3], [form * (df - 2) / (4 * df), 3, df - 2])


def test_goodness_of_fit_says_when_it_cannot_test():
    for formula, groups, message in [
        ("sick ~ 1", 10, "only one group"),
        ("sick ~ g", 10, "by construction"),
        ("sick ~ x", 200, "lower groups"),
    ]:
        with pytest.warns(sf.SurveyWarning, match=message):
            assert binomial(formula).goodness_of_fit(groups=groups).table()["p_value"][0] is None
    with pytest.raises(sf.SurveyError, match="binomial model"):
        sf.glm(design(), "y ~ x").goodness_of_fit()


def test_a_scan_gives_the_same(tmp_path):
    DATA.write_parquet(tmp_path / "sample.parquet")
    scanned = sf.Design(sf.scan(tmp_path / "sample.parquet"), **CLUSTERED)
    for call in (
        lambda fit: fit.margins("x", at={"sex": "m"}, by=pl.col("health") > 2),
        lambda fit: fit.curve("x"),
        lambda fit: pickle.loads(pickle.dumps(fit.curve("x"))).test(),
        lambda fit: fit.r_squared(),
        lambda fit: fit.glance(),
        lambda fit: fit.goodness_of_fit(),
    ):
        found, expected = (
            call(binomial(FORMULA, each)).table().select(pl.col(pl.Float64))
            for each in (scanned, design())
        )
        assert_allclose(found, expected, 1e-7, 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_and_rescaled_weights_change_nothing(seed):
    data = DATA.sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("w") * 4**seed)
    ours, theirs = (binomial(FORMULA, each) for each in (design(), sf.Design(data, **CLUSTERED)))
    assert_same(ours.curve("x"), theirs.curve("x"))
    assert_same(ours.margins("x", by="g"), theirs.margins("x", by="g"))
    assert_allclose(ours.goodness_of_fit().table(), theirs.goodness_of_fit().table(), 1e-7)
    assert_allclose(ours.r_squared().table(), theirs.r_squared().table())
