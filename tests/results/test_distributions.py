"""Our own Student's t and logistic function, against SciPy's and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from surveyfit._results.distributions import expit, logit, t_multiplier, t_p_value

DF = np.concatenate([np.geomspace(0.05, 1e9, 150), np.arange(1.0, 40), [1e15, 1e300, np.inf]])


def test_tails_match_scipy():
    t, df = np.meshgrid(np.append(np.geomspace(1e-3, 1e12, 200), np.linspace(0.1, 37, 200)), DF)
    expected = 2 * special.stdtr(df, -t)
    assert_allclose(t_p_value(-t, df), expected, rtol=1e-12, atol=1e-300)


def test_tails_match_closed_forms_at_any_distance():
    t = np.geomspace(1e-300, 1e300, 1201)
    assert_allclose(t_p_value(t, np.array(1.0)), np.arctan(1 / t) * 2 / np.pi, rtol=3e-13)
    t = t[t < 1e150]
    root = np.hypot(t, np.sqrt(2))
    assert_allclose(t_p_value(t, np.array(2.0)), 2 / root / (root + t), rtol=3e-13)


@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.8, 0.95, 0.99, 1 - 1e-6, 1 - 1e-15])
def test_multipliers_match_scipy(confidence):
    # SciPy's own search stops short of the largest values.
    df = DF[DF > 0.25]
    expected = -special.stdtrit(df, (1 - confidence) / 2)
    assert_allclose(t_multiplier(df, confidence), expected, rtol=1e-12)
    assert_allclose([t_multiplier(each, confidence) for each in df[::9]], expected[::9], rtol=1e-12)


def test_multipliers_invert_tails_at_tiny_degrees_of_freedom():
    df = np.geomspace(0.005, 0.3, 30)
    assert_allclose(t_p_value(t_multiplier(df, 0.95), df), 1 - 0.95, rtol=1e-13)
    assert t_multiplier(1e-5, 0.95) == np.inf


def test_edges_and_shapes():
    t, df = np.array([0, np.inf, np.nan, 1, 1, 0]), np.array([3, 3, 3, 0, np.nan, -1])
    assert_array_equal(t_p_value(t, df), [1, 0, np.nan, np.nan, np.nan, np.nan])
    assert_array_equal(np.isnan(t_multiplier(df, 0.95)), [False] * 3 + [True] * 3)
    assert t_multiplier(3.0, 0.95).shape == t_p_value(np.array(1.0), np.array(3)).shape == ()
    assert t_multiplier(df[:0], 0.95).shape == t_p_value(t[:0], df[:0]).shape == (0,)


def test_the_logistic_function_matches_scipy():
    x = np.append(np.linspace(-800, 800, 999), [-np.inf, np.inf, np.nan])
    assert_allclose(expit(x), special.expit(x), rtol=1e-15, atol=1e-300)
    p = np.concatenate([np.geomspace(1e-300, 1, 99), np.linspace(0, 1, 101)])
    assert_allclose(logit(p), special.logit(p), rtol=1e-15, atol=1e-15)
