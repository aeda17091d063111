"""Styled tables: their words and numbers, and that labels stay text."""

import pickle
import re
import sys
from html import unescape

import polars as pl
import pyreadstat
import pytest
import surveyfit as sf
from samples import CODEBOOK
from support import column, design, errors, sample
from surveyfit._cli.main import main
from surveyfit._display.summaries import DesignFact

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")

HOSTILE = "[x] <script>&amp; **b** {{m^2}} \\input{x} $1_#%~\n"
IN_LATEX = (
    r"x] \textless{}script\textgreater{}\&amp; **b** \{\{m\textasciicircum{}2\}\} "
    r"\textbackslash{}input\{x\} \$1\_\#\%\textasciitilde{}"
)


def rows(result, **options):
    """The texts of the title, the heads, each row and each note."""
    html = result.styled(**options).as_raw_html()
    lines = (re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.S) for row in html.split("<tr")[1:])
    return [
        [unescape(re.sub("</?span[^>]*>", "", cell)).strip() for cell in line] for line in lines
    ]


def test_a_table_states_its_units_design_and_domain():
    domain = design().filter("z > 30", pl.col("x") < 2).with_columns(ill=pl.col("sick") == 1)
    result = pickle.loads(pickle.dumps(sf.proportion(domain, "ill", by="sex")))
    title, heads, women, men, *notes = rows(result, title="Illness", confidence=0.9)
    assert title == ["Illness"]
    assert heads[:4] == ["sex", "Percent true", "Standard error (%)", "Lower 90% limit (%)"]
    true = result.table(confidence=0.9).filter("level")
    for shown, row in zip((women, men), true.iter_rows(named=True), strict=True):
        figures = [
            f"{100 * row[n]:.1f}" for n in ("estimate", "std_error", "conf_low", "conf_high")
        ]
        assert shown == [row["sex"], *figures, f"{row['n']:,}"]
    assert ["Domain: (z > 30) and (x < 2)"] in notes
    assert notes[0][0].startswith("Design: weights w")


def test_a_boolean_keeps_its_false_row_beside_a_missing_level():
    high = design().with_columns(high=pl.col("gappy") > 0)
    shown = rows(sf.proportion(high, "high", missing="level"))
    assert [row[0] for row in shown[2:5]] == ["False", "True", "Missing"]


def test_a_boolean_among_other_variables_has_one_row():
    shown = rows(sf.proportion(design(), [(pl.col("x") > 0).alias("high"), "sex"]))
    assert [row[:2] for row in shown[2:5]] == [["high", "True"], ["sex", "f"], ["sex", "m"]]


def test_each_variable_has_its_own_decimals_unless_they_are_given():
    result = sf.mean(design(), [pl.col("y") * 1e4, pl.col("x") / 1e3])
    large, small = (row[1] for row in rows(result)[2:4])
    assert large == f"{column(result)[0]:,.0f}"
    assert float(small.rstrip("†")) == pytest.approx(column(result)[1], abs=errors(result)[1] / 10)
    assert rows(result, digits=3)[2][1] == f"{column(result)[0]:,.3f}"


def test_a_fit_gives_odds_ratios():
    fit = sf.glm(design(), "sick ~ x * g", family="binomial")
    _, heads, *body = rows(fit, exponentiate=True, digits=2)
    assert heads[:2] == ["Term", "Odds ratio"]
    assert body[1][:2] == ["x", f"{fit.table(exponentiate=True)['estimate'][1]:.2f}"]
    assert "x \N{MULTIPLICATION SIGN} g: b" in [row[0] for row in body]
    assert (heads[-1], body[1][-1]) == ("p-value", f"{fit.table()['p_value'][1]:.3f}")
    assert rows(sf.glm(design(), "y ~ x"))[2][-1] == "<0.001"
    assert rows(sf.glm(design(), "cost ~ x", link="log"), exponentiate=True)[1][1] == "Ratio"


