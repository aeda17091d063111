"""Distribution functions, Lorenz curves, indices and poverty, against plain statements of them."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    CLUSTERED,
    assert_matches,
    assert_same,
    column,
    design,
    design_covariance,
    errors,
    jackknife_errors,
    sample,
)


def quantile(y, w, p):
    order = np.argsort(y)
    return y[order][np.argmax(np.cumsum(w[order]) >= p * w.sum())]


def lorenz(y, w, p):
    q = quantile(y, w, p)
    return (p * w.sum() * q - w @ np.maximum(q - y, 0)) / (w @ y)


def mean_power(y, w, power):
    return np.average((y / np.average(y, weights=w)) ** power, weights=w)


def gaps(y, line, alpha):
    return (y < line) * np.abs(1 - y / line) ** alpha


SHARES = [0.9, 0.1, 0.5]
STATISTICS = {
    "lorenz": (
        lambda d, **o: sf.lorenz(d, "income", SHARES, **o),
        lambda y, w: [lorenz(y, w, p) for p in SHARES],
    ),
    "share_ratio": (
        lambda d, **o: sf.share_ratio(d, "income", bottom=0.4, top=0.1, **o),
        lambda y, w: [(1 - lorenz(y, w, 0.9)) / lorenz(y, w, 0.4)],
    ),
    "gini": (
        lambda d, **o: sf.gini(d, "income", **o),
        lambda y, w: [
            w[w != 0] @ np.abs(y[w != 0, None] - y[w != 0]) @ w[w != 0] / (2 * w.sum() * (w @ y))
        ],
    ),
    "entropy": (
        lambda d, **o: sf.entropy(d, "income", alpha=-1, **o),
        lambda y, w: [(mean_power(y, w, -1) - 1) / 2],
    ),
    "atkinson": (
        lambda d, **o: sf.atkinson(d, "income", epsilon=0.5, **o),
        lambda y, w: [1 - mean_power(y, w, 0.5) ** 2],
    ),
    "poverty": (
        lambda d, **o: sf.poverty(d, "income", line=8, alpha=2, **o),
        lambda y, w: [np.average(gaps(y, 8, 2), weights=w)],
    ),
    "cdf": (
        lambda d, **o: sf.cdf(d, "income", at=[12, 8], **o),
        lambda y, w: [np.average(y <= at, weights=w) for at in (12, 8)],
    ),
}


def incomes():
    """With ties, and with some rows in no group."""
    group = pl.when(pl.col("visits") != 2).then("sex")
    return sample().head(300).with_columns(income=pl.col("cost").ceil(), group=group)


def in_groups(data):
    known = [(data["group"] == sex).fill_null(False).to_numpy() for sex in "fm"]
    return [*known, known[0] | known[1]]


@pytest.mark.parametrize("name", STATISTICS)
def test_errors_come_from_derivatives_by_the_weights_or_from_each_replicate(name):
    (analysis, plain), data = STATISTICS[name], incomes()
    y, w = data["income"].to_numpy(), data["w"].to_numpy()
    groups = in_groups(data)

    def statistic(w):
        return np.concatenate([plain(y, w * inside) for inside in groups])

    # Rows of one value and group have one derivative.
    _, first, kinds = np.unique(
        y + 1e3 * groups[0] + 1e4 * groups[1], return_index=True, return_inverse=True
    )
    nudges = 1e-2 * np.eye(len(y))[first]
    slopes = np.array([(statistic(w + h) - statistic(w - h)) / 2e-2 for h in nudges])[kinds]
    covariance = design_covariance(w[:, None] * slopes, data)
    clustered = sf.Design(data, **CLUSTERED)
    result = analysis(clustered, by="group", overall=True)
    assert_allclose(column(result), statistic(w), rtol=1e-10)
    assert_allclose(result.vcov, covariance, rtol=1e-6, atol=1e-7 * covariance.max())
    replicated = analysis(clustered.to_replicates("jackknife"), by="group", overall=True)
    assert_allclose(errors(replicated), jackknife_errors(statistic, data), rtol=1e-8)


@pytest.mark.parametrize("alpha", [0, 1, 2.5])
@pytest.mark.parametrize("is_jackknife", [False, True])
def test_a_relative_line_adds_the_influence_of_the_whole_domains_median(alpha, is_jackknife):
    data = incomes()
    y, w = data["income"].to_numpy(), data["w"].to_numpy()
    median, deviation = quantile(y, w, 0.5), np.sqrt(np.cov(y, aweights=w, ddof=0))
    spread = min(deviation, (quantile(y, w, 0.75) - quantile(y, w, 0.25)) / 1.34)
    density = stats.norm(scale=0.9 * spread * (w.sum() ** 2 / (w @ w)) ** -0.2).pdf
    line, of_median = 0.75 * median, (0.5 - (y <= median)) / (w @ density(y - median))
    slopes = (
        (gaps(y, line + 1e-6, alpha) - gaps(y, line - 1e-6, alpha)) / 2e-6
        if alpha
        else density(y - line)
    )
    estimates, influences = [], []
    for inside in in_groups(data):
        shares, own = w * inside / (w @ inside), gaps(y, line, alpha)
        estimates.append(shares @ own)
        influences.append(shares * (own - shares @ own) + w * 0.75 * (shares @ slopes) * of_median)
    clustered = sf.Design(data, **CLUSTERED)
    declared = clustered.to_replicates("jackknife") if is_jackknife else clustered
    result = sf.poverty(declared, "income", relative=0.75, alpha=alpha, by="group", overall=True)
    assert_allclose(column(result), estimates)
    assert_allclose(result.vcov, design_covariance(np.transpose(influences), data), rtol=1e-6)


@pytest.mark.parametrize("by", [None, "group"])
def test_other_replicates_move_a_relative_line(by):
    data = incomes().with_columns(income="cost")
    y, w = data["income"].to_numpy(), data["w"].to_numpy()
    # Some are negative, as the Census Bureau's are.
    weights = w * np.random.default_rng(0).uniform(-0.1, 2.1, (20, len(w)))
    data = data.with_columns(**{f"r{k}": each for k, each in enumerate(weights, 1)})
    supplied = sf.ReplicateDesign(data, weights="w", replicates="r", method="sdr")

    def statistic(w):
        own = gaps(y, 0.7 * quantile(y, w, 0.5), 1)
        return np.array([np.average(own, weights=w * g) for g in (in_groups(data) if by else [1])])

    spread = np.sqrt(4 / 20 * sum((statistic(each) - statistic(w)) ** 2 for each in weights))
    result = sf.poverty(supplied, "income", relative=0.7, alpha=1, by=by, overall=True)
    assert_matches(result, {"estimate": statistic(w), "std_error": spread})


@pytest.mark.parametrize("seed", range(4))
def test_order_and_units_change_nothing(seed):
    random = np.random.default_rng(seed)
    # Equal weights put quantiles exactly between rows, where rounding must not decide.
    data = pl.DataFrame({"y": random.integers(-3, 60, 200), "w": 1.0})
    scaled = data.sample(fraction=1, shuffle=True, seed=seed) * float(random.lognormal(0, 5))
    for analysis in (
        lambda d: sf.gini(d, "y"),
        lambda d: sf.lorenz(d, "y", [0.25, 0.5]),
        lambda d: sf.poverty(d, "y", relative=0.61),
        lambda d: sf.entropy(d, pl.col("y").abs() + pl.col("w"), alpha=10),
    ):
        assert_same(*(analysis(sf.Design(each, weights="w")) for each in (data, scaled)))


def test_the_rate_is_the_mean_of_being_strictly_below_the_line():
    rates = sf.poverty(design(), "visits", line=1, by="g").table()
    assert_allclose(
        rates.drop("g"), sf.mean(design(), pl.col("visits") < 1, by="g").table().drop("g")
    )
    with pytest.warns(sf.SurveyWarning, match="No row is poor"):
        [row] = sf.poverty(design(), "cost", line=1e-3).table().to_dicts()
    assert row["estimate"] == row["conf_low"] == 0 < row["conf_high"] < 0.01


def test_indices_are_continuous_at_their_limits_and_zero_under_equality():
    for limit in (0, 1):
        exact = sf.entropy(design(), "cost", alpha=limit)
        assert_same(sf.entropy(design(), "cost", alpha=limit + 1e-15), exact)
        assert_same(sf.entropy(design(), "cost", alpha=limit + 1e-5), exact, rtol=1e-4)
    assert_same(
        sf.atkinson(design(), "cost", epsilon=1 + 1e-5), sf.atkinson(design(), "cost"), 1e-4
    )
    for index in (sf.gini, sf.entropy, sf.atkinson):
        assert index(design(), pl.lit(0.3)).table()["estimate", "std_error"].row(0) == (0, 0)


def test_the_ends_of_a_lorenz_curve_are_exact():
    for name in ("clustered", "jackknife"):
        table = sf.lorenz(design(name), "cost", [0, 1]).table()
        assert table["estimate", "std_error"].rows() == [(0, 0), (1, 0)]


def test_a_share_ratio_needs_a_bottom_that_holds_something():
    with pytest.warns(sf.SurveyWarning, match="holds nothing"):
        assert np.isnan(column(sf.share_ratio(design(), "visits", bottom=0.01)))
    with pytest.warns(sf.SurveyWarning, match="negative"):
        assert column(sf.share_ratio(design(), pl.col("visits") - 1, bottom=0.01)) < 0
    with pytest.warns(sf.SurveyWarning, match="single value"):
        assert column(sf.share_ratio(design(), "health", bottom=0.1, top=0.1)) == pytest.approx(4)


def test_a_distribution_functions_default_points():
    few = sf.cdf(design(), "health")
    assert_allclose(column(few), np.cumsum(column(sf.proportion(design(), "health"))))
    assert few.table().row(0)[1:] == pytest.approx(
        sf.proportion(design(), "health").table().row(0)[1:]
    )
    y, w = sample()["cost"].to_numpy(), sample()["w"].to_numpy()
    expected = np.unique([*(quantile(y, w, p / 400) for p in range(400)), y.max()])
    assert_allclose(column(sf.cdf(design(), "cost"), "cost"), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.entropy(d, "visits"), "'visits' is zero or negative in"),
        (lambda d: sf.entropy(d, "cost", alpha=1e3), "alpha=1000"),
        (lambda d: sf.atkinson(d, "cost", epsilon=-1), "epsilon=-1"),
        (lambda d: sf.gini(d, -pl.col("cost")), "needs it positive"),
        (lambda d: sf.lorenz(d, "cost", [10]), "quantiles=10"),
        (lambda d: sf.share_ratio(d, "cost", top=20), "top=20"),
        (lambda d: sf.cdf(d, "cost", at=range(5_000)), "5,000 points"),
        (lambda d: sf.poverty(d, "cost"), "either line="),
        (lambda d: sf.poverty(d, "cost", line=1, relative=0.6), "either line="),
        (lambda d: sf.poverty(d, "cost", line=1, bandwidth=1), "only to relative="),
        (lambda d: sf.poverty(d, "cost", line=1, alpha=0.5), "alpha=0.5"),
        (lambda d: sf.poverty(d, 1 / pl.col("visits"), line=1), "inf in row"),
        (lambda d: sf.poverty(d, -pl.col("cost"), relative=0.6), "needs it positive"),
        (lambda d: sf.poverty(d, pl.lit(2.0), relative=0.6), "does not vary"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sf.SurveyError, match=message):
        call(design())


@pytest.mark.parametrize("groups", [2, 25])
def test_a_distribution_too_large_for_one_table_of_totals_has_the_errors_of_means(groups):
    random = np.random.default_rng(groups)
    data = pl.DataFrame({"y": random.normal(size=3_000), "g": np.arange(3_000) % groups})
    rows, at = (
        sf.Design(data.with_columns(w=pl.col("y").abs() + 1), weights="w"),
        np.linspace(-1, 1, 401),
    )
    means = sf.mean(rows, [pl.col("y") <= point for point in at[::100]], by="g")
    found = errors(sf.cdf(rows, "y", at=at, by="g")).reshape(groups, -1)[:, ::100]
    assert_allclose(found.ravel(), errors(means), rtol=1e-9)
