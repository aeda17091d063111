"""Folders, archives and files that disagree."""

import datetime as dt
import gzip
import io
import zipfile

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from samples import saved
from surveyfit._cli.main import main

FRAME = pl.DataFrame({"g": ["a", "b"], "y": [1.5, 2.5]})
CSV = FRAME.write_csv()


def parquet(frame):
    out = io.BytesIO()
    frame.write_parquet(out)
    return out.getvalue()


def zipped(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def folder(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        saved(tmp_path, parquet(content) if isinstance(content, pl.DataFrame) else content, name)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("misnamed.csv", parquet(FRAME)),
        ("misnamed.dta", CSV),
        ("export.dat", FRAME.write_csv(separator="\t")),
        ("packed.parquet.gz", gzip.compress(parquet(FRAME), mtime=0)),
        (
            "a.zip",
            zipped({"in/t.parquet": parquet(FRAME), "README.txt": "Read me", "x.pdf": "%PDF-"}),
        ),
        ("a.zip", zipped({"inner.zip": zipped({"t.csv.gz": gzip.compress(CSV.encode())})})),
        (
            "a.zip",
            zipped({"t.txt": CSV, "codebook.txt": "g,meaning\na,b\n", "__MACOSX/t.csv": "x"}),
        ),
    ],
    ids=lambda value: (
        value if isinstance(value, str) and "." in value[-8:] and "\n" not in value else ""
    ),
)
def test_a_format_is_told_by_its_bytes(tmp_path, name, content):
    assert_frame_equal(sf.read(saved(tmp_path, content, name)), FRAME)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("demo.xpt", "<!DOCTYPE html><html>Not found", "web page.*fetch"),
        ("x.parquet", "version 1\n", "does not begin as a .parquet"),
        ("x.dat", "0101\n0202\n", r"codebook, x\.xml"),
        ("x.rds", "X\n\0\0\0\3", "R data"),
        ("x.json", '[{"a": 1}]', "JSON"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, name, content, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.read(saved(tmp_path, content, name))


def test_documents_beside_the_data_are_passed_over(tmp_path):
    files = {
        "README": "About this",
        "Data_Dictionary.csv": "name,meaning\ng,group\n",
        "_SUCCESS": "",
    }
    files |= {"guide.pdf": "%PDF-1.6", "load.sas": "data x; run;", "psam_pusa.csv": CSV}
    assert_frame_equal(sf.read(folder(tmp_path, files)), FRAME)


def test_no_table_is_passed_over_in_silence(tmp_path):
    with pytest.warns(sf.SurveyWarning, match=r"Not read.*b\.txt"):
        assert (
            sf.read(folder(tmp_path, {"a.csv": CSV, "b.txt": "g,z\na,1\n", "c.txt": CSV})).height
            == 4
        )
    with pytest.raises(sf.SurveyError, match=r"d\.parquet"):
        sf.read(folder(tmp_path, {"d.parquet": b"\0\0\0\0"}))


def test_subfolders_are_read(tmp_path):
    folder(tmp_path, {"y2020.parquet/part-0.parquet": FRAME, "y2021.parquet": FRAME})
    assert sf.read(tmp_path / "*.parquet").height == 4
    with pytest.warns(sf.SurveyWarning, match="subfolders are read too.*y2020"):
        assert sf.read(tmp_path).height == 4


def test_hive_folders_become_columns(tmp_path):
    names = ["year=2020/st=01/n=a%20b", "year=2021/st=53/n=__HIVE_DEFAULT_PARTITION__"]
    folder(tmp_path, {f"{name}/part-0.parquet": FRAME for name in names})
    for path in (tmp_path, tmp_path / "*/*/*/*.parquet", tmp_path / "**"):
        found = sf.read(path, columns=["year", "st", "n"]).unique(maintain_order=True)
        assert found.rows() == [(2020, "01", "a b"), (2021, "53", None)]
    totals = sf.total(sf.Design(sf.scan(tmp_path)), "y", by="year").table()
    assert totals["estimate"].to_list() == [4, 4]


def test_a_delta_table_is_not_read_as_a_folder(tmp_path):
    with pytest.raises(sf.SurveyError, match="scan_delta"):
        sf.read(folder(tmp_path, {"_delta_log/0.json": "{}", "part-0.parquet": FRAME}))


@pytest.mark.parametrize("copy", [{"t.parquet": FRAME}, {"all.zip": zipped({"t.csv": CSV})}])
def test_a_copy_in_another_form_is_not_counted_twice(tmp_path, copy):
    with pytest.warns(sf.SurveyWarning, match="seems a copy"):
        assert sf.read(folder(tmp_path, {"t.csv": CSV, **copy})).height == 2


def test_archives_may_each_hold_a_file_of_one_name(tmp_path):
    files = {f"{year}.zip": zipped({"t.csv": CSV}) for year in (2020, 2021)}
    assert sf.read(folder(tmp_path, files)).height == 4


def test_names_match_in_any_case_and_form(tmp_path):
    folder(tmp_path, {"1.csv": "pwgtp,re\u0301gion\n1,a\n", "2.csv": "R\u00c9GION,PWGTP\nb,2\n"})
    assert sf.read(tmp_path).to_dict(as_series=False) == {"pwgtp": [1, 2], "région": ["a", "b"]}
    assert sf.read(tmp_path, columns=["PWGTP"])["PWGTP"].to_list() == [1, 2]
    with pytest.raises(sf.SurveyError, match="Did you mean 'pwgtp'"):
        sf.read(tmp_path, columns=["Pwgtp"])


def stacked(tmp_path, *columns):
    return sf.read(
        folder(tmp_path, {f"{k}.parquet": pl.DataFrame({"x": c}) for k, c in enumerate(columns)})
    )["x"]


def levels(*names):
    return pl.Series(names, dtype=pl.Enum(names))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (["01", "53"], [1, 53], ["01", "53"]),
        (["1", "53"], [1, 53], ["1", "53"]),
        (pl.Series([0.1], dtype=pl.Float32), [0.1], [0.1]),
        ([dt.date(2020, 1, 1)], [dt.datetime(2020, 1, 1)], [dt.datetime(2020, 1, 1)]),
        ([True], [1], [1]),
        (levels("low", "high"), levels("low", "middle", "high"), ["low", "middle", "high"]),
        (levels("low", "high"), ["high"], ["low", "high"]),
        (levels("e\u0301"), ["\u00e9"], ["\u00e9"]),
    ],
)
def test_equal_values_stay_equal_across_types(tmp_path, first, second, expected):
    assert stacked(tmp_path, first, second).unique().sort().to_list() == expected


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["male"], [1]),
        (["01", "001"], [1]),
        (["true"], [True]),
        (levels("a", "b"), levels("b", "a")),
    ],
)
def test_a_clash_that_cannot_be_mended_is_named(tmp_path, first, second):
    with pytest.warns(sf.SurveyWarning, match="'x'"):
        assert stacked(tmp_path, first, second).dtype == pl.String


