"""Streamed and clustered analyses give the answers of the same rows in memory."""

import os
import pickle
import warnings
from functools import cache

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import CLUSTERED, TOTALS, sample

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")


@cache
def data():
    """Shuffled, so that every PSU spans the shards. One level is in the last shard alone."""
    random, row = np.random.default_rng(1), pl.int_range(pl.len())
    shuffled = sample().sample(fraction=1, shuffle=True, seed=1)
    factors = {
        f"r{k}": pl.Series(random.choice([0, 0.5, 1.5, 2], sample().height)) * pl.col("w")
        for k in range(1, 21)
    }
    return shuffled.with_columns(
        g=pl.when(row > pl.len() - 90).then(pl.lit("aa")).otherwise("g"),
        some=pl.col("w") * (row % 17 != 0),
        lone=pl.when(pl.col("stratum") == pl.col("stratum").min()).then(0).otherwise("psu"),
        **factors,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path, third = tmp_path_factory.mktemp("shards"), data().height // 3 + 1
    for k, shard in enumerate(data().iter_slices(third)):
        shard.write_parquet(path / f"part{k}.parquet")
    return path


DESIGNS = {
    "clustered": lambda d: sf.Design(d, **CLUSTERED),
    "rows": lambda d: sf.Design(d, weights="some", strata="stratum"),
    "two_stage": lambda d: sf.Design(
        d, strata="stratum", psu=["psu", "household"], population_size=["psus", "households"]
    ),
    "lonely": lambda d: sf.Design(
        d, weights="w", strata="stratum", psu="lone", lonely_psu="center"
    ),
    "domain": lambda d: (
        sf.Design(d, **CLUSTERED).with_columns(z=pl.col("z") / 2, k=1).filter(pl.col("z") > 20)
    ),
    "jackknife": lambda d: sf.Design(d, **CLUSTERED).to_replicates("jackknife"),
    "supplied": lambda d: sf.ReplicateDesign(d, weights="some", replicates="r", method="bootstrap"),
}
STREAMED = {
    "logit": lambda d: sf.glm(d, "sick ~ x + gappy + g * sex", family="binomial"),
    "poisson": lambda d: sf.glm(
        d,
        "visits ~ ns(z, df=2) + I(2 * x) + x",
        family="poisson",
        offset=pl.col("exposure").log(),
        by="sex",
    ),
    "ordinal": lambda d: sf.ordinal(d, "health ~ x + g"),
    "multinomial": lambda d: sf.multinomial(d, "C(health, ref=2) ~ x", by="sex"),
    "weibull": lambda d: sf.survival_regression(
        d, "x + sex", time="exposure", event="sick", entry=pl.col("exposure") * pl.col("z") / 400
    ),
    "tobit": lambda d: sf.tobit(d, "y ~ x + gappy", lower=8, upper=12),
    "interval": lambda d: sf.interval_regression(d, "x", lower="gappy", upper=pl.col("gappy") + 1),
    "theta": lambda d: sf.glm(d, "visits ~ x + sex", family="negative_binomial"),
    "lrt": lambda d: sf.glm(d, "y ~ x + g").test("g", method="lrt"),
    "mean": lambda d: sf.mean(d, ["y", "gappy"], by=["g", "sex"]),
    "total": lambda d: sf.total(d, "y", by="sex").contrast([1, -1]),
    "ratio": lambda d: sf.ratio(d, "y", "z"),
    "proportion": lambda d: sf.proportion(d, ["g", pl.col("x") > 0], by="sex"),
    "count": lambda d: sf.count(d, "g", by="sex", overall=True, reliability=True),
    "describe": lambda d: sf.describe(
        d, ["gappy", "g"], by="sick", standardize={"sex": {"f": 1, "m": 2}}
    ),
    "table": lambda d: sf.crosstab(d, "g", "health").test(),
    "smooth": lambda d: sf.smooth(d, "y ~ x", at=[-1, 0, 1]),
}
LOADED = {
    "median": lambda d: sf.quantile(d, "y", 0.5, by="g"),
    "margins": lambda d: sf.glm(d, "sex ~ x + g", family="binomial").margins("x"),
    "stabilized": lambda d: sf.glm(d, "y ~ x", weighting="stabilized"),
    "calibrated": lambda d: sf.mean(
        sf.calibrate(d, {"sex": TOTALS["sex"]}).filter(pl.col("x") > 0), "y"
    ),
    "cox": lambda d: sf.cox(d, "x", time="exposure", event="sick"),
    "density": lambda d: sf.density(d, "x", at=[0.0]),
    "fay": lambda d: sf.crosstab(d, "sex", "sick").test(method="fay"),
    "loglinear": lambda d: sf.loglinear(d, "sex + sick").test(),
}


def assert_agree(source, design, analysis):
    found, expected = (analysis(DESIGNS[design](each)).table() for each in (source, data()))
    assert found.schema == expected.schema
    assert found.select(~pl.selectors.float()).equals(expected.select(~pl.selectors.float()))
    figures = pl.selectors.float().exclude("p_value")
    assert_allclose(found.select(figures), expected.select(figures), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", STREAMED)
def test_streamed_answers_agree_without_loading(folder, monkeypatch, design, name):
    source = sf.scan(folder / "*.parquet")
    monkeypatch.setattr(type(source), "load", lambda *_: pytest.fail("It loaded the columns."))
    assert_agree(source, design, STREAMED[name])


@pytest.mark.parametrize("design", ["rows", "supplied"])
@pytest.mark.parametrize("name", LOADED)
def test_other_analyses_load_only_their_columns(folder, monkeypatch, design, name):
    source, asked = sf.scan(folder), set()
    load = type(source).load
    monkeypatch.setattr(
        type(source), "load", lambda self, names: asked.update(names) or load(self, names)
    )
    assert_agree(source, design, LOADED[name])
    assert not asked & {"cost", "visits", "household"}


def test_csv_shards_and_small_batches_agree(tmp_path):
    for k, shard in enumerate(data().iter_slices(500)):
        shard.write_csv(tmp_path / f"{k}.csv")
    assert_agree(sf.scan(tmp_path, batch_rows=300), "domain", STREAMED["mean"])


def test_row_values_and_pickles_of_a_streamed_fit(folder):
    fit, expected = (
        STREAMED["logit"](DESIGNS["domain"](each)) for each in (sf.scan(folder), data())
    )
    assert_allclose(pickle.loads(pickle.dumps(fit)).residuals(), expected.residuals(), atol=1e-9)


def test_expressions_over_many_rows_are_refused(folder):
    design = sf.Design(sf.scan(folder), weights="w")
    for expression in (
        pl.col("x") > pl.col("x").mean(),
        pl.col("x").rank() > 5,
        pl.len().over("g") > 5,
    ):
        with pytest.raises(sf.SurveyError, match="looks at other rows"):
            design.filter(expression)


def test_bad_shards_are_named(tmp_path):
    for name in ("a", "b"):
        sample().with_columns(w=pl.col("w") * (1 if name == "a" else -1)).write_parquet(
            tmp_path / f"{name}.parquet"
        )
    source = sf.scan(tmp_path)
    with pytest.raises(sf.SurveyError, match=r"b\.parquet.*'w'.*negative"):
        sf.Design(source, weights="w")
    design, damaged = sf.Design(source), tmp_path / "b.parquet"
    damaged.write_bytes(damaged.read_bytes()[:-100])
    with pytest.raises(sf.SurveyError, match=r"b\.parquet: it has changed"):
        sf.glm(design, "y ~ x")
    with pytest.raises(sf.SurveyError, match=r"Cannot read .*b\.parquet"):
        sf.scan(tmp_path)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
            ) as cluster,
            Client(cluster) as made,
        ):
            yield made


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("design", "name"), [("supplied", "logit"), ("clustered", "mean"), ("rows", "smooth")]
)
def test_a_cluster_agrees(folder, client, design, name):
    assert_agree(sf.scan(folder, client=client), design, STREAMED[name])


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_survives_a_worker_killed_in_mid_fit(folder, client, monkeypatch):
    submit, victims = client.submit, list(client.run(os.getpid).values())[:1]

    def submit_then_kill(function, part, work, **options):
        future = submit(function, part, work, **options)
        if victims and b"observed" in work and part.start:
            os.kill(victims.pop(), 9)
        return future

    monkeypatch.setattr(client, "submit", submit_then_kill)
    assert_agree(sf.scan(folder, client=client), "clustered", STREAMED["logit"])
    assert not victims


