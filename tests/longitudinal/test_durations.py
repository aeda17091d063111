import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import (
    CLUSTERED,
    assert_matches,
    column,
    design,
    design_covariance,
    errors,
    frame,
    jackknife_errors,
    model_matrix,
    sample,
    stored,
)

SPELLS = {
    "months": (pl.col("cost") * 4).ceil(),
    "start": (pl.col("cost") * pl.col("exposure") / 8).floor(),
}
TIMES = {"time": "months", "event": "sick"}
DATA = sample().with_columns(**SPELLS)
T, START, EVENT, W = (DATA[name].to_numpy() for name in ("months", "start", "sick", "w"))
AT = np.quantile(T, [0.1, 0.5, 0.8])
MODELS = {"cox": sf.cox, "parametric": sf.survival_regression}


def spells(name="clustered"):
    return design(name).with_columns(**SPELLS)


def reweighted(w):
    return sf.Design(DATA.with_columns(w=w), weights="w")


def product_limit(w, start=START):
    times = np.unique(T[(EVENT == 1) & (AT[-1] >= T)])[:, None]
    hazards = ((times == T) * EVENT) @ w / (((start < times) & (times <= T)) @ w)
    return np.array([np.prod(1 - hazards[times[:, 0] <= t]) for t in AT])


@pytest.mark.parametrize("case", [c for c in stored("longitudinal") if c["kind"] in MODELS])
def test_models_match_r(case):
    assert_matches(
        MODELS[case["kind"]](spells(case["design"]), "x + g", **TIMES, **case["options"]),
        case,
        1e-6,
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [("cox", {"ties": "breslow"}), ("parametric", {"distribution": "loglogistic"})],
)
def test_replicates_are_refits(kind, options):
    def fit(declared):
        return MODELS[kind](declared, "x + g", **TIMES, entry="start", **options)

    expected = jackknife_errors(lambda w: fit(reweighted(w)).coef, DATA)
    assert_allclose(errors(fit(spells().to_replicates("jackknife"))), expected, rtol=1e-6)


def test_an_exponential_model_with_delayed_entry_is_a_poisson_one():
    fit = sf.survival_regression(
        spells(), "x + g", **TIMES, entry="start", distribution="exponential"
    )
    poisson = sf.glm(
        spells(),
        "sick ~ x + g",
        family="poisson",
        offset=(pl.col("months") - pl.col("start")).log(),
    )
    assert_allclose([-fit.coef, errors(fit)], [poisson.coef, errors(poisson)], rtol=1e-7)
    for method in ("lrt", "score"):
        assert_allclose(
            *(each.test("g", method=method).table().row(0) for each in (fit, poisson)), rtol=1e-6
        )


@pytest.mark.parametrize("kind", MODELS)
def test_splitting_spells_changes_nothing(kind):
    halves = pl.concat(
        [
            DATA.with_columns(months=pl.col("months") - 0.5, sick=pl.lit(0, pl.Int64)),
            DATA.with_columns(start=pl.col("months") - 0.5),
        ]
    )
    whole, split = (
        MODELS[kind](sf.Design(d, **CLUSTERED), "x + g", **TIMES, entry="start")
        for d in (DATA, halves)
    )
    assert_allclose([split.coef, errors(split)], [whole.coef, errors(whole)], rtol=1e-7)
    for terms in ("g", ["x", "g"]):
        assert_allclose(
            *(f.test(terms, method="lrt").table().row(0) for f in (split, whole)), rtol=1e-6
        )


@pytest.mark.parametrize("slope", [-2.5, 2.5])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_covariate_may_drift_with_time(ties, slope):
    """Every risk set shares the drift, which changes risks by a factor of 1e18 or so."""
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    last = np.ceil(random.exponential(10 * np.exp(-x))).clip(1, 20).astype(int)
    periods = frame(x=x, last=last, person=np.arange(400)).with_columns(
        t=pl.int_ranges(1, pl.col("last") + 1)
    )
    periods = periods.explode("t").with_columns(
        start=pl.col("t") - 1,
        event=(pl.col("t") == pl.col("last")) & (pl.col("t") < 20),
        drifting=pl.col("x") + slope * pl.col("t"),
    )
    declared, spell = sf.Design(periods, psu="person"), {"time": "t", "entry": "start"}
    plain, drifting = (
        sf.cox(declared, term, **spell, event="event", ties=ties) for term in ("x", "drifting")
    )
    assert_allclose([drifting.coef, errors(drifting)], [plain.coef, errors(plain)], rtol=1e-7)


