import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
import unbinned
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    CLUSTERED,
    assert_same,
    column,
    covariance_of_totals,
    design,
    design_covariance,
    errors,
    frame,
    jackknife_errors,
    sample,
)

AT = [50.0, 20.0, 33.3, 79.0]
# Interpolating the kernel across a bin errs by about (1/32)²/8 of it.
BINNING = 5e-4
Z, Y, W = sample()["z", "y", "w"].to_numpy().T


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize(("kernel", "bandwidth"), [("gaussian", 4), ("epanechnikov", 11)])
def test_against_unbinned_least_squares(kernel, bandwidth, degree):
    result = sf.smooth(design(), "y ~ z", bandwidth=bandwidth, degree=degree, kernel=kernel, at=AT)
    values, influence = zip(
        *(unbinned.local_fit(Z, Y, W, p, bandwidth, degree, kernel) for p in AT), strict=True
    )
    expected = design_covariance(np.column_stack(influence), sample())
    assert column(result, "z").tolist() == AT
    assert_allclose(column(result), values, rtol=1e-5)
    assert_allclose(result.vcov, expected, atol=BINNING * expected.max())
    assert_allclose(errors(result), np.sqrt(np.diag(expected)), rtol=BINNING)


def test_replicates_refit_the_curve():
    result = sf.smooth(design().to_replicates("jackknife"), "y ~ z", bandwidth=4, at=AT)
    expected = jackknife_errors(lambda w: unbinned.curve(Z, Y, w, AT, 4), sample())
    assert_allclose(errors(result), expected, rtol=BINNING)


@pytest.mark.parametrize("name", ["two_stage", "raking", "raking_jackknife", "linear_rows"])
def test_a_local_mean_is_a_ratio_and_a_wide_fit_is_a_regression(name):
    kernel = (-(((pl.col("z") - 40) / 5) ** 2) / 2).exp()
    local = sf.smooth(design(name), "y ~ z", bandwidth=5, degree=0, at=[40])
    assert_same(local, sf.ratio(design(name), kernel * pl.col("y"), kernel), rtol=BINNING)
    wide = sf.smooth(design(name), "y ~ x", bandwidth=1e7, degree=2, at=[-1])
    assert_same(wide, sf.glm(design(name), "y ~ x + I(x**2)").contrast([1, -1, 1]), rtol=1e-6)


@pytest.mark.parametrize("calibrated", [False, True])
def test_many_units_take_the_banded_route(calibrated, monkeypatch):
    data = sf.datasets.simulate(70_000, strata=30, replicates=0).with_row_index()
    declared = sf.Design(data, weights="weight", strata="stratum")
    declared = sf.calibrate(declared, ["sex", "age"]) if calibrated else declared
    at = np.linspace(20, 35, 40)
    tables = []
    for threads in "13":
        monkeypatch.setenv("SURVEYFIT_THREADS", threads)
        many = sf.smooth(declared, "score ~ bmi", bandwidth=1, at=at)
        tables.append(many.table())
    assert tables[0].equals(tables[1])
    few = sf.smooth(declared, "score ~ bmi", bandwidth=1, at=at[:3])
    assert_allclose(errors(many)[:3], errors(few), rtol=1e-6)
    assert_allclose(many.vcov[:3, :3], few.vcov, rtol=1e-6)
    if not calibrated:
        influence = unbinned.local_fit(*data["bmi", "score", "weight"].to_numpy().T, at[20], 1)[1]
        expected = covariance_of_totals(influence, *data["stratum", "index"].to_numpy().T)
        assert many.vcov[20, 20] == pytest.approx(expected.item(), rel=BINNING)


def test_polynomials_are_reproduced_exactly():
    cubic = design().with_columns(y=pl.col("z") ** 3 - pl.col("z"))
    result = sf.smooth(cubic, "y ~ z", bandwidth=3, degree=3, at=AT)
    assert_allclose(column(result), np.array(AT) ** 3 - AT, rtol=1e-10)


@pytest.mark.parametrize("outlier", [9_999_999, -1e300])
def test_a_far_outlier_changes_nothing(outlier):
    extra = sample().head(1).with_columns(z=pl.lit(float(outlier)))
    spoiled = sf.Design(pl.concat([sample(), extra]), **CLUSTERED)
    for options in ({"bandwidth": 3, "at": AT}, {}):
        clean, dirty = (sf.smooth(each, "y ~ z", **options) for each in (design(), spoiled))
        assert_same(dirty, clean, rtol=1e-9)


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_the_curve_is_null_without_data(name, kernel):
    gapped = design(name).filter((pl.col("z") - 50).abs() > 15)
    with pytest.warns(sf.SurveyWarning, match=r"near \(z=-1000000\), \(z=50\), \(z=200\)"):
        table = sf.smooth(
            gapped, "y ~ z", bandwidth=3, kernel=kernel, at=[-1e6, 30, 50, 200]
        ).table()
    assert (
        table["estimate"].is_null().to_list()
        == table["std_error"].is_null().to_list()
        == [True, False, True, True]
    )


def test_one_distinct_value_cannot_fit_a_line():
    with pytest.warns(sf.SurveyWarning, match="too few distinct values"):
        result = sf.smooth(
            design(), "y ~ health", bandwidth=0.7, kernel="epanechnikov", at=[2.1, 2.5]
        )
    assert np.isnan(column(result)).tolist() == [True, False]


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_a_group_equals_its_filter(name):
    result = pickle.loads(pickle.dumps(sf.smooth(design(name), "y ~ z", by="sex")))
    assert_allclose(np.sqrt(np.diag(result.vcov)), errors(result))
    for (sex,), rows in result.table().partition_by("sex", as_dict=True).items():
        alone = sf.smooth(design(name).filter(pl.col("sex") == sex), "y ~ z")
        assert rows.drop("sex").equals(alone.table())
        assert result.bandwidth[sex] == alone.bandwidth


