"""Levels and domains in few PSUs, and variables without events."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from support import assert_same, column, errors

STRATA = 30
KINDS = ["linearised", "jackknife", "supplied"]
NULL, FEW = "too few rows or PSUs|lies in one PSU|One PSU alone", "A few PSUs"


def clustered(size=25):
    random = np.random.default_rng(0)
    psu = np.repeat(np.arange(2 * STRATA), size)
    x, y, u = random.normal(size=(3, len(psu)))
    return pl.DataFrame(
        {
            "h": psu // 2,
            "psu": psu,
            "w": random.uniform(50, 150, len(psu)),
            "x": x,
            "y": y,
            "t": np.exp(y),
            "b": u > 0,
            "c": np.digitize(u, [-0.5, 0.5]),
            "one": psu == 3,
            "three": np.isin(psu, [0, 2, 4]),
        }
    )


def declare(kind="linearised", data=None):
    data = clustered() if data is None else data
    if kind != "supplied":
        design = sf.Design(data, weights="w", strata="h", psu="psu")
        return design if kind == "linearised" else design.to_replicates(kind)
    psu, signs = data["psu"].to_numpy(), np.random.default_rng(1).choice([-1, 1], (32, STRATA))
    factors = 1 + signs[:, psu // 2] * (psu % 2 - 0.5)
    columns = {f"r{k + 1}": data["w"] * each for k, each in enumerate(factors)}
    options = {"weights": "w", "replicates": "r", "method": "brr", "fay": 0.5}
    return sf.ReplicateDesign(data.with_columns(**columns), **options)


MODELS = {
    "linear": lambda d, terms: sf.glm(d, f"y ~ {terms}"),
    "logit": lambda d, terms: sf.glm(d, f"b ~ {terms}", family="binomial"),
    "ordinal": lambda d, terms: sf.ordinal(d, f"c ~ {terms}"),
    "multinomial": lambda d, terms: sf.multinomial(d, f"c ~ {terms}"),
    "cox": lambda d, terms: sf.cox(d, terms, time="t", event="b"),
    "weibull": lambda d, terms: sf.survival_regression(d, terms, time="t", event="b"),
}


@pytest.mark.filterwarnings("ignore:Estimates are undefined")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_a_level_in_one_psu_has_no_error(kind, model):
    with pytest.warns(sf.SurveyWarning, match=NULL):
        fit = MODELS[model](declare(kind), "x + one")
    table = fit.table()
    assert table["std_error"].is_null().to_list() == (table["term"] == "one[True]").to_list()
    with pytest.warns(sf.SurveyWarning, match=NULL):
        assert np.isnan(column(fit.test("one"), "p_value"))
    assert column(fit.test("x"), "p_value") > 0


@pytest.mark.filterwarnings("ignore:Estimates are undefined")
@pytest.mark.parametrize("kind", KINDS)
def test_nor_have_its_margin_and_prediction(kind):
    with pytest.warns(sf.SurveyWarning, match=NULL):
        fit = sf.glm(declare(kind), "y ~ x + one")
    new = pl.DataFrame({"x": 0.0, "one": [False, True]})
    for derive in (lambda: fit.margins("one"), lambda: fit.predict(new)):
        with pytest.warns(sf.SurveyWarning, match=NULL):
            assert np.isnan(errors(derive())).tolist() == [False, True]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("term", ["three", "I(2.5 * three)"])
def test_a_level_in_three_psus_warns(kind, term):
    with pytest.warns(sf.SurveyWarning, match=rf"{FEW}.* on \(term=[^,]*three[^,]*, so"):
        fit = sf.glm(declare(kind), f"y ~ x + {term}")
    for derive in (lambda: fit.test(term), lambda: fit.contrast([0, 0, 2])):
        with pytest.warns(sf.SurveyWarning, match=FEW):
            derive()
    assert errors(fit.contrast([0, 1, 0])) == pytest.approx(errors(fit)[1])


def test_effective_psus_are_kishs_number_of_their_shares_of_the_information():
    data = clustered()
    with pytest.warns(sf.SurveyWarning, match=FEW):
        fit = sf.glm(declare(), "y ~ x + three")
    x, w = np.column_stack([np.ones(data.height), data["x"], data["three"]]), data["w"].to_numpy()
    parts = np.bincount(data["psu"], w * (x @ np.linalg.inv(x.T @ (x * w[:, None]))[2]) ** 2)
    # The many PSUs with negligible shares are left out.
    assert fit._psus[2] == pytest.approx(parts.sum() ** 2 / (parts**2).sum(), rel=0.01)


@pytest.mark.parametrize("scanned", [False, True])
def test_a_few_rows_among_many_are_found(tmp_path, scanned):
    data = clustered(1_000).with_columns(one=pl.int_range(pl.len()).is_in([45_001, 45_002]))
    data.write_parquet(tmp_path / "t.parquet")
    source = sf.scan(tmp_path / "t.parquet", batch_rows=20_000) if scanned else data
    with pytest.warns(sf.SurveyWarning, match=NULL):
        fit = sf.glm(declare(data=source), "y ~ x + one")
    assert np.isnan(errors(fit)).tolist() == [False, False, True]


ESTIMATES = {
    "mean": lambda d: sf.mean(d, "y"),
    "ratio": lambda d: sf.ratio(d, "y", "t"),
    "variance": lambda d: sf.variance(d, "y"),
    "proportion": lambda d: sf.proportion(d, "b"),
    "quantile": lambda d: sf.quantile(d, "y", 0.5),
    "glm": lambda d: sf.glm(d, "y ~ x"),
    "crosstab": lambda d: sf.crosstab(d, "b", pl.col("x") > 0),
    "smooth": lambda d: sf.smooth(d, "y ~ x", bandwidth=1, at=[0]),
    "density": lambda d: sf.density(d, "x", at=[0]),
    "kaplan_meier": lambda d: sf.kaplan_meier(d, time="t", event="b", at=[1]),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_what_no_supplied_replicate_moves_has_no_error(name):
    with pytest.warns(sf.SurveyWarning, match=NULL):
        assert np.isnan(errors(ESTIMATES[name](declare("supplied").filter("one")))).all()


@pytest.mark.parametrize("name", ["glm", "crosstab"])
def test_nor_has_it_a_test(name):
    with pytest.warns(sf.SurveyWarning, match=NULL):
        result = ESTIMATES[name](declare("supplied").filter("one"))
    with pytest.warns(sf.SurveyWarning, match=NULL):
        test = result.test("x") if name == "glm" else result.test()
    assert np.isnan(column(test, "p_value"))


def test_controls_keep_their_zero():
    calibrated = sf.calibrate(declare("supplied"), {"b": {False: 7e4, True: 8e4}})
    assert errors(sf.total(calibrated, "b")) == errors(sf.mean(calibrated, "b")) == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ESTIMATES)
def test_a_domain_with_most_of_its_weight_in_one_psu_warns(kind, name):
    few_others = pl.int_range(pl.len()) % 25 == 0
    data = clustered().with_columns(w=pl.col("w") * (1 + 9 * pl.col("one")))
    with pytest.warns(sf.SurveyWarning, match=FEW):
        ESTIMATES[name](declare(kind, data).filter(pl.col("one") | few_others))


def test_ordinary_analyses_of_nhanes_do_not_warn():
    design = sf.Design(sf.datasets.nhanes(), weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    fit = sf.glm(design, "HI_CHOL ~ agecat * C(race) + C(RIAGENDR)", family="binomial")
    means = sf.mean(design, "HI_CHOL", by=["race", "agecat"])
    for result in (
        fit,
        fit.anova(),
        fit.margins("race"),
        means,
        means.contrast(lambda b: b - b[0]),
    ):
        assert "Note:" not in repr(result)


def without_events(kind):
    small = pl.int_range(pl.len()) % 20 == 0
    event = pl.col("b") & ~small
    return declare(kind).with_columns(small=small, event=event, count=3 * event)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [pl.Boolean, pl.Int8, pl.Float64])
@pytest.mark.parametrize("event", [pl.col("event"), ~pl.col("event")])
def test_a_mean_without_events_has_the_interval_of_the_proportion(kind, dtype, event):
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        mean = sf.mean(without_events(kind), event.cast(dtype), by="small")
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        share = sf.proportion(without_events(kind), event, by="small")
    assert_allclose(*(r.table()["conf_low", "conf_high"].row(-1) for r in (mean, share)))


@pytest.mark.parametrize("estimator", [sf.mean, sf.total])
def test_a_count_without_events_has_no_interval(estimator):
    with pytest.warns(sf.SurveyWarning, match=r"zero in every row of \(small=True\)"):
        result = estimator(without_events("linearised"), "count", by="small")
    assert np.isnan(column(result, "conf_high")).tolist() == [False, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_curve_without_events_is_bounded_by_the_rows_at_risk(kind):
    domain = without_events(kind)
    with pytest.warns(sf.SurveyWarning, match=r"no event up to \(small=True, time=1\),"):
        curves = sf.kaplan_meier(domain, time="t", event="event", at=[0, 1], by="small")
    at_risk = (clustered()["t"][::20] >= 1).sum()
    assert_allclose(column(curves, "conf_low")[2:], [1, stats.beta.ppf(0.025, at_risk, 1)])


def test_probabilities_near_zero_have_logit_intervals():
    design = declare().with_columns(rare=pl.col("y") > 2.5)
    fit = sf.glm(design, "rare ~ b", family="binomial")
    mean, margins = sf.mean(design, "rare", by="b"), fit.margins("b")
    predicted = fit.predict(pl.DataFrame({"b": [False, True]}))
    linear = fit.predict(pl.DataFrame({"b": [False, True]}), which="linear")
    for result in (mean, margins, predicted):
        assert_same(result, predicted, 1e-6)
        for limit in ("conf_low", "conf_high"):
            assert_allclose(column(result, limit), expit(column(linear, limit)), rtol=1e-6)


def test_a_common_events_mean_keeps_its_symmetric_interval():
    mean = sf.mean(declare(), "b")
    assert column(mean, "conf_high") - column(mean) == pytest.approx(
        stats.t.ppf(0.975, STRATA) * errors(mean)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The values are so heaped")
def test_contrasts_of_heaped_quantiles_warn(kind):
    design = declare(kind).with_columns(heaped=(2 * pl.col("y") + 0.48).round())
    medians = sf.quantile(design, "heaped", 0.5, by="b")
    with pytest.warns(sf.SurveyWarning, match="heaped.*Compare the shares"):
        medians.contrast([1, -1])
    assert errors(sf.quantile(design, "y", 0.5, by="b").contrast([1, -1])) > 0


def test_an_interval_of_one_heaped_value_warns():
    with pytest.warns(sf.SurveyWarning, match="single value"):
        assert errors(sf.quantile(declare(), "c", 0.5)) == 0


@pytest.mark.filterwarnings("ignore:There are too few")
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"kernel": "epanechnikov"}])
def test_a_default_smooth_stays_near_the_data_across_a_gap(seed, options):
    random = np.random.default_rng(seed)
    x = np.concatenate([random.uniform(0, 10, 3_000), [14, 14.01], random.uniform(18, 20, 30)])
    y = np.sin(2 * x) + random.normal(size=len(x))
    y[3_000:3_002] = 2, -2
    curve = column(sf.smooth(sf.Design(pl.DataFrame({"x": x, "y": y})), "y ~ x", **options))
    assert y.min() <= np.nanmin(curve) < np.nanmax(curve) <= y.max()
    assert not np.isnan(curve[:190]).any()


def test_a_sparse_end_of_a_smooth_has_fewer_degrees_of_freedom():
    x = np.concatenate([np.linspace(0, 1, 500), np.full(6, 5.0)])
    design = sf.Design(pl.DataFrame({"x": x, "y": np.sin(np.arange(506))}))
    curve = sf.smooth(design, "y ~ x", bandwidth=0.2, degree=0, at=[0.5, 5])
    assert column(curve, "df").tolist() == [505, 5]


def test_gls_on_few_degrees_of_freedom_warns_and_takes_the_adjusted_test():
    random = np.random.default_rng(2)
    waves = {f"p{k}": pl.col("y") + random.normal(size=1_500) for k in range(4)}
    with pytest.warns(sf.SurveyWarning, match="GLS weights 10 covariances"):
        fit = sf.panel_covariance(declare().with_columns(**waves), list(waves), method="gls")
    assert fit.test().table()["df", "denominator_df"].row(0) == (8, STRATA - 8 + 1)


def test_a_mixed_models_level_in_one_psu_has_no_error():
    data = clustered().with_columns(pl.col("y") + pl.col("psu").sin())
    with pytest.warns(sf.SurveyWarning, match=NULL):
        fit = sf.mixed(declare(data=data), "y ~ x + one", group="psu")
    assert np.isnan(errors(fit)).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("band", ["pointwise", "simultaneous"])
def test_a_smoothed_probability_has_limits_within_0_and_1(band):
    design = declare().with_columns(rare=pl.col("y") > 2.4)
    curve = sf.smooth(design, "rare ~ x", bandwidth=0.3, degree=0, at=[-1, 0, 1], band=band)
    assert (column(curve) < 3 * errors(curve)).any()
    assert (column(curve, "conf_low") > 0).all()


@pytest.mark.filterwarnings("ignore:The (mean|share) of|There is no event")
def test_a_contrast_with_a_group_without_events_warns():
    design = without_events("linearised")
    for result, coefficients in (
        (sf.mean(design, "event", by="small"), [1, -1]),
        (sf.proportion(design, "event", by="small"), [0, 1, 0, -1]),
        (sf.kaplan_meier(design, time="t", event="event", at=[1], by="small"), [1, -1]),
    ):
        with pytest.warns(sf.SurveyWarning, match="counts no error"):
            result.contrast(coefficients)
