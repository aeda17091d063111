"""Filters and derived columns keep the rows that were meant, or are refused."""

import datetime as dt
import json
import math

import polars as pl
import pytest
import surveyfit as sf
from fuzzing import examples
from hypothesis import given
from hypothesis import strategies as st
from surveyfit._cli.main import main
from surveyfit._data.sql.expression import Sql

FRAME = pl.DataFrame(
    {
        "age": pl.Series([10, 18, 40, 65, 120, None], dtype=pl.Int8),
        "insured": [1, 0, 1, 1, 0, 1],
        "flags": pl.Series([0, 4, 5, 2, 7, 1], dtype=pl.UInt8),
        "old": [False, False, False, True, True, None],
        "x": [0.5, math.nan, 2.0, -1.0, None, 0.0],
        "state": ["01", "06", "10", "36", "06", None],
        "rooms": ["007", "9", "10", "2", "30", "4"],
        "nace": ["01.1", "01.10", "10.1", "10.2", "10.2", "10.2"],
        "sex": ["f", "m", "f", "m", "f", "it's"],
        "clock": ["9:30", "10:00", "8:00", "11:15", "23:00", "0:10"],
        "born": [dt.date(2000 + k, 3, 1) for k in range(6)],
    }
)


def computed(text, frame=FRAME):
    return frame.select(Sql.of(text).on(frame, "a test")).to_series()


def kept(text, frame=FRAME):
    return computed(text, frame).arg_true().to_list()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("age >= 18 & insured = 1", [2, 3]),
        ("age >= 18 && insured == 1", [2, 3]),
        ("insured & age >= 18", [2, 3]),
        ("age >= 18 AND insured", [2, 3]),
        ("age < 18 | insured = 0", [0, 1, 4]),
        ("age < 18 || insured != 1", [0, 1, 4]),
        ("age < 18 | age > 18 & insured = 0", [0, 4]),
        ("age BETWEEN 18 AND 65 & insured ~= 0", [2, 3]),
        ("!old & !(age < 18)", [1, 2]),
        ("old | sex = 'm'", [1, 3, 4]),
        ("18 <= age < 65", [1, 2]),
        ("NOT 65 >= age > 18", [0, 1, 4]),
        ("CASE WHEN 18 <= age < 65 & insured = 1 THEN 1 ELSE 0 END = 1", [2]),
        ("age = NULL", [5]),
        ("age <> NULL AND insured = 1", [0, 2, 3]),
        ("age IN (10, NULL)", [0, 5]),
        ("age NOT IN (10, NULL)", [1, 2, 3, 4]),
        ("x > 0", [0, 2]),
        ("x IS NULL", [1, 4]),
        ("flags / flags > 0", [1, 2, 3, 4, 5]),
        ("age * age > 1_000", [2, 3, 4]),
        ("flags - 2 < 0", [0, 5]),
        ("state = 6", [1, 4]),
        ("state <> '6'", [0, 2, 3]),
        ("state IN (1, 36)", [0, 3]),
        ("state IN ('1', '36')", [0, 3]),
        ("state BETWEEN 2 AND 10", [1, 2, 4]),
        ("rooms > '8'", [1, 2, 4]),
        ("rooms < state", [3]),
        ("age = '018'", [1]),
        ('sex = "f"', [0, 2, 4]),
        ("""sex IN ("m", 'it''s')""", [1, 3, 5]),
        ("born > '2003-03-01'", [4, 5]),
    ],
)
def test_a_filter_keeps_the_rows_meant(text, rows):
    assert kept(text) == rows


@pytest.mark.parametrize(
    "text",
    [
        "(age >= 18) & (insured = 1)",
        "flags & 4 = 4",
        "(flags | insured) > 4",
        "flags & 3",
        "insured AND insured",
        "sex || state = 'f01'",
        "sex || '-' || age",
        "sex = 'f & m' OR sex = '18 <= age < 65'",
        "state >= '06' AND state < '20'",
        "nace = '01.10'",
        "age NOT BETWEEN 18 AND 40 AND sex NOT LIKE 'f%'",
        "age > 18 = true",
        "age > 18 IS NOT TRUE",
        "age IS DISTINCT FROM 18",
        "age IS NOT DISTINCT FROM NULL",
        "age = ANY([10, 18])",
        "age > AVG(age) -- older",
        "SUM(flags) OVER (PARTITION BY sex) AS total",
        "CASE sex WHEN 'f' THEN 1 WHEN 'm' THEN 2 END",
        "CAST(age AS DECIMAL(10, 2)) * 0.1 = 1.8",
        "SUBSTRING(state FROM 1 FOR 1) = '0'",
        "x <> 'NaN'::double",
        "age / 4 + age // 4 - age % 4",
        "EXTRACT(YEAR FROM born + INTERVAL '1 year')",
        "born >= DATE '2003-03-01'",
        '"age" > `flags`',
    ],
)
def test_sql_that_polars_gets_right_is_unchanged(text):
    assert computed(text).to_list() == FRAME.select(pl.sql_expr(text)).to_series().to_list()


