"""What a result says that it computed, and what its pickle holds."""

import copy
import pickle

import polars as pl
import pytest
import surveyfit as sf
from support import CLUSTERED, TOTALS, assert_same, column, design, sample

pytestmark = pytest.mark.usefixtures("headless")

x, z = pl.col("x"), pl.col("z")


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (z, "z"),
        (z.log(), "log(z)"),
        (pl.selectors.by_name("z"), "z"),
        (z.cast(pl.Float64), "z"),
        (z.log().alias("level"), "level"),
        (z.log().name.suffix("_log"), "z_log"),
        (2 * (x - (z - 1)) ** 2, "2 * (x - (z - 1))**2"),
        ((z >= 50) & ~(pl.col("g") == "a"), "z >= 50 & ~(g == 'a')"),
        (pl.when(x > 0).then(z).otherwise(0.5), "ifelse(x > 0, z, 0.5)"),
        (pl.col("gappy").fill_null(0), "gappy.fill_null(0)"),
    ],
)
def test_a_title_says_what_was_computed(expression, text):
    result = sf.mean(design(), [expression])
    assert repr(result).splitlines()[0] == f"Mean of {text}"
    assert result.plot().get_xlabel() == f"Mean of {text} (95% interval)"
    assert column(result, "variable").tolist() == sample().select(expression).columns


@pytest.mark.parametrize(
    "analyse",
    [
        sf.total,
        sf.variance,
        sf.density,
        lambda d, e: sf.quantile(d, e, 0.5),
        lambda d, e: sf.ratio(d, "y", e),
        lambda d, e: sf.proportion(d, e > 4),
        lambda d, e: sf.crosstab(d, e > 4, "sex"),
        lambda d, e: sf.cox(d, "x", time=e, event="sick"),
        lambda d, e: sf.kaplan_meier(d, time=e, event="sick", at=[4]),
    ],
)
def test_other_titles(analyse):
    assert "log(z)" in repr(analyse(design(), z.log())).splitlines()[0]


def test_axes_and_errors_name_the_expression():
    density = sf.density(design(), z.log())
    assert density.table().columns[0] == "z"
    for ax in (density.plot(), sf.plot.histogram(design(), z.log())):
        assert ax.get_xlabel() == "log(z)"
    with pytest.raises(sf.SurveyError, match="'z / 0' is inf"):
        sf.mean(design(), z / 0)
    with pytest.raises(sf.SurveyError, match="'z - 50' .for time. is negative"):
        sf.kaplan_meier(design(), time=z - 50, event="sick")
    with pytest.raises(sf.SurveyError, match="'-w' .for weights. is negative"):
        sf.Design(sample(), weights=-pl.col("w"))


def test_a_summary_spells_out_its_groups_and_weights():
    declared = sf.Design(sample(), weights=pl.col("w") / 2)
    for result in (sf.mean(declared, "y", by=z > 50), sf.glm(declared, "y ~ x", by=z > 50)):
        assert "z is z > 50" in repr(result)
        assert "weights w / 2," in repr(result)
        assert result.table().columns[0] == "z"
    assert declared.weights().name == "w"


def test_a_multinomial_summary_names_its_base_outcome():
    lines = repr(sf.multinomial(design(), "C(g, ref='b') ~ x")).splitlines()
    assert ["Base", "outcome:", "b"] in [line.split() for line in lines]


def named(kind, folder):
    data = sample()
    if kind == "scan":
        data.write_parquet(folder / "x.parquet")
        data = sf.scan(folder / "x.parquet")
    declared = sf.Design(data, **CLUSTERED).with_columns(name=pl.lit("CONFIDENTIAL"))
    return {
        "calibrated": lambda: sf.calibrate(declared, TOTALS).to_replicates("jackknife"),
        "two_phase": lambda: sf.TwoPhaseDesign(declared, selected=x > -1),
    }.get(kind, lambda: declared)()


@pytest.mark.parametrize("kind", ["plain", "scan", "calibrated", "two_phase"])
@pytest.mark.parametrize(
    "analyse",
    [
        lambda d: sf.mean(d, "y", by="g"),
        lambda d: sf.quantile(d, "y", 0.5, by="g"),
        lambda d: sf.crosstab(d, "g", "sex"),
        lambda d: sf.glm(d, "y ~ x", by="sex"),
        lambda d: sf.glm(d, "y ~ log(z) * g").margins("z"),
        lambda d: sf.ordinal(d, "health ~ x"),
        lambda d: sf.smooth(d, "y ~ z", at=[40, 50]),
        lambda d: sf.kaplan_meier(d, time="z", event="sick", at=[50], by="sex"),
        lambda d: sf.mean(d, "y", by="sex").contrast([1, -1]),
        lambda d: sf.pool([sf.mean(d, "y"), sf.mean(d, pl.col("y") + 0.1 * x)]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*[Pp]ool.*:surveyfit.SurveyWarning")
def test_a_pickle_holds_no_unused_column(kind, analyse, tmp_path):
    declared = named(kind, tmp_path)
    result = analyse(declared)
    content = pickle.dumps(result)
    assert b"CONFIDENTIAL" not in content
    restored, ones = pickle.loads(content), [1] + [0] * (len(column(result)) - 1)
    assert repr(restored) == repr(result)
    assert_same(restored.contrast(ones), result.contrast(ones))
    assert b"CONFIDENTIAL" in pickle.dumps((result, declared))


@pytest.mark.parametrize("kind", ["plain", "scan"])
@pytest.mark.parametrize("clone", [lambda fit: pickle.loads(pickle.dumps(fit)), copy.deepcopy])
def test_a_restored_fit_answers_as_before(kind, clone, tmp_path):
    formula, offset = "visits ~ log(z) + I((sex == 'm') * x)", pl.col("exposure").log()
    fit = sf.glm(named(kind, tmp_path), formula, family="poisson", offset=offset)
    restored = clone(clone(fit))
    for name in ("z", "sex", "exposure"):
        assert_same(restored.margins(name), fit.margins(name))
    assert_same(restored.predict(sample().head(2)), fit.predict(sample().head(2)))
    assert restored.anova(method="lrt").table().equals(fit.anova(method="lrt").table())
    assert restored.residuals().equals(fit.residuals())
    assert sf.plot.partial_residuals(restored, "z").get_xlabel() == "z"