def test_the_plug_in_bandwidth_is_near_the_ideal_and_widens_for_unequal_weights():
    random = np.random.default_rng(4)
    x = random.uniform(0, 2 * np.pi, 40_000)
    data = frame(x=x, y=np.sin(x) + random.normal(0, 0.5, len(x)), w=random.lognormal(0, 1, len(x)))
    ideal = (0.25 * 2 * np.pi / (2 * np.sqrt(np.pi) * 0.5 * len(x))) ** 0.2
    assert sf.smooth(sf.Design(data), "y ~ x", at=[3]).bandwidth == pytest.approx(ideal, rel=0.06)
    # Kish's effect of these weights is e.
    assert sf.smooth(sf.Design(data, weights="w"), "y ~ x", at=[3]).bandwidth == pytest.approx(
        ideal * np.e**0.2, rel=0.06
    )


def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni():
    result = sf.smooth(design(), "y ~ z", bandwidth=2, at=AT, band="simultaneous")
    multipliers = (column(result, "conf_high") - column(result)) / errors(result)
    df = column(result, "df")
    assert np.ptp(stats.t.sf(multipliers, df)) < 1e-9
    assert df.max() == 20
    assert 2.5 < multipliers.min() < stats.t.ppf(1 - 0.025 / 4, 20) + 0.03
    single = sf.smooth(design(), "y ~ z", bandwidth=2, at=[50], band="simultaneous").table()
    assert (single["conf_high"] - single["estimate"])[0] / single["std_error"][0] == pytest.approx(
        2.086, abs=0.05
    )


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_twicing(degree):
    ones = np.ones(len(Z))
    residuals = Y - unbinned.curve(Z, Y, ones, Z, 6, degree)
    expected = unbinned.curve(Z, Y, ones, AT, 6, degree) + unbinned.curve(
        Z, residuals, W, AT, 6, degree
    )
    assert_allclose(
        column(sf.smooth(design(), "y ~ z", bandwidth=6, degree=degree, at=AT, twiced=True)),
        expected,
        rtol=2e-5,
    )


def test_twicing_repeats_both_stages_in_each_replicate():
    z, nodes = Z.round(-1), np.arange(20, 81, 10)

    def twiced(w):
        first = unbinned.curve(z, Y, w / W, nodes, 12)
        return first[3] + unbinned.curve(z, Y - np.interp(z, nodes, first), w, [50], 12)

    result = sf.smooth(
        design().with_columns(z=pl.Series(z)), "y ~ z", bandwidth=12, at=[50], twiced=True
    )
    assert_allclose(errors(result), jackknife_errors(twiced, sample()), rtol=BINNING)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("census", [False, True])
def test_plug_in_smoothers(stratified, census):
    population = sample().sample(300, seed=1).select("visits", "sex")
    strata = sample()["sex"].to_numpy() if stratified else np.zeros(len(Z))
    units = population.with_columns(w=1.0) if census else sample()
    nodes = (
        units.group_by("visits", pl.col("sex") if stratified else pl.lit(0))
        .agg(pl.col("w").sum())
        .rows()
    )
    result = sf.plug_in_smooth(
        design(),
        "y ~ z",
        covariate="visits",
        strata="sex" if stratified else None,
        population=population if census else None,
        bandwidth=8,
        covariate_bandwidth=3,
        at=AT,
    )
    expected = [
        unbinned.plug_in(Z, Y, sample()["visits"].to_numpy(), strata, nodes, p, 8, 3) for p in AT
    ]
    assert_allclose(column(result), expected, rtol=2e-5)
    assert np.isfinite(errors(result)).all()


def test_the_plug_in_smoother_uses_inclusion_probabilities_by_default():
    result = sf.plug_in_smooth(design(), "y ~ z", bandwidth=8, covariate_bandwidth=0.03, at=[50])
    nodes = zip(1 / W, 0 * W, W, strict=True)
    assert column(result)[0] == pytest.approx(
        unbinned.plug_in(Z, Y, 1 / W, 0 * W, nodes, 50, 8, 0.03), rel=5e-4
    )


def test_the_correlation_test():
    result = sf.test_smooth_weights(design("rows"), "y ~ z", bandwidth=6)
    residuals = Y - unbinned.curve(Z, Y, np.ones(len(Z)), Z, 6)
    expected = [
        stats.pearsonr(*pair)
        for pair in [(W, residuals), (W * residuals, Z), (W * residuals, Z**2)]
    ]
    assert_allclose(
        result.correlations()["correlation", "p_value"].to_numpy(),
        [tuple(e) for e in expected],
        atol=2e-4,
    )
    assert result.table()["needs_weights"][0] == (result.table()["statistic"][0] > 2)
    with pytest.warns(sf.SurveyWarning, match="ignores clustering"):
        sf.test_smooth_weights(design(), "y ~ z")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z", {}, "one numeric predictor"),
        ("y ~ g", {}, "'g'.*numeric"),
        ("y ~ z", {"bandwidth": 0}, "bandwidth=0"),
        ("y ~ z", {"bandwidth": 1e-300}, "lost in the rounding"),
        ("y ~ z", {"degree": 4}, "degree=4"),
        ("y ~ z", {"kernel": "box"}, "'box' is not known"),
        ("y ~ z", {"at": [1, np.nan]}, "at=nan"),
        ("y ~ I(0 * z)", {}, "is 0 in every row"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.smooth(design(), formula, **options)