def to_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


@pytest.mark.parametrize("writer", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather, to_stream])
def test_an_ordered_factor_keeps_its_order(tmp_path, writer):
    order = ["low", "middle", "unused", "high"]
    g = pd.Categorical(["high", "low", None, "middle"], order, ordered=True)
    writer(pd.DataFrame({"g": g, "h": pd.Categorical(list("baba"))}), tmp_path / "t")
    frame = sf.read(tmp_path / "t")
    assert frame.schema == {"g": pl.Enum(order), "h": pl.Categorical()}
    assert frame["g"].to_list() == ["high", "low", None, "middle"]


def test_missing_applies_to_typed_files(tmp_path):
    frame = pl.DataFrame(
        {"i": [-9, 1], "f": pl.Series([-9.9, 1], dtype=pl.Float32), "t": ["DK", "a"]}
    ).with_columns(e=levels("DK", "a"))
    found = sf.read(saved(tmp_path, parquet(frame)), missing=["-9", -9.9, "DK"])
    assert found.rows() == [(None,) * 4, (1, 1.0, "a", "a")]
    assert found.schema["e"] == pl.Enum(["a"])


@pytest.mark.parametrize(
    "option", [{"separator": ";"}, {"encoding": "cp1252"}, {"labels": True}, {"sheet": "A"}]
)
def test_an_option_that_cannot_apply_is_warned_of(tmp_path, option):
    with pytest.warns(sf.SurveyWarning, match=f"{next(iter(option))}=.* does not apply"):
        assert_frame_equal(sf.read(saved(tmp_path, parquet(FRAME)), **option), FRAME)


@pytest.mark.parametrize(
    "files",
    [
        {"t.zip": zipped({"t.csv": CSV}), "t/t.csv": CSV},
        {"t.csv": CSV, "backup/t.csv": CSV},
        {"csv/t.csv": CSV, "typed/t.parquet": FRAME},
    ],
)
def test_a_copy_in_another_folder_is_not_counted_twice(tmp_path, files):
    with pytest.warns(sf.SurveyWarning, match="seems a copy"):
        assert_frame_equal(sf.read(folder(tmp_path, files)), FRAME)


@pytest.mark.parametrize(
    "files",
    [
        {"data.2019": CSV, "data.2020": CSV},
        {"t.csv.1": CSV, "t.csv.2": CSV},
        {"2019/t.csv": CSV, "2020/t.csv": CSV},
        {"2019.zip": zipped({"t.csv": CSV}), "t.csv": CSV.replace("a", "c")},
    ],
)
def test_parts_of_one_height_are_no_copies(tmp_path, files):
    assert sf.read(folder(tmp_path, files)).height == 4


def test_a_converted_copy_is_not_stacked_on_its_sources(tmp_path):
    folder(tmp_path, {"a.csv": CSV, "b.csv": CSV})
    assert main(["convert", str(tmp_path), str(tmp_path / "all.parquet")]) == 0
    with pytest.warns(sf.SurveyWarning, match=r"all\.parquet is not read.*a\.csv"):
        assert sf.read(tmp_path).height == 4
    (tmp_path / "a.csv").unlink()
    (tmp_path / "b.csv").rename(tmp_path / "c.csv")
    assert sf.read(tmp_path).height == 6


