"""What must not change any estimator's answer."""

from functools import cache

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from agreement.samples import random_sample
from numpy.testing import assert_allclose
from support import CLUSTERED, TOTALS, errors, sample
from surveyfit import _core
from surveyfit._data.measures import Measure

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")

SPELL = {"time": "cost", "event": "sick"}
CURVE = {"bandwidth": 0.6, "at": [-1.0, 0.5]}
GROUPED = {
    "mean": lambda d, **by: sf.mean(d, "y", **by),
    "ratio": lambda d, **by: sf.ratio(d, "y", "z", **by),
    "variance": lambda d, **by: sf.variance(d, "y", **by),
    "proportion": lambda d, **by: sf.proportion(d, "g", **by),
    "quantile": lambda d, **by: sf.quantile(d, "y", [0.3, 0.5], **by),
    "glm": lambda d, **by: sf.glm(d, "visits ~ gappy + g", family="poisson", **by),
    "optimal": lambda d, **by: sf.glm(d, "y ~ x", weighting="optimal", **by),
    "margins": lambda d, **by: sf.glm(d, "sick ~ x * g", family="binomial", **by).margins("g"),
    "ordinal": lambda d, **by: sf.ordinal(d, "health ~ x", **by),
    "multinomial": lambda d, **by: sf.multinomial(d, "health ~ x", **by),
    "case_control": lambda d, **by: sf.case_control(d, "sick ~ x", **by),
    "sample_likelihood": lambda d, **by: sf.sample_likelihood(d, "y ~ x", **by),
    "smooth": lambda d, **by: sf.smooth(d, "y ~ x", **CURVE, **by),
    "density": lambda d, **by: sf.density(d, "x", **CURVE, **by),
    "kaplan_meier": lambda d, **by: sf.kaplan_meier(d, **SPELL, at=[2.0], **by),
    "stabilized": lambda d, **by: sf.glm(d, "y ~ x", weighting="stabilized", **by),
    "smoothed": lambda d, **by: sf.glm(d, "y ~ x", weighting="smoothed_stabilized", **by),
    "plane": lambda d, **by: sf.density(d, ["x", "y"], bandwidth=2, at=[(0, 4), (1, 5)], **by),
    "twiced": lambda d, **by: sf.smooth(d, "y ~ x", **CURVE, twiced=True, **by),
    "plug_in": lambda d, **by: sf.plug_in_smooth(d, "y ~ x", strata="g", **CURVE, **by),
    "quantile_smooth": lambda d, **by: sf.quantile_smooth(d, "y ~ x", 0.6, at=[0.0], **by),
    "cox": lambda d, **by: sf.cox(d, "x + g", **SPELL, **by),
    "survival_regression": lambda d, **by: sf.survival_regression(d, "x", **SPELL, **by),
}
ESTIMATORS = GROUPED | {
    "crosstab": lambda d: sf.crosstab(d, "g", "health").test(),
    "loglinear": lambda d: sf.loglinear(d, "g * sex + sick"),
    "test_informative": lambda d: sf.test_informative(d, "y ~ x"),
    "panel": lambda d: sf.panel_covariance(d, ["y", "x", pl.col("y") / 2 + pl.col("exposure")]),
    "two_phase": lambda d: sf.mean(
        sf.TwoPhaseDesign(d, selected=pl.col("visits") % 2 == 0, strata="g"), "y"
    ),
    "goodness_of_fit": lambda d: sf.goodness_of_fit(d, "g"),
    "predict": lambda d: sf.glm(d, "y ~ x + g").predict(sample().head(3)),
    "anova": lambda d: sf.glm(d, "sick ~ x + g", family="binomial").anova(method="lrt"),
    "compare": lambda d: sf.compare([sf.glm(d, "y ~ x"), sf.glm(d, "y ~ x + g")]),
    "mixed": lambda d: sf.mixed(d, "y ~ x", group=pl.struct("stratum", "psu")),
    "pool": lambda d: sf.pool([sf.mean(d, "y"), sf.mean(d, pl.col("y") + pl.col("x"))]),
    "total": lambda d: sf.total(sf.calibrate(d, TOTALS), "y", by="health"),
    "raking": lambda d: sf.mean(sf.calibrate(d, TOTALS, method="raking"), "y"),
    "nonresponse": lambda d: sf.mean(sf.adjust_nonresponse(d, "sick", model="x + g"), "y"),
    "trim": lambda d: sf.mean(sf.trim(d, upper=2 * d.weights().mean()), "y"),
    "bayes_trim": lambda d: sf.bayes_trim(d, "y ~ x", seed=1, draws=20, warmup=20),
    "jackknife": lambda d: sf.glm(d.to_replicates("jackknife"), "sick ~ x", family="binomial"),
}


