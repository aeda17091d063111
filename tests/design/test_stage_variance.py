"""However a scan's batches split the units, a stage's variance is the textbook's."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from surveyfit._design import stage_variance


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize("psu", ["psu", None])
def test_a_total_with_a_large_mean_keeps_its_variance(tmp_path, monkeypatch, psu, is_held):
    row = np.arange(600)
    y = 1e7 + np.random.default_rng(0).normal(size=len(row))
    data = pl.DataFrame({"row": row, "stratum": row // 200, "psu": row % 5, "y": y})
    for k, (start, length) in enumerate([(0, 1), (1, 0), (1, 260), (261, 339)]):
        data.slice(start, length).write_parquet(tmp_path / f"part{k}.parquet")
    if not is_held:
        monkeypatch.setattr(stage_variance, "_MOST_HELD_TOTALS", 0)

    totals = data.group_by("stratum", psu or "row").agg((pl.col("y") - 1e7).sum())
    expected = totals.group_by("stratum").agg(pl.col("y").var() * pl.len())["y"].sum()
    found = sf.total(sf.Design(sf.scan(tmp_path), strata="stratum", psu=psu), "y").table()
    # Deviations keep nine of the digits of y, where its raw squares would keep two.
    assert_allclose(found["std_error"] ** 2, expected, rtol=1e-7)