def test_one_file_by_two_paths_is_warned_of(tmp_path):
    folder(tmp_path, {"a.csv": CSV, "in/b.csv": CSV})
    with pytest.warns(sf.SurveyWarning, match="count twice"):
        sf.read([tmp_path / "a.csv", tmp_path / "in/../a.csv"])


def test_checkpoints_and_lock_files_are_no_data(tmp_path):
    members = {"t.csv": CSV, ".ipynb_checkpoints/t-checkpoint.csv": CSV}
    folder(tmp_path, {"a.zip": zipped(members), "t.csv": CSV, "~$t.csv": "owner"})
    assert_frame_equal(sf.read(tmp_path / "a.zip"), FRAME)
    assert_frame_equal(sf.read(tmp_path / "*.csv"), FRAME)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("_b.csv", CSV),
        ("licence_holders.csv", "g,y,z\na,1,2\n"),
        ("b.csv", ""),
        ("b.csv", "\ufeff"),
    ],
)
def test_a_data_file_that_is_left_out_is_named(tmp_path, name, content):
    with pytest.warns(sf.SurveyWarning, match=name):
        assert_frame_equal(sf.read(folder(tmp_path, {"a.csv": CSV, name: content})), FRAME)


def test_a_pattern_is_taken_at_its_word(tmp_path):
    folder(tmp_path, {"Survey [2020]/a.log": CSV})
    assert_frame_equal(sf.read(tmp_path / "Survey [2020]" / "*.log"), FRAME)


@pytest.mark.parametrize(
    "blank", [pl.DataFrame(), pl.DataFrame(schema={"g": pl.Float64, "y": pl.String})]
)
def test_a_part_with_no_rows_has_no_say(tmp_path, blank):
    assert_frame_equal(sf.read(folder(tmp_path, {"1.parquet": blank, "2.parquet": FRAME})), FRAME)
    assert_frame_equal(sf.read(tmp_path, columns=["y"]), FRAME.select("y"))


@pytest.mark.parametrize("other", [1.5, 2.0])
def test_padded_decimals_stack_on_typed_numbers(tmp_path, other):
    folder(tmp_path, {"1.csv": "w,y\n01.5,1\n", "2.parquet": pl.DataFrame({"w": other, "y": 1})})
    with pytest.warns(sf.SurveyWarning, match="'w' is spelled as codes"):
        assert sf.read(tmp_path)["w"].to_list() == [1.5, other]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (pl.Series([None], dtype=pl.String), [1.5], [None, 1.5]),
        (pl.Series([None], dtype=pl.Float64), levels("a"), [None, "a"]),
        ([1.0, None], ["01"], ["01", None, "01"]),
        (
            pl.Series([dt.timedelta(1)], dtype=pl.Duration("ms")),
            [dt.timedelta(2)],
            [dt.timedelta(1), dt.timedelta(2)],
        ),
    ],
)
def test_a_clash_of_storage_alone_is_mended(tmp_path, first, second, expected):
    assert stacked(tmp_path, first, second).to_list() == expected


def test_codes_in_one_file_are_codes_in_all(tmp_path):
    folder(tmp_path, {"1.csv": "nace,y\n01.1,1\n", "2.csv": "nace,y\n10.10,1\n10.1,2\n"})
    for frame in (sf.read(tmp_path), sf.scan(tmp_path).load_all()):
        assert frame["nace"].to_list() == ["01.1", "10.10", "10.1"]


def test_codes_that_are_padded_differently_are_warned_of(tmp_path):
    with pytest.warns(sf.SurveyWarning, match="pad the codes of 'st'"):
        sf.read(folder(tmp_path, {"1.csv": "st,y\n01,1\n", "2.csv": "st,y\n001,1\n"}))


def test_the_row_numbers_of_pandas_need_not_be_in_every_file(tmp_path):
    pd.DataFrame({"y": [1, 2, 3]}, index=[0, 5, 2]).to_parquet(tmp_path / "1.parquet")
    pd.DataFrame({"y": [4]}).to_parquet(tmp_path / "2.parquet")
    assert sf.read(tmp_path).to_dict(as_series=False) == {"y": [1, 2, 3, 4]}


def test_missing_reaches_folders_and_labels_and_spares_durations(tmp_path):
    folder(tmp_path, {"hive/k=-9/t.csv": CSV, "d.parquet": pl.DataFrame({"d": [dt.timedelta(1)]})})
    assert sf.read(tmp_path / "hive", missing=[-9])["k"].to_list() == [None, None]
    assert sf.read(tmp_path / "d.parquet", missing=[-9]).item() == dt.timedelta(1)
    pd.DataFrame({"g": pd.Categorical(["yes", "DK"])}).to_stata(tmp_path / "t.dta")
    found = sf.read(tmp_path / "t.dta", labels=True, missing=["DK"])["g"]
    assert (found.to_list(), found.dtype) == (["yes", None], pl.Enum(["yes"]))
