"""How often a scan reads its rows, and what it leaves on disk."""

import gc
import pickle
import tempfile

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from support import CLUSTERED, assert_same, sample
from surveyfit._files import parts, text
from surveyfit._files.columnar import ColumnarShard
from surveyfit._files.scan import Scan

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")

DESIGNS = {
    "plain": lambda d: sf.Design(d),
    "clustered": lambda d: sf.Design(d, **CLUSTERED),
    "rows": lambda d: sf.Design(d, weights="w", strata="stratum", population_size="psus"),
    "stages": lambda d: sf.Design(
        d, strata="stratum", psu=["psu", "household"], population_size=["psus", "households"]
    ),
    "lonely": lambda d: sf.Design(
        d, strata="stratum", psu=pl.col("psu") * (pl.col("stratum") > 1), lonely_psu="center"
    ),
    "supplied": lambda d: sf.ReplicateDesign(d, weights="w", replicates="r", method="jk1"),
}


def data():
    factors = np.random.default_rng(0).choice([0.5, 1.5], (4, sample().height))
    replicates = {f"r{k}": pl.col("w") * pl.Series(each) for k, each in enumerate(factors, 1)}
    return sample().with_columns(**replicates, psus=pl.col("psus") + 1_000)


@pytest.fixture
def path(tmp_path):
    data().write_parquet(tmp_path / "t.parquet")
    return tmp_path / "t.parquet"


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return tmp_path / "temporary"


def counted_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("by", [None, ["g", "sex"]])
def test_a_design_takes_one_pass_and_means_two(path, monkeypatch, name, by):
    passes, variables = counted_calls(monkeypatch, Scan, "run"), ["y", "x", "z", "gappy", "sick"]
    design = DESIGNS[name](sf.scan(path, batch_rows=500))
    assert len(passes) == (name != "plain")
    passes.clear()
    means = sf.mean(design.filter(pl.col("z") > 25), variables, by=by)
    repr(means)
    assert len(passes) == 2
    expected = sf.mean(DESIGNS[name](data()).filter(pl.col("z") > 25), variables, by=by)
    assert_same(means, expected, 1e-10)


def logit(source, **options):
    design = DESIGNS["supplied"](source)
    return sf.glm(design, "sick ~ gappy + visits + g", family="binomial", **options)


def test_text_is_parsed_once_into_a_private_folder(tmp_path, monkeypatch, temporary):
    data().write_csv(tmp_path / "t.csv")
    parses = counted_calls(monkeypatch, text.Text, "blocks")
    source = sf.scan(tmp_path / "t.csv", batch_rows=700)
    fit = logit(source, by="sex")
    assert_same(fit, logit(data(), by="sex"))
    assert len(parses) == 1
    assert {each.stat().st_mode & 0o777 for each in temporary.iterdir()} == {0o700}
    stored = pickle.dumps(source)
    del source, fit
    parses.clear()
    gc.collect()
    assert not list(temporary.iterdir())
    assert_same(logit(pickle.loads(stored)), logit(data()))
    assert len(parses) == 1


def test_kept_columns_widen_when_a_later_batch_needs_it(tmp_path):
    frame = data().with_columns(
        visits=pl.when(pl.int_range(pl.len()) < pl.len() - 9).then("visits")
    )
    frame.write_parquet(tmp_path / "t.parquet")
    assert_same(logit(sf.scan(tmp_path / "t.parquet", batch_rows=300)), logit(frame))


def test_a_model_streams_without_room_on_disk(path, monkeypatch, temporary):
    monkeypatch.setattr("surveyfit._data.kept.has_room_for", lambda size: False)
    fit = logit(sf.scan(path))
    assert not list(temporary.iterdir())
    assert_same(fit, logit(data()))


def test_a_lazy_frame_gives_only_the_columns_in_use(path):
    query = pl.scan_parquet(path).filter(pl.col("x") > -1)
    unusable = query.with_columns(broken=pl.col("g").cast(pl.Int64))
    assert_same(logit(sf.scan(unusable, batch_rows=400)), logit(query.collect()))


def test_a_lazy_frame_in_no_fixed_order_keeps_its_rows_together(path):
    shuffled = pl.scan_parquet(path).sort(pl.int_range(pl.len()).shuffle())
    assert_same(logit(sf.scan(shuffled, batch_rows=400)), logit(data()))


@pytest.mark.parametrize(
    "expression",
    [
        pl.col("visits").replace([1, 2], None),
        np.log(pl.col("z")),
        np.maximum(pl.col("x"), pl.col("y")),
    ],
    ids=["replace", "log", "maximum"],
)
def test_recodes_and_numpy_functions_stream(path, expression):
    found, expected = (
        sf.mean(DESIGNS["clustered"](d), expression) for d in (sf.scan(path), data())
    )
    assert_same(found, expected)


def test_a_passing_read_error_is_retried(path, monkeypatch):
    monkeypatch.setattr(parts, "_SECONDS_BEFORE_RETRIES", (0, 0))
    design, original = sf.Design(sf.scan(path)), ColumnarShard._slice
    failures = [OSError("Stale file handle")] * 2

    def flaky(*given):
        if failures:
            raise failures.pop()
        return original(*given)

    monkeypatch.setattr(ColumnarShard, "_slice", flaky)
    assert_same(sf.mean(design, "y"), sf.mean(sf.Design(data()), "y"))
    failures += [OSError("Stale file handle")] * 3
    with pytest.raises(sf.SurveyError, match=r"t\.parquet: Stale"):
        sf.mean(design, "y")
