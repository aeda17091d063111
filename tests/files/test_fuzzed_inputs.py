"""Damaged formulas, job files, codebooks and tables may raise a SurveyError, and nothing else."""

from contextlib import suppress

import polars as pl
import pytest
import surveyfit as sf
from fuzzing import damaged, examples
from hypothesis import given
from hypothesis import strategies as st
from samples import CLEAN, CODEBOOK, JOB
from support import design
from surveyfit._cli.job import Job

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
SCRAPS = [*"\"'[]{}=,;\n<>/-.09 \\\x00é", "true", "[[", "1e999", "nan", "[1]", "{a=1}", "9" * 30]
FORMULA_SCRAPS = [
    *SCRAPS,
    *"()*:^%&|~`!",
    "**",
    "g",
    "y",
    "None",
    "1j",
    "b''",
    "()",
    "...",
    "\u202e",
]
FORMULAS = [
    "y ~ C(g, ref='b') * log(z + 1) + I(x**2 / 3)",
    "I((y > 3) & (sex == 'f')) ~ bs(x, knots=[0, 1], degree=2, lower_bound=-9)",
    "y ~ poly(z, 2, raw=True) + g / x",
    "`y` ~ (ns(x, df=3) + C(health > 1))**2 - 1 + {not sick}",
]


def test_the_undamaged_job_is_accepted():
    assert len(Job.parse(JOB.encode()).requests) == 3


@examples(10)
@given(damaged(JOB, SCRAPS))
def test_job_files(text):
    with suppress(sf.SurveyError):
        assert Job.parse(text.encode()).requests


@pytest.mark.parametrize("formula", FORMULAS)
def test_formula_factors(formula):
    declared = design().filter(pl.col("stratum") < 4)
    assert sf.glm(declared, formula).table().height > 2

    @examples(2)
    @given(damaged(formula, FORMULA_SCRAPS))
    def fit(text):
        with suppress(sf.SurveyError):
            assert repr(sf.glm(declared, text))

    fit()


@pytest.mark.parametrize(
    ("name", "text"), [("x.xml", CODEBOOK), ("x.csv", CLEAN)], ids=["codebook", "csv"]
)
@examples(3)
@given(data=st.data())
def test_data_files(tmp_path, name, text, data):
    (tmp_path / "x.dat").write_text("H36\nP01250\n")
    (tmp_path / name).write_bytes(data.draw(damaged(text, SCRAPS)).encode())
    with suppress(sf.SurveyError):
        assert sf.read(tmp_path / name, labels=True).width
