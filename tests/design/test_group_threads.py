"""Groups fitted at the same time give what they give in turn."""

import signal
import threading
import warnings

import polars as pl
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from surveyfit._design import group_threads
from surveyfit._design.group_threads import on_threads


@pytest.mark.parametrize("replicated", [False, True])
def test_tables_and_warnings_do_not_depend_on_the_threads(monkeypatch, replicated):
    state = pl.col("state").rank("dense")
    data = sf.datasets.simulate(5_000).with_columns(
        age=pl.when(state % 7 != 3).then("age"),
        bmi=pl.when(state % 5 == 0).then(1.0).otherwise("bmi"),
    )
    if replicated:
        design = sf.ReplicateDesign(data, weights="weight", replicates="repw", method="sdr")
    else:
        design = sf.Design(data, weights="weight", strata="stratum", psu="psu")

    def fit(threads):
        monkeypatch.setenv("SURVEYFIT_THREADS", threads)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = sf.glm(design, "insured ~ age + bmi", family="binomial", by="state").table()
        return table, [(str(each.message), each.filename) for each in caught]

    (table, messages), (threaded_table, threaded_messages) = fit("1"), fit("4")
    assert_frame_equal(table, threaded_table, check_exact=True)
    assert messages == threaded_messages
    assert any("No fit" in text for text, _ in messages)
    assert any("Aliased" in text for text, _ in messages)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda design: sf.cox(design, "age + sex", time="bmi", event="insured", by="race"),
        lambda design: sf.kaplan_meier(design, time="bmi", event="insured", by="race"),
        lambda design: sf.smooth(design, "score ~ bmi", by="race"),
        lambda design: sf.density(design, "bmi", by="race"),
    ],
)
@pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")
def test_curves_and_durations_do_not_depend_on_the_threads(monkeypatch, analysis):
    design = sf.Design(sf.datasets.simulate(5_000), weights="weight", strata="stratum", psu="psu")
    tables = []
    for threads in "14":
        monkeypatch.setenv("SURVEYFIT_THREADS", threads)
        tables.append(analysis(design).table())
    assert_frame_equal(*tables, check_exact=True)


def test_the_earliest_groups_error_is_raised(monkeypatch):
    monkeypatch.setenv("SURVEYFIT_THREADS", "2")
    later_failed = threading.Event()

    def earlier():
        assert later_failed.wait(10)
        raise KeyError

    def later():
        later_failed.set()
        raise IndexError

    with pytest.raises(KeyError):
        on_threads([int, earlier, later], [1, 1, 1])


def test_long_work_stays_where_it_can_be_interrupted(monkeypatch):
    monkeypatch.setenv("SURVEYFIT_THREADS", "2")
    monkeypatch.setattr(group_threads.time, "process_time", iter([0.0, 0.1]).__next__)
    threads = on_threads([threading.get_ident] * 3, [100, 100, 100_000])
    assert [each == threading.get_ident() for each in threads] == [True, False, True]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_an_interrupt_waits_for_no_group_and_starts_no_more(monkeypatch):
    monkeypatch.setenv("SURVEYFIT_THREADS", "2")
    caller, released, finished = threading.get_ident(), threading.Event(), []

    def wait():
        released.wait(10)
        finished.append(True)

    def interrupt():
        released.wait(0.2)
        signal.pthread_kill(caller, signal.SIGINT)
        wait()

    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            on_threads([int, interrupt, *[wait] * 8], [1] * 10)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not finished
    released.set()
    for thread in threading.enumerate():
        if thread.name.startswith("surveyfit_"):
            thread.join(10)
    assert len(finished) == 2
