"""A new statistic of totals is one short class, with no line about designs."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import (
    CLUSTERED,
    TOTALS,
    assert_same,
    column,
    design,
    errors,
    jackknife_weights,
    sample,
)
from surveyfit._data.batches import map_batches
from surveyfit._data.coding import Categories
from surveyfit._data.measures import ONE, Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.estimate import estimate
from surveyfit._engine.statistics.summary import Summary
from surveyfit._engine.statistics.totals import OfTotals, Total, divide
from surveyfit._files.scan import Scan


class GeometricMean(OfTotals):
    def __init__(self, y):
        super().__init__(y.name, [Measure("value", map_batches(pl.Series.log, y)), ONE])

    def value(self, totals, sizes):
        return np.exp(divide(totals[..., :1], totals[..., 1:]))


class Variation(OfTotals):
    """The standard deviation, and its ratio to the mean."""

    def __init__(self, y):
        kinds = ("value", "deviation", "squared_deviation")
        super().__init__(y.name, [*(Measure(kind, y) for kind in kinds), ONE])

    def value(self, totals, sizes):
        mean, shift, square = np.split(divide(totals[..., :3], totals[..., 3:]), 3, axis=-1)
        deviation = np.sqrt((square - shift**2) * divide(sizes, sizes - 1))
        return np.concatenate([deviation, deviation / mean], axis=-1)


class Diversity(OfTotals):
    """The chance that two people differ."""

    def __init__(self, y):
        super().__init__(y.name, [Measure("levels", Categories.of(y).codes)])

    def value(self, totals, sizes):
        shares = divide(totals, totals.sum(axis=-1, keepdims=True))
        return 1 - (shares**2).sum(axis=-1, keepdims=True)


def table(declared, by="sex"):
    rows = AnalysisRows.of(declared)
    z, gappy = (rows.numbers(name, "the variable") for name in ("z", "gappy"))
    statistics = [
        GeometricMean(z),
        Variation(gappy),
        Diversity(rows.data.get_column("g")),
        Total("z", [Measure("value", z)]),
    ]
    labels = [pl.Series("name", ["geometric", "deviation", "variation", "diversity", "total"])]
    return Summary(estimate(rows, statistics, by=by, labels=labels), "A table")


def plainly(weights):
    z, gappy, g, sex = (sample()[name].to_numpy() for name in ("z", "gappy", "g", "sex"))
    values = []
    for group in ("f", "m"):
        w, known = weights * (sex == group), (sex == group) & ~np.isnan(gappy)
        y, n = gappy[known], known.sum()
        mean = np.average(y, weights=w[known])
        deviation = np.sqrt(np.average((y - mean) ** 2, weights=w[known]) * n / (n - 1))
        diversity = 1 - sum((w[g == level].sum() / w.sum()) ** 2 for level in "abc")
        geometric = np.exp(np.average(np.log(z), weights=w))
        values += [geometric, deviation, deviation / mean, diversity, w @ z]
    return np.array(values)


def unadjusted(weights):
    return weights


def calibrated(weights):
    data = sample()
    levels = [("g", "a"), ("g", "b"), ("g", "c"), ("sex", "m")]
    x = np.column_stack([*((data[name] == level) for name, level in levels), data["z"]])
    gaps = [*(TOTALS[name][level] for name, level in levels), TOTALS["z"]] - weights @ x
    return weights * (1 + x @ np.linalg.solve(x.T @ (weights[:, None] * x), gaps))


def jackknife(adjust, infinitesimal):
    """The infinitesimal one takes a small step towards each replicate, and so linearises."""
    w, rows = sample()["w"].to_numpy(), []
    forward, back = (1e-4, -1e-4) if infinitesimal else (1, 0)
    for weights, scale in jackknife_weights(sample()):
        up, down = (plainly(adjust(w + step * (weights - w))) for step in (forward, back))
        rows.append(np.sqrt(scale) * (up - down) / (forward - back))
    return np.transpose(rows) @ rows


@pytest.mark.parametrize("adjust", [unadjusted, calibrated])
@pytest.mark.parametrize("replicated", [False, True])
def test_new_statistics_match_a_plain_jackknife(adjust, replicated):
    declared = design().to_replicates("jackknife") if replicated else design()
    result = table(sf.calibrate(declared, TOTALS) if adjust is calibrated else declared)
    assert_allclose(column(result), plainly(adjust(sample()["w"].to_numpy())), rtol=1e-9)
    expected = jackknife(adjust, infinitesimal=not replicated)
    scales = np.sqrt(np.diag(expected))
    # Central differences are good to the square of their step.
    assert_allclose(errors(result), scales, rtol=1e-7)
    assert_allclose(*(v / np.outer(scales, scales) for v in (result.vcov, expected)), atol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(result)).vcov, result.vcov)


@pytest.mark.parametrize("replicated", [False, True])
def test_they_stream_and_share_their_passes(tmp_path, monkeypatch, replicated):
    columns = {f"r{k}": w for k, (w, _) in enumerate(jackknife_weights(sample()), 1)}
    data = sample().with_columns(**columns)
    data.write_parquet(tmp_path / "t.parquet")

    def declare(source):
        if replicated:
            return sf.ReplicateDesign(source, weights="w", replicates="r", method="jk1")
        return sf.Design(source, **CLUSTERED)

    scanned, passes, run = declare(sf.scan(tmp_path / "t.parquet", batch_rows=500)), [], Scan.run
    monkeypatch.setattr(Scan, "run", lambda *given: passes.append(given) or run(*given))
    rows = AnalysisRows.of(scanned)
    estimate(rows, [GeometricMean(rows.numbers(name, "y")) for name in ("z", "w")], by="sex")
    assert len(passes) == 2
    assert_same(table(scanned), table(declare(data)), 1e-10)


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_their_contrasts_agree_with_the_whole_covariance():
    result = table(design("raking"), by=pl.int_range(pl.len()) % 50)
    matrix = np.random.default_rng(0).normal(size=(2, 250)) / errors(result)
    assert_allclose(result.contrast(matrix).vcov, matrix @ result.vcov @ matrix.T, rtol=1e-9)


def test_a_scan_counts_only_rows_with_a_main_weight(tmp_path):
    data = sample().with_columns(
        r1="w", r2=pl.col("w") * (1 + pl.col("x").tanh() / 2), w=pl.col("w") * (pl.col("x") > 0)
    )
    data.write_parquet(tmp_path / "t.parquet")
    declared = sf.ReplicateDesign(
        sf.scan(tmp_path / "t.parquet", batch_rows=500), weights="w", replicates="r", method="jk1"
    )
    expected = data.filter(pl.col("w") > 0).group_by("sex").agg(pl.col("gappy").count()).sort("sex")
    assert (
        column(sf.variance(declared, "gappy", by="sex"), "n").tolist()
        == expected["gappy"].to_list()
    )
