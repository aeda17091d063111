"""The commands, their exit codes and their messages.

Each command imports what it alone needs, because start-up is most of a small analysis's time.
"""

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import surveyfit as sf
from surveyfit._cli import settings
from surveyfit._cli.arguments import parse, say
from surveyfit._cli.tables import Finished, formatted
from surveyfit._display.summaries import printable
from surveyfit._errors import SurveyError

if TYPE_CHECKING:
    from surveyfit._cli.advice import Advice


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if options["command"] is None:
        return 2
    try:
        commands = {"demo": _demo, "run": _run_job, "convert": _convert}
        with _tidying_if_terminated():
            commands.get(options["command"], _run_analysis)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python would complain again as it flushed at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (SurveyError, OSError, UnicodeEncodeError) as error:
        say("error", str(error))
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


@contextmanager
def _tidying_if_terminated() -> Iterator[None]:
    """By default SIGTERM ends Python at once, which would leave a spool of microdata behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _advising(for_job_file: bool, columns: set[str] | None = None) -> Iterator["Advice"]:
    """Errors leave it in the command's words. Warnings and notes are given to what it yields."""
    from surveyfit._cli.advice import Advice

    advice = Advice(for_job_file, columns or ())
    try:
        yield advice
    except SurveyError as error:
        raise SurveyError(advice(str(error))) from None
    except MemoryError:
        raise SurveyError(advice("The data does not fit in memory. Try streaming it.")) from None


def _demo(options: dict[str, Any]) -> None:
    design = sf.Design(sf.datasets.nhanes(), weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    fit = sf.glm(design, "HI_CHOL ~ agecat + C(race) + C(RIAGENDR)", family="binomial")
    sys.stdout.write(formatted(Finished(fit, fit._heading, fit.table(), {}, []), options["format"]))


def _run_analysis(options: dict[str, Any]) -> None:
    from surveyfit._cli.execute import execute
    from surveyfit._cli.job import JOB_FORMAT, Job, read_toml, within

    def given(*names: str) -> dict[str, Any]:
        values = ((name, options[name]) for name in names if name in options)
        return {name: v[0] if isinstance(v, list) and len(v) == 1 else v for name, v in values}

    columns = {}
    for text in options.get("column", []):
        name, equals, sql = text.partition("=")
        if not (name.strip() and equals):
            raise SurveyError(f"--column {text!r} must be a name and SQL, as in 'adult=age >= 18'.")
        columns[name.strip()] = sql
    kind = options["command"]
    declared = settings.ANALYSES[kind].every
    for name in [name for name in options if name in declared and declared[name].kind is dict]:
        with within(f"{settings.flag(name)}, which is {declared[name].help}"):
            options[name] = read_toml("\n".join(options[name]).encode(errors="replace"))
    description = {
        "format": JOB_FORMAT,
        "input": given(*settings.INPUT),
        "design": given(*settings.DESIGN),
        "columns": columns,
        "analysis": {"type": kind, **given(*declared)},
        **given("filter", "seed"),
    }
    with _advising(False):
        job = Job(description, from_file=False)
    if options["format"] != "table" and len(asked := job.requests[0].comparisons) > 1:
        raise SurveyError(
            f"--format {options['format']} holds one table. Give one of "
            f"{' and '.join(map(settings.flag, asked))}, or write a job file."
        )
    with _advising(False, job.names) as advice:
        run = execute(job, Path(), advice)
    [finished] = run.analyses.values()
    # A printed table repeats its own warnings as notes.
    for message in run.warnings + ([] if options["format"] == "table" else finished.warnings):
        say("warning", message)
    sys.stdout.write(formatted(finished, options["format"]))


def _convert(options: dict[str, Any]) -> None:
    from surveyfit._cli.execute import open_input, recorded
    from surveyfit._cli.job import read_input
    from surveyfit._cli.status import status
    from surveyfit._files.convert import require_parquet_name, write_parquet

    output = Path(options["output"]).expanduser()
    given = {name: options[name] for name in settings.INPUT if name in options}
    with _advising(False) as advice, recorded(advice) as messages:
        require_parquet_name(output)
        with status("Reading"):
            chosen = read_input(given) | {"stream": True, "columns": options.get("columns")}
            source = open_input(chosen, Path(), None)
        with status("Writing"):
            write_parquet(source, output)
    for message in messages:
        say("warning", message)
    print(printable(f"{output}: {source.height:,} rows of {len(source.schema):,} columns"))


def _run_job(options: dict[str, Any]) -> None:
    from surveyfit._cli.execute import execute
    from surveyfit._cli.folders import require_replaceable
    from surveyfit._cli.job import MOST_JOB_BYTES, Job, within
    from surveyfit._cli.outputs import write_outputs
    from surveyfit._cli.status import status
    from surveyfit._cli.workbook import workbook_writer

    path = options["job"]
    with path.open("rb") as file:
        text = file.read(MOST_JOB_BYTES + 1)
    with within(str(path)), _advising(True):
        job = Job.parse(text)
    folder = (options["output"] or path.parent / (job.output or f"{path.stem}-results")).resolve()
    require_replaceable(folder)
    if job.has_workbook:
        workbook_writer()
    with _advising(True, job.names) as advice:
        run = execute(job, path.parent, advice)
    for message in run.warnings:
        say("warning", message)
    for request, finished in run.analyses.items():
        for message in finished.warnings:
            say("warning", f"{request.name}: {message}")
    with status("Writing the results"):
        write_outputs(run, text, folder)
    print(printable(str(folder / "report.html")))
