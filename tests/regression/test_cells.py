"""Discrete predictors are summed into cells, which must change no answer."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from surveyfit._engine.models import solver

ROWS, REPLICATES = 70_000, [f"r{k}" for k in range(6)]
FORMULA = "y ~ age + C(region) + offset(shift)"
DESIGNS = {
    "clustered": lambda d: sf.Design(d, weights="w", psu="psu"),
    "supplied": lambda d: sf.ReplicateDesign(
        d, weights="w", replicates=REPLICATES, method="bootstrap"
    ),
    "jackknife": lambda d: sf.Design(d, weights="w", psu="psu").to_replicates("jackknife"),
}


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    age, weights = random.integers(18, 60, ROWS), random.uniform(1, 5, ROWS)
    return pl.DataFrame(
        {
            "age": age,
            "region": np.sort(random.choice(list("abcd"), ROWS)),
            "shift": random.choice([0.0, 0.3], ROWS),
            "y": (random.random(ROWS) < age / 80).astype(float),
            "psu": random.integers(0, 12, ROWS),
            "w": weights,
            "jitter": random.uniform(-1e-11, 1e-11, ROWS),
            # The Census Bureau's replicate weights can be zero or negative.
            **{name: weights * random.choice([-0.1, 0, 1.3, 2], ROWS) for name in REPLICATES},
        }
    )


def figures(design, family):
    return sf.glm(design, FORMULA, family=family).table().select("estimate", "std_error").to_numpy()


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("design", DESIGNS)
def test_cells_give_the_fit_of_rows_that_all_differ(data, design, family):
    distinct = data.with_columns(pl.col("age") + pl.col("jitter"))
    found, wanted = (figures(DESIGNS[design](each), family) for each in (data, distinct))
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_scan_keeps_few_cells_and_streams_many(data, design, tmp_path, monkeypatch):
    passes, sum_over_batches = [], solver._sum_over_batches
    monkeypatch.setattr(
        solver, "_sum_over_batches", lambda *each: passes.append(1) or sum_over_batches(*each)
    )
    wanted = figures(DESIGNS[design](data), "binomial")
    for name, jitter in {"few": 0, "many": 1}.items():
        path = tmp_path / f"{name}.parquet"
        data.with_columns(pl.col("age") + jitter * pl.col("jitter")).write_parquet(path)
        found = figures(DESIGNS[design](sf.scan(path, batch_rows=30_000)), "binomial")
        assert_allclose(found, wanted, rtol=1e-6)
        assert bool(passes) == (name == "many")
