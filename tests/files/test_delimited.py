"""Delimited text, held against Python's csv module and against what its author meant."""

import bz2
import csv
import gzip
import io
import lzma
import warnings

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from fuzzing import damaged, examples
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from samples import CLEAN, saved
from surveyfit._files import text


def read(tmp_path, content, **options):
    return sf.read(saved(tmp_path, content), **options)


# Each starts with a letter, so that every column is text. Some are longer than a vector of bytes.
LABELS = st.builds(
    lambda middle, repeats: f"x{middle * repeats}z",
    st.text("aé ,;\"\n1.'\t語", max_size=9),
    st.sampled_from([1, 1, 10]),
)
TABLES = st.integers(2, 6).flatmap(
    lambda width: st.lists(st.lists(LABELS, min_size=width, max_size=width), min_size=1, max_size=8)
)
DIALECTS = st.fixed_dictionaries(
    {
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
    }
)


def header(rows):
    return [f"c{k}" for k in range(len(rows[0]))]


def written(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


def by_csv_module(content, separator):
    lines = io.StringIO(content.replace("\r\n", "\n").replace("\r", "\n"), newline="")
    records = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    stripped = (tuple(field.strip() or None for field in record) for record in records)
    return [record for record in stripped if any(record)]


@examples(2)
@given(TABLES, DIALECTS, st.sampled_from(",;\t|"), st.sampled_from([1 << 20, 100, 7]))
def test_whatever_csv_writes_is_read_back(tmp_path, monkeypatch, rows, dialect, separator, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    content = written([header(rows), *rows], delimiter=separator, **dialect)
    frame = read(tmp_path, content, separator=separator)
    assert [frame.columns, *map(list, frame.rows())] == [header(rows), *rows]


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
@examples(4)
@given(TABLES, DIALECTS, st.data())
def test_a_damaged_file_is_read_as_csv_reads_it_or_refused(tmp_path, rows, dialect, data):
    # Enough whole rows to leave no doubt of the header.
    start = written([header(rows), *[["xz"] * len(rows[0])] * 20], **dialect)
    scraps = ['"', '""', ",", "\n", "\r", "x"]
    content = data.draw(damaged(start + written(rows, **dialect), scraps, len(start)))
    try:
        frame = read(tmp_path, content, separator=",", missing=[])
    except sf.SurveyError:
        return
    assert [tuple(frame.columns), *frame.rows()] == by_csv_module(content, ",")


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_keep_every_bit_across_threads_and_blocks(tmp_path, monkeypatch, decimal):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1 << 20)
    generator, rows = np.random.default_rng(1), 40_000
    frame = pl.DataFrame(
        {
            "whole": generator.integers(-(10 ** generator.integers(1, 19, rows)), 10**9),
            "real": generator.normal(size=rows) * 10.0 ** generator.integers(-30, 30, rows),
            "growing": np.arange(rows) ** 2 // 7,
            "late": np.append(np.arange(rows - 1), 0.5),
            "flag": generator.random(rows) < 0.5,
            "note": pl.Series(["a;\nb", 'say "hi"', None, "plain"])[
                generator.integers(4, size=rows)
            ],
        }
    ).with_columns(pl.when(pl.int_range(rows) % 7 > 0).then(pl.col("whole", "real")).name.keep())
    content = frame.write_csv(separator=";", decimal_comma=decimal == ",")
    assert_frame_equal(read(tmp_path, content), frame, check_exact=True)
    streamed = sf.scan(tmp_path / "data.csv", batch_rows=9_000).load_all()
    assert_frame_equal(streamed, frame, check_exact=True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("c,y\n01.1,1\n01.10,2\n10.1,3\n", ["01.1", "01.10", "10.1"]),
        ('c,y\n"1.1",1\n"1.10",2\n', ["1.1", "1.10"]),
        ('c,y\n"2E5",1\n"200000",2\n', ["2E5", "200000"]),
        ('"c","y"\n"1.50","1"\n"2.25","2"\n', [1.5, 2.25]),
        ('c,y\n"1",1\n"2",2\n', [1, 2]),
        ("c,y\n0.5,1\n0,2\n", [0.5, 0.0]),
        ("c,y\n12345678901234567890,1\n", ["12345678901234567890"]),
        ('c,y\n"ZA",1\n"NA",2\nNA,3\n', ["ZA", "NA", None]),
        ('c,y\n"NA",1\n', ["NA"]),
        ('"c","y"\n"1.5","1"\n"NA","2"\n', [1.5, None]),
        ("c,y\nyes,1\nNA,NA\n", ["yes", None]),
        ("c,y\n5'11\",1\n6 ft,2\n", ["5'11\"", "6 ft"]),
        ("c,y\nQue\u0301bec,1\nQu\u00e9bec,2\n", ["Qu\u00e9bec"] * 2),
    ],
)
def test_codes_labels_and_numbers_are_told_apart(tmp_path, content, expected):
    column = read(tmp_path, content)["c"]
    assert (column.to_list(), column.dtype) == (expected, pl.Series(expected).dtype)