@cache
def disguised(seed):
    """Shuffled, rescaled, relabelled and in many chunks."""
    random = np.random.default_rng(seed)
    changed = sample()[random.permutation(sample().height)].with_columns(
        w=pl.col("w") * 10 ** random.uniform(-4, 4),
        stratum=pl.col("stratum").hash(seed).cast(pl.String),
        psu=-pl.col("psu").hash(seed).rank("dense").cast(pl.Int64),
    )
    chunks = changed.iter_slices(int(random.integers(20, 300)))
    return sf.Design(pl.concat(chunks, rechunk=False), **CLUSTERED)


# As in parallel.rs. Two segments add up the same in either order, so a test of order needs more.
SEGMENT = 32_768


@cache
def large(segments):
    random = np.random.default_rng(1)
    rows = random.integers(0, sample().height, segments * SEGMENT)
    jittered = pl.col("w") * random.uniform(0.5, 1.5, len(rows))
    return sf.Design(sample()[rows].with_columns(jittered), **CLUSTERED)


def figures(table):
    values = table.select(pl.selectors.float()).to_numpy()
    assert np.isfinite(values).any()
    return values


@pytest.mark.parametrize("name", ESTIMATORS)
def test_order_scale_labels_and_chunks_change_nothing(name):
    expected = figures(ESTIMATORS[name](sf.Design(sample(), **CLUSTERED)).table())
    for seed in range(3):
        assert_allclose(
            figures(ESTIMATORS[name](disguised(seed)).table()), expected, rtol=1e-6, atol=1e-12
        )


@pytest.mark.parametrize("name", GROUPED)
def test_a_group_equals_its_filter(name):
    grouped = GROUPED[name](disguised(0), by="sex").table().filter(sex="m")
    filtered = GROUPED[name](disguised(0).filter(pl.col("sex") == "m")).table()
    assert_allclose(figures(grouped), figures(filtered), rtol=1e-8, atol=1e-12)


def assert_same_bits(monkeypatch, analysis, thread_counts):
    found = []
    for threads in thread_counts:
        monkeypatch.setenv("SURVEYFIT_THREADS", str(threads))
        found.append(figures(analysis().table()).tobytes())
    assert found == found[:1] * len(found)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_threads_change_no_bit(name, monkeypatch):
    assert_same_bits(monkeypatch, lambda: ESTIMATORS[name](large(4)), [1, 3])


KERNELS = {
    name: ESTIMATORS[name] for name in ("quantile", "multinomial", "raking", "smooth", "cox")
} | {
    "mean by group": lambda d: sf.mean(d, "y", by="g"),
    "logit": lambda d: sf.glm(d, "sick ~ x + g", family="binomial"),
    "replicated logit": lambda d: sf.glm(
        d.to_replicates("bootstrap", count=4, seed=1), "sick ~ x", family="binomial"
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_threads_change_no_bit_of_many_segments(name, monkeypatch):
    assert_same_bits(monkeypatch, lambda: KERNELS[name](large(8)), [1, 2, 3, 7])


@pytest.mark.parametrize("segments", [4, 8])
def test_another_order_of_those_segments_would_change_bits(segments):
    weights = np.asarray(large(segments).weights())
    powers = [Measure("value", weights**power) for power in np.linspace(-1, 1, 20)]

    def totals(rows):
        return _core.cell_totals([_core.group_scores(None, powers, None, rows, weights)])

    rows = np.arange(len(weights), dtype=np.uint32)
    whole, parts = totals(rows), [totals(each) for each in np.split(rows, segments)]
    assert np.array_equal(sum(parts), whole)
    assert not np.array_equal(sum(reversed(parts)), whole)


@pytest.mark.parametrize("seed", range(40))
def test_totals_agree_between_linearisation_jackknife_and_filter(seed):
    declared = random_sampling_design(np.random.default_rng(seed))
    linearised = sf.total(declared, ["y", "gappy"], by="kind")
    jackknifed = sf.total(declared.to_replicates("jackknife"), ["y", "gappy"], by="kind")
    assert_allclose(jackknifed.vcov, linearised.vcov, atol=1e-10 * linearised.vcov.max())
    filtered = sf.total(declared.filter(pl.col("kind") == "a"), ["y", "gappy"])
    assert_allclose(errors(filtered), errors(linearised)[:2], rtol=1e-9)


def random_sampling_design(random):
    data = random_sample(random, lonely=False)
    options = [{"strata": "stratum"}, {"psu": "psu"}, {"strata": "stratum", "psu": "psu"}]
    options.append(options[-1] | {"population_size": "psus"})
    declared = sf.Design(data, weights="w", **options[random.integers(len(options))])
    return declared.filter("inside") if random.integers(2) else declared