@pytest.mark.filterwarnings("ignore")
def test_workers_spool_text_for_themselves(tmp_path, client):
    for k, shard in enumerate(data().iter_slices(700)):
        shard.write_csv(tmp_path / f"{k}.csv")
    assert_agree(sf.scan(tmp_path, client=client, batch_rows=400), "supplied", STREAMED["mean"])


@pytest.mark.filterwarnings("ignore")
def test_a_designs_tables_are_sent_once(tmp_path, client, monkeypatch):
    rows, sent, submit = np.arange(40_000), [], client.submit
    frame = pl.DataFrame({"household": rows * 7919 // 2 % 20_011, "y": rows % 7})
    frame.write_parquet(tmp_path / "t.parquet")

    def counting(function, first, packed, **options):
        sent.append(len(packed))
        return submit(function, first, packed, **options)

    monkeypatch.setattr(client, "submit", counting)
    design = sf.Design(sf.scan(tmp_path, client=client, batch_rows=4_000), psu="household")
    first = sf.mean(design, "y").table()
    assert max(sent) > 100_000
    sent.clear()
    assert sf.mean(design, "y").table().equals(first)
    assert max(sent) < 20_000


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs a path for each process")
@pytest.mark.parametrize("last", [6.0, 7.0])
def test_a_workers_copy_must_be_identical(tmp_path, client, monkeypatch, last):
    """One path that leads each process to its own folder stands in for two machines."""
    for machine, value in (("here", 6.0), ("there", last)):
        (tmp_path / machine).mkdir()
        pl.DataFrame({"y": [1.0, 2.0, value]}).write_ipc(tmp_path / machine / "t")
    os.utime(tmp_path / "there" / "t", (1e9, 1e9))
    client.run(os.chdir, str(tmp_path / "there"))
    monkeypatch.chdir(tmp_path / "here")
    design = sf.Design(sf.scan("/proc/self/cwd/t", client=client))
    if last == 6:
        assert sf.mean(design, "y").table()["estimate"][0] == 3
    else:
        with pytest.raises(sf.SurveyError, match="copy differs"):
            sf.mean(design, "y")


@pytest.mark.filterwarnings("ignore")
def test_an_error_cancels_the_other_batches(tmp_path, client, monkeypatch):
    pl.DataFrame({"w": [-1.0] + [1.0] * 99}).write_parquet(tmp_path / "t.parquet")
    cancelled = []
    monkeypatch.setattr(client, "cancel", cancelled.extend)
    with pytest.raises(sf.SurveyError, match="negative"):
        sf.Design(sf.scan(tmp_path, client=client, batch_rows=5), weights="w")
    assert 0 < len(cancelled) < 19


@pytest.mark.filterwarnings("ignore")
def test_unlike_versions_and_a_closed_client_are_explained(folder, client, monkeypatch):
    with type(client)(client.cluster, set_as_default=False) as brief:
        design = sf.Design(sf.scan(folder, client=brief))
        with monkeypatch.context() as patch:
            patch.setattr(sf, "__version__", "0.0.1")
            with pytest.raises(sf.SurveyError, match=r"client with surveyfit 0\.0\.1.*same"):
                sf.mean(design, "y")
    with pytest.raises(sf.SurveyError, match="client is closed"):
        sf.mean(design, "y")


def test_workers_never_each_run_a_query_of_no_fixed_order(client):
    shuffled = pl.LazyFrame({"y": range(100)}).sort(pl.int_range(pl.len()).shuffle())
    with pytest.warns(sf.SurveyWarning, match="streamed here instead"):
        source = sf.scan(shuffled, client=client, batch_rows=10)
    assert source.is_local
    assert sf.total(sf.Design(source), "y").table()["estimate"].item() == 4950
    steady = pl.LazyFrame({"UNION": [1], "sample": [2]}).filter(pl.col("UNION") > 0)
    assert not sf.scan(steady, client=client).is_local
