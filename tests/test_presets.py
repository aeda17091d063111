"""Presets against plain statements of each producer's formula."""

import functools

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from surveyfit import presets
from surveyfit.presets._file import SurveyFile
from surveyfit.presets._registry import PRESETS, preset_columns

ROWS = 120
INDEX = np.arange(ROWS)
Y = np.random.default_rng(0).normal(5, 2, ROWS)
W = np.random.default_rng(1).uniform(50, 150, ROWS)
STRATA, PSU = INDEX // 10, INDEX % 2


@pytest.fixture(autouse=True)
def every_lookup_is_announced(monkeypatch):
    """In each test here, a preset may look up only names that `preset_columns` would keep."""
    looked_up = []
    find, matching = SurveyFile.find, SurveyFile.matching

    def spied_find(file, *names):
        looked_up.extend(names)
        return find(file, *names)

    def spied_matching(file, pattern):
        matches = matching(file, pattern)
        looked_up.extend(match[0] for match in matches)
        return matches

    def checked(name, preset):
        @functools.wraps(preset)
        def call(data, **options):
            looked_up.clear()
            try:
                return preset(data, **options)
            finally:
                assert set(preset_columns(name, options, looked_up)) == set(looked_up)

        return call

    monkeypatch.setattr(SurveyFile, "find", spied_find)
    monkeypatch.setattr(SurveyFile, "matching", spied_matching)
    for name, preset in PRESETS.items():
        monkeypatch.setitem(PRESETS, name, checked(name, preset))
        monkeypatch.setattr(presets, name, PRESETS[name])


def replicated(weight, prefix, count):
    # Wide enough that some replicate weights are negative, as in the ACS.
    factors = np.random.default_rng(count).normal(1, 0.5, (count, ROWS))
    columns = {f"{prefix}{r + 1}": W * row for r, row in enumerate(factors)}
    return pl.DataFrame({"y": Y, weight: W, **columns})


def assert_replicated(design, replicates, scale, df):
    row = sf.mean(design, "y").table().row(0, named=True)
    mean = W @ Y / W.sum()
    deviations = replicates @ Y / replicates.sum(axis=1) - mean
    assert row["estimate"] == pytest.approx(mean)
    assert row["std_error"] == pytest.approx(np.sqrt(scale * (deviations**2).sum()))
    assert design.degrees_of_freedom == df


def assert_linearised(design, weights, strata=STRATA, psu=PSU):
    variance = 0
    for h in np.unique(strata):
        units = np.unique(psu[strata == h])
        totals = [(weights * Y)[(strata == h) & (psu == unit)].sum() for unit in units]
        variance += len(totals) * np.var(totals, ddof=1)
    row = sf.total(design, "y").table().row(0, named=True)
    assert (row["estimate"], row["std_error"]) == pytest.approx((weights @ Y, np.sqrt(variance)))


def test_registry_lists_every_preset():
    assert list(PRESETS) == presets.__all__
    assert all(name == function.__name__ for name, function in PRESETS.items())


@pytest.mark.parametrize(
    ("name", "options", "kept"),
    [
        ("acs", {}, ["pwgtp", "Pwgtp80", "WGTP1", "SPORDER"]),
        ("brfss", {"weight": "_lcpwtv1"}, ["X_LCPWTV1", "x_ststr", "_PSU"]),
        ("hints", {"weight": "mine.0"}, ["MINE.0", "mine.50"]),
        ("nhanes", {"weight": "exam"}, ["WTMEC2YR", "wtmecprp", "SDDSRVYR"]),
        ("timss", {"weight": 3}, ["totwgt", "JKZONE"]),
    ],
)
def test_preset_columns_leave_out_the_rest(name, options, kept):
    assert preset_columns(name, options, ["AGEP", *kept, "PWGTP_FLAG", "mine_1"]) == kept


@pytest.mark.parametrize("name", PRESETS)
def test_another_surveys_file_is_refused(name):
    with pytest.raises(sf.SurveyError, match="The data has no"):
        PRESETS[name](pl.DataFrame({"y": Y}))


