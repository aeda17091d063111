"""Counts, crosstabs, standards and comparisons by command, and the report and the workbook."""

import io
import json
import re
import sys
import zipfile
from html import unescape
from xml.etree import ElementTree

import fastexcel
import polars as pl
import pytest
import surveyfit as sf
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import design, sample
from surveyfit._cli import report_charts
from surveyfit._cli.main import main

FLAGS = ["--weights", "w", "--strata", "stratum", "--psu", "psu", "--column", "old=z > 50"]
STANDARD = {"old": {False: 3, True: 1}}
HOSTILE = ['=HYPERLINK("x")<script>', "<r><t>&</r>", "007"]
TITLE = "肥満 <b> \u0645\u06cc\u200c\u062e"
JOB = f"""
format = 1
workbook = true
filter = "z > 25"
input.path = "sample.csv"
design = {{ weights = "w", strata = "stratum", psu = "psu" }}
columns = {{ old = "z > 50", ill = "sick = 1" }}

[[analysis]]
name = "history"
title = "{TITLE}"
type = "proportion"
y = "ill"
by = "label"
overall = true
standardize.old = {{ false = 3, true = 1 }}
contrast.gap = {{ "007, true" = 1, "All, true" = -1 }}
pairwise = true

[[analysis]]
name = "a-name-too-long-for-any-sheet-of-excel"
type = "mean"
y = ["y", "z"]
by = "health"
filter = "x > 1.2"
trend = true

[[analysis]]
type = "crosstab"
rows = "sex"
columns = "household"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    label = pl.col("g").replace(["a", "b", "c"], HOSTILE)
    sample().with_columns(label=label).write_csv(tmp_path / "sample.csv")
    (tmp_path / "job.toml").write_text(JOB, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


COMMANDS = {
    "count": lambda d: sf.count(d),
    "count --by g sex --overall": lambda d: sf.count(d, by=["g", "sex"], overall=True),
    "count g sex --by old --reliability": lambda d: sf.count(
        d, ["g", "sex"], by="old", reliability=True
    ),
    "count --stream g": lambda d: sf.count(d, "g"),
    "describe y z g --by sex --medians z --standardize old={false=3,true=1}": lambda d: sf.describe(
        d, ["y", "z", "g"], by="sex", medians=["z"], standardize=STANDARD
    ),
    "crosstab g sex --shares row": lambda d: sf.crosstab(d, "g", "sex", shares="row"),
    "crosstab g sex --test wald": lambda d: sf.crosstab(d, "g", "sex").test(method="wald"),
    "mean y --by g --stream --standardize old={false=3,true=1}": lambda d: sf.mean(
        d, "y", by="g", standardize=STANDARD
    ),
    "total y --by g --overall --contrast u={a=1,All=-1} --contrast v={b=2} --null 0 5": lambda d: (
        sf.total(d, "y", by="g", overall=True).contrast(
            {"u": [1, 0, 0, -1], "v": [0, 2, 0, 0]}, null=[0, 5]
        )
    ),
    "ratio y z --by g --pairwise --ratio --reference b --adjust holm": lambda d: sf.ratio(
        d, "y", "z", by="g"
    ).pairwise(ratio=True, reference="b", adjust="holm"),
    "quantile y --by g --trend --degree 2 --scores 1 2 5": lambda d: sf.quantile(
        d, "y", 0.5, by="g"
    ).trend(degree=2, scores=[1, 2, 5]),
    'glm y~g --contrast u={"g[c]"=1,"g[b]"=-1}': lambda d: sf.glm(d, "y ~ g").contrast(
        {"u": [0, -1, 1]}
    ),
}


@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
@pytest.mark.parametrize("line", COMMANDS)
def test_commands_print_the_librarys_tables(capsys, line):
    kind, *words = line.split()
    assert main([kind, "sample.csv", *words, *FLAGS, "--format", "json"]) == 0
    expected = COMMANDS[line](design().with_columns(old=pl.col("z") > 50)).table()
    printed = pl.read_json(io.StringIO(capsys.readouterr().out))
    assert_frame_equal(printed, pl.read_json(io.StringIO(expected.write_json())), rel_tol=1e-9)


def test_the_printed_form_has_every_table_as_the_library_shows_it(capsys):
    assert main(["mean", "sample.csv", "y", "--by", "g", "--overall", "--trend", *FLAGS]) == 0
    means = sf.mean(design(), "y", by="g", overall=True)
    assert capsys.readouterr().out == f"{means}\n\n{means.trend()}\n"
    assert main(["crosstab", "sample.csv", "g", "sex", *FLAGS]) == 0
    assert capsys.readouterr().out == f"{sf.crosstab(design(), 'g', 'sex')}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--adjust holm", "--adjust applies only with --pairwise"),
        ("--pairwise --trend --format csv", "holds one table"),
        ("--contrast a=1", "some labels, each with a number"),
        ("--contrast u={1.5=1}", "Put labels in quotes"),
        ("--contrast u={a=nan}", "finite"),
        ("--contrast a-b", "not valid TOML"),
        ("--contrast u={aa=1}", "No row is labelled 'aa' by (g). Did you mean 'a'"),
        ("--contrast u={a=1} --null 1 2", "--null has 2 values"),
        ("--standardize olde={a=1}", "Did you mean 'old'"),
        ("--standardize old={true=-1}", "counts of 0 or more"),
        ("--standardize old={true=1}", "no count for 'False'"),
    ],
)
def test_a_bad_comparison_is_refused_in_the_commands_words(capsys, line, message):
    assert main(["mean", "sample.csv", "y", "--by", "g", *line.split(), *FLAGS]) == 1
    assert message in capsys.readouterr().err


def cells(html):
    rows = (re.findall(r"<t[hd][ >].*?</t[hd]>", row) for row in html.split("<tr>")[1:])
    return [[unescape(re.sub("<[^>]*>", "", cell)) for cell in row] for row in rows]


def test_the_report_is_fit_to_send_round(folder, monkeypatch):
    for extra in ("great_tables", "matplotlib"):
        monkeypatch.setitem(sys.modules, extra, None)
    assert main(["run", "job.toml"]) == 0
    results = folder / "job-results"
    report = (results / "report.html").read_text(encoding="utf-8")
    shares, means, _ = report.split("<section")[1:]
    assert not re.search("<script|<b>|<r>|std_error|conf_low", report)
    assert TITLE in unescape(shares)

    true = [row for row in json.loads((results / "history.table.json").read_text()) if row["level"]]
    heads, *rows = cells(shares.partition("</table>")[0])
    assert heads[:2] == ["label", "Percent true"]
    assert [row[:2] for row in rows] == [
        [row["label"] or "All", f"{100 * row['estimate']:.1f}"] for row in true
    ]
    gap = pl.read_csv(results / "history.contrast.csv")["estimate"].item()
    assert gap == pytest.approx(true[0]["estimate"] - true[-1]["estimate"])
    assert "Difference (percentage points)" in shares

    assert "Domain: (z &gt; 25) and (x &gt; 1.2)" in means
    assert "Design: weights w, 12 strata" in means
    assert "†</td>" in means
    assert "† Unreliable: it rests on fewer than 30" in means
    assert re.findall("<figcaption><bdi>(.*?)<", means) == [
        "y: mean",
        "z: mean",
        "y: slope",
        "z: slope",
    ]


def test_a_wide_table_continues_below_with_every_column(folder):
    (folder / "job.toml").write_text(
        JOB.replace('"household"', '"age"').replace("{ old", '{ age = "ROUND(z)", old'),
        encoding="utf-8",
    )
    assert main(["run", "job.toml"]) == 0
    report = (folder / "job-results" / "report.html").read_text(encoding="utf-8")
    heads = [row for row in cells(report.split("<section")[-1]) if row[0] == "sex"]
    assert len(heads) > 1
    ages = pl.read_csv(folder / "job-results" / "crosstab.csv")["age"].unique().sort()
    assert [head for row in heads for head in row[1:]] == [f"age: {age:g}" for age in ages]


@given(st.floats(1e-200, 1e200), st.floats(1, 1e50), st.sampled_from([-1, 1]))
def test_an_axis_has_a_few_ticks_that_enclose_its_range(size, factor, sign):
    low, high = sorted([sign * size, size * factor])
    axes = [report_charts._ticks(low, high)]
    axes += [report_charts._log_ticks(low, high)] if low > 0 else []
    for ticks in axes:
        assert 2 <= len(set(ticks)) == len(ticks) <= 7
        assert ticks[0] <= low + 1e-12 * abs(low)
        assert ticks[-1] >= high * (1 - 1e-12)


def test_the_workbook_keeps_labels_as_text_and_figures_as_numbers(folder):
    assert main(["run", "job.toml"]) == 0
    path = folder / "job-results" / "tables.xlsx"
    first = path.read_bytes()
    assert main(["run", "job.toml"]) == 0
    assert path.read_bytes() == first
    assert "tables.xlsx" in json.loads(path.with_name("manifest.json").read_text())["outputs"]
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            tags = {e.tag.rpartition("}")[2] for e in ElementTree.XML(archive.read(name)).iter()}
            assert not tags & {"f", "hyperlink", "r"}
    book = fastexcel.read_excel(path)
    assert book.sheet_names == [
        "history (2)",
        "history.contrast",
        "history.pairwise",
        "a-name-too-long-for-any-sheet-o",
        "a-name-too-long-for-any-she (2)",
        "crosstab",
    ]
    sheet = book.load_sheet(0, header_row=2, n_rows=4).to_polars()
    assert sheet["label"].str.strip_chars().to_list() == [*sorted(HOSTILE), "All"]
    expected = pl.read_json(path.with_name("history.table.json")).filter("level")["estimate"]
    assert sheet["Percent true"].to_list() == pytest.approx(100 * expected.to_numpy(), rel=1e-14)
    texts = book.load_sheet(0, header_row=None).to_polars().to_series().to_list()
    assert {TITLE, "Domain: z > 25", "Column ill: sick = 1"} <= set(texts)
    assert (
        book.load_sheet("crosstab", header_row=2, n_rows=2).to_polars()["Percent"].dtype.is_float()
    )


def test_a_workbook_without_its_extra_is_refused_before_any_work(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    monkeypatch.setattr(sf.Design, "__init__", lambda *_, **__: pytest.fail("It began work."))
    assert main(["run", "job.toml"]) == 1
    assert "'tables' extra" in capsys.readouterr().err
