import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm
from support import assert_same, column, design, errors, frame, sample, stored

BINNING = 5e-4
X, Z, W = sample()["x", "z", "w"].to_numpy().T
each_design = pytest.mark.parametrize("name", ["two_stage", "jackknife", "raking"])


def mean_of(name, values):
    columns = [pl.Series(f"k{k}", each) for k, each in enumerate(values)]
    return sf.mean(design(name).with_columns(columns), [each.name for each in columns])


@each_design
@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, norm.pdf),
        ({"kernel": "epanechnikov"}, lambda u: 0.75 * np.maximum(1 - u**2, 0)),
        ({"bias_adjustment": "analytic"}, lambda u: norm.pdf(u) * (1 - (u**2 - 1) / 2)),
        ({"bias_adjustment": "bootstrap"}, lambda u: 2 * norm.pdf(u) - norm.pdf(u, scale=2**0.5)),
    ],
)
def test_a_density_is_the_mean_of_its_kernel(name, options, kernel):
    at = [1.0, -1.5, 0.2]
    result = sf.density(design(name), "x", bandwidth=0.5, at=at, **options)
    expected = mean_of(name, [kernel((X - point) / 0.5) / 0.5 for point in at])
    assert_same(result, expected, rtol=BINNING)
    assert_allclose(result.vcov, expected.vcov, atol=2 * BINNING * expected.vcov.max())


@each_design
def test_two_dimensions(name):
    at = [(0.0, 50.0), (1.0, 25.0), (-1.0, 50.0)]
    result = pickle.loads(
        pickle.dumps(sf.density(design(name), ["x", "z"], bandwidth=(0.4, 6), at=at))
    )
    assert result.table()["x", "z"].rows() == at
    assert_same(
        result, mean_of(name, [norm.pdf(X, a, 0.4) * norm.pdf(Z, b, 6) for a, b in at]), rtol=1e-6
    )


@pytest.mark.parametrize("columns", [["x"], ["x", "z"]])
def test_the_default_grid_holds_the_whole_mass(columns):
    table = sf.density(design("rows"), columns).table()
    cell = np.prod([np.diff(table[name].unique().sort()).mean() for name in columns])
    assert table["estimate"].sum() * cell == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("adjustment", ["analytic", "bootstrap"])
def test_adjustments_remove_most_of_the_bias_of_classed_data(adjustment):
    middles = np.arange(-6, 6.1, 0.25)
    classed = sf.Design(
        frame(x=middles, w=norm.cdf(middles + 0.125) - norm.cdf(middles - 0.125)), weights="w"
    )

    def bias(**options):
        return column(sf.density(classed, "x", bandwidth=0.2, at=[0], **options))[0] - norm.pdf(0)

    assert bias() == pytest.approx(-0.0087, abs=1e-4)
    assert abs(bias(bias_adjustment=adjustment, bin_width=0.25)) < 7e-4


@each_design
def test_smoothed_quantiles(name):
    weights = design(name).weights().to_numpy()
    point = brentq(lambda q: np.average(norm.cdf(q, X, 0.3), weights=weights) - 0.2, -3, 3)
    result = sf.density(design(name), "x", bandwidth=0.3).quantiles([0.2, 0.5])
    assert column(result)[0] == pytest.approx(point, abs=1e-4)
    height = np.average(norm.pdf(point, X, 0.3), weights=weights)
    below = sf.mean(design(name).with_columns(below=norm.cdf(point, X, 0.3)), "below")
    assert errors(result)[0] == pytest.approx(errors(below)[0] / height, rel=1e-3)


def test_quantile_curves_match_r_quantreg():
    [expected] = stored("quantile_curves")
    result = sf.quantile_smooth(design(), "cost ~ z", [0.1, 0.5, 0.9], spline_df=5, at=[25, 50, 75])
    assert result.table()["quantile", "z"].rows()[:2] == [(0.1, 25), (0.1, 50)]
    assert_allclose(column(result), expected["estimate"], rtol=1e-7)


@pytest.mark.parametrize("heaped", [False, True])
def test_large_quantile_curves_are_exact_minima_with_honest_errors(heaped):
    random = np.random.default_rng(7)
    x = random.integers(0, 11, 30_000)
    y = x + random.normal(0, 1, len(x))
    data = frame(x=x, y=(2 * y).round() / 2 if heaped else y, psu=np.arange(len(x)) % 60)
    declared = sf.Design(data, psu="psu")
    result = sf.quantile_smooth(declared, "y ~ x", 0.75, spline_df=3, at=range(11))
    residuals = data["y"].to_numpy() - column(result)[x]
    assert (residuals < -1e-7).mean() <= 0.75 <= (residuals <= 1e-7).mean()
    if not heaped:
        leverage = np.diag(np.vander(range(11), 4) @ np.linalg.pinv(np.vander(range(11), 4)))
        expected = np.sqrt(0.75 * 0.25 * leverage * 11 / len(x)) / norm.pdf(norm.ppf(0.75))
        assert_allclose(errors(result), expected, rtol=0.3)
        replicated = sf.quantile_smooth(
            declared.to_replicates("jackknife"), "y ~ x", 0.75, spline_df=3, at=range(11)
        )
        assert_allclose(errors(replicated), errors(result), rtol=0.05)


def test_quantile_curves_are_null_beyond_the_data():
    with pytest.warns(sf.SurveyWarning, match=r"z=500"):
        result = sf.quantile_smooth(design(), "y ~ z", [0.25, 0.75], at=[50, 500], by="sex")
    assert np.isnan(column(result)).tolist() == [False, True] * 4
    assert_allclose(np.sqrt(np.diag(result.vcov)), errors(result))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["x", "z", "y"], {}, "one column or two"),
        (["x", "z"], {"at": [1, 2, 3]}, "list of pairs"),
        (["x", "z"], {"bias_adjustment": "analytic"}, "needs one column"),
        ("x", {"bandwidth": [1, 2]}, "2 values"),
    ],
)
def test_bad_densities(columns, options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.density(design(), columns, **options)