def test_cox_likelihood_ratio_matches_numpy():
    fit = sf.cox(spells(), "x + g", **TIMES, ties="breslow")
    x = model_matrix(DATA, ["x"], ["g"])[:, 1:]

    def deviance(eta):
        return -2 * (W / W.mean() * EVENT) @ (eta - np.log((T[:, None] <= T) @ (W * np.exp(eta))))

    gain = deviance(x[:, 0] * sf.cox(spells(), "x", **TIMES, ties="breslow").coef) - deviance(
        x @ fit.coef
    )
    test = fit.test("g", method="lrt")
    assert_allclose(column(test, "statistic"), gain / test.design_effects.sum(), rtol=1e-7)


def test_terms_that_the_baseline_absorbs_or_that_separate_are_null():
    declared = spells().with_columns(never=(pl.col("sick") == 0) & (pl.col("x") > 1))
    with pytest.warns(sf.SurveyWarning, match="Aliased|Separation"):
        fit = sf.cox(declared, "sex + x + never", **TIMES, strata="sex")
    expected = sf.cox(declared.filter(~pl.col("never")), "x", **TIMES, strata="sex")
    assert_allclose(fit.coef, [np.nan, expected.coef[0], np.nan], rtol=1e-6)


@pytest.mark.parametrize("entry", [None, "start"])
def test_kaplan_meier_matches_numpy(entry):
    start = START if entry else -1
    curve = sf.kaplan_meier(spells(), **TIMES, entry=entry, at=AT)
    assert_allclose(column(curve), product_limit(W, start), rtol=1e-12)
    units = DATA.select(pl.struct("stratum", "psu").rank("dense")).to_series().to_numpy()
    influence = np.zeros((len(W), len(AT)))
    for unit in np.unique(units):
        nudge = 1e-5 * W * (units == unit)
        influence[(units == unit).argmax()] = (
            product_limit(W + nudge, start) - product_limit(W - nudge, start)
        ) / 2e-5
    covariance = design_covariance(influence, DATA)
    assert_allclose(errors(curve) ** 2, np.diag(covariance), rtol=1e-7)
    assert_allclose(curve.vcov, covariance, rtol=1e-7)
    replicated = sf.kaplan_meier(spells().to_replicates("jackknife"), **TIMES, entry=entry, at=AT)
    assert_allclose(
        errors(replicated), jackknife_errors(lambda w: product_limit(w, start), DATA), rtol=1e-9
    )


@pytest.mark.filterwarnings("ignore:There are too few rows")
@pytest.mark.parametrize("name", ["rows", "two_stage", "domain", "raking", "jackknife"])
def test_without_censoring_the_curve_is_a_share(name):
    curves = sf.kaplan_meier(spells(name), time="months", event=pl.lit(True), by="g").table()
    own = curves.filter(g="b")[2]
    share = sf.mean(spells(name).filter(pl.col("g") == "b"), pl.col("months") > own["time"].item())
    assert_allclose(
        own.select("estimate", "std_error").row(0), [column(share)[0], errors(share)[0]], rtol=1e-8
    )


def test_the_log_rank_test_compares_observed_and_expected_events():
    men = (DATA["sex"] == "m").to_numpy() * 1.0
    at_risk = T[:, None] <= T
    share, hazard = at_risk @ (W * men) / (at_risk @ W), W * EVENT / (at_risk @ W)
    scores = W * (EVENT * (men - share) - (men * (hazard @ at_risk) - (hazard * share) @ at_risk))
    test = sf.kaplan_meier(spells(), **TIMES, at=AT, by="sex").test()
    assert_allclose(
        column(test, "statistic"), scores.sum() ** 2 / design_covariance(scores, DATA)[0], rtol=1e-8
    )


