"""Counts, overall rows, standard deviations and standardisation."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from support import (
    CLUSTERED,
    assert_matches,
    assert_same,
    column,
    design,
    design_covariance,
    errors,
    frame,
    sample,
    stored,
)

STANDARD = {"g": {"a": 5, "b": 3, "c": 2}}
KINDS = ["clustered", "jackknife", "raking"]
AGAINST_R = {
    "count": lambda d: sf.count(d, "health"),
    "standardized": lambda d: sf.mean(d, "y", standardize=STANDARD),
    "standardized_by": lambda d: sf.mean(d, "y", by="sex", standardize=STANDARD),
    "standard_deviation": lambda d: sf.standard_deviation(d, "y"),
    "pairwise": lambda d: sf.mean(d, "y", by="g").pairwise(),
    "trend": lambda d: sf.mean(d, "y", by="g").trend(),
}
ANALYSES = {
    "mean": lambda d, **o: sf.mean(d, ["y", "gappy", "sick"], **o),
    "total": lambda d, **o: sf.total(d, "y", **o),
    "ratio": lambda d, **o: sf.ratio(d, "y", "exposure", **o),
    "variance": lambda d, **o: sf.variance(d, ["y", "gappy"], **o),
    "deviation": lambda d, **o: sf.standard_deviation(d, "y", **o),
    "proportion": lambda d, **o: sf.proportion(d, ["health", "sick"], reliability=True, **o),
    "count": lambda d, **o: sf.count(d, "health", reliability=True, **o),
    "size": lambda d, **o: sf.count(d, **o),
    "quantile": lambda d, **o: sf.quantile(d, ["y", "x"], [0.4, 0.5], **o),
    "gini": lambda d, **o: sf.gini(d, "cost", **o),
    "standardized": lambda d, **o: sf.proportion(d, "health", standardize=STANDARD, **o),
}


@pytest.mark.parametrize("case", stored("tables"), ids=lambda c: f"{c['design']} {c['name']}")
def test_matches_r_survey(case):
    assert_matches(AGAINST_R[case["name"]](design(case["design"])), case)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_overall_rows_are_the_coarser_tables_on_the_same_rows(name, kind):
    declared = design(kind).with_columns(tall=pl.when(pl.col("x") > -1.5).then(pl.col("z") > 50))
    table = ANALYSES[name](declared, by=["sex", "tall"], overall=True).table()
    known = declared.filter(pl.col("tall").is_not_null())
    parts = [ANALYSES[name](known, by=by).table() for by in (["sex", "tall"], "sex", "tall", None)]
    wanted = pl.concat(parts, how="diagonal").sort(
        "sex", "tall", nulls_last=True, maintain_order=True
    )
    assert_frame_equal(table, wanted, rel_tol=1e-9)


@pytest.mark.parametrize("name", ["mean", "variance", "count", "standardized"])
def test_overall_rows_stream(name, tmp_path):
    sample().write_parquet(tmp_path / "sample.parquet")
    scanned = sf.Design(sf.scan(tmp_path / "sample.parquet", batch_rows=700), **CLUSTERED)
    found, wanted = (ANALYSES[name](d, by="sex", overall=True) for d in (scanned, design()))
    assert_frame_equal(found.table(), wanted.table(), rel_tol=1e-9)
    assert_allclose(found.vcov, wanted.vcov, rtol=1e-8, atol=1e-14)


def test_a_group_is_contrasted_with_the_whole():
    y, w, inside = (
        sample()["y"].to_numpy(),
        sample()["w"].to_numpy(),
        (sample()["g"] == "a").to_numpy(),
    )
    own, whole = (u * (y - u @ y / u.sum()) / u.sum() for u in (w * inside, w))
    means = sf.mean(design(), "y", by="g", overall=True)
    for label in ("All", None):
        gap = means.contrast({"a": 1, label: -1})
        assert errors(gap) ** 2 == pytest.approx(design_covariance(own - whole, sample()).item())
    assert "All" in str(pickle.loads(pickle.dumps(means))).splitlines()[-1]
    assert means.pairwise(reference="All").table()["second"].to_list() == ["a", "b", "c"]
    assert means.pairwise().table().height == 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_standardised_mean_averages_its_strata(kind):
    cells = sf.mean(design(kind), "gappy", by=["sex", "g"])
    wanted = cells.contrast(np.kron(np.eye(2), [0.5, 0.3, 0.2]))
    assert_same(sf.mean(design(kind), "gappy", by="sex", standardize=STANDARD), wanted)


def test_a_standard_may_cross_factors_and_spare_levels():
    counts = {("f", "a"): 1, ("f", "b"): 3, ("f", "c"): 0}
    found = sf.mean(design().filter(pl.col("sex") == "f"), "y", standardize={("sex", "g"): counts})
    women = sf.mean(design().filter(pl.col("sex") == "f"), "y", by="g")
    assert_same(found, women.contrast([0.25, 0.75, 0]))


def test_a_standardised_share_of_one_is_exact():
    standard = {"g": {"a": 0.1, "b": 0.7, "c": 0.3}}
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        assert column(sf.mean(design(), pl.col("y") > -1e9, standardize=standard)).item() == 1


def test_a_group_that_lacks_a_level_is_null():
    domain = design().filter((pl.col("sex") == "f") | (pl.col("g") != "b"))
    with pytest.warns(sf.SurveyWarning, match=r"\(sex=m\) lack a level of 'g'"):
        table = sf.mean(domain, "y", by="sex", overall=True, standardize=STANDARD).table()
    assert table["estimate"].is_null().to_list() == [False, True, False]


@pytest.mark.parametrize(("rows", "message"), [(1, "too few rows or PSUs"), (3, "A few PSUs")])
def test_a_thin_level_does_not_pass_for_well_measured(rows, message):
    data = frame(y=[0, 1] * 150, age=["old"] * rows + ["young"] * (300 - rows))
    with pytest.warns(sf.SurveyWarning, match=message):
        shares = sf.proportion(sf.Design(data), "y", standardize={"age": {"old": 1, "young": 1}})
    assert np.isnan(errors(shares)).all() == (rows == 1)
    assert sf.mean(sf.Design(data), "y", standardize={"age": {"old": 0, "young": 1}}).vcov > 0


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        ({"g": {"a": 1, "b": 1, "C": 1}}, "no count for 'c' of 'g'. It lists 'C'"),
        ({"g": {"a": 1, "b": -1, "c": 1}}, r"standardize\['g'\]\['b'\]=-1"),
        ({"g": {"a": 0}}, "no positive count"),
        ({"g": {"a": 1}, "sex": {"f": 1}}, "use a tuple"),
        ("g", "one factor's counts"),
        ({"gg": {"a": 1}}, "gg"),
    ],
)
def test_a_bad_standard_is_explained(standard, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.mean(design(), "y", standardize=standard)


def test_a_replicate_recomputes_the_standard_deviation():
    roots = sf.variance(design("jackknife"), "y", by="g").contrast(np.sqrt)
    assert_same(sf.standard_deviation(design("jackknife"), "y", by="g"), roots)


def test_counts_have_log_limits_and_their_own_rows():
    table = sf.count(design(), "g").table()
    assert table["n"].to_list() == sample()["g"].value_counts().sort("g")["count"].to_list()
    critical = sf.count(design(), "g").table(extra="margin_of_error")["margin_of_error"]
    factor = (critical / table["estimate"]).exp()
    assert_allclose(table["conf_low"], table["estimate"] / factor)
    assert_allclose(table["conf_high"], table["estimate"] * factor)


def test_counts_are_judged_by_the_nchs_standards():
    levels = ["few"] * 9 + ["ten"] * 10 + ["uneven"] * 12 + ["many"] * 369
    w = np.where(np.arange(400) == 20, 4.0, 1.0) / 3
    data = frame(level=pl.Series(levels, dtype=pl.Enum([*dict.fromkeys(levels), "none"])), w=w)
    with pytest.warns(sf.SurveyWarning, match=r"No row has \(level=none\)"):
        table = sf.count(sf.Design(data, weights="w"), "level", reliability=True).table()
    assert table["reliability"].to_list() == [
        "unreliable",
        "reliable",
        "unreliable",
        "reliable",
        "unreliable",
    ]
    assert table["conf_high"][-1] is None
    few_psus = sf.Design(data.with_columns(psu=pl.int_range(400) % 8), weights="w", psu="psu")
    assert column(sf.count(few_psus, reliability=True), "reliability").item() == "review"
