import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import stats
from support import column, design, errors, frame, sample

quietly = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")


def test_missing_values_leave_the_denominator():
    declared = sf.Design(frame(y=["yes", "no", None]))
    assert column(sf.proportion(declared, "y")).tolist() == [0.5, 0.5]
    assert column(sf.proportion(declared, pl.col("y").fill_null("unknown"))) == pytest.approx(
        [1 / 3] * 3
    )


@quietly
def test_tables_keep_all_levels_aligned():
    table = sf.proportion(design().filter(pl.col("g") != "a"), "g", by="sex").table()
    assert table["level"].to_list() == ["a", "b", "c"] * 2
    assert table["estimate"].gather([0, 3]).to_list() == [0, 0]
    declared = design().with_columns(pl.col("g").cast(pl.Enum(["c", "unused", "a", "b"])))
    shares = sf.proportion(declared, "g").table()
    assert shares["level"].to_list() == ["c", "unused", "a", "b"]
    assert_allclose(shares["estimate"].gather([2, 3, 0]), column(sf.proportion(design(), "g")))


@pytest.mark.parametrize("interval", ["logit", "korn_graubard", "wilson", "wald"])
def test_a_small_domain_without_events_gets_a_one_sided_interval(interval):
    data = frame(y=[0] * 5 + [0, 1] * 500).with_row_index()
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        result = sf.proportion(
            sf.Design(data).filter(pl.col("index") < 5), "y", interval=interval, reliability=True
        )
    events = result.table().row(1, named=True)
    assert (events["conf_low"], events["conf_high"]) == pytest.approx((0, 1 - 0.025 ** (1 / 5)))
    assert events["reliability"] == "unreliable"


def test_wilson_limits_solve_the_score_equation():
    row = (
        sf.proportion(design(), "sick", interval="wilson").table(confidence=0.9).row(1, named=True)
    )
    p, size = row["estimate"], row["estimate"] * (1 - row["estimate"]) / row["std_error"] ** 2
    scores = [
        (limit - p) / np.sqrt(limit * (1 - limit) / size)
        for limit in (row["conf_low"], row["conf_high"])
    ]
    assert_allclose(scores, stats.t.ppf([0.05, 0.95], row["df"]))


@quietly
@pytest.mark.parametrize(
    ("events", "rows", "df", "verdict"),
    [
        (50, 100, None, "reliable"),
        (14, 29, None, "unreliable"),  # too few rows
        (20, 40, None, "unreliable"),  # at least 0.30 wide
        (5, 100, None, "unreliable"),  # wider than 130% of the share
        (95, 100, None, "unreliable_complement"),
        (2, 1_000, None, "reliable"),  # at most 0.05 wide
        (0, 1_000, None, "review"),
        (0, 48, None, "review"),  # over 0.05 wide, but with no relative width
        (0, 29, None, "unreliable"),
        (48, 48, None, "review"),
        (500, 1_000, 7, "review"),
    ],
)
def test_nchs_verdicts(events, rows, df, verdict):
    declared = sf.Design(frame(y=np.arange(rows) < events), degrees_of_freedom=df)
    table = sf.proportion(declared, "y", reliability=True).table()
    assert table.filter("level")["reliability"].item() == verdict


@quietly
@pytest.mark.parametrize("scale", [1, 0.1, 1e7 / 3])
@pytest.mark.parametrize(
    ("rule", "expected"), [("lower", [2, 3]), ("midpoint", [2.5, 3]), ("linear", [2, 2.5])]
)
def test_quantile_rules_ignore_weight_scale_and_zero_weights(rule, expected, scale):
    data = frame(y=[1, 2, 2.2, 3, 4], w=np.array([1, 1, 0, 1, 1]) * scale)
    result = sf.quantile(sf.Design(data, weights="w"), "y", [0.5, 0.625], rule=rule)
    assert column(result) == pytest.approx(expected)
    assert f"{rule} rule" in repr(result)
    one_row = sf.Design(data, weights="w").filter(pl.col("y") == 3)
    assert column(sf.quantile(one_row, "y", [0, 0.3, 1], rule=rule)).tolist() == [3, 3, 3]


def test_quantiles_against_numpy():
    wanted = np.linspace(0.2, 0.8, 7)
    expected = np.quantile(sample()["y"], wanted, weights=sample()["w"], method="inverted_cdf")
    assert (column(sf.quantile(design(), "y", wanted)) == expected).all()


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
@pytest.mark.parametrize("interval", ["woodruff", "observed_share"])
@pytest.mark.filterwarnings("ignore:The values are heaped")
def test_intervals_invert_the_distribution_of_heaped_data(name, interval):
    result = sf.quantile(design(name), "visits", 0.25, interval=interval)
    share = sf.mean(design(name), pl.col("visits") <= column(result)[0])
    centre = 0.25 if interval == "woodruff" else column(share)[0]
    shares = centre + stats.t.ppf([0.005, 0.995], 20) * errors(share)
    expected = np.quantile(sample()["visits"], shares, weights=sample()["w"], method="inverted_cdf")
    assert result.table(confidence=0.99)["conf_low", "conf_high"].row(0) == tuple(expected)


def test_a_limit_beyond_the_shares_is_null():
    with pytest.warns(sf.SurveyWarning, match="beyond the shares 0 to 1"):
        row = sf.quantile(sf.Design(frame(y=range(12))), "y", 0.1).table().row(0, named=True)
    assert (row["conf_low"], row["std_error"]) == (None, None)
    assert row["conf_high"] == 4


def test_quantiles_are_correlated_as_their_shares_are():
    result = sf.quantile(design(), "y", [0.3, 0.6])
    shares = sf.mean(design(), [(pl.col("y") <= q).alias(str(q)) for q in column(result)])
    assert result.vcov[0, 1] / errors(result).prod() == pytest.approx(
        shares.vcov[0, 1] / errors(shares).prod()
    )


@pytest.mark.parametrize("interval", ["logit", "wilson", "wald"])
def test_shares_of_0_and_1_get_the_korn_graubard_limits(interval):
    data = pl.DataFrame({"g": [0] * 7 + [1] * 400, "y": ["a"] * 7 + ["b"] * 400})
    with pytest.warns(sf.SurveyWarning, match="exactly 0 or 1"):
        found, exact = (
            sf.proportion(sf.Design(data), "y", by="g", interval=each).table(confidence=0.9)
            for each in (interval, "korn_graubard")
        )
    for limit in ("conf_low", "conf_high"):
        np.testing.assert_allclose(found[limit], exact[limit], rtol=1e-13)


def test_only_a_group_that_replicates_move_as_one_loses_its_shares_errors():
    """Group 0 has two levels, group 1 has one, and group 2 has two in a single PSU."""
    random, group = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
    factors = random.uniform(0.5, 1.5, (120, 8))
    factors[group == 2] = factors[-1]
    y = np.where(group == 1, 2, np.arange(120) % 2)
    data = pl.DataFrame(
        {"g": group, "y": y, "w": 1.0, **{f"r{k + 1}": factors[:, k] for k in range(8)}}
    )
    design = sf.ReplicateDesign(data, weights="w", replicates="r", method="bootstrap")
    with pytest.warns(sf.SurveyWarning):
        table = sf.proportion(design, "y", by="g").table()
    assert table["std_error"].is_null().to_list() == [False] * 6 + [True] * 3
