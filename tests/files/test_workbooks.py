"""Workbooks give what the same table gives as CSV."""

import csv
import io
import pickle
import struct
import warnings
from datetime import date, datetime, time

import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from writers import ods, xls, xlsb, xlsx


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