def test_differences_of_shares_are_in_points_and_their_ratios_are_not():
    ill = design().with_columns(ill=pl.col("sick") == 1)
    shares = sf.proportion(ill, "ill", by="sex", overall=True)
    assert [row[0] for row in rows(shares)[2:5]] == ["f", "m", "All"]
    for source in (shares, sf.pool([shares, shares])):
        _, heads, only, *_ = rows(source.pairwise())
        gap = 100 * (column(shares)[3] - column(shares)[1])
        assert (heads[2], only[:3]) == ("Difference (percentage points)", ["f", "m", f"{gap:.1f}"])
    _, heads, _, true, *_ = rows(shares.pairwise(ratio=True), digits=3)
    assert (heads[3], true[3]) == ("Ratio", f"{column(shares)[3] / column(shares)[1]:.3f}")


def test_models_side_by_side_keep_their_printed_cells():
    fits = {HOSTILE: sf.glm(design(), "y ~ g"), "Adjusted": sf.glm(design(), "y ~ g + x")}
    result = sf.side_by_side(fits)
    _, heads, *body = rows(result)
    assert heads == ["Term", HOSTILE.strip(), "Adjusted"]
    assert body[1] == ["g: a", *result._shown().row(1)[1:]]
    assert IN_LATEX in result.styled().as_latex()
    with pytest.raises(sf.SurveyError, match="digits="):
        result.styled(digits=1)


def test_a_table_1_is_wide_with_one_row_for_a_boolean():
    ill = design().with_columns(ill=pl.col("sick") == 1, label=pl.col("g").replace("a", HOSTILE))
    result = sf.describe(ill, ["y", "ill", "label"], by="sex")
    _, heads, mean, boolean, hostile, *_ = rows(result)
    printed = result._shown().rows()
    assert heads[-2:] == ["Missing", "p-value"]
    assert mean == list(printed[0])
    assert boolean == ["ill", *printed[2][1:5], *printed[1][5:]]
    assert hostile[:2] == ["label", HOSTILE.strip()]
    assert IN_LATEX in result.styled().as_latex()


def test_several_results_have_a_domain_only_if_they_share_it():
    whole, older = (sf.mean(d, "y")._heading.design for d in (design(), design().filter("z > 50")))
    assert DesignFact.of_several([older, older]).domain == ("z > 50",)
    assert (DesignFact.of_several([whole, older]).domain, whole.domain) == (None, ())


def test_a_crosstab_is_wide_and_in_percent():
    result = sf.crosstab(design(), "g", "sex", shares="row")
    _, heads, first, *_ = rows(result)
    pairs = zip(100 * column(result)[:2], 100 * errors(result), strict=False)
    assert heads == ["g", "sex: f", "sex: m"]
    assert first == ["a", *(f"{share:.1f} ({error:.1f})" for share, error in pairs)]


@pytest.mark.parametrize("reliability", [False, True])
def test_just_the_unreliable_cells_are_footnoted(reliability):
    small = design().with_columns(small=pl.int_range(pl.len()) < 20)
    result = sf.proportion(small, "sex", by="small", reliability=reliability)
    shown = rows(result)
    assert [row[2].endswith("†") for row in shown[2:6]] == [False, False, True, True]
    assert re.match(f"† Unreliable.*{'NCHS' if reliability else 'fewer than 30'}", shown[6][0])
    assert "† Unreliable" in result.styled().as_latex()


