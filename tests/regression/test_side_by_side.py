"""Several models in one table or one plot."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import column, design, sample
from surveyfit._publishing.models import interval_text

pytestmark = pytest.mark.usefixtures("headless")


def binomial(formula, **options):
    return sf.glm(design(), formula, family="binomial", **options)


def test_each_column_is_its_fit_with_reference_levels_and_sizes():
    fits = {"Crude": binomial("sick ~ g"), "<b>": binomial("sick ~ gappy + C(g, ref='b')")}
    result = pickle.loads(pickle.dumps(sf.side_by_side(fits, exponentiate=True)))
    table = result.table()
    assert table.filter("reference")["term", "estimate"].rows() == [("g[a]", 1), ("g[b]", 1)]
    for name, fit in fits.items():
        own, expected = table.filter(model=name, reference=False), fit.table(exponentiate=True)
        assert own["term", "estimate", "conf_low"].equals(expected["term", "estimate", "conf_low"])
        assert own["n"][0] == column(fit.glance(), "n").item()
        assert own["r_squared"][0] == column(fit.r_squared(), "r_squared").item()
    printed = [line.split("  ")[0] for line in repr(result).splitlines()[-8:]]
    assert printed == [
        "Intercept",
        "g[a]",
        "g[b]",
        "g[c]",
        "gappy",
        "n",
        "Degrees of freedom",
        "R²",
    ]
    assert "<b>" not in result._repr_html_()


def test_terms_choose_and_order_the_rows():
    fits = {"A": binomial("sick ~ x"), "B": sf.glm(design(), "y ~ x + C(health) + sex")}
    table = sf.side_by_side(fits, terms=["sex", "health[2]", "x"]).table()
    assert table["term"].to_list() == ["x", "sex[f]", "sex[m]", "health[1]", "health[2]", "x"]
    with pytest.raises(sf.SurveyError, match="Did you mean 'sex'"):
        sf.side_by_side(fits, terms="sexx")


def test_an_interaction_has_one_row_however_it_is_written():
    fits = {formula: binomial(formula) for formula in ("sick ~ x * sex", "sick ~ sex * x")}
    assert sf.side_by_side(fits, terms="sex:x").table()["term"].to_list() == ["x:sex[m]"] * 2


def test_groups_outcomes_and_pooled_fits_have_columns():
    parts = [sf.glm(design(), f"{y} ~ x") for y in ("y", "cost")]
    fits = {"By": sf.multinomial(design(), "g ~ x", by="sex"), "Pooled": sf.pool(parts)}
    table = sf.side_by_side(fits, terms="x").table()
    assert table["group"][:2].to_list() == ["sex=f, outcome=b", "sex=f, outcome=c"]
    women = (sample()["sex"] == "f").sum()
    assert table["n"].to_list() == [*[women] * 2, *[sample().height - women] * 2, sample().height]
    assert_allclose(table["estimate"][-1], column(fits["Pooled"])[1])
    mean = np.mean([column(each.r_squared(), "r_squared") for each in parts])
    assert_allclose(table["r_squared"][-1], mean)


def test_a_group_without_a_fit_is_null_in_the_table_and_the_plot():
    holed = design().with_columns(x=pl.when(pl.col("sex") == "m").then("x"))
    with pytest.warns(sf.SurveyWarning, match="No fit"):
        fits = {"By sex": sf.glm(holed, "y ~ x", by="sex")}
    assert sf.side_by_side(fits, terms="x").table()["estimate"].is_null().to_list() == [True, False]
    assert "No fit" in repr(sf.side_by_side(fits))
    [beside] = sf.plot.forest(fits, "x", exponentiate=True).child_axes
    assert beside.get_yticklabels()[1].get_text() == "null"


@pytest.mark.parametrize("show", [sf.side_by_side, lambda fits: sf.plot.forest(fits, "x")])
def test_only_named_fits_are_taken(show):
    for fits, message in [([], "with their names"), ({"A": sf.mean(design(), "y")}, "no terms")]:
        with pytest.raises(sf.SurveyError, match=message):
            show(fits)


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((1.52, 1.1, 2.091), "1.52 (1.10, 2.09)"),
        ((1.0116, 1.00781, 1.01542), "1.0116 (1.0078, 1.0154)"),
        ((-0.001, -0.3, 0.3), "0.00 (-0.30, 0.30)"),
        ((2500.2, 900.4, 4100.0), "2,500 (900 to 4,100)"),
        ((np.inf, np.inf, np.inf), "inf (inf to inf)"),
        ((0.5, None, None), "0.5 (null)"),
    ],
)
def test_an_interval_has_the_digits_that_it_needs(figures, text):
    assert interval_text(*figures) == text


def test_a_forest_has_its_figures_and_clips_no_label():
    fits = {
        "All $x$": binomial("sick ~ sex"),
        "By a long name " * 5: binomial("sick ~ sex", by="g"),
    }
    ax = sf.plot.forest(fits, "sex", exponentiate=True)
    expected = np.exp(np.concatenate([fit.coef[1::2] for fit in fits.values()]))
    points, line = ax.lines
    assert_allclose(np.delete(points.get_xdata(), 1), expected)
    assert (ax.get_xscale(), line.get_xdata()[0]) == ("log", 1)
    ax.figure.canvas.draw()
    figures = ax.child_axes[0].get_yticklabels()
    assert figures[0].get_text().startswith(f"{expected[0]:.2f} (")
    for text in (*ax.get_yticklabels(), *figures, ax.xaxis.label):
        assert all(ax.figure.bbox.contains(*each) for each in text.get_window_extent().corners())
    with pytest.raises(sf.SurveyError, match="'Other' has no term"):
        sf.plot.forest(fits | {"Other": binomial("sick ~ x")}, "sex")