@pytest.mark.usefixtures("headless")
def test_curves_end_with_their_data_and_can_be_drawn():
    censored = spells().with_columns(sick=(pl.col("sick") == 1) & (pl.col("months") < AT[-1]))
    with pytest.warns(sf.SurveyWarning, match="followed as long|no event up to"):
        curves = pickle.loads(
            pickle.dumps(sf.kaplan_meier(censored, **TIMES, at=[0, 3, 1e6], by="sex"))
        )
    assert curves.table().select("estimate", "conf_low")[[0, 2]].rows() == [(1, 1), (None, None)]
    assert len(curves.plot().lines) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": "x"}, "'x' .* negative"),
        ({"entry": "months"}, "not before 'months'"),
        ({"event": "health"}, "'health' .* not 0 or 1"),
        ({"event": pl.lit(False)}, "no events"),
    ],
)
@pytest.mark.parametrize(
    "analysis", [sf.kaplan_meier, *(lambda d, m=m, **k: m(d, "z", **k) for m in MODELS.values())]
)
def test_bad_histories_are_explained(analysis, changes, message):
    with pytest.raises(sf.SurveyError, match=message):
        analysis(spells(), **TIMES | changes)


def breslow_sums(x, risk, times, entries, at):
    """Sums of risk times 1, x and xx' over the rows at risk at each time."""
    ones = np.column_stack([np.ones(len(x)), x])
    terms = risk[:, None, None] * ones[:, :, None] * ones[:, None, :]

    def from_each_time(moments):
        order = np.argsort(moments)
        tails = np.cumsum(terms[order[::-1]], axis=0)[::-1]
        return np.concatenate([tails, 0 * tails[:1]])[np.searchsorted(moments[order], at)]

    return from_each_time(times) - from_each_time(entries)


@pytest.mark.parametrize("delayed", [0, 0.3])
@pytest.mark.parametrize("ticks", [5, 1e5], ids=["tied", "distinct"])
def test_a_large_cox_model_matches_numpy(ticks, delayed):
    """Large enough to be swept in several stretches, which strata do not line up with."""
    random, count = np.random.default_rng(2), 90_000
    x, w, site = (
        random.normal(size=(count, 2)),
        random.uniform(1, 4, count),
        random.integers(0, 2, count),
    )
    times = np.ceil(random.exponential(np.exp(x[:, 0] / 2)) * ticks)
    entries = np.floor(times * random.random(count)) * (random.random(count) < delayed)
    event = random.random(count) < 0.7
    data = frame(a=x[:, 0], b=x[:, 1], w=w, site=site, t=times, start=entries, event=event)
    fit = sf.cox(
        sf.Design(data, weights="w"),
        "a + b",
        time="t",
        event="event",
        entry="start",
        strata="site",
        ties="breslow",
    )

    risk, information, residuals = np.exp(x @ fit.coef), 0, np.zeros((count, 2))
    for own in (site == 0, site == 1):
        at, place = np.unique(times[own], return_inverse=True)
        sums = breslow_sums(x[own], (w * risk)[own], times[own], entries[own], at)
        failed, scaled = np.bincount(place, (w * event)[own]), sums / sums[:, :1, :1]
        means = scaled[:, 0, 1:]
        information += np.tensordot(
            failed, scaled[:, 1:, 1:] - means[:, :, None] * means[:, None, :], 1
        )
        running = np.cumsum(
            np.pad(scaled[:, 0] * (failed / sums[:, 0, 0])[:, None], ((1, 0), (0, 0))), axis=0
        )
        exposed = running[place + 1] - running[np.searchsorted(at, entries[own], "right")]
        expected = risk[own, None] * (x[own] * exposed[:, :1] - exposed[:, 1:])
        residuals[own] = event[own, None] * (x[own] - means[place]) - expected
    influence = w[:, None] * residuals @ np.linalg.inv(information)
    assert (np.abs(influence.sum(axis=0)) < 1e-7 * errors(fit)).all()
    assert_allclose(fit.influence().to_numpy(), influence, atol=1e-7 * influence.std())
    assert_allclose(fit.vcov, count * np.cov(influence.T), rtol=1e-6)


@pytest.mark.usefixtures("headless")
def test_each_curve_is_drawn_to_the_end_of_its_follow_up():
    t = np.arange(1.0, 101)
    data = pl.DataFrame({"t": t, "event": t < 20, "odd": t % 2 == 1})
    ax = sf.kaplan_meier(sf.Design(data), time="t", event="event", by="odd").plot()
    assert [line.get_xdata()[-1] for line in ax.lines] == [100, 99]
