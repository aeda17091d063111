"""IPUMS extracts, in fixed widths and as CSV."""

import gzip
import pickle

import polars as pl
import pytest
import surveyfit as sf
from samples import CODEBOOK
from surveyfit._files import text
from surveyfit._files.ipums import lines


@pytest.fixture(params=[1 << 20, 16], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", request.param)
    monkeypatch.setattr(text, "BLOCK_BYTES", request.param)


def saved(tmp_path, content, name):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def variable(name, start, end, records="", decimals=0, kind="numeric", labels=None):
    categories = "".join(
        f'<catgry missing="{"N" if label else "Y"}">'
        f"<catValu>{code}</catValu><labl>{label}</labl></catgry>"
        for code, label in (labels or {}).items()
    )
    return (
        f'<var name="{name}" dcml="{decimals}" rectype="{records}">{categories}'
        f'<location StartPos="{start}" EndPos="{end}"/><varFormat type="{kind}"/></var>'
    )


def extract(tmp_path, variables, data=None, groups=()):
    structure = "".join(
        f'<recGrp recidvar="K" rectype="{code}" keyvar="{keys}"><labl>{label}</labl></recGrp>'
        for code, label, keys in groups
    )
    if data is not None:
        saved(tmp_path, data, "x.dat")
    return saved(
        tmp_path,
        '<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileName>x.dat</fileName>'
        f'<fileStrc>{structure}</fileStrc><fileType charset="ISO-8859-1"/></fileTxt></fileDscr>'
        f"<dataDscr>{''.join(variables)}</dataDscr></codeBook>",
        "x.xml",
    )


def test_persons_get_their_households(tmp_path, blocks):
    codebook = saved(tmp_path, CODEBOOK, "x.xml")
    data = saved(tmp_path, gzip.compress(b"H36\nP01250\nP-0100\nH99\nP00001\n"), "x.dat.gz")
    assert sf.read(codebook).rows() == [("P", 36, 12.5), ("P", 36, -1.0), ("P", None, 0.01)]
    assert sf.read(data, records="H", labels=True).rows() == [("H", "East"), ("H", None)]
    for content, problem in {
        b"H36\nP012": "truncated",
        b"P01250\nH3": "truncated",
        b"H36\nX": "record type",
    }.items():
        data.write_bytes(gzip.compress(content))
        with pytest.raises(sf.SurveyError, match=f"line 2 .* {problem}"):
            sf.read(codebook)


@pytest.mark.parametrize(
    "codebook", ["<a>", "<a/>", f"<!DOCTYPE a>{CODEBOOK}", CODEBOOK.replace('"6"', '"x"')]
)
def test_a_bad_codebook_is_refused(tmp_path, codebook):
    saved(tmp_path, "H36\n", "x.dat")
    with pytest.raises(sf.SurveyError, match=r"Cannot read .*x\.xml"):
        sf.read(saved(tmp_path, codebook, "x.xml"))


TIME_USE = [
    variable("K", 1, 1, "1 2 3 4 5"),
    variable("CASEID", 2, 2, "1 2 3 4 5"),
    variable("STATE", 3, 4, "1"),
    variable("AGE", 3, 4, "2"),
    variable("ACTIVITY", 3, 5, "3"),
    variable("WHO", 3, 3, "4"),
    variable("YEARS", 3, 3, "5"),
]
DIARIES = "1127\n2134\n31111\n417\n31222\n418\n419\n513\n2110\n1206\n2271\n32333\n421\n"
LABELS = ["Household Record", "Person Record", "Activity Record", "Who Record", "Elder Care Record"]


@pytest.mark.parametrize("labels", [LABELS, [""] * 5], ids=["labelled", "unlabelled"])
def test_numbered_records_get_all_those_above(tmp_path, blocks, labels):
    groups = [(k + 1, labels[k], "CASEID" * (k > 0)) for k in (4, 2, 3, 1, 0)]
    path = extract(tmp_path, TIME_USE, DIARIES, groups)
    assert sf.read(path).rows() == [(2, 1, 27, 34), (2, 1, 27, 10), (2, 2, 6, 71)]
    assert sf.read(path, records="4")[:, 2:].rows() == [
        (27, 34, 111, 7),
        (27, 34, 222, 8),
        (27, 34, 222, 9),
        (6, 71, 333, 1),
    ]
    assert sf.read(path, records=5).to_dicts() == [
        {"K": 5, "CASEID": 1, "STATE": 27, "AGE": 34, "YEARS": 3}
    ]
    assert sf.read(path, records="household")["STATE"].to_list() == [27, 6]
    assert sf.read(path, records="3", columns=["STATE"])["STATE"].to_list() == [27, 27, 6]
    scan = pickle.loads(pickle.dumps(sf.scan(path, batch_rows=2)))
    assert sf.total(sf.Design(scan), "STATE").table()["estimate"][0] == 60
    with pytest.raises(sf.SurveyError, match="no records of type 'Z', only '5'"):
        sf.read(path, records="Z")


def test_keys_show_the_hierarchy_whatever_the_records_are_called(tmp_path):
    variables = [variable("K", 1, 1, "F L C", kind="character"), variable("FARM", 2, 2, "F L C")]
    variables += [variable("PLOT", 3, 3, "L C"), variable("REGION", 3, 3, "F")]
    variables += [variable("SOIL", 4, 4, "L"), variable("CROP", 4, 4, "C")]
    groups = [("C", "Crop", "PLOT"), ("L", "Land", "FARM"), ("F", "Farm", "")]
    path = extract(tmp_path, variables, "F19\nL115\nC117\nL126\nC128\n", groups)
    assert sf.read(path, records="C")[:, 3:].rows() == [(9, 5, 7), (9, 6, 8)]
    groups[0] = ("C", "Person", "PLOT")
    path = extract(tmp_path, variables, groups=groups)
    assert sf.read(path)[:, 3:].rows() == [(9, 5, 7), (9, 6, 8)]
    assert sf.read(path, records="F").columns == ["K", "FARM", "REGION"]


def test_a_record_does_not_get_a_strangers_variables(tmp_path):
    groups = [(1, LABELS[0], ""), (2, LABELS[1], "CASEID")]
    path = extract(tmp_path, TIME_USE, "2150\n1127\n2134\n2271\n", groups)
    with pytest.warns(sf.SurveyWarning, match="line 1 does not follow"):
        assert sf.read(path)["STATE"].to_list() == [None, 27, None]


def test_numbers(tmp_path, blocks):
    variables = [variable("A", 1, 5), variable("B", 6, 10, decimals=2), variable("C", 11, 13)]
    path = extract(tmp_path, variables, "0001200007  1\n" * 3 + "12.50  1.5   \n   -3-0029-02\n")
    frame = sf.read(path)
    assert frame.rows() == [(12, 0.07, 1)] * 3 + [(12.5, 1.5, None), (-3, -0.29, -2)]
    assert frame.dtypes == [pl.Float64, pl.Float64, pl.Int64]
    saved(tmp_path, "0001200007001\n00x1200007001\n", "x.dat")
    with pytest.raises(sf.SurveyError, match="line 2 has '00x12' for the number A"):
        sf.read(path)


@pytest.mark.parametrize("width", [10, 18])
def test_implied_decimals_round_once(tmp_path, width):
    digits = [str(7**k)[-width:].zfill(width) for k in range(300)]
    path = extract(tmp_path, [variable("W", 1, width, decimals=4)], "\n".join(digits))
    assert sf.read(path)["W"].to_list() == [float(f"{each}e-4") for each in digits]


def test_a_long_field_is_a_code_unless_it_shows_a_point(tmp_path, blocks):
    data = f"{1:020}{2:020}\n" * 2 + f"{3:020}{4.5:020}\n"
    path = extract(tmp_path, [variable("ID", 1, 20), variable("W", 21, 40)], data)
    assert sf.read(path).rows() == [(f"{1:020}", 2.0)] * 2 + [(f"{3:020}", 4.5)]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_accents_and_line_ends(tmp_path, blocks, end):
    data = end.join(["Lima1"] * 9 + ["", "Perú2", "    3"]).encode("latin-1")
    path = extract(tmp_path, [variable("T", 1, 4, kind="character"), variable("N", 5, 5)], data)
    assert sf.read(path).rows() == [("Lima", 1)] * 9 + [("Perú", 2), (None, 3)]


def test_an_age_with_a_label_for_each_year_stays_a_number(tmp_path):
    labels = {"00": "Under 1 year", **{f"{age:02}": age for age in range(1, 90)}, "90": "90+"}
    path = extract(tmp_path, [variable("AGE", 1, 2, labels=labels)], "00\n34\n90\n")
    assert sf.read(path, labels=True)["AGE"].to_list() == [0, 34, 90]


@pytest.mark.parametrize("name", ["x.csv", "x.csv.gz"])
def test_a_csv_extract(tmp_path, name):
    sex = variable("SEX", 1, 1, labels={1: "Male", 2: "Female", 9: ""})
    codebook = extract(tmp_path, [sex, variable("W", 2, 9, decimals=2)])
    with pytest.raises(sf.SurveyError, match="x.dat or x.csv"):
        sf.read(codebook)
    content = b'"SEX","W"\n2,12.5\n1,100\n9,1\n'
    data = saved(tmp_path, gzip.compress(content) if name.endswith("gz") else content, name)
    assert sf.read(codebook).rows() == [(2, 12.5), (1, 100), (None, 1)]
    for path in (codebook, data, tmp_path):
        frame = sf.read(path, labels=True)
        assert frame["SEX"].to_list() == ["Female", "Male", None]
        assert frame.schema["SEX"] == pl.Enum(["Male", "Female"])
