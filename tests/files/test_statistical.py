"""SAS, Stata and SPSS files, written by other libraries and compared with what went in."""

import gzip
import io
import pickle
import struct
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import polars_readstat
import pyreadstat
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from sas_files import sas7bdat
from surveyfit._files.statistical import layout, uncommon
from writers import KINDS, written

SPSS_1970 = 12_219_379_200


def saved(tmp_path, content, name="data"):
    (tmp_path / name).write_bytes(content)
    return tmp_path / name


def stata(columns, **options):
    file = io.BytesIO()
    pd.DataFrame(columns).to_stata(file, write_index=False, **options)
    return file.getvalue()


def with_words(tmp_path, kind, words):
    """A file whose column T has these bytes, whatever encoding it declares."""
    marks = [letter * len(word) for letter, word in zip("QJK", words, strict=False)]
    content = written(tmp_path, kind, {"T": [*marks, "plain"]})
    for mark, word in zip(marks, words, strict=True):
        assert content.count(mark.encode()) == 1
        content = content.replace(mark.encode(), word)
    return saved(tmp_path, content)


@pytest.mark.parametrize("kind", KINDS)
def test_any_name_and_compression_will_do(tmp_path, kind):
    columns = {"X": [0.0, np.nan, -2.5, 1024.125], "T": ["a b", "", " c", "sixteen letters."]}
    expected = pl.DataFrame(columns).with_columns(
        pl.col("X").fill_nan(None), pl.col("T").replace("", None)
    )
    content = written(tmp_path, kind, columns)
    for name, stored in {
        "h233.ssp": content,
        "A.XPT ": content,
        "a.gz": gzip.compress(content),
    }.items():
        assert_frame_equal(sf.read(saved(tmp_path, stored, name)), expected, check_exact=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_scan_in_many_blocks_and_its_copy(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(layout, "_BLOCK_BYTES", 100)
    monkeypatch.setattr(layout, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(uncommon, "_VALUES_AT_ONCE", 20)
    path = saved(tmp_path, written(tmp_path, kind, {"Y": np.arange(60.0), "G": list("abc") * 20}))
    assert sf.read(path)["Y"].to_list() == list(range(60))
    scan = pickle.loads(pickle.dumps(sf.scan(path, batch_rows=7)))
    assert sf.total(sf.Design(scan), "Y", by="G").table()["estimate"].to_list() == [570, 590, 610]


@pytest.mark.parametrize("kind", ["dta114", "dta118", "xpt5", "sav"])
def test_a_file_without_rows(tmp_path, kind):
    frame = sf.read(saved(tmp_path, written(tmp_path, kind, {"X": np.zeros(0)})))
    assert (frame.schema, frame.height) == ({"X": pl.Float64}, 0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "zsav"])
def test_encodings(tmp_path, kind):
    for encoding, words in {"cp1251": ["Москва", "Минск"], "gbk": ["北京市", "上海市"]}.items():
        path = with_words(tmp_path, kind, [word.encode(encoding) for word in words])
        assert sf.read(path, encoding=encoding)["T"].to_list() == [*words, "plain"]
    words = ["Città", "Québec", "Québéc"]
    path = with_words(tmp_path, kind, [word.encode() for word in words])
    assert sf.read(path)["T"].to_list() == [*words, "plain"]
    path = with_words(tmp_path, kind, [word.encode("cp1252") for word in words])
    with pytest.warns(sf.SurveyWarning, match="read as Windows-1252"):
        assert sf.read(path)["T"].to_list() == [*words, "plain"]
    with pytest.raises(sf.SurveyError, match="column 'T' has the byte 0xe., which is not utf-8"):
        sf.read(path, encoding="utf-8")
    with pytest.raises(sf.SurveyError, match="cannot be in encoding='utf-16'"):
        sf.read(path, encoding="utf-16")


def test_a_letter_cut_by_the_end_of_its_field_is_dropped(tmp_path):
    path = with_words(tmp_path, "dta118", ["Canapé".encode()[:-1], "Москва".encode()[:-1]])
    assert sf.read(path)["T"].to_list() == ["Canap", "Москв", "plain"]


@pytest.mark.parametrize("kind", ["dta114", "sav"])
def test_names_and_labels_are_decoded_too(tmp_path, kind):
    content = written(tmp_path, kind, {"QQQ": [1], "JJJ": [2]}, labels={"QQQ": {1: "KKKKK"}})
    for mark, word in {"QQQ": "пол", "JJJ": "вес", "KKKKK": "Город"}.items():
        content = content.replace(mark.encode(), word.encode("cp1251"))
    frame = sf.read(saved(tmp_path, content), encoding="cp1251", labels=True)
    assert frame.to_dicts() == [{"пол": "Город", "вес": 2}]


def test_declared_code_pages(tmp_path):
    content = written(tmp_path, "sav", {"QQQ": ["JJJJ"]})
    content = content.replace(struct.pack("<4i", 7, 20, 1, 5), struct.pack("<4i", 7, 98, 1, 5))
    for page in (850, 1252):
        own = content.replace(struct.pack("<i", 65001), struct.pack("<i", page))
        own = own.replace(b"QQQ", "AÑO".encode(f"cp{page}")).replace(
            b"JJJJ", "Perú".encode(f"cp{page}")
        )
        assert sf.read(saved(tmp_path, own)).to_dicts() == [{"AÑO": "Perú"}]
    content = sas7bdat({"AÑO": ["Perú".encode("cp1252")]}, title="ENQUÊTE".encode("cp1252"))
    assert sf.read(saved(tmp_path, content)).to_dicts() == [{"AÑO": "Perú"}]


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_types(tmp_path, version, order):
    largest = {"i1": 100, "i2": 32_740, "i4": 2_147_483_620, "f4": 1e38, "f8": 8e307}
    columns = {code: np.array([-1, top, 77], code) for code, top in largest.items()}
    content = stata(columns, version=version, byteorder=order)
    mark = {"little": "<", "big": ">"}[order]
    # The last row becomes . or .a or .z in each type.
    missing = struct.pack(mark + "bhifd", 101, 32_742, 2**31 - 1, 2.0**127, 2.0**1023)
    content = content.replace(struct.pack(mark + "bhifd", *[77] * 5), missing)
    expected = pl.DataFrame(
        [pl.Series(n, values).scatter(2, None) for n, values in columns.items()]
    )
    assert_frame_equal(sf.read(saved(tmp_path, content)), expected, check_exact=True)


@pytest.mark.parametrize("version", [102, 105, 108])
def test_early_stata_formats(tmp_path, version):
    """They have one missing value for each type, and the earliest have labels of eight letters."""
    text, shown = (81, 12) if version == 108 else (32, 12 if version == 105 else 7)
    content = struct.pack("<4BH" + ("H" if version == 102 else "I"), version, 2, 1, 0, 2, 2)
    content += bytes(text + 18 * (version > 102)) + b"id" + struct.pack("9s9s6x", b"g", b"y")
    content += 2 * b"%9.0g".ljust(shown, b"\0") + struct.pack("9s9x", b"set") + bytes(2 * text)
    content += bytes(3 * (version > 102))
    content += struct.pack("<hdhd", 32_766, 1.5, 32_767, 2.0 ** (1023 if version == 108 else 333))
    if version == 108:
        content += struct.pack("<i9s3x4i4s", 20, b"set", 1, 4, 0, 32_766, b"top")
    else:
        content += struct.pack("<H9sxh8s", 1, b"set", 32_766, b"top")
    assert sf.read(saved(tmp_path, content), labels=True).rows() == [("top", 1.5), (None, None)]


@pytest.mark.parametrize("padding", [b"\x1a", bytes(100)])
def test_padding_after_an_old_stata_file(tmp_path, padding):
    content = stata({"g": pd.Categorical(["b", "a"])}, version=114)
    assert sf.read(saved(tmp_path, content + padding), labels=True)["g"].to_list() == ["b", "a"]


@pytest.mark.parametrize("odd", ["é", "two\nlines", "end\r"])
def test_many_texts(tmp_path, odd):
    texts = ["x^ marks", "", odd, ""] * 2_000
    frame = sf.read(saved(tmp_path, stata({"t": texts}, version=118)))
    assert frame["t"].to_list() == [text or None for text in texts]


def test_stata_text_ends_at_its_first_zero(tmp_path):
    texts = ["ab", "", "x" * 30, "a" + " " * 20 + "b"]
    content = stata({"t": texts}, version=114).replace(
        b"ab" + bytes(28), b"ab\0\xff" + bytes(20) + b"stale\0"
    )
    assert sf.read(saved(tmp_path, content))["t"].to_list() == ["ab", None, *texts[2:]]


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("version", [117, 118, 119])
def test_stata_long_texts(tmp_path, version, order):
    columns = {"a": ["yes", "", "GSO" * 2_000, "yes"], "b": ["no", "yes", "a GSO in it", "z"]}
    content = stata(columns, version=version, convert_strl=["a", "b"], byteorder=order)
    assert_frame_equal(
        sf.read(saved(tmp_path, content)), pl.DataFrame(columns).select(pl.all().replace("", None))
    )


@pytest.mark.parametrize(
    ("kind", "display", "numbers", "expected"),
    [
        ("dta118", "%tdCCYY-NN-DD", [-1, 18_282], [date(1959, 12, 31), date(2010, 1, 20)]),
        ("dta118", "%-td", [0], [date(1960, 1, 1)]),
        ("dta114", "%tw", [-1, 2_601], [date(1959, 12, 24), date(2010, 1, 8)]),
        ("dta114", "%tmMon_CCYY", [-1, 601], [date(1959, 12, 1), date(2010, 2, 1)]),
        ("dta114", "%tq", [-1, 58], [date(1959, 10, 1), date(1974, 7, 1)]),
        ("dta114", "%th", [-1, 100], [date(1959, 7, 1), date(2010, 1, 1)]),
        ("dta114", "%ty", [2011], [date(2011, 1, 1)]),
        ("dta118", "%tcDDmonCCYY_HH:MM", [86_400_001], [datetime(1960, 1, 2, 0, 0, 0, 1000)]),
        ("dta118", "%tcHH:MM", [3_600_000], [time(1)]),
        ("dta118", "%tcHH:MM", [90_000_000], [datetime(1960, 1, 2, 1)]),
        # There had been 23 leap seconds by 2006.
        (
            "dta118",
            "%tC",
            [0, 1_479_596_223_000],
            [datetime(1960, 1, 1), datetime(2006, 11, 19, 22, 56, 40)],
        ),
        ("dta118", "%tg", [5], [5.0]),
        *(
            case
            for kind in ("xpt8", "sas7bdat")
            for case in [
                (kind, "DATE", [366], [date(1961, 1, 1)]),
                (kind, "E8601DA", [366], [date(1961, 1, 1)]),
                (kind, "DATETIME", [2e9 + 0.25], [datetime(2023, 5, 18, 3, 33, 20, 250_000)]),
                (kind, "TIME", [3_600.5], [time(1, 0, 0, 500_000)]),
                (kind, "TIME", [60, 90_000], [timedelta(minutes=1), timedelta(hours=25)]),
                (kind, "YEARF", [3], [3.0]),
            ]
        ),
        *(
            case
            for kind in ("sav", "por")
            for case in [
                (kind, "ADATE10", [SPSS_1970], [date(1970, 1, 1)]),
                (kind, "QYR8", [SPSS_1970], [date(1970, 1, 1)]),
                (kind, "DATETIME20", [SPSS_1970 + 1], [datetime(1970, 1, 1, 0, 0, 1)]),
                (kind, "TIME8", [60], [time(0, 1)]),
                (kind, "TIME8", [-60, 90_000], [timedelta(minutes=-1), timedelta(hours=25)]),
            ]
        ),
    ],
)
def test_dates_and_times(tmp_path, kind, display, numbers, expected):
    columns = {"S": ["a"] * (len(numbers) + 1), "T": [*map(float, numbers), np.nan]}
    path = saved(tmp_path, written(tmp_path, kind, columns, formats={"T": display}))
    column = sf.read(path)["T"]
    assert column.to_list() == [*expected, None]
    assert sf.scan(path, batch_rows=1).schema["T"] == column.dtype


def test_a_code_among_dates_is_pointed_out(tmp_path):
    content = written(tmp_path, "dta118", {"T": [0.0, 99_999_999]}, formats={"T": "%td"})
    with pytest.warns(sf.SurveyWarning, match="'T'.* 99999999 "):
        assert sf.read(saved(tmp_path, content))["T"].to_list() == [date(1960, 1, 1), None]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_become_enums_in_code_order(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    data = pl.DataFrame({"health": [10, 2, None] * 300, "age": [30, 90, 41] * 300})
    labels = {"health": {2: "poor", 10: "good", 5: "fair"}, "age": {90: "90+"}}
    polars_readstat.write_readstat(data, path, value_labels=labels)
    assert sf.read(path).rows() == data.rows()
    labelled = sf.read(path, labels=True)
    assert labelled.schema["health"] == pl.Enum(["poor", "fair", "good"])
    assert labelled.rows()[:3] == [("good", 30), ("poor", 90), (None, 41)]
    assert sf.read(path, labels=["age"]).schema["age"] == pl.Enum(["30", "41", "90+"])


@pytest.mark.parametrize("kind", ["dta118", "sav"])
@pytest.mark.parametrize(
    ("texts", "is_factor"),
    [
        (["Under 1 year", "1", "2", "3+"], False),
        (["None", "1 room", "2 rooms", "3 rooms"], False),
        (["0 No", "1 Yes", "2 Perhaps", "3 Refused"], True),
        (["N/A", "0", "1", "2"], True),
    ],
)
def test_labels_that_restate_their_codes_leave_a_number(tmp_path, kind, texts, is_factor):
    content = written(tmp_path, kind, {"X": [0, 1, 2, 3]}, labels={"X": dict(enumerate(texts))})
    path = saved(tmp_path, content)
    assert sf.read(path, labels=True)["X"].to_list() == (texts if is_factor else [0, 1, 2, 3])
    assert sf.read(path, labels=["X"])["X"].to_list() == texts


def test_spss_missing_values_and_their_labels(tmp_path):
    labels, missing = {"x": {1: "yes", 8: "refused", -7: "skipped"}}, [{"lo": -9, "hi": -1}, 8]
    data = pd.DataFrame({"x": [1, 8, -7]})
    pyreadstat.write_sav(
        data, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"x": missing}
    )
    assert_frame_equal(
        sf.read(tmp_path / "a.sav", labels=True),
        pl.DataFrame({"x": ["yes", None, None]}, {"x": pl.Enum(["yes"])}),
    )


def test_transport_numbers_are_exact(tmp_path):
    chance = np.random.default_rng(0)
    values = np.r_[0, chance.normal(size=500) * 10.0 ** chance.integers(-60, 60, 500)]
    content = written(tmp_path, "xpt8", {"a_name_of_more_than_eight": values})
    assert sf.read(saved(tmp_path, content))["a_name_of_more_than_eight"].to_list() == list(values)


def test_transport_short_numbers_and_special_missing_values(tmp_path):
    content = written(tmp_path, "xpt5", {"X": [1.0]})[:-80]
    content = content.replace(b"\0\x01\0\0\0\x08\0\x01X", b"\0\x01\0\0\0\x03\0\x01X")
    rows = b"\x41\x10\0" + b"\xc2\x76\xa0" + b"A\0\0" + b"_\0\0" + bytes(3)
    frame = sf.read(saved(tmp_path, content + rows.ljust(80)))
    assert frame["X"].to_list() == [1, -118.625, None, None, 0]


@pytest.mark.parametrize("columns", [{"X": [1.0]}, {"X": [1.0], "T": ["seven.."]}])
def test_a_transport_file_of_two_data_sets_is_refused(tmp_path, columns):
    content = written(tmp_path, "xpt5", columns)
    with pytest.raises(sf.SurveyError, match="several data sets"):
        sf.read(saved(tmp_path, content + content[240:]))


def test_cport_is_refused(tmp_path):
    with pytest.raises(sf.SurveyError, match="CPORT"):
        sf.read(saved(tmp_path, b"**COMPRESSED** " * 20, "h233.ssp"))


@pytest.mark.parametrize("deleted", [[], [1]])
@pytest.mark.parametrize("word", ["I", "Q"])
@pytest.mark.parametrize("order", ["<", ">"])
def test_sas_files_of_any_machine_and_their_deleted_rows(tmp_path, order, word, deleted):
    columns = {"X": [0.0, 1.0, 9e4], "T": [b"\xe9", b"b", b""]}
    content = sas7bdat(columns, formats={"X": b"TIME"}, deleted=deleted, order=order, word=word)
    rows = [(timedelta(0), "é"), (timedelta(seconds=1), "b"), (timedelta(hours=25), None)]
    rows = [row for k, row in enumerate(rows) if k not in deleted]
    assert sf.read(saved(tmp_path, content)).rows() == rows


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_refused(tmp_path, kind):
    content = written(tmp_path, kind, {"X": np.arange(99) / 7, "T": ["seven.."] * 99})
    with pytest.raises(sf.SurveyError, match="Cannot read .*data"):
        sf.read(saved(tmp_path, content[: len(content) * 5 // 6 // 80 * 80]))
