"""One contrast of many estimates needs no covariance matrix of them all."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import CLUSTERED, assert_same, column, design, errors, sample

pytestmark = pytest.mark.filterwarnings("ignore:There are (too few|no degrees)|A few PSUs")


def logit(declared, **options):
    return sf.glm(declared, "sick ~ x + g", family="binomial", **options)


RESULTS = {
    "means": lambda d, n: sf.mean(d, ["y", "z"], by=pl.int_range(pl.len()) % (n // 2)),
    "totals": lambda d, n: sf.total(d, "y", by=pl.int_range(pl.len()) % n),
    "quantiles": lambda d, n: sf.quantile(d, "y", np.linspace(0.2, 0.8, n)),
    "predictions": lambda d, n: logit(d).predict(sample().sample(n, with_replacement=True, seed=0)),
    "predictions by group": lambda d, n: logit(d, by="sex").predict(
        sample().sample(n // 2, with_replacement=True, seed=0)
    ),
    "smooths": lambda d, n: sf.smooth(
        d, "y ~ x", bandwidth=0.5, at=np.linspace(-1, 1, n), by="sex"
    ),
    "density": lambda d, n: sf.density(d, "x", bandwidth=0.5, at=np.linspace(-1, 1, n)),
    "survival": lambda d, n: sf.kaplan_meier(
        d, time="z", event="sick", at=np.linspace(40, 60, n // 2), by="sex"
    ),
}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("kind", ["two_stage", "raking", "jackknife"])
def test_contrasts_agree_with_the_whole_covariance(name, kind):
    result = RESULTS[name](design(kind), 220)
    known = ~np.isnan(errors(result))
    matrix = np.random.default_rng(0).normal(size=(2, len(known))) * known
    matrix[1, 10:] = 0
    expected = matrix @ np.nan_to_num(result.vcov) @ matrix.T
    assert_allclose(result.contrast(matrix).vcov, expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["totals", "predictions", "predictions by group", "smooths"])
def test_one_contrast_takes_little_memory(name):
    result = RESULTS[name](sf.Design(pl.concat([sample()] * 6), **CLUSTERED), 4_000)
    coefficients = np.ones(len(column(result)))
    tracemalloc.start()
    try:
        assert errors(result.contrast(coefficients)) > 0
        # The whole covariance would take 128 MB.
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_scan_gives_the_same_contrast(tmp_path):
    data = sample().with_columns(k=pl.int_range(pl.len()) % 220)
    data.write_parquet(tmp_path / "t.parquet")
    found, expected = (
        sf.mean(sf.Design(source, **CLUSTERED), "y", by="k").contrast([1, -1] + [0] * 218)
        for source in (sf.scan(tmp_path / "t.parquet", batch_rows=500), data)
    )
    assert_same(found, expected)


def test_predictions_made_in_tiles_have_contrasts(monkeypatch):
    fit, coefficients = logit(design(), by="sex"), np.linspace(-1, 2, 100)
    expected = errors(fit.predict(sample().head(50)).contrast(coefficients))
    monkeypatch.setattr("surveyfit._engine.inference.predictions._NUMBERS_AT_ONCE", 32)
    assert_allclose(errors(fit.predict(sample().head(50)).contrast(coefficients)), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["clustered", "jackknife"])
def test_a_reference_row_is_exact(kind):
    gaps = sf.mean(design(kind), "y", by="g").contrast(lambda b: b - b[0]).table()
    assert gaps["estimate", "std_error", "df", "conf_high"].row(0) == (0, 0, 20, 0)
