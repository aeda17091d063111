"""Every coefficient of a replicate converges, however uneven the scales and the weights."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import errors, jackknife_errors, logit, model_matrix

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")


@pytest.mark.parametrize(("noise", "seed"), [(1e3, 2), (1e4, 21), (1e4, 24), (1e6, 10)])
def test_a_noisy_group_does_not_hide_a_quiet_one(noise, seed):
    random, rows = np.random.default_rng(seed), 1_000
    level = np.where(random.random(rows) < 0.5, "big", "a")
    level[random.choice(rows, 6)] = "rar"
    y = (3 + random.normal(size=rows)) * np.where(level == "big", noise, 1)
    data = pl.DataFrame({"g": level, "y": y, "w": random.lognormal(0, 0.7, rows)})
    data = data.with_columns(psu=pl.int_range(rows) % 60, stratum=0)
    x = model_matrix(data, factors=["g"])
    wanted = jackknife_errors(lambda w: np.linalg.solve(x.T * w @ x, x.T * w @ y), data)
    design = sf.Design(data, weights="w", psu="psu").to_replicates("jackknife")
    assert_allclose(errors(sf.glm(design, "y ~ g")), wanted, rtol=1e-6)


def test_a_large_jackknife_solves_a_small_light_group():
    random, rows, members = np.random.default_rng(0), 5_000, 8
    z, x = (np.arange(rows) < members) * 1, random.normal(size=rows)
    y = (random.random(rows) < 1 / (1 + np.exp(-0.3 * x))) * 1
    y[:members] = np.arange(members) % 4 == 0
    w = np.where(z, 0.003, 1.0)
    data = pl.DataFrame({"x": x, "z": z, "y": y, "w": w})
    matrix = model_matrix(data, ["x", "z"])
    full, influence = logit(matrix, y, w)
    # The other rows move z's coefficient so little that their first-order effect is enough.
    moves = -influence[:, 2]
    for row in range(members):
        moves[row] = logit(matrix, y, w * (np.arange(rows) != row))[0][2] - full[2]
    design = sf.Design(data, weights="w").to_replicates("jackknife")
    found = errors(sf.glm(design, "y ~ x + z", family="binomial"))[2]
    assert found == pytest.approx(np.sqrt((1 - 1 / rows) * moves @ moves), rel=1e-6)
