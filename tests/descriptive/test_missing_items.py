"""Items that some rows or all rows lack."""

import polars as pl
import pytest
import surveyfit as sf
from support import CLUSTERED, assert_same, column, design, sample
from surveyfit._cli.main import main

SKIPPED = pl.when(pl.col("x") < 1).then("health")


@pytest.mark.parametrize(
    "item",
    [
        SKIPPED,
        SKIPPED.cast(pl.Float64).fill_null(float("nan")),
        SKIPPED.cast(pl.String).cast(pl.Enum(["1", "2", "3", "4"])),
    ],
)
@pytest.mark.parametrize("streams", [False, True])
def test_missing_values_as_a_last_level(item, streams, tmp_path):
    sample().write_parquet(tmp_path / "x.parquet")
    declared = sf.Design(sf.scan(tmp_path / "x.parquet"), **CLUSTERED) if streams else design()
    found = sf.proportion(declared, item, by="sex", missing="level")
    assert_same(found, sf.proportion(design(), SKIPPED.fill_null(9), by="sex"))
    assert found.table()["level"].is_null().to_list() == ([False] * 4 + [True]) * 2


def test_only_items_with_missing_values_get_that_level():
    shares = sf.proportion(design(), ["sex", SKIPPED], missing="level")
    assert column(shares, "level").tolist() == ["f", "m", "1", "2", "3", "4", None]


def test_the_command_counts_missing_values(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("id,answer\n1,yes\n2,\n3,no\n4,yes\n")
    words = ["proportion", str(tmp_path / "x.csv"), "answer", "--missing-level", "--psu", "id"]
    assert main([*words, "--format", "csv"]) == 0
    table = pl.read_csv(capsys.readouterr().out.encode())
    assert table.select("level", "estimate").rows() == [("no", 0.25), ("yes", 0.5), (None, 0.25)]


@pytest.mark.parametrize("dtype", [pl.String, pl.Null, pl.Float64, pl.Categorical])
def test_an_unanswered_item_leaves_the_others_standing(dtype):
    declared = design().with_columns(none=pl.lit(None, dtype))
    with pytest.warns(sf.SurveyWarning, match="Every row of .*none"):
        table = sf.proportion(declared, ["none", "sick"]).table()
    assert table["level"].to_list() == [None, 0, 1]
    assert table["estimate"].to_list() == [None, *column(sf.proportion(declared, "sick"))]
    for estimate in (sf.mean, sf.total, sf.variance, lambda d, y: sf.quantile(d, y, 0.5)):
        with pytest.warns(sf.SurveyWarning, match="none"):
            found = estimate(declared, ["none", "y"]).table()["estimate"].to_list()
        assert found == [None, pytest.approx(column(estimate(declared, "y"))[0])]