@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize(
    ("name", "weight", "prefix", "count", "scale", "df"),
    [
        ("acs", "PWGTP", "PWGTP", 80, 4 / 80, 79),
        ("acs", "WGTP", "WGTP", 80, 4 / 80, 79),
        ("acs", "PERWT", "REPWTP", 80, 4 / 80, 79),
        ("acs", "HHWT", "REPWT", 80, 4 / 80, 79),
        ("cps_asec", "PWWGT0", "PWWGT", 160, 4 / 160, 159),
        ("cps_asec", "MARSUPWT", "PWWGT", 160, 4 / 160, 159),
        ("cps_asec", "ASECWT", "REPWTP", 160, 4 / 160, 159),
        ("cps_asec", "ASECWTH", "REPWT", 160, 4 / 160, 159),
        ("pisa", "W_FSTUWT", "W_FSTR", 80, 1 / 20, 79),
        ("pisa", "W_FSTUWT", "W_FSTURWT", 80, 1 / 20, 79),
        ("recs", "NWEIGHT", "BRRWT", 96, 1 / 24, 95),
        ("recs", "NWEIGHT", "NWEIGHT", 60, 59 / 60, 59),
        ("hints", "PERSON_FINWT0", "PERSON_FINWT", 50, 0.98, 49),
        ("hints", "NWGT0", "NWGT", 150, 0.98, 147),
    ],
)
@pytest.mark.filterwarnings("ignore:A few PSUs")
def test_supplied_replicates(name, weight, prefix, count, scale, df, case):
    data = replicated(weight, case(prefix), count)
    assert_replicated(PRESETS[name](data.lazy()), data[:, 2:].to_numpy().T, scale, df)


def test_replicates_must_be_the_documented_set():
    with pytest.raises(sf.SurveyError, match="lacks PWGTP80"):
        presets.acs(replicated("PWGTP", "PWGTP", 79))
    with pytest.raises(sf.SurveyError, match="also has REPWTP81"):
        presets.acs(replicated("PERWT", "REPWTP", 160))
    with pytest.raises(sf.SurveyError, match="lacks PERSON_FINWT50"):
        presets.hints(replicated("PERSON_FINWT0", "PERSON_FINWT", 49))
    with pytest.raises(sf.SurveyError, match="differ only in letter case"):
        presets.acs(replicated("PWGTP", "PWGTP", 80).with_columns(pwgtp=1))


def test_acs_persons_or_households():
    households = replicated("WGTP", "WGTP", 80).drop("y") * 2
    data = replicated("PWGTP", "PWGTP", 80).hstack(households)
    with pytest.raises(sf.SurveyError, match="unit='person'"):
        presets.acs(data)
    np.testing.assert_allclose(presets.acs(data, unit="person").weights(), W)
    np.testing.assert_allclose(presets.acs(data, unit="household").weights(), 2 * W)
    with pytest.raises(sf.SurveyError, match="one row per household"):
        presets.acs(data.with_columns(SPORDER=PSU + 1), unit="household")


def test_cps_prefers_the_weight_on_the_replicates_scale():
    data = replicated("pwwgt0", "pwwgt", 160).with_columns(MARSUPWT=100 * W)
    np.testing.assert_allclose(presets.cps_asec(data).weights(), W)


USA_LABELS = {
    1: "Households under 1970 definition",
    2: "Additional households under 1990 definition",
    3: "Group quarters--Institutions",
    4: "Other group quarters",
}


@pytest.mark.parametrize(
    ("name", "weight", "count", "kind", "outside"),
    [
        ("acs", "HHWT", 80, pl.Series("GQ", INDEX % 6), np.isin(INDEX % 6, [3, 4])),
        ("acs", "HHWT", 80, pl.Series("gq", INDEX % 4 + 1.0), INDEX % 4 > 1),
        ("acs", "HHWT", 80, pl.Series("GQ", [*USA_LABELS.values()] * 30), INDEX % 4 > 1),
        ("cps_asec", "ASECWTH", 160, pl.Series("GQ", INDEX % 3), INDEX % 3 == 2),
        ("cps_asec", "ASECWTH", 160, pl.Series("GQTYPE", INDEX % 11), INDEX % 11 > 8),
    ],
)
def test_group_quarters_are_not_households(name, weight, count, kind, outside):
    data = replicated(weight, "REPWT", count).with_columns(kind)
    design, expected = PRESETS[name](data), PRESETS[name](data.filter(~outside).drop(kind.name))
    np.testing.assert_allclose(design.weights(), W * ~outside)
    got, want = (sf.total(each, "y").table().row(0) for each in (design, expected))
    assert got == pytest.approx(want)


def test_persons_in_group_quarters_count():
    data = replicated("PERWT", "REPWTP", 80).with_columns(GQ=INDEX % 6)
    np.testing.assert_allclose(presets.acs(data).weights(), W)


