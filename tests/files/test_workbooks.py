"""Workbooks give what the same table gives as CSV."""

import csv
import io
import pickle
import random
import struct
import warnings
import zipfile
from datetime import date, datetime, time

import polars as pl
import pytest
import surveyfit as sf
import xlwt
from polars.testing import assert_frame_equal

RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
# Excel's own numbers for three formats, and their text.
STYLES = {date: (14, "M/D/YY"), datetime: (22, "M/D/YY h:mm"), time: (21, "h:mm:ss")}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def serial(value):
    if isinstance(value, time):
        return (3600 * value.hour + 60 * value.minute + value.second) / 86_400
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return (moment - datetime(1899, 12, 30)).total_seconds() / 86_400


def relations(targets, kind):
    links = (
        f'<Relationship Id="r{k}" Type="{RELATIONS}/{kind}" Target="{target}"/>'
        for k, target in enumerate(targets)
    )
    return f"<Relationships>{''.join(links)}</Relationships>"


def xlsx(sheets, extra="", hidden=()):
    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        if type(value) in STYLES:
            return f'<c s="{list(STYLES).index(type(value)) + 1}"><v>{serial(value)}</v></c>'
        if isinstance(value, bool):
            return f'<c t="b"><v>{value:d}</v></c>'
        return "<c/>" if value is None else f"<c><v>{value!r}</v></c>"

    parts = {
        f"worksheets/sheet{k}.xml": "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        for k, rows in enumerate(sheets.values())
    }
    listed = "".join(
        f'<sheet name="{name}" state="{"hidden" if name in hidden else "visible"}" r:id="r{k}"/>'
        for k, name in enumerate(sheets)
    )
    styles = "".join(f'<xf numFmtId="{number}"/>' for number, _ in [(0, ""), *STYLES.values()])
    return zipped(
        {
            "_rels/.rels": relations(["xl/workbook.xml"], "officeDocument"),
            "xl/workbook.xml": f'<workbook xmlns:r="{RELATIONS}"><sheets>{listed}</sheets>'
            "</workbook>",
            "xl/_rels/workbook.xml.rels": relations(parts, "worksheet"),
            "xl/styles.xml": f"<styleSheet><cellXfs>{styles}</cellXfs></styleSheet>",
        }
        | {
            f"xl/{name}": f"<worksheet><sheetData>{rows}{extra}</sheetData></worksheet>"
            for name, rows in parts.items()
        }
    )


def xls(sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                shown = STYLES.get(type(value), (0, "General"))[1]
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=shown))
    book.save(file)
    return file.getvalue()


def xlsb(sheets, last_cell=None):
    def record(kind, body=b""):
        code = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return code + bytes([len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        style = list(STYLES).index(type(value)) + 1 if type(value) in STYLES else 0
        place = struct.pack("<2I", column, style)
        if isinstance(value, str):
            return record(6, place + wide(value))
        if isinstance(value, bool):
            return record(4, place + bytes([value]))
        return record(5, place + struct.pack("<d", serial(value) if style else value))

    parts = {}
    for k, rows in enumerate(sheets.values()):
        height, width = last_cell or (len(rows), max(map(len, rows), default=0))
        content = record(129) + record(148, struct.pack("<4I", 0, height, 0, width)) + record(145)
        for r, row in enumerate(rows):
            content += record(0, struct.pack("<I13x", r))
            content += b"".join(cell(c, value) for c, value in enumerate(row) if value is not None)
        parts[f"worksheets/sheet{k}.bin"] = content + record(146)
    listed = (record(156, bytes(8) + wide(f"r{k}") + wide(name)) for k, name in enumerate(sheets))
    styles = (record(47, struct.pack("<2H12x", 0, n)) for n, _ in [(0, ""), *STYLES.values()])
    return zipped(
        {
            "_rels/.rels": relations(["xl/workbook.bin"], "officeDocument"),
            "xl/workbook.bin": b"".join(listed) + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": relations(parts, "worksheet"),
            "xl/styles.bin": record(617, struct.pack("<I", 4)) + b"".join(styles),
        }
        | {f"xl/{name}": content for name, content in parts.items()}
    )


def ods(sheets, extra=""):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        kind, attribute = {
            str: ("string", f'string-value="{value}"'),
            bool: ("boolean", f'boolean-value="{str(value).lower()}"'),
            date: ("date", f'date-value="{value}"'),
            datetime: ("date", f'date-value="{str(value).replace(" ", "T")}"'),
            time: ("time", 'time-value="PT{}H{}M{}S"'.format(*str(value).split(":") * 3)),
        }.get(type(value), ("float", f'value="{value!r}"'))
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}/>'

    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(
            f"<table:table-row>{''.join(map(cell, row or [None]))}</table:table-row>"
            for row in rows
        )
        + f"{extra}</table:table>"
        for name, rows in sheets.items()
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:spreadsheet>{tables}</office:spreadsheet>",
        }
    )


def saved(tmp_path, content, name="book"):
    (tmp_path / name).write_bytes(content)
    return tmp_path / name


