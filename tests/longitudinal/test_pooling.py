import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from support import column, design, errors, sample


def imputations():
    noise = np.random.default_rng(1).normal(0, 2, (5, sample().height))
    return [design().with_columns(y=pl.col("y") + each) for each in noise]


def test_rubins_rules():
    fits = [sf.glm(each, "y ~ x + g") for each in imputations()]
    pooled, df = sf.pool(fits), design().degrees_of_freedom
    within = np.mean([f.vcov for f in fits], axis=0)
    between = 1.2 * np.cov([f.coef for f in fits], rowvar=False)
    assert_allclose(column(pooled), np.mean([f.coef for f in fits], axis=0))
    assert_allclose(pooled.vcov, within + between)
    rise = np.diag(between) / np.diag(within)
    old, observed = 4 * (1 + 1 / rise) ** 2, (df + 1) / (df + 3) * df / (1 + rise)
    pooled_df = old * observed / (old + observed)
    assert_allclose(column(pooled, "df"), pooled_df)
    assert_allclose(column(pooled, "fmi"), (rise + 2 / (pooled_df + 3)) / (rise + 1))
    contrast = np.array([0, 0, 1, -1])
    assert_allclose(errors(pooled.contrast(contrast)) ** 2, contrast @ pooled.vcov @ contrast)


def test_identical_results_keep_their_errors():
    mean = sf.mean(design(), "y", by="g")
    assert_allclose(errors(sf.pool([mean, mean])), errors(mean))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: sf.total(design(), "y", by="g"), "Result 2 is 'Total'"),
        (lambda: sf.mean(design(), "y", by="sex"), "first one's rows"),
        (lambda: sf.crosstab(design(), "g", "sex").test(), "results with estimates"),
    ],
)
def test_unlike_results_are_refused(other, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.pool([sf.mean(design(), "y", by="g"), other()])


@pytest.mark.parametrize(
    ("estimator", "coefficients", "message"),
    [(sf.total, [1, -1], "'Contrast from Total'"), (sf.mean, [-1, 1], "not the same contrast")],
)
def test_unlike_contrasts_are_refused(estimator, coefficients, message):
    first = sf.mean(design(), "y", by="sex").contrast([1, -1])
    assert_allclose(column(sf.pool([first, first])), column(first))
    with pytest.raises(sf.SurveyError, match=message):
        sf.pool([first, estimator(design(), "y", by="sex").contrast(coefficients)])


@pytest.mark.parametrize(
    "options",
    [{"weighting": "none"}, {"df_method": "residual"}, {"offset": "x"}],
    ids=lambda options: next(iter(options)),
)
def test_unlike_fits_warn_and_so_does_what_comes_of_them(options):
    fits = [sf.glm(design(), "y ~ g"), sf.glm(design(), "y ~ g", **options)]
    for results in (fits, [fit.margins("g") for fit in fits]):
        with pytest.warns(sf.SurveyWarning, match="Result 2 and the first differ in"):
            sf.pool(results)


def test_unlike_designs_warn():
    with pytest.warns(sf.SurveyWarning, match="differ in design"):
        sf.pool([sf.mean(design(name), "y") for name in ("clustered", "rows")])


def test_the_names_of_variables_decide_nothing():
    named = design().with_columns(**{"pay: from of": pl.col("y")})
    assert sf.pool([sf.mean(named, name) for name in ("y", "pay: from of")])._heading.notes == ()


@pytest.mark.parametrize("estimator", [sf.proportion, sf.mean])
def test_pooled_shares_have_logit_intervals(estimator):
    rows = [sf.Design(pl.DataFrame({"top": np.arange(400) < k})) for k in (1, 2, 3)]
    pooled = sf.pool([estimator(each, "top") for each in rows])
    p, error, df, low = pooled.table()["estimate", "std_error", "df", "conf_low"].row(-1)
    assert low == pytest.approx(expit(logit(p) - stats.t.ppf(0.975, df) * error / (p * (1 - p))))


@pytest.mark.usefixtures("headless")
@pytest.mark.parametrize(
    "estimate",
    [
        lambda d: sf.glm(d, "y ~ x + g"),
        lambda d: sf.smooth(d, "y ~ x", bandwidth=1, at=[-1, 0, 1], by="sex"),
        lambda d: sf.kaplan_meier(d, time="z", event="sick", at=[40, 60]),
    ],
)
def test_pooled_results_are_drawn_as_their_parts_are(estimate):
    results = [estimate(each) for each in imputations()]
    one, pooled = results[0].plot(), sf.pool(results).plot()
    assert (pooled.get_xlabel(), pooled.get_ylabel()) == (one.get_xlabel(), one.get_ylabel())
    assert [len(line.get_xdata()) for line in pooled.lines] == [
        len(line.get_xdata()) for line in one.lines
    ]


@pytest.mark.usefixtures("headless")
def test_pooled_ratios_are_drawn_on_a_log_scale():
    pooled = sf.pool([sf.glm(each, "sick ~ y", family="binomial") for each in imputations()])
    assert pooled.plot(exponentiate=True).get_xscale() == "log"