@pytest.mark.parametrize("is_wide", [False, True])
def test_labels_stay_text_in_html_and_latex(is_wide):
    hostile = design().with_columns(pl.col("g").replace("a", HOSTILE).alias(HOSTILE))
    domain = hostile.filter(pl.col("sex") != HOSTILE)
    result = sf.crosstab(domain, "sex", HOSTILE) if is_wide else sf.mean(domain, "y", by=HOSTILE)
    table = result.styled(title=HOSTILE)
    assert "<script" not in table.as_raw_html()
    texts = [cell for row in rows(result, title=HOSTILE) for cell in row]
    assert sum(HOSTILE.strip() in text for text in texts) >= 3
    latex = table.as_latex()
    assert latex.count(IN_LATEX) >= 3
    assert r"\input" not in latex
    # After a row's end, a bracket would be read as the start of a length.
    assert not re.search(r"\\\\\s*\[x", latex)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda d: d.weight_summary(),
        lambda d: sf.quantile(d, "y", [0.25, 0.5], by="sex"),
        lambda d: sf.total(d, "y").contrast([2]),
        lambda d: sf.crosstab(d, "g", "sex").test(),
        lambda d: sf.smooth(d, "y ~ x", at=[0.1, 1 / 3]),
        lambda d: sf.glm(d, "y ~ x + I(2 * x)", by="sex"),
        lambda d: sf.glm(d, "y ~ x + g").margins("g"),
        lambda d: sf.compare([sf.glm(d, "y ~ x"), sf.glm(d, "y ~ x + g")]),
        lambda d: sf.compare_weightings(d, "y ~ x"),
        lambda d: sf.correlation(d, ["x", "y", "z"]),
        lambda d: sf.t_test(d, "y", group="sex"),
        lambda d: sf.poverty(d, "cost", relative=0.6, by="sex"),
        lambda d: sf.glm(d, "y ~ x").glance(),
        lambda d: sf.glm(d, "y ~ x").curve("x", at=[0, 1]),
        lambda d: sf.kaplan_meier(d, time="cost", event="sick", at=[5, 9]),
        lambda d: sf.pool([sf.mean(d, "y"), sf.mean(d, pl.col("y") + 0.1)]),
    ],
)
def test_every_kind_of_result_is_styled(analysis):
    result = analysis(design().filter("z > 20"))
    _, heads, *below = rows(result)
    assert sum(len(row) == len(heads) for row in below) == result.table().height
    assert not any("_" in head for head in heads)
    assert ["Domain: z > 20"] in below or not result._heading.facts.get("Design")
    assert "None" not in result.styled().as_latex()


@pytest.mark.parametrize("kind", ["dta10", "dta14", "sav", "por", "xpt", "parquet"])
def test_variable_labels_come_from_the_file(kind, tmp_path):
    data = sample().select(Y="y", X="x", SEX="sex", W="w").head(200).to_pandas()
    income = "Income, net" if kind == "por" else "Revenu déclaré"
    labels, path = {"Y": income, "SEX": "Sex at birth"}, tmp_path / f"source.{kind[:3]}"
    writer = {"xpt": "xport", "parquet": "sav"}.get(kind, kind[:3])
    version = {"version": int(kind[3:])} if writer == "dta" else {}
    getattr(pyreadstat, f"write_{writer}")(data, path, column_labels=labels, **version)
    if kind == "parquet":
        assert main(["convert", str(path), str(tmp_path / "data.parquet")]) == 0
        path = tmp_path / "data.parquet"
    for source in (sf.read(path), sf.scan(path)):
        declared = sf.Design(source, weights="W").with_columns(other=pl.col("X") * 2)
        _, heads, first, *_ = rows(sf.mean(declared, ["Y", "X"], by="SEX"))
        assert (heads[0], first[1]) == ("Sex at birth", income)
        assert rows(sf.mean(declared, "Y"))[0] == [f"Mean of {income}"]
        assert rows(sf.glm(declared, "Y ~ SEX"))[3][0] == "Sex at birth: m"
        assert rows(sf.mean(declared.with_columns(pl.col("Y") * 2), "Y"))[0] == ["Mean of Y"]


def test_variable_labels_come_from_a_codebook(tmp_path):
    labelled = CODEBOOK.replace('EndPos="6"/>', 'EndPos="6"/><labl>Person weight</labl>')
    (tmp_path / "x.xml").write_text(labelled)
    (tmp_path / "x.dat").write_text("H36\nP01250\nP00100\n")
    assert rows(sf.mean(sf.Design(sf.read(tmp_path / "x.xml")), "W"))[0] == [
        "Mean of Person weight"
    ]


def test_bad_options_and_a_missing_extra_are_named(monkeypatch):
    test = sf.crosstab(design(), "g", "sex").test()
    for options in ({"digits": -1}, {"title": 3}, {"exponentiate": True}, {"confidence": 0.9}):
        with pytest.raises(sf.SurveyError, match=f"{next(iter(options))}="):
            test.styled(**options)
    monkeypatch.setitem(sys.modules, "great_tables", None)
    with pytest.raises(sf.SurveyError, match="'tables' extra"):
        test.styled()