def read_with_warnings(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = sf.read(path, **options)
    return frame, [str(each.message).replace(str(path), "") for each in caught]


WRITERS = pytest.mark.parametrize("writer", [xlsx, xls, xlsb, ods])
SMALL = [["g", "y"], ["a", 1], ["b", 2]]
TABLES = {
    "title": [["Survey of 2020"], [], ["g", "w", "n"], ["a, b", 1.5, 1], [], ["Zoë", 2, None]],
    "indented": [[], [None, "g", "y"], [None, "a", 1]],
    "missing texts": [["g", "y"], ["a", "NA"], ["NULL", 2], ["b", "."]],
    "codes": [["id", "nace", "long"], ["007", "01.10", "1" * 22], ["120", "10.1", "2" * 22]],
    "numbers as text": [["y", "z"], ["1", 2], [3, "4.5"]],
    "stray word": [["g", "y"], *[["a", k] for k in range(5)], ["b", "refused"]],
    "precision": [["y", "z"], [0.1 + 0.2, 1e22], [1e-12, 3.0000000001], [-1 / 3, 123456789012345]],
    "dates": [["d", "m", "t"], [date(2020, 2, 29), datetime(2020, 1, 2, 3, 4, 5), time(13, 4, 5)]],
    "truths": [["b", "y"], [True, 1], [False, 0]],
    "a year as a name": [["g", 2020], ["a", 1]],
}


@WRITERS
@pytest.mark.parametrize("name", TABLES)
def test_as_from_csv(tmp_path, writer, name):
    rows, file = TABLES[name], io.StringIO()
    width = max(map(len, rows))
    csv.writer(file).writerows(row + [None] * (width - len(row)) for row in rows)
    expected, said = read_with_warnings(saved(tmp_path, file.getvalue().encode(), "a.csv"))
    frame, also_said = read_with_warnings(saved(tmp_path, writer({"Data": rows})))
    assert_frame_equal(frame, expected, check_exact=True)
    assert also_said == said


@WRITERS
def test_a_sheet_is_not_guessed(tmp_path, writer):
    assert sf.read(saved(tmp_path, writer({"Empty": [], "Data": SMALL}))).height == 2
    path = saved(tmp_path, writer({"Notes": [["Read me"]], "Data": SMALL}))
    with pytest.raises(sf.SurveyError, match="several sheets.*'Notes', 'Data'"):
        sf.read(path)
    with pytest.raises(sf.SurveyError, match="no sheet 'Dta'.*'Notes', 'Data'"):
        sf.read(path, sheet="Dta")
    assert sf.read(path, sheet="data").rows() == [("a", 1), ("b", 2)]


def test_a_hidden_sheet_is_passed_over_aloud(tmp_path):
    path = saved(tmp_path, xlsx({"Lists": [["x"], [1]], "Data": SMALL}, hidden=["Lists"]))
    with pytest.warns(sf.SurveyWarning, match="hidden 'Lists'"):
        assert sf.read(path).columns == ["g", "y"]


def test_options(tmp_path):
    path = saved(
        tmp_path, xlsx({"Data": [["a", "b", "c"], [1.234, "1.234,5", "07"], [-9, 2, "1"]]})
    )
    frame = sf.read(path, decimal=",", missing=["-9"], leading_zeros="drop")
    assert frame.rows() == [(1.234, 1234.5, 7), (None, 2, 1)]


def test_a_scan_names_the_workbook_and_can_be_copied(tmp_path):
    path = saved(tmp_path, xlsx({"Data": SMALL}))
    scan = sf.scan(path, batch_rows=1)
    assert scan.paths == [path]
    scan = pickle.loads(pickle.dumps(scan))
    assert sf.total(sf.Design(scan), "y").table()["estimate"][0] == 3


def test_a_lone_far_cell_is_refused_unless_it_is_only_formatted(tmp_path):
    far = '<row r="1048576"><c r="XFD1048576"{}</row>'
    repeated = (
        '<table:table-row table:number-rows-repeated="1000000">'
        '<table:table-cell table:number-columns-repeated="1000"{}/></table:table-row>'
    )
    sheets = {"Data": SMALL}
    for content in (xlsx(sheets, far.format(' s="1"/>')), ods(sheets, repeated.format(""))):
        assert sf.read(saved(tmp_path, content)).shape == (2, 2)
    for content in (
        xlsx(sheets, far.format("><v>1</v></c>")),
        xlsx(sheets, f'<row r="1048576">{"<c/>" * 9_000}<c><v>1</v></c></row>'),
        ods(sheets, repeated.format(' office:value-type="float" office:value="1"')),
        xlsb(sheets, last_cell=(1_048_575, 16_383)),
    ):
        with pytest.raises(sf.SurveyError, match="reaches to row 1,0.* nearly empty"):
            sf.read(saved(tmp_path, content))


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
@WRITERS
def test_a_damaged_workbook_is_read_or_refused(tmp_path, writer):
    content, chance, refused = writer({"Data": SMALL}), random.Random(1), 0
    places = [k for k, byte in enumerate(content) if byte not in b"\0\xff "]
    for _ in range(100):
        changed = bytearray(content)
        changed[chance.choice(places)] = chance.randrange(256)
        try:
            assert isinstance(sf.read(saved(tmp_path, changed)), pl.DataFrame)
        except sf.SurveyError:
            refused += 1
    assert 0 < refused < 100


def test_an_xls_sheet_of_impossible_size_is_refused(tmp_path):
    size = b"\x00\x02\x0e\x00" + struct.pack("<2I", 0, 3)
    content = xls({"Data": SMALL}).replace(size, size[:-1] + b"\xff")
    with pytest.raises(sf.SurveyError, match="impossible size"):
        sf.read(saved(tmp_path, content))


def test_an_error_cell_is_missing_with_a_warning(tmp_path):
    errors = "".join(
        f'<row><c><v>2</v></c><c t="e"><v>{error}</v></c></row>' for error in ("#DIV/0!", "#N/A")
    )
    (tmp_path / "a.xlsx").write_bytes(xlsx({"A": [["w", "y"], [1, 5]]}, extra=errors))
    with pytest.warns(sf.SurveyWarning, match="1 cell with an error.*below 'y'"):
        assert sf.read(tmp_path / "a.xlsx")["y"].to_list() == [5, None, None]