def test_a_mask_in_a_column_tests_bits():
    with pytest.warns(sf.SurveyWarning, match="taken to join bits"):
        assert kept("flags & insured > 0") == [2, 5]


def test_arithmetic_is_exact():
    ages = FRAME["age"].drop_nulls().to_list()
    for text, function in {
        "age / 3000000.0": lambda a: a / 3e6,
        "-age ^ 2 + age ** -1": lambda a: -(a**2) + 1 / a,
        "POWER(age, 12)": lambda a: a**12,
        "(age > 18) + (age > 40) - 1": lambda a: (a > 18) + (a > 40) - 1,
    }.items():
        assert computed(text)[:5].to_list() == pytest.approx([function(a) for a in ages], rel=1e-14)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("age = 10 | 18", r"x IN \(1, 2\)"),
        ("age = 10 OR 1", r"x IN \(1, 2\)"),
        ("flags AND insured", "flags is not a condition"),
        ("flags & x > 3", r"\(flags & \.\.\.\) in brackets"),
        ("age = flags = 1", "AND or OR"),
        ("18 < age > 65", "AND or OR"),
        ("age > 18 insured", "stray 'insured'"),
        ("x > 20k", "stray 'k'"),
        ("age --1", "starts a comment"),
        ("age => 18", "Write >="),
        ("age %in% c(1, 2)", "Write IN"),
        ("age != .", "IS NOT NULL"),
        ("age != NA", "IS NOT NULL"),
        ("age < NULL", "IS NULL"),
        ("age IN (18-24)", "BETWEEN 18 AND 24"),
        ("age BETWEEN 65 AND 18", "BETWEEN 18 AND 65"),
        ("age ^ 2 ^ 3", "brackets"),
        ("state > '5'", "Write 5 without quotes"),
        ("nace = 1.1", r"nace = '01\.1'"),
        ("sex = 1", "sex = 'f'"),
        ('sex = "female"', "'female' in single quotes"),
        ("clock > '9:45'", r"TIME\(clock, '%H:%M'\)"),
        ("born > 2003-03-01", "'2003-03-01'"),
        ("born > 2003", "born is a date"),
        ("born - born > 30", "INTERVAL '30 days'"),
    ],
)
def test_a_doubtful_filter_is_refused_with_the_spelling(text, advice):
    with pytest.raises(sf.SurveyError, match=advice):
        kept(text)


NUMBERS = FRAME.select("age", "insured", "flags").drop_nulls()


@st.composite
def conditions(draw, depth):
    """As the command takes one, and as Python does."""

    def choice(options):
        return draw(st.sampled_from(options))

    if depth == 0:
        name, low = choice(NUMBERS.columns), choice([0, 1, 4, 18])
        sign = choice(["<", "<=", ">", ">=", "==", "!="])
        text = choice([f"{name} {sign} {low}", f"{low} <= {name} * 2 < 90"])
        return text, text
    first, same = draw(conditions(depth - 1))
    second, also = draw(conditions(choice(range(depth))))
    word = choice(["and", "or"])
    joint = choice({"and": ["&", "&&", "AND"], "or": ["|", "||", "OR"]}[word])
    ours, python = choice([("{}", "{}"), ("({})", "({})"), ("!({})", "not ({})")])
    return ours.format(f"{first} {joint} {second}"), python.format(f"{same} {word} {also}")


@examples(2)
@given(conditions(3))
def test_random_conditions_agree_with_python(condition):
    text, python = condition
    expected = [eval(python, row) for row in NUMBERS.iter_rows(named=True)]
    assert computed(text, NUMBERS).to_list() == expected


MOMENTS = [
    dt.datetime(2023, 12, 25, 8, 5),
    dt.datetime(2024, 2, 28, 23, 59),
    dt.datetime(2024, 3, 1, 0, 0),
    dt.datetime(2024, 5, 6, 12, 30),
    dt.datetime(2024, 10, 13, 17, 45),
]


