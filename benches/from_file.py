"""From a file shaped like the ACS to a table, beside a floor and beside svy after a Polars read.

Each run is a new process, so imports count. The tools take turns, and each one's best time is kept.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pums
from run import largest_gap

MEAN = ["ST", "PINCP", "PWGTP", *pums.REPLICATES]
MODEL = ["ST", "AGEP", "SEX", "RACE", "DEGREE", "HICOV", "PWGTP", *pums.REPLICATES]
FORMULA = "I(HICOV == 1) ~ AGEP + C(SEX) + RACE + DEGREE + C(ST)"
NATIONAL_ROWS = 3_400_000
# svy and we sum the same numbers in another order.
TOLERANCE = 1e-8

SVY_MEANS = """
import json, svy
design = svy.Design(wgt="PWGTP", rep_wgts=svy.SdrWgts(prefix="PWGTP", n_reps=80))
means = svy.Sample(data, design).estimation.mean(
    "PINCP", by="ST", method="replication", variance_center="estimate", drop_nulls=True
)
rows = sorted(means.estimates, key=lambda row: int(row.by_level[0]))
print(json.dumps([{"estimate": row.est, "std_error": row.se} for row in rows]))
"""

Words = list[str]


@dataclass(frozen=True)
class Workload:
    ours: Words
    floor: Words | None = None
    svy: Words | None = None


def command(*words: str) -> Words:
    return ["-m", "surveyfit", *words, "--preset", "acs", "--format", "json"]


def means(file: str, *more: str) -> Words:
    return command("mean", file, "PINCP", "--by", "ST", *more)


def logit(file: str, *more: str) -> Words:
    return command("glm", file, FORMULA, "--family", "binomial", *more)


def polars_reads(form: str, columns: list[str] | None, then: str = "") -> Words:
    return [
        "-c",
        f"import polars\ndata = polars.read_{form}('pums.{form}', columns={columns})\n{then}",
    ]


def to_table(form: str, *more: str) -> Workload:
    peers = (polars_reads(form, MEAN, then) for then in ("", SVY_MEANS))
    return Workload(means(f"pums.{form}", *more), *peers)


def streamed_logit(form: str) -> Workload:
    fit = f"import surveyfit as sf; sf.glm(sf.presets.acs(data), {FORMULA!r}, family='binomial')"
    return Workload(logit(f"pums.{form}", "--stream"), polars_reads(form, MODEL, fit))


WORKLOADS = {
    "csv-to-table": to_table("csv"),
    "csv-streamed": to_table("csv", "--stream"),
    "parquet-to-table": to_table("parquet"),
    "read-whole-csv": Workload(
        ["-c", "import surveyfit; surveyfit.read('pums.csv')"], polars_reads("csv", None)
    ),
    "csv-streamed-logit": streamed_logit("csv"),
    "parquet-streamed-logit": streamed_logit("parquet"),
    "first-fit": Workload(["-m", "surveyfit", "demo"], ["-c", "import polars, numpy"]),
}
NATIONAL = {
    "national-means": Workload(means("csv_pus.zip")),
    "national-means-streamed": Workload(means("csv_pus.zip", "--stream")),
    "national-logit": Workload(logit("csv_pus.zip")),
    "national-logit-streamed": Workload(logit("csv_pus.zip", "--stream")),
    "national-convert": Workload(["-m", "surveyfit", "convert", "csv_pus.zip", "copy.parquet"]),
}


def run(words: Words, folder: Path) -> tuple[float, float, str]:
    """Seconds, peak megabytes, and what it printed."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *words], cwd=folder, stdout=subprocess.PIPE) as child:
        printed = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(words)}")
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return time.perf_counter() - start, kilobytes / 1024, printed


def figures(printed: str) -> tuple[list[float], list[float]]:
    rows = json.loads(printed)
    return [row["estimate"] for row in rows], [row["std_error"] for row in rows]


def compare(name: str, workload: Workload, folder: Path, repeats: int) -> bool:
    tools = {tool: words for tool, words in vars(workload).items() if words is not None}
    turns = [{tool: run(words, folder) for tool, words in tools.items()} for _ in range(repeats)]
    best = {tool: min(turn[tool] for turn in turns) for tool in tools}
    seconds, megabytes, printed = best["ours"]
    line, agrees = f"{name:<26}{seconds:>8.2f} s{megabytes:>7.0f} MB", True
    if "floor" in best:
        line += f"{seconds / best['floor'][0]:>7.2f} x floor"
    if "svy" in best:
        agrees = largest_gap(figures(printed), figures(best["svy"][2])) < TOLERANCE
        line += f"   svy {best['svy'][0]:.2f} s, {best['svy'][1]:.0f} MB:"
        line += f" {best['svy'][0] / seconds:.1f} x ours{'' if agrees else '  DISAGREES'}"
    print(line, flush=True)
    return agrees


def main() -> int:
    every = WORKLOADS | NATIONAL
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(every)}; default: the first 7")
    parser.add_argument("--rows", type=int, default=1_000_000, help="but for the national file")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(every):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    chosen = {name: every[name] for name in options.workloads or WORKLOADS}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # A child's peak memory starts from its parent's, so another process makes the files.
        making = f"import sys; sys.path.insert(0, {str(Path(__file__).parent.resolve())!r})\n"
        making += "import pathlib, pums\n"
        if chosen.keys() & WORKLOADS.keys():
            making += f"data = pums.people({options.rows})\n"
            making += "data.write_csv('pums.csv'); data.write_parquet('pums.parquet')\n"
        if chosen.keys() & NATIONAL.keys():
            making += f"pums.write_national_zip(pathlib.Path('csv_pus.zip'), {NATIONAL_ROWS})"
        run(["-c", making], folder)
        agreements = [compare(name, each, folder, options.repeats) for name, each in chosen.items()]
    return int(not all(agreements))


if __name__ == "__main__":
    sys.exit(main())
