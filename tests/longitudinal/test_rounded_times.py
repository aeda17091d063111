"""Times that differ only by rounding."""

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from support import assert_same, column

random = np.random.default_rng(4)
START, LENGTH = random.integers(0, 6, 300), random.integers(1, 8, 300)
OTHERS = {"x": random.normal(size=300), "e": random.random(300) < 0.7, "g": np.arange(300) % 2}
SPELL = {"time": "t", "event": "e", "entry": "entry"}


def spells(time, entry):
    return sf.Design(pl.DataFrame({"t": time, "entry": entry, **OTHERS}))


@pytest.mark.parametrize(
    ("time", "entry"),
    [
        (START / 10 + LENGTH / 10, START / 10),
        (2020 + START / 10 + LENGTH / 10 - 2020, START / 10),
        (np.float32((START + LENGTH) / 10), START / 10),
        (np.float32(START / 10) + np.float32(LENGTH / 10), np.float32(START / 10)),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no event up to")
def test_tenths_tie_as_whole_numbers_do(time, entry):
    rounded, whole = spells(time, entry), spells(START + LENGTH, START)
    assert_same(sf.cox(rounded, "x", **SPELL), sf.cox(whole, "x", **SPELL))
    at = np.arange(1, 10)
    curves = sf.kaplan_meier(rounded, **SPELL, at=at / 10, by="g")
    expected = sf.kaplan_meier(whole, **SPELL, at=at, by="g")
    assert_same(curves, expected)
    assert column(curves.test(), "p_value") == pytest.approx(column(expected.test(), "p_value"))


def test_the_last_time_is_reached_despite_rounding():
    data = pl.DataFrame({"t": np.float32([0.1, 0.3, 0.7, 0.7]), "e": [1, 1, 1, 0]})
    curve = sf.kaplan_meier(sf.Design(data), time="t", event="e", at=[0.1, 0.7])
    assert column(curve) == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("times", [1e13 + np.arange(50), 1 + np.arange(50) * 5e-12])
def test_distinct_times_stay_distinct(times):
    data = pl.DataFrame({"t": np.append(times, 1e14), "e": [1] * 50 + [0]})
    assert len(column(sf.kaplan_meier(sf.Design(data), time="t", event="e"))) == 50
