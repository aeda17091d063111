"""Tests, associations and indices stream, pickle, plot and pool as other results do."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from support import CLUSTERED, design, sample
from surveyfit._data.batches import Source

Y = pl.col("gappy").exp()
GROUPS = {"by": "sex", "overall": True}
STREAMED = {
    "t_test": lambda d: sf.t_test(d, Y, group="sick", null=0.5, **GROUPS),
    "covariance": lambda d: sf.covariance(d, [Y, "x", "sick"], **GROUPS),
    "correlation": lambda d: sf.correlation(d, [Y, "x", "sick"], **GROUPS),
    "alpha": lambda d: sf.cronbach_alpha(d, [Y, "x", "sick"], **GROUPS),
    "kappa": lambda d: sf.crosstab(d, Y > 1, pl.col("x") > 0).kappa(),
    "cdf": lambda d: sf.cdf(d, Y, at=[1, 2], **GROUPS),
    "entropy": lambda d: sf.entropy(d, Y, **GROUPS),
    "atkinson": lambda d: sf.atkinson(d, Y, **GROUPS),
    "fixed line": lambda d: sf.poverty(d, Y, line=1, **GROUPS),
}
ANALYSES = STREAMED | {
    "gini": lambda d: sf.gini(d, Y, **GROUPS),
    "whole cdf": lambda d: sf.cdf(d, "health", **GROUPS),
    "lorenz": lambda d: sf.lorenz(d, Y, [0.3, 0.7], **GROUPS),
    "share_ratio": lambda d: sf.share_ratio(d, Y, **GROUPS),
    "relative line": lambda d: sf.poverty(d, Y, relative=0.6, **GROUPS),
}


@pytest.mark.parametrize("name", [*ANALYSES, "rank_test"])
@pytest.mark.parametrize("is_replicated", [False, True])
def test_a_scan_gives_the_same_table(name, is_replicated, tmp_path, monkeypatch):
    def table(data):
        declared = sf.Design(data, **CLUSTERED)
        if is_replicated:
            declared = declared.to_replicates("bootstrap", count=20, seed=1)
        if name in STREAMED:
            monkeypatch.setattr(Source, "load", lambda *_: pytest.fail("It loaded the columns."))
        analysis = ANALYSES.get(name, lambda d: sf.rank_test(d, Y, group="g", by="sex"))
        return analysis(declared.filter(pl.col("z") > 30)).table()

    sample().write_parquet(tmp_path / "sample.parquet")
    scanned = table(sf.scan(tmp_path / "sample.parquet", batch_rows=400))
    assert_frame_equal(scanned, table(sample()), rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_result_pickles_prints_and_pools_with_its_own_kind_of_interval(name):
    result = ANALYSES[name](design("linear"))
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert "All" in repr(copy) or name == "kappa"
    assert_allclose(np.diag(copy.vcov), result.table()["std_error"] ** 2, atol=1e-20)
    figures = [c for c in ("estimate", "conf_low", "conf_high", "statistic") if c in copy.table()]
    pooled = sf.pool([result, copy]).table(normal=True)
    assert_allclose(pooled[figures], result.table(normal=True)[figures], atol=1e-12)


@pytest.mark.usefixtures("headless")
def test_a_distribution_plots_as_steps_and_a_lorenz_curve_with_its_diagonal():
    steps = ANALYSES["whole cdf"](design()).plot()
    assert [line.get_drawstyle() for line in steps.lines] == ["steps-post"] * 3
    assert [text.get_text() for text in steps.get_legend().texts] == ["f", "m", "All"]
    *curves, diagonal = ANALYSES["lorenz"](design()).plot().lines
    assert [list(curve.get_xdata()) for curve in curves] == [[0, 0.3, 0.7, 1]] * 3
    assert diagonal.get_xydata().tolist() == [[0, 0], [1, 1]]