def test_cps_warns_of_both_samples_of_2014(monkeypatch, tmp_path):
    ipums = replicated("ASECWT", "REPWTP", 160).with_columns(YEAR=2014 + PSU)
    with pytest.warns(sf.SurveyWarning, match="'hflag' has both"):
        presets.cps_asec(ipums.with_columns(hflag=INDEX // 60))
    ipums.write_parquet(tmp_path / "a.parquet")
    for data in (ipums, sf.scan(tmp_path / "a.parquet", batch_rows=50)):
        with pytest.warns(sf.SurveyWarning, match="no HFLAG"):
            presets.cps_asec(data)
    one_sample = ipums.with_columns(HFLAG=np.where(PSU, np.nan, 0))
    np.testing.assert_allclose(presets.cps_asec(one_sample).weights(), W)

    census = replicated("PWWGT0", "PWWGT", 160).with_columns(H_YEAR=2014)
    np.testing.assert_allclose(presets.cps_asec(census).weights(), W)
    monkeypatch.setattr(presets._replicated, "_MOST_PERSONS_IN_ONE_2014_SAMPLE", ROWS - 1)
    with pytest.warns(sf.SurveyWarning, match="120 rows of 2014"):
        presets.cps_asec(census)


@pytest.mark.parametrize(
    "names", [("TOTWGT", "JKZONE", "JKINDIC"), ("schwgt", "jkczone", "jkcrep")]
)
def test_timss_names(names):
    data = pl.DataFrame([Y, W, STRATA + 1, PSU], schema=["y", *names])
    replicates = [np.where(z == STRATA, 2 * W * PSU, W) for z in range(12)]
    assert_replicated(presets.timss(data, year=1999), np.array(replicates), 1, 12)


@pytest.mark.parametrize("dtype", [pl.Int64, pl.Float64, pl.String])
@pytest.mark.parametrize(("year", "halves"), [(2011, [1]), (2015, [1, 0]), (2023, [1, 0])])
def test_timss(year, halves, dtype):
    codes = pl.DataFrame({"jkzone": STRATA + 1, "JKREP": PSU}).cast(dtype)
    design = presets.timss(codes.with_columns(y=Y, totwgt=W), year=year)
    replicates = [np.where(z == STRATA, 2 * W * (h == PSU), W) for z in range(75) for h in halves]
    assert_replicated(design, np.array(replicates), 1 / len(halves), 12)


def test_timss_refusals():
    data = pl.DataFrame({"TOTWGT": W, "JKZONE": INDEX + 1, "JKREP": PSU})
    with pytest.raises(sf.SurveyError, match="Pass year="):
        presets.timss(data)
    with pytest.raises(sf.SurveyError, match="1 to 75"):
        presets.timss(data, year=2019)
    with pytest.raises(sf.SurveyError, match="0 to 1"):
        presets.timss(data.with_columns(JKREP=PSU + 1), year=2023)
    with pytest.raises(sf.SurveyError, match="missing or not a number"):
        presets.timss(data.with_columns(JKREP=np.where(PSU, 1, np.nan)), year=2023)


def nhanes_file(cycles, **weights):
    data = pl.DataFrame({"y": Y, "sdmvstra": STRATA, "SDMVPSU": PSU, **weights})
    return data.with_columns(SDDSRVYR=np.repeat(cycles, ROWS // len(cycles)))


@pytest.mark.parametrize(
    ("cycles", "multiples"),
    [
        ([1], [1]),
        ([12], [1]),
        ([66], [5]),
        ([1, 2], [3, 3]),
        ([2, 3], [1 / 2, 1 / 2]),
        ([1, 2, 3], [3 * 2 / 3, 3 * 2 / 3, 1 / 3]),
        ([9, 66], [2 / 5.2, 5 * 3.2 / 5.2]),
    ],
)
def test_nhanes_pools_cycles(cycles, multiples):
    data = nhanes_file(cycles, WTMEC2YR=W, wtmec4yr=3 * W, WTMECPRP=5 * W)
    assert_linearised(presets.nhanes(data), W * np.repeat(multiples, ROWS // len(cycles)))


@pytest.mark.parametrize(
    ("weight", "cycles", "multiples"),
    [
        ("WTSVOC2Y", [7, 8], [1 / 2, 1 / 2]),
        ("wtsvoc2y", [1, 2], [3, 3]),
        ("WTSVOCPR", [9, 66], [2 / 5.2, 5 * 3.2 / 5.2]),
        ("WTFSM", [7, 8], [7 / 2, 7 / 2]),
        ("WTSSB4Y", [2], [9]),
    ],
)
def test_nhanes_irregular_names(weight, cycles, multiples):
    weights = {"WTSVOC2Y": W, "WTSVOC4Y": 3 * W, "WTSVOCPR": 5 * W, "WTFSM": 7 * W}
    design = presets.nhanes(nhanes_file(cycles, **weights, WTSSB4Y=9 * W), weight=weight)
    assert_linearised(design, W * np.repeat(multiples, ROWS // len(cycles)))


@pytest.mark.parametrize(
    ("cycles", "message"),
    [
        ([1, 2], "WTMEC4YR"),
        ([1, 3], "without 2001-2002"),
        ([10, 66], "contains it"),
        ([12, 66], "no rule"),
    ],
)
def test_nhanes_refuses_to_pool(cycles, message):
    with pytest.raises(sf.SurveyError, match=message):
        presets.nhanes(nhanes_file(cycles, WTMEC2YR=W, WTMECPRP=W))


@pytest.mark.parametrize("absent", [None, np.nan, 5.397605e-79])
def test_nhanes_subsample_keeps_its_empty_psus(absent):
    inside = (STRATA > 0) | (PSU == 0)
    fasting = [w if is_inside else absent for w, is_inside in zip(W, inside, strict=True)]
    data = nhanes_file([5, 6], WTMEC2YR=W, WTSAF2YR=pl.Series(fasting, dtype=pl.Float64))
    with pytest.raises(sf.SurveyError, match="'exam', 'fasting'"):
        presets.nhanes(data)
    for weight in ("fasting", "wtsaf2yr"):
        design = presets.nhanes(data, weight=weight)
        assert_linearised(design, W * inside / 2)
        assert (design.weights() > 0).sum() == inside.sum()


def test_nhanes_does_not_guess_what_a_weight_covers():
    data = nhanes_file([5, 6], WTMEC2YR=W, mine=W, WTSA2YR=W * (STRATA < 6))
    with pytest.raises(sf.SurveyError, match="already rescaled"):
        presets.nhanes(data, weight="mine")
    with pytest.raises(sf.SurveyError, match="SDDSRVYR is 6"):
        presets.nhanes(data, weight="WTSA2YR")
    data = data.drop("SDDSRVYR")
    assert_linearised(presets.nhanes(data, weight="exam"), W)
    with pytest.raises(sf.SurveyError, match="no SDDSRVYR"):
        presets.nhanes(data.with_columns(sdmvstra=INDEX // 4), weight="exam")


@pytest.mark.parametrize(
    "names",
    [
        ("wtfa_a", "pstrat", "ppsu"),
        ("WTFA_SA", "STRAT_P", "PSU_P"),
        ("WTFA", "STRATUM", "PSU"),
        ("SAMPWEIGHT", "STRATA", "PSU"),
    ],
)
def test_nhis_names(names):
    data = pl.DataFrame([Y, W, STRATA, PSU], schema=["y", *names])
    assert_linearised(presets.nhis(data), W)


@pytest.mark.parametrize("absent", [None, np.nan])
def test_nhis_keeps_design_periods_apart(absent):
    data = pl.DataFrame({"y": Y, "WTFA_SA": W, "h": STRATA % 6.0, "j": PSU * 1.0})
    early = data[:60].rename({"h": "STRAT_P", "j": "PSU_P"}).with_columns(SRVY_YR=2015)
    late = data[60:].rename({"h": "PSTRAT", "j": "PPSU"}).with_columns(SRVY_YR=2016)
    both = pl.concat([early, late], how="diagonal")
    both = both if absent is None else both.fill_null(absent)
    assert_linearised(presets.nhis(both), W / 2)
    assert_linearised(presets.nhis(both, years=1), W)
    with pytest.raises(sf.SurveyError, match="pass years="):
        presets.nhis(both.drop("SRVY_YR"))


def test_nhis_refusals():
    data = pl.DataFrame({"WTFA_A": W, "PSTRAT": STRATA, "PPSU": PSU, "SRVY_YR": 2019 + PSU})
    with pytest.raises(sf.SurveyError, match="twice"):
        presets.nhis(data)
    with pytest.raises(sf.SurveyError, match="Pass weight="):
        presets.nhis(data.with_columns(WTFA_C=W))


@pytest.mark.parametrize("start", ["_", "x_", "X._", ""])
def test_brfss_centres_lonely_psus(start):
    strata = np.where(INDEX == 0, 99, STRATA)
    data = pl.DataFrame({"y": Y, f"{start}llcpwt": W, f"{start}ststr": strata})
    totals = W * Y
    variance = (totals[0] - totals.mean()) ** 2
    variance += sum((strata == h).sum() * totals[strata == h].var(ddof=1) for h in range(12))
    error = sf.total(presets.brfss(data), "y").table()["std_error"][0]
    assert error == pytest.approx(np.sqrt(variance))


def test_brfss_module_weight():
    module = np.where(PSU, W, np.nan)
    data = pl.DataFrame({"y": Y, "X_LCPWTV1": module, "_STSTR": STRATA, "_PSU": INDEX})
    assert_linearised(presets.brfss(data, weight="_LCPWTV1"), W * PSU, psu=INDEX)
