"""Variances that a jackknife of PSUs cannot check: those of a later phase under a correction, and
those that are not to be trusted."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import column, errors


def rows(count=240, seed=0):
    random = np.random.default_rng(seed)
    x, c = random.normal(size=count), np.arange(count) % 2
    return pl.DataFrame(
        {
            "x": x,
            "c": c,
            "y": x + 2 * c + random.normal(size=count),
            "r": random.random(count) < expit(0.5 + 0.5 * x),
            "pick": np.arange(count) % 6 < 4,
            "one": 1.0,
        }
    )


def forms(design):
    return design, design.to_replicates("jackknife")


@pytest.mark.parametrize("population", [240, 400])
def test_weighting_classes_keep_their_variance_under_a_correction(population):
    """The first phase's variance with its correction, plus the classes' own (Oh and Scheuren)."""
    data, fraction = rows(), 240 / population
    y, r, c = (data[name].to_numpy() for name in "yrc")
    rates = (np.bincount(c, r) / np.bincount(c))[c]
    means = (np.bincount(c, r * y) / np.bincount(c, r))[c]
    residuals = r * (y - means) / rates
    between = (1 - fraction) * np.var(means + residuals, ddof=1) / 240
    expected = np.sqrt(between + fraction * ((1 - rates) * residuals**2).sum() / 240**2)
    linearised, jackknifed = (
        errors(sf.mean(sf.adjust_nonresponse(each, "r", classes="c"), "y"))
        for each in forms(sf.Design(data, population_size=population))
    )
    assert_allclose(linearised, expected, rtol=1e-8)
    assert_allclose(jackknifed, expected, rtol=0.01)


def responding(design):
    return sf.adjust_nonresponse(design, "r", model="x")


def subsampled(design):
    return sf.TwoPhaseDesign(design, selected="pick", strata="c")


def calibrated(design):
    return sf.calibrate(design, {"one": 300, "x": 20})


CHAINS = {
    "response model": responding,
    "second phase": subsampled,
    "response, then calibration": lambda d: calibrated(responding(d)),
    "calibration, then response and trimming": lambda d: sf.trim(
        responding(calibrated(d)), upper=2.6
    ),
    "response, then a second phase": lambda d: subsampled(responding(d)),
    "a second phase, then response": lambda d: responding(subsampled(d)),
    "calibrated to the first phase": lambda d: subsampled(d).calibrate_to_first_phase(["x"]),
}


@pytest.mark.parametrize("name", CHAINS)
def test_later_phases_have_the_spread_of_repeated_samples(name):
    """Four fifths of a fixed population are drawn, and then each row responds or not."""
    random, population = (
        np.random.default_rng(1),
        rows(300).with_columns(x=pl.col("x") - pl.col("x").mean() + 20 / 300),
    )
    estimates, variances = [], []
    for repeat in range(300):
        data = population[random.choice(300, 240, replace=False)]
        responds = random.random(240) < expit(0.5 + 0.5 * data["x"].to_numpy())
        data = data.with_columns(r=responds, pick=random.permutation(240) < 160)
        designs = forms(sf.Design(data, population_size=300))[: 2 if repeat < 10 else 1]
        results = [sf.mean(CHAINS[name](each), "y") for each in designs]
        estimates.append(column(results[0]))
        variances.append([errors(each)[0] ** 2 for each in results])
    # The spread of 300 samples is known to 4%.
    assert np.sqrt(np.mean([v[0] for v in variances])) == pytest.approx(np.std(estimates), rel=0.12)
    linearised, jackknifed = np.sqrt(np.mean(variances[:10], axis=0))
    assert jackknifed == pytest.approx(linearised, rel=0.05)


def test_replicates_built_before_or_after_the_steps_agree():
    design = sf.Design(rows(), population_size=300)
    chain = CHAINS["calibration, then response and trimming"]
    first, last = chain(design.to_replicates("jackknife")), chain(design).to_replicates("jackknife")
    assert_allclose(errors(sf.mean(first, "y")), errors(sf.mean(last, "y")), rtol=1e-9)


def test_a_trimmed_design_keeps_the_error_of_its_size():
    design = sf.Design(rows().with_columns(w=pl.col("x").exp()), weights="w")
    for each in forms(design):
        assert_allclose(
            errors(sf.total(sf.trim(each, upper=3), "one")), errors(sf.total(each, "one"))
        )


@pytest.mark.parametrize(
    "options",
    [{"method": "raking"}, {"method": "logit", "bounds": (0.2, 3)}, {"bounds": (0.5, 1.6)}],
)
def test_exact_linearisation_is_the_derivative_of_calibration(options):
    data = rows(60).with_columns(y=pl.col("x") ** 2)

    def mean(weights, **more):
        design = sf.Design(data.with_columns(w=weights), weights="w")
        return sf.mean(sf.calibrate(design, {"one": 60, "x": 25}, **options, **more), "y")

    steps = 1e-4 * np.eye(60)
    influence = [(column(mean(1 + s)) - column(mean(1 - s)))[0] / 2e-4 for s in steps]
    expected = np.sqrt(60 * np.var(influence, ddof=1))
    assert_allclose(errors(mean(np.ones(60), linearization="exact")), expected, rtol=1e-4)
    assert errors(mean(np.ones(60)))[0] != pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("method", ["rescaled", "unweighted", "design"])
def test_taking_every_case_leaves_a_models_error(method):
    data = rows().with_columns(size=pl.when("r").then(pl.col("r").sum()).otherwise(5_000))
    exact = sf.Design(data, strata="r", population_size="size")
    plain = sf.Design(data.with_columns(w=exact.weights()), weights="w", strata="r")
    corrected, expected = (
        errors(sf.case_control(d, "r ~ x", method=method))[1] for d in (exact, plain)
    )
    assert (
        corrected < 0.8 * expected if method == "design" else corrected == pytest.approx(expected)
    )


def test_a_model_drops_the_correction_from_both_phases():
    data = rows().with_columns(w=1 + pl.col("y").abs())
    plain, corrected = (
        sf.glm(
            subsampled(sf.Design(data, weights="w", population_size=size)),
            "y ~ x",
            weighting="none",
        )
        for size in (None, 250)
    )
    assert_allclose(errors(corrected), errors(plain))


def test_a_negative_two_phase_variance_is_null_and_names_the_remedy():
    def second_phase(seed):
        random = np.random.default_rng(seed)
        screen = random.integers(0, 5, 3_000)
        data = pl.DataFrame({"screen": screen, "y": 3 * screen + random.normal(size=3_000)})
        data = data.with_columns(psu=pl.int_range(3_000) // 100, pick=random.random(3_000) < 0.06)
        first = sf.Design(data, strata=pl.col("psu") // 2, psu="psu")
        return sf.TwoPhaseDesign(first, selected="pick", strata="screen")

    designs = [second_phase(seed) for seed in range(12)]
    with pytest.warns(sf.SurveyWarning) as heard:
        found = np.concatenate([errors(sf.mean(each, "y")) for each in designs])
    assert any("calibrate_to_first_phase" in str(each.message) for each in heard)
    assert np.isnan(found).any()
    assert not (found == 0).any()
    for each in designs:
        assert 0.04 < errors(sf.mean(each.calibrate_to_first_phase([("screen",)]), "y"))[0] < 0.2


def test_a_bootstrap_has_fewer_degrees_of_freedom_than_replicates():
    few, many = (sf.Design(rows()).to_replicates("bootstrap", count=n, seed=1) for n in (20, 500))
    assert (few.degrees_of_freedom, many.degrees_of_freedom) == (19, 239)
    assert set(column(sf.glm(few, "y ~ x", by="c"), "df")) == {19}


@pytest.mark.parametrize("unit", ["row", "pair", "group"])
def test_a_mixed_model_needs_replicates_that_keep_its_groups(unit):
    random, row = np.random.default_rng(0), np.arange(240)
    moved = {"row": row, "pair": row // 4, "group": row // 8}[unit]
    factors = random.choice([0.5, 1.5], (30, 240))[:, moved] * random.uniform(0.95, 1.05, (30, 240))
    data = rows().with_columns(g=row // 8, **{f"r{k + 1}": each for k, each in enumerate(factors)})
    data = data.with_columns(pl.col("y") + pl.Series(random.normal(size=30)[row // 8]))
    design = sf.ReplicateDesign(data, weights="one", replicates="r", method="brr", fay=0.5)
    if unit == "group":
        assert (errors(sf.mixed(design, "y ~ x", group="g")) > 0).all()
    else:
        with pytest.warns(sf.SurveyWarning) as heard:
            assert np.isnan(errors(sf.mixed(design, "y ~ x", group="g"))).all()
        assert "split the groups of 'g'" in str(heard[0].message)


@pytest.mark.parametrize("scaling", ["size", "effective", "none"])
@pytest.mark.parametrize("group_weights", [None, "one"])
def test_a_mixed_model_counts_calibration_through_every_weight(scaling, group_weights):
    """Against numerical derivatives by each group's count, which the calibration answers."""
    random, group = np.random.default_rng(2), np.arange(120) // 4
    data = rows(120).with_columns(g=group, w=random.uniform(1, 2, 120))
    data = data.with_columns(pl.col("y") + pl.Series(2 * random.normal(size=30)[group]))
    copies = 40
    many = pl.concat([data.with_columns(pl.col("g") + 30 * k) for k in range(copies)])

    def fit(frame):
        design = sf.Design(frame, weights="w", psu="g")
        totals = {"one": 180.0 * copies, "y": 190.0 * copies}
        design = sf.calibrate(design, totals, method="raking", linearization="exact")
        return sf.mixed(design, "y ~ x", group="g", scaling=scaling, group_weights=group_weights)

    without = np.array([column(fit(many.filter(pl.col("g") != g))) for g in range(30)])
    assert_allclose(errors(fit(many)), np.sqrt(30 * copies * without.var(axis=0)), rtol=0.02)
