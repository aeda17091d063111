"""Running a job's analyses."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import surveyfit as sf
from surveyfit._arguments import as_list
from surveyfit._cli.advice import Advice
from surveyfit._cli.comparisons import comparison, with_capital_booleans
from surveyfit._cli.job import Job, Request, within
from surveyfit._cli.status import status
from surveyfit._cli.tables import Finished
from surveyfit._data.frames import annotated, annotations, as_frame
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._display.summaries import DesignFact
from surveyfit._files.options import Options
from surveyfit._files.scan import ALL_ROWS, BATCH_ROWS, Scan

_TABLE_OPTIONS = ("confidence", "exponentiate")


@dataclass(frozen=True)
class FinishedJob:
    job: Job
    source: Scan
    warnings: list[str]
    """From reading the data and declaring the design."""
    analyses: dict[Request, Finished]


@contextmanager
def recorded(advice: Advice) -> Iterator[list[str]]:
    """The list is filled on leaving."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.SurveyWarning)
        yield messages
    messages += dict.fromkeys(advice(str(each.message)) for each in caught)


def open_input(
    given: dict[str, Any], folder: Path, choose: Callable[[list[str]], list[str]] | None
) -> Scan:
    """Paths are relative to `folder`."""
    options = dict(given)
    paths = [p if p == "-" else folder / Path(p).expanduser() for p in as_list(options.pop("path"))]
    batch_rows = BATCH_ROWS if options.pop("stream", False) else ALL_ROWS
    return Scan(paths, Options(**options), batch_rows, choose=choose)


def execute(job: Job, folder: Path, advice: Advice) -> FinishedJob:
    with recorded(advice) as messages, status("Reading"):
        source = open_input(job.input, folder, job.columns_in_use)
        frame = as_frame(source if job.input.get("stream") else source.load_all())
        for name, sql in job.columns.items():
            frame = frame.with_columns(sql.on(frame, f"column {name!r}").alias(name))
        frame = annotated(frame, annotations(source).after_replacing(job.columns))
        filters = [each.on(frame, "the filter", is_filter=True) for each in job.filters]
        design = job.declare(frame, **job.design)
        design = design.filter(*filters) if filters else design
    # A filter that must be refused stops the job before any analysis.
    domains = {}
    for request in job.requests:
        with recorded(advice) as notes:
            role = f"the filter of analysis {request.name!r}"
            conditions = [each.on(frame, role, is_filter=True) for each in request.filters]
        domains[request] = conditions, notes
    finished = {}
    for position, (request, (conditions, notes)) in enumerate(domains.items(), 1):
        place = f"analysis {request.name!r}" if len(job.requests) > 1 else None
        with within(place), status(f"[{position}/{len(job.requests)}] {request.name}"):
            domain = design.filter(*conditions) if conditions else design
            finished[request] = _analyse(domain, request, job, advice, notes)
    return FinishedJob(job, source, messages, finished)


def _analyse(design: Any, request: Request, job: Job, advice: Advice, notes: list[str]) -> Finished:
    function, options = getattr(sf, request.kind), dict(request.options)
    table_options = {name: options.pop(name) for name in _TABLE_OPTIONS if name in options}
    if "seed" in inspect.signature(function).parameters:
        options["seed"] = job.seed
    if request.kind == "quantile":
        options.setdefault("quantiles", 0.5)
    # The library's name for it is taken by the input's missing codes.
    if options.pop("missing_level", False):
        options["missing"] = "level"
    for name, counts in options.get("standardize", {}).items():
        if AnalysisRows.of(design).data.get_column(name).dtype == pl.Boolean:
            counts = {with_capital_booleans(level): count for level, count in counts.items()}
            options["standardize"] = {name: counts}
    finish = partial(_finish, domain=job.filters_for(request), advice=advice)
    main = finish(partial(function, design, **options), table_options, notes)
    comparisons = {
        name: finish(
            comparison(main.result, name, given, job.seed), {} if name == "test" else table_options
        )
        for name, given in request.comparisons.items()
    }
    warned = [message for each in (main, *comparisons.values()) for message in each.warnings]
    return replace(main, warnings=warned, comparisons=comparisons)


def _finish(
    analysis: Callable[[], Any],
    table_options: dict[str, Any],
    notes: Sequence[str] = (),
    *,
    domain: list[str],
    advice: Advice,
) -> Finished:
    with recorded(advice) as messages:
        result = analysis()
        table = result.table(**table_options)
    facts, warned, design = dict(result._heading.facts), [*notes, *messages], result._heading.design
    words = advice(design) if "=" in design else design
    facts["Design"] = DesignFact(words, domain, design.variable_labels)
    if "confidence" in table_options:
        facts["Confidence"] = f"{100 * table_options['confidence']:g}%"
    if table_options.get("exponentiate"):
        facts["Scale"] = "exponentiated"
    shown = tuple(dict.fromkeys([*map(advice, result._heading.notes), *warned]))
    heading = replace(result._heading, facts=facts, notes=shown)
    return Finished(result, heading, table, table_options, warned)