def test_a_bare_na_that_may_be_namibia_is_pointed_out(tmp_path):
    content = "country,y\nZA,1\nNA,NA\nBW,3\n"
    with pytest.warns(sf.SurveyWarning, match="'NA' is read as missing among .*'country'"):
        read(tmp_path, content)
    assert read(tmp_path, content, missing="", columns=["country"])["country"][1] == "NA"


def test_codes_with_decimals_still_serve_as_numbers(tmp_path):
    path = saved(tmp_path, "w,y\n012.50,1\n037.50,3\n")
    for data in (sf.read(path), sf.scan(path, batch_rows=1)):
        assert sf.mean(sf.Design(data, weights="w"), "y").table()["estimate"][0] == 2.5


def test_a_missing_number_is_missing_however_it_is_written(tmp_path):
    content = "a;b;c\n-9;-9,0;09\n9;-9,00;9\n1;2,5;10\n"
    assert read(tmp_path, content, missing=["-9", 9]).rows() == [
        (None, None, "09"),
        (None, None, None),
        (1, 2.5, "10"),
    ]


@pytest.mark.parametrize(
    "content",
    [
        "g w\nab 1.5\ncd 2\n",
        "  g     w\n ab   1.5  \n cd \t  2\n",
        "# exported\ng w\nab 1.5\ncd 2\n",
        '"g" "w"\n"1" "ab" 1.5\n"2" "cd" 2\n',
        '"g" "w"\n"1" "ab" 1,5\n"2" "cd" 2\n',
        '"g","w"\n"1","ab",1.5\n"2","cd",2\n',
        "g\tw\n1\tab\t1.5\n2\tcd\t2\n",
        "    g    w\n1  ab  1.5\n2  cd  2.0\n",
        "g,w\nab,1.5,\ncd,2,\n",
        "g,w,\nab,1.5\ncd,2\n",
        'g, w\n"ab" , 1.5\n "cd",2\n\x1a',
    ],
)
def test_spaces_row_names_and_spare_separators(tmp_path, content):
    assert read(tmp_path, content).select("g", "w").rows() == [("ab", 1.5), ("cd", 2.0)]


def test_a_lone_column_of_labels_is_not_split_at_its_spaces(tmp_path):
    assert read(tmp_path, "full name\nAda Byron\nMary Cole\n").shape == (2, 1)


def test_a_decimal_comma_is_not_taken_for_a_row_name(tmp_path):
    with pytest.raises(sf.SurveyError, match="line 2 has 3 fields"):
        read(tmp_path, "id,w\n1,2,5\n2,3,5\n")


def test_columns_that_are_not_read_still_show_the_decimal_mark(tmp_path):
    assert read(tmp_path, "w;x\n1.234;0,5\n2.500;1,25\n", columns=["w"])["w"][0] == 1234


def test_a_late_row_can_settle_the_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr("surveyfit._files.delimited._SAMPLE_CHARACTERS", 20)
    assert read(tmp_path, "a\tb\n" + "1\t2\n" * 9 + "1,5\t2\n")["a"][-1] == 1.5