@pytest.mark.parametrize(
    "layout",
    [
        "{:%Y-%m-%d}",
        "{0.year}/{0.month}/{0.day}",
        "{:%d/%m/%Y}",
        "{0.month}/{0.day}/{0.year}",
        "{:%d.%m.%Y %H:%M}",
        "{0.month}/{0.day}/{0.year} {0:%I:%M:%S %p}",
        "{:%d%b%Y:%H:%M:%S}",
        "{:%d-%b-%Y}",
        "{0:%B} {0.day}, {0.year}",
        "{:%a, %d %b %Y %H:%M:%S GMT}",
        "{:%Y-%m-%dT%H:%M:%S.250Z}",
        " {:%Y-%m-%d %H:%M:%S+05:30}",
    ],
)
def test_dates_in_text_compare_as_dates(layout):
    frame = pl.DataFrame(
        {
            "day": [*map(layout.format, MOMENTS), None],
            "due": ["31/01/2024", "31/01/2024", "15/04/2024", "15/04/2024", "01/01/2025", None],
            "typed": dt.date(2024, 4, 1),
        }
    )
    for text, rows in {
        "day >= '2024-03-01'": [2, 3, 4],
        "'1 March 2024' > day": [0, 1],
        "day <= DATE '2024-02-28'": [0, 1],
        "day > '2024-02-28 23:59:30'": [2, 3, 4],
        "day BETWEEN '2024-02-28' AND '2024-05-06'": [1, 2, 3],
        "'2024-01-01' <= day < '2024-05-06'": [1, 2],
        "day IN ('2024-05-06', '2023-12-25')": [0, 3],
        'day <> "2024-05-06"': [0, 1, 2, 4],
        "day > due": [1, 3],
        "day < typed": [0, 1, 2],
        "day - due > INTERVAL '25 days'": [1],
        "day + INTERVAL '1 month' < '2024-04-01'": [0, 1],
        "YEAR(day) = 2024 AND EXTRACT(MONTH FROM day) > 3": [3, 4],
        "DATE(day) = '2024-05-06' OR day::date = '2024-03-01'": [2, 3],
    }.items():
        assert kept(text, frame) == rows, text


def test_a_column_may_mix_layouts_and_zones():
    mixed = pl.DataFrame(
        {"day": ["2024-03-05", "2024-02-01 10:00", "13/04/2024", "1 May 2023", ""]}
    )
    assert kept("day > '2024-03-01'", mixed) == [0, 2]
    zoned = pl.DataFrame({"day": ["2024-03-01T10:00+02:00", "2024-03-01T05:00-05:00"]})
    assert kept("day > '2024-03-01T09:00Z'", zoned) == [1]
    assert kept("day > '2024-03-01 09:00'", zoned) == [0]


@pytest.mark.parametrize(
    ("days", "text", "rows"),
    [
        (["25/01/2024", "05/06/2024"], "day >= '01/03/2024'", [1]),
        (["01/25/2024", "02/06/2024"], "day >= '02/01/2024'", [1]),
        (["01/02/2024", "05/06/2024"], "day = '05/06/2024'", [1]),
        (["01/02/2024", "05/06/2024"], "DATE(day, '%m/%d/%Y') < '2024-02-01'", [0]),
        (["unknown", "25/06/2024"], "day <> 'unknown'", [1]),
        (["2024-02-29", "2024-03-01"], "day >= '2024-03'", [1]),
        (["2024-02-29", "2024-03-01"], "day <= '2024-02-31'", [0]),
        (["01.11.12", "45.11.21", "62.01.11"], "day > '10.11.12'", [1, 2]),
    ],
)
def test_a_value_may_be_written_as_its_column_is(days, text, rows):
    assert kept(text, pl.DataFrame({"day": days})) == rows


@pytest.mark.parametrize(
    ("days", "value", "advice"),
    [
        (["01/02/2024", "05/06/2024"], "2024-03-01", r"DATE\(day, '%d/%m/%Y'\) or DATE\(day, '%m/"),
        (["25/01/2024", "01/26/2024"], "2024-03-01", "neither the day nor the month"),
        (["25/01/45", "26/01/24"], "2024-03-01", r"century.*DATE\(day, '%d/%m/%y'\)"),
        (["25/01/2024", "unknown"], "2024-03-01", "has 'unknown'"),
        (["25/01/2024", "31/02/2024"], "2024-03-01", "'31/02/2024'"),
        (["2024-01-25"], "01/03/2024", "Write it like '2024-03-01'"),
        (["25/01/2024"], "2024", "is not a date"),
    ],
)
def test_doubtful_dates_are_refused(days, value, advice):
    with pytest.raises(sf.SurveyError, match=advice):
        kept(f"day >= '{value}'", pl.DataFrame({"day": days}))


@pytest.mark.parametrize("stream", [[], ["--stream"]])
def test_the_last_file_can_settle_the_order_of_dates(tmp_path, capsys, stream):
    (tmp_path / "a.csv").write_text("day,w,y\n02/06/2024,1,1\n06/02/2024,1,2\n")
    (tmp_path / "b.csv").write_text("day,w,y\n01/03/2024,1,4\n12/25/2024,1,8\n")
    words = ["total", str(tmp_path), "y", "--weights", "w", "--format", "json", *stream]
    late = "day >= '2024-03-01'"
    for flags in (["--filter", late], ["--column", f"late={late}", "--filter", "late & y > 0"]):
        assert main([*words, *flags]) == 0
        assert json.loads(capsys.readouterr().out)[0]["estimate"] == 10
