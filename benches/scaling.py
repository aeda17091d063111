"""How our time depends on threads and on rows, and how far it is from one bare read."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import polars as pl
import surveyfit as sf
from surveyfit import _core
from workloads import WORKLOADS

DEFAULT = [
    "logit",
    "linear",
    "logit-wide",
    "logit-rep",
    "linear-rep",
    "mean",
    "mean-rep",
    "median",
    "smooth",
    "cox",
    "kaplan-meier",
]
# Each is also reported as a multiple of a plainer workload.
CORNERS = ["cox-rep", "jackknife-2000", "describe-rep", "gini-rep"]
MANY_CORES = 32
MOST_ROUNDS = 25
SECONDS_OF_ROUNDS = 12


def best_in_turns(calls: Sequence[Callable[[], object]]) -> list[float]:
    """Taking turns spreads a shared machine's slow spells over all the calls."""
    times: list[list[float]] = [[] for _ in calls]
    while len(times[0]) < 2 or (
        len(times[0]) < MOST_ROUNDS and sum(map(sum, times)) < SECONDS_OF_ROUNDS
    ):
        for own, call in zip(times, calls, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def bare_read(data: pl.DataFrame, columns: Sequence[str]) -> object:
    """Polars takes each column's maximum, or that of its texts' lengths."""
    chosen = data.select(pl.col(*columns))
    return chosen.select(pl.selectors.numeric().max(), pl.selectors.string().str.len_bytes().max())


def with_threads(count: int, run: Callable[[pl.DataFrame], object], data: pl.DataFrame) -> object:
    os.environ["SURVEYFIT_THREADS"] = str(count)
    return run(data)


def serial_share(one: float, two: float) -> float:
    """By Amdahl's law, n threads take s + (1 - s) / n of the time of one."""
    return min(max(2 * two / one - 1, 0.0), 1.0)


def predicted_speed_up(share: float) -> float:
    return 1 / (share + (1 - share) / MANY_CORES)


def on_threads(count: int, name: str, sample: pl.DataFrame) -> Callable[[], object]:
    workload = WORKLOADS[name]
    return partial(with_threads, count, workload.ours, workload.prepare(sample))


def report_threads(names: Sequence[str], sample: pl.DataFrame) -> None:
    print(
        f"{'workload':<16}{'1 thread':>10}{'2 threads':>11}{'speed-up':>10}{'serial':>8}"
        f"{'tasks':>8}{f'{MANY_CORES} cores*':>11}{'x read':>8}"
    )
    for name in names:
        workload = WORKLOADS[name]
        data = workload.prepare(sample)
        calls = [partial(with_threads, count, workload.ours, data) for count in (1, 2)]
        if workload.columns:
            calls.append(partial(bare_read, data, workload.columns))
        one, two, *read = best_in_turns(calls)
        before = _core.tasks_run()
        calls[1]()
        tasks = _core.tasks_run() - before
        share, reads = serial_share(one, two), f"{two / read[0]:>8.1f}" if read else ""
        print(
            f"{name:<16}{one:>10.4f}{two:>11.4f}{one / two:>10.2f}{share:>8.0%}"
            f"{tasks:>8}{predicted_speed_up(share):>11.1f}{reads}",
            flush=True,
        )
    print(
        "* A prediction, not a measurement: the speed-up over one thread by Amdahl's law. It\n"
        "  assumes enough tasks and memory bandwidth, and a small serial share is mostly noise."
    )


def report_corners(names: Sequence[str], sample: pl.DataFrame) -> None:
    for name in names:
        if (baseline := WORKLOADS[name].baseline) is not None:
            own, plain = best_in_turns([on_threads(2, each, sample) for each in (name, baseline)])
            print(f"{name:<16}{own / plain:>10.1f} x {baseline}", flush=True)


def report_rows(names: Sequence[str], sample: pl.DataFrame) -> None:
    larger = sf.datasets.simulate(10 * sample.height)
    for name in names:
        own, tenfold = best_in_turns([on_threads(2, name, each) for each in (sample, larger)])
        print(f"{name:<16}{tenfold / own:>10.1f} x the time for 10 x the rows", flush=True)


REPORTS = {"threads": report_threads, "corners": report_corners, "rows": report_rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: {', '.join(DEFAULT + CORNERS)}")
    parser.add_argument("--rows", type=int, default=1_000_000, help="and then ten times as many")
    parser.add_argument("--only", nargs="+", choices=list(REPORTS), default=list(REPORTS))
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", sf.SurveyWarning)
    sample = sf.datasets.simulate(options.rows)
    for report in options.only:
        default = DEFAULT if report == "rows" else DEFAULT + CORNERS
        REPORTS[report](options.workloads or default, sample)
        print()


if __name__ == "__main__":
    main()