def test_windows_text_is_read_and_said_to_be(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 16)
    content = "g,y\n" + "plain,1\n" * 9 + "Côte,1\nDon\u2019t know,2\n"
    with pytest.warns(sf.SurveyWarning, match="Windows-1252, which gives 'Côte'"):
        assert read(tmp_path, content.encode("cp1252"))["g"][-1] == "Don\u2019t know"
    with pytest.raises(sf.SurveyError, match="line 13 has the byte 0xe9"):
        read(tmp_path, content.encode() + b"caf\xe9,3\n")
    with pytest.raises(sf.SurveyError, match="mac_roman"):
        read(tmp_path, "g,y\ncafé,1\n".encode("mac_roman"))


def zstd(content):
    try:
        from compression import zstd
    except ImportError:
        from backports import zstd
    return zstd.compress(content)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd])
def test_compression_is_told_by_its_bytes(tmp_path, compress):
    packed = compress(CLEAN.encode())
    assert_frame_equal(read(tmp_path, packed), read(tmp_path, CLEAN))
    with pytest.raises(sf.SurveyError, match="Cannot read .*whole"):
        read(tmp_path, packed[:-12])


def test_long_fields_and_many_columns(tmp_path):
    long = pl.DataFrame({"a": [1, 2], "note": ["x, \n" * 300_000 + "x", "y"]})
    wide = pl.DataFrame({f"c{k}": [k, None] for k in range(5_000)}).with_columns(c0=1)
    with warnings.catch_warnings(action="error"):
        for frame in (long, wide):
            assert_frame_equal(read(tmp_path, frame.write_csv()), frame, check_dtypes=False)


def test_an_error_shows_the_word_among_the_numbers(tmp_path):
    with pytest.warns(sf.SurveyWarning):
        data = read(tmp_path, "w\n1.5\n2\n3\n#DIV/0!\n")
    with pytest.raises(sf.SurveyError, match="'w' .*'#DIV/0!'.*missing="):
        sf.Design(data, weights="w")


@pytest.mark.parametrize(
    "head",
    [
        '"GEO_ID","y"\n"Geography","Estimate!!Total"\n',
        'id,y\nResponse ID,How old?\n"{""ImportId"":""id""}","{""ImportId"":""QID1""}"\n',
    ],
)
def test_known_rows_of_labels_are_skipped(tmp_path, head):
    with pytest.warns(sf.SurveyWarning, match="of labels below its names"):
        assert read(tmp_path, head + "a,1\nb,2\n").rows() == [("a", 1), ("b", 2)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("h,w\ncm,kg\n" + "180,70\n" * 5, "second header"),
        ("h,w\n180,70\n170,60\n" * 2, "header again"),
    ],
)
def test_headings_among_the_rows_get_one_warning(tmp_path, content, cause):
    with pytest.warns(sf.SurveyWarning, match=f"{cause}.*'h', 'w'") as caught:
        read(tmp_path, content)
    assert len(caught) == 1


def test_a_title_with_a_field_for_each_column(tmp_path):
    assert read(tmp_path, "# made in May, 2020\nid,w\n1,2\n").rows() == [(1, 2)]
    with pytest.warns(sf.SurveyWarning, match="skipped as a title"):
        assert read(tmp_path, "Table 1, persons\n\nid,w\n1,2\n").rows() == [(1, 2)]


@pytest.mark.parametrize(
    ("content", "doubt"),
    [("id,\nx,1\ny,2\n", "skipped as a title"), ("Age group\nUnder 18\nOver 65\n", "one column")],
)
def test_a_doubtful_header_is_warned_of(tmp_path, content, doubt):
    with pytest.warns(sf.SurveyWarning, match=doubt):
        read(tmp_path, content)


def test_a_padded_number_with_a_decimal_comma_is_no_code(tmp_path):
    assert sf.read(saved(tmp_path, "w;y\n01,5;02,5\n")).row(0) == (1.5, 2.5)


@pytest.mark.parametrize("negative", ["(1.5)", "1.5-"])
def test_an_accountants_negative_is_named(tmp_path, negative):
    with pytest.warns(sf.SurveyWarning, match="leading minus"):
        sf.read(saved(tmp_path, f"x,y\n{negative},1\n2.5,2\n"))
