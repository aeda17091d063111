import gzip
import zipfile

import polars as pl
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from samples import CLEAN, saved
from surveyfit._files import text

EXPECTED = pl.DataFrame(
    {
        "id": ["007", "010", "120"],
        "name": ["Zoë", "a, b", None],
        "w": [1.5, 2.25, 1000.125],
        "n": [1, None, 3],
    }
)
EUROPEAN = "id;name;w;n\n007;Zoë;1,5;1\n010;a, b;2,25;\n120;;1.000,125;3\n"
VARIANTS = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "semicolons": EUROPEAN.encode(),
    "declared separator": f"sep=;\n{EUROPEAN}".encode(),
    "tabs": EUROPEAN.replace(";", "\t").encode(),
    "missing texts": CLEAN.replace("2.25,", "2.25,NA").replace(",,", ",.,").encode(),
    "title": f"Survey of 2020, wave 2\n\n{CLEAN}".encode(),
    "padded title": f"Survey,,,\n,,,\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n010", "\n\n,,,\n010").encode() + b"\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "spaces": CLEAN.replace(",1.5,", ", 1.5 ,").replace(",w,", ", w ,").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_csv_as_people_save_it(tmp_path, name):
    assert_frame_equal(sf.read(saved(tmp_path, VARIANTS[name])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"g\n\xcc\xee\xf1\xea\xe2\xe0\n", "line 2 has the byte 0xcc.*'cp1251'"),
        (CLEAN[:-6], "line 4 has 3 fields"),
        (CLEAN + "1,2,3,4,5\n", "line 5 has 5 fields"),
        ('a,b\n"1,234",1\n"2,345",2\n', "'a' has '1,234'.*decimal="),
        ("a,a\n1,2\n", "'a' more than once"),
        ('w,code\n1.234,"1,2"\n2.500,"3,4"\n', "'w' has '1.234'"),
        ("a,b\nr1,x,u\nr2,y,v\nr3,z,w\n", "line 2 has 3 fields"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "whole"),
        (bytes(range(40)), "not text"),
    ],
)
def test_doubtful_csv_is_explained(tmp_path, content, message):
    with pytest.raises(sf.SurveyError, match=rf"data\.csv: .*{message}"):
        sf.read(saved(tmp_path, content))


def test_options_settle_doubts(tmp_path):
    assert_frame_equal(
        sf.read(saved(tmp_path, CLEAN.encode("cp1252")), encoding="cp1252"), EXPECTED
    )
    path = saved(tmp_path, 'a,b,c\n"1,234",007,NA\n"2,345",-9,ZA\n')
    table = sf.read(
        path, decimal=".", leading_zeros="drop", missing=["-9"], columns=["c", "b", "a"]
    )
    assert table.rows() == [("NA", 7, 1234.0), ("ZA", None, 2345.0)]


def test_types_come_from_every_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    rows = '1,2,3,"two\nlines"\n' * 300
    with pytest.warns(sf.SurveyWarning, match="'c'.*'<5' among its numbers"):
        table = sf.read(saved(tmp_path, f"a,b,c,d\n{rows}1.5,02,<5,\n"))
    assert table.rows()[-2:] == [(1.0, "2", "3", "two\nlines"), (1.5, "02", "<5", None)]
    assert table.height == 301


def test_an_archives_tables_are_stacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "pums.zip", "w") as archive:
        for name, content in {
            "b.csv": "s,x\n53,2.5\n",
            "a.csv": "s,x\n06,1\n",
            "notes.pdf": "%",
        }.items():
            archive.writestr(name, content)
    assert sf.read(tmp_path / "pums.zip").rows() == [("06", 1.0), ("53", 2.5)]


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_columnar_files(tmp_path, writer):
    getattr(EXPECTED, writer)(tmp_path / "data[1]")
    assert_frame_equal(sf.read(tmp_path / "data[1]"), EXPECTED)


def test_shards_must_exist_and_match(tmp_path):
    with pytest.raises(sf.SurveyError, match="No file is at"):
        sf.read(tmp_path / "*.csv")
    saved(tmp_path, "a,b\n1,2\n", "1.csv")
    saved(tmp_path, "a,c\n1,2\n", "2.csv")
    with pytest.raises(sf.SurveyError, match=r"2\.csv.*'b', 'c'"):
        sf.read(tmp_path)
    assert sf.read(tmp_path, columns=["a"]).height == 2


def test_presets_take_a_scan(tmp_path):
    data = sf.datasets.simulate(2_000, strata=5).rename(
        lambda name: name.replace("repw", "PWGTP").replace("weight", "PWGTP")
    )
    data.write_parquet(tmp_path / "acs.parquet")
    tables = (sf.mean(sf.presets.acs(each), "age").table() for each in (data, sf.scan(tmp_path)))
    assert_frame_equal(*tables, rel_tol=1e-9)


def test_a_row_of_totals_is_pointed_out(tmp_path):
    with pytest.warns(sf.SurveyWarning, match="labelled 'Total'"):
        sf.read(saved(tmp_path, f"{CLEAN}Total,,1003.875,4\n"))


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (",,x\na,b,1\nc,d,2\n", [("a", "b", 1), ("c", "d", 2)]),
        ("x\n1\n\n3\n", [(1,), (None,), (3,)]),
        ("^a.*$,ab,none\n1.5,2,\n", [(1.5, 2, None)]),
    ],
)
def test_odd_tables_lose_no_row(tmp_path, content, rows):
    assert sf.read(saved(tmp_path, content)).rows() == rows


def test_an_empty_column_takes_the_other_shards_type(tmp_path):
    saved(tmp_path, "a,b\n1,\n", "1.csv")
    saved(tmp_path, "a,b\n2,true\n", "2.csv")
    assert sf.read(tmp_path).schema["b"] == pl.Boolean
