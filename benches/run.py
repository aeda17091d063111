"""Our time and peak memory beside svy's and R survey's, checking that the answers agree.

"first" is the first full-size call in a process, after a small one that does the imports. "best" is
the quickest of up to ten calls. R, and any call of over ten seconds, runs only once.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import polars as pl
import surveyfit as sf
from workloads import WORKLOADS, Figures

HERE = Path(__file__).parent


def has_r_survey() -> bool:
    probe = ["Rscript", "-e", "library(survey)"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(probe, capture_output=True).returncode == 0


def command(tool: str, name: str, data: Path, scratch: Path) -> list[str]:
    if tool != "r":
        return [sys.executable, str(HERE / "measure.py"), tool, name, str(data)]
    workload, text = WORKLOADS[name], scratch / "survey.csv"
    # R reads text slowly, so it gets only the columns that it needs.
    workload.prepare(pl.read_parquet(data)).select(pl.col(*workload.columns)).write_csv(text)
    return ["Rscript", str(HERE / "peer.R"), str(text), str(workload.r)]


def measure(tool: str, name: str, data: Path, scratch: Path) -> dict[str, Any] | None:
    """None if a peer outlasts the workload's patience."""
    with subprocess.Popen(
        command(tool, name, data, scratch), stdout=subprocess.PIPE, bufsize=0
    ) as child:
        while child.stdout.readline() not in (b"ready\n", b""):
            pass
        try:
            printed, _ = child.communicate(
                timeout=None if tool == "ours" else WORKLOADS[name].patience
            )
        except subprocess.TimeoutExpired:
            child.kill()
            return None
    if child.returncode:
        sys.exit(f"{tool} failed on {name}.")
    return json.loads(printed.splitlines()[-1])


def largest_gap(ours: Figures, theirs: Figures) -> float:
    """Estimates are judged against their size or error. A peer may give no errors."""
    if len(ours[0]) != len(theirs[0]):
        return math.inf
    gaps = [abs(a - b) / max(abs(a), se) for a, se, b in zip(*ours, theirs[0], strict=True)]
    gaps += [abs(b / a - 1) for a, b in zip(ours[1], theirs[1], strict=False)]
    return max(math.inf if math.isnan(gap) else gap for gap in gaps)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows to simulate")
    parser.add_argument("--data", type=Path, help="a Parquet file with the simulator's columns")
    parser.add_argument("--peers", nargs="*", choices=["svy", "r"], help="default: those installed")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    peers = options.peers if options.peers is not None else ["svy", *["r"] * has_r_survey()]

    disagreements, seconds = 0, {}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        data = options.data or scratch / "survey.parquet"
        if options.data is None:
            sf.datasets.simulate(options.rows).write_parquet(data)
        print(
            f"{'workload':<22}{'tool':<11}{'first s':>10}{'best s':>10}{'extra MB':>10}"
            f"{'x first':>9}{'x best':>9}{'gap':>9}"
        )
        for name in options.workloads or WORKLOADS:
            workload, ours = WORKLOADS[name], measure("ours", name, data, scratch)
            line = "{:<22}{:<11}{first:>10.4f}{seconds:>10.4f}{megabytes:>10.0f}"
            seconds[name], cost = ours["seconds"], ""
            if (baseline := workload.baseline) in seconds:
                cost = f"  {seconds[name] / seconds[baseline]:.2f} x {baseline}"
            print(line.format(name, "surveyfit", **ours) + cost, flush=True)
            for peer in (peer for peer in peers if getattr(workload, peer) is not None):
                if (theirs := measure(peer, name, data, scratch)) is None:
                    bound = workload.patience / ours["first"]
                    verdict = f"stopped after {workload.patience:g} s, so over {bound:.0f} x ours"
                    print(f"{'':<22}{peer:<11}{verdict}", flush=True)
                    continue
                gap = largest_gap(ours["figures"], theirs["figures"])
                disagreements += gap > workload.tolerance
                ratios = "".join(f"{theirs[key] / ours[key]:>9.1f}" for key in ("first", "seconds"))
                verdict = f"{ratios}{gap:>9.0e}{'  DISAGREES' * (gap > workload.tolerance)}"
                print(line.format("", peer, **theirs) + verdict, flush=True)
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
