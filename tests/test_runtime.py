"""Threads, signals and the bundled data."""

import multiprocessing
import operator
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import surveyfit as sf
from support import column, design
from surveyfit import _core


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and Python then leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


# A kernel that ignored signals would ignore the usual time limit too. A thread enforces this one.
@pytest.mark.timeout(60, method="thread")
@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_kernel_that_has_released_the_gil(monkeypatch):
    slow = sf.Design(sf.datasets.simulate(200_000, replicates=0), weights="weight")
    replicated, kernel, outcome = slow.to_replicates("jackknife"), _core.fit_model, []

    def interrupted(*arguments):
        # This timer runs only if the kernel, which would take hours, lets go of the GIL.
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        outcome.append(kernel(*arguments))

    monkeypatch.setattr(_core, "fit_model", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sf.glm(replicated, "insured ~ age + state", family="binomial")
    assert not outcome


def analyses():
    """With four segments of rows, so that the kernels share their helper threads."""
    data = sf.datasets.simulate(132_000, strata=20, replicates=16)
    declared = sf.Design(data, weights="weight", strata="stratum", psu="psu")
    replicated = sf.ReplicateDesign(data, weights="weight", replicates="repw", method="sdr")
    return [
        partial(sf.glm, declared, "insured ~ age + race", family="binomial"),
        partial(sf.glm, replicated, "score ~ age + race"),
        partial(sf.quantile, declared, "income", 0.5, by="region"),
        partial(sf.cox, declared, "sex", time="age", event="insured"),
    ]


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "spawned processes"],
)
def test_concurrent_calls_agree_with_calls_in_turn(pool):
    calls = analyses()
    with pool(3) as workers:
        results = list(workers.map(operator.call, calls * 3))
    for result, expected in zip(results, [call() for call in calls] * 3, strict=True):
        assert result.table().equals(expected.table())
        assert (result.vcov == expected.vcov).all()


def long_sum():
    return _core.column_range(np.arange(500_000.0), 500_000).sum


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_kernels_without_its_parents_helpers():
    assert long_sum() == 499_999 * 250_000
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert child.apply_async(long_sum).get(timeout=30) == long_sum()


def test_threads_may_be_the_first_to_use_a_name():
    script = """
import sys, surveyfit as sf
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(8) as pool:
    print(all(pool.map(lambda name: getattr(sf, name), sf.__all__)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True"


def test_a_bad_thread_count_is_an_error(monkeypatch):
    declared = design()
    monkeypatch.setenv("SURVEYFIT_THREADS", "many")
    with pytest.raises(sf.SurveyError, match="SURVEYFIT_THREADS"):
        sf.glm(declared, "y ~ x")


def test_importing_loads_no_heavy_library():
    heavy = "{'pandas', 'scipy', 'formulaic', 'matplotlib'}"
    script = f"import sys; from surveyfit import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_nhanes_table_gives_the_prevalence_that_sas_does():
    declared = sf.Design(sf.datasets.nhanes(), weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    fit = sf.glm(declared, "HI_CHOL ~ 1")
    assert (fit.coef[0], column(fit, "std_error")[0]) == pytest.approx(
        (0.112143, 0.005446), abs=5e-7
    )


def test_the_simulator_is_seeded():
    assert sf.datasets.simulate(500, seed=1).equals(sf.datasets.simulate(500, seed=1))
    assert not sf.datasets.simulate(500, seed=1).equals(sf.datasets.simulate(500, seed=2))


def test_a_kernels_panic_is_a_survey_error():
    beyond = np.array([5], np.uint32)
    with pytest.raises(sf.SurveyError, match="fault in surveyfit"):
        _core.column_range(np.ones(3), beyond)
