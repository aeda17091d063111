"""Time one tool on one workload, in a process of its own, and print the result as JSON."""

import gc
import json
import sys
import time
import warnings
from pathlib import Path

import polars as pl
from workloads import WORKLOADS

SECONDS_OF_REPEATS = 10
MOST_REPEATS = 10


def megabytes(field: str) -> float:
    """Resident memory as Linux reports it; NaN elsewhere."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) / 1024 for x in lines if x.startswith(field)), float("nan"))


def reset_peak_memory() -> None:
    control = Path("/proc/self/clear_refs")
    if control.exists():
        control.write_text("5")


def main(tool: str, name: str, path: str) -> None:
    warnings.simplefilter("ignore")
    workload = WORKLOADS[name]
    run, data = getattr(workload, tool), workload.prepare(pl.read_parquet(path))
    # This keeps imports out of the time, including those that a tool leaves until they are needed.
    run(workload.warm_up(data))
    gc.collect()
    reset_peak_memory()
    print("ready", flush=True)
    loaded, times = megabytes("VmRSS"), []
    while len(times) < MOST_REPEATS and sum(times) < SECONDS_OF_REPEATS:
        start = time.perf_counter()
        figures = run(data)
        times.append(time.perf_counter() - start)
    memory = megabytes("VmHWM") - loaded
    seconds = {"first": times[0], "seconds": min(times)}
    print(json.dumps(seconds | {"megabytes": memory, "figures": figures}))


if __name__ == "__main__":
    main(*sys.argv[1:])
