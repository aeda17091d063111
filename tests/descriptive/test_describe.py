"""A Table 1 holds the figures of the analyses that it stands for."""

import pickle

import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from support import CLUSTERED, column, design, sample

STANDARD = {"g": {"a": 5, "b": 3, "c": 2}}
FIGURES = ["estimate", "std_error"]


def rows_of(table, variable):
    return table.filter(pl.col("variable") == variable)


def p_value(tests):
    return pytest.approx(column(tests, "p_value").item(), rel=1e-7)


@pytest.mark.parametrize("kind", ["clustered", "two_stage", "jackknife", "raking"])
def test_figures_are_those_of_the_separate_analyses(kind):
    declared, options = design(kind), {"by": "g", "overall": True}
    table = sf.describe(
        declared, ["health", "gappy", "cost", "sex"], by="g", medians="cost"
    ).table()
    assert table["variable"].unique(maintain_order=True).to_list() == [
        "health",
        "gappy",
        "cost",
        "sex",
    ]

    rows, means = rows_of(table, "gappy"), sf.mean(declared, "gappy", **options)
    assert_frame_equal(rows["g", *FIGURES, "n"], means.table()["g", *FIGURES, "n"])
    assert_allclose(rows["sd"], column(sf.standard_deviation(declared, "gappy", **options)))
    assert rows["missing"][-1] == rows["missing"][:-1].sum() == sample()["gappy"].null_count()
    assert rows["p_value"][0] == p_value(means.wald_test("equal"))

    rows, quartiles = (
        rows_of(table, "cost"),
        sf.quantile(declared, "cost", [0.25, 0.5, 0.75], **options),
    )
    assert_allclose(rows["q1", "estimate", "q3"].to_numpy().ravel(), column(quartiles))
    assert rows["p_value"][0] == p_value(sf.rank_test(declared, "cost", group="g"))

    rows = rows_of(table, "sex").sort("g", "level", nulls_last=True)
    assert_frame_equal(rows[FIGURES], sf.proportion(declared, "sex", **options).table()[FIGURES])
    assert_allclose(rows["n"], column(sf.count(declared, "sex", **options), "n"))
    assert rows["p_value"][0] == p_value(sf.crosstab(declared, "g", "sex").test())


def test_standardised_figures_have_tests_of_their_own():
    declared = design().with_columns(pl.col("health").cast(pl.String))
    table = sf.describe(declared, ["y", "health"], by="sex", standardize=STANDARD).table()
    means = sf.mean(declared, "y", by="sex", overall=True, standardize=STANDARD)
    assert_allclose(rows_of(table, "y")[FIGURES], means.table()[FIGURES])
    shares = sf.proportion(declared, "health", by="sex", standardize=STANDARD)
    gaps = [
        {("f", level): 1, ("m", level): -1} for level in sorted(set(column(shares, "level")))[1:]
    ]
    assert rows_of(table, "health")["p_value"][0] == p_value(shares.wald_test(gaps))


def test_a_scan_gives_the_same_table(tmp_path):
    sample().write_parquet(tmp_path / "sample.parquet")
    scanned = sf.Design(sf.scan(tmp_path / "sample.parquet", batch_rows=700), **CLUSTERED)
    found, wanted = (sf.describe(d, ["gappy", "sex"], by="g") for d in (scanned, design()))
    assert_frame_equal(found.table(), wanted.table(), rel_tol=1e-9)


def test_crossed_groups_have_one_overall_column():
    found = sf.describe(
        design(), ["y", "cost", pl.col("sick") == 1], by=["sex", "g"], medians="cost"
    )
    assert rows_of(found.table(), "y")["sex", "g"].rows()[-2:] == [("m", "c"), (None, None)]
    ranks = sf.rank_test(design(), "cost", group=pl.col("sex") + pl.col("g"))
    assert rows_of(found.table(), "cost")["p_value"][0] == p_value(ranks)
    assert "f, a (n=" in str(pickle.loads(pickle.dumps(found)))


def test_a_long_table_prints_whole_and_groups_may_take_its_names():
    declared = design().with_columns(
        level="sex", many=(pl.int_range(pl.len()) % 70).cast(pl.String)
    )
    found = sf.describe(declared, ["y", "many"], by="level")
    assert len([line for line in str(found).splitlines() if "%)" in line]) == 70
    wanted = sf.mean(design(), "y", by="sex").wald_test("equal")
    assert rows_of(found.table(), "y")["level_by", "p_value"].row(0) == ("f", p_value(wanted))


def test_without_groups_there_is_no_test():
    found = sf.describe(design(), ["y", "cost", "sex"], medians="cost")
    assert found.table()["level"].to_list() == [None, None, "f", "m"]
    assert "p_value" not in str(found)
    women = found.table().row(2, named=True)
    assert f"{women['n']:,} ({women['estimate']:.1%})" in str(found)


def test_a_variable_that_one_group_alone_has_is_not_tested():
    women = pl.col("sex") == "f"
    declared = design().with_columns(pl.when(women).then(pl.col("y", "cost", "g")))
    with pytest.warns(sf.SurveyWarning) as caught:
        table = sf.describe(declared, ["y", "cost", "g"], by="sex", medians="cost").table()
    assert table["p_value"].null_count() == table.height
    assert table.filter(pl.col("sex") == "m")["estimate"].is_null().all()
    assert sum("Only one group" in str(each.message) for each in caught) == 3


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["y", "y"], {}, "'y' twice"),
        (["y", "g"], {"medians": "g"}, "'g', which is not among the numeric"),
        ([], {}, "names no variable"),
        ("y", {"by": "x"}, "the limit is 100"),
    ],
)
def test_bad_requests_are_explained(columns, options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.describe(design(), columns, **options)
