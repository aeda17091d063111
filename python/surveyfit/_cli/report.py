"""A run's results as one HTML file that needs nothing else."""

import base64
import io
import warnings
from html import escape
from importlib.resources import files

import surveyfit as sf
from surveyfit._cli.advice import Advice
from surveyfit._cli.execute import FinishedJob
from surveyfit._cli.job import Job, Request
from surveyfit._cli.report_charts import interval_charts
from surveyfit._cli.report_tables import tables
from surveyfit._cli.tables import Finished
from surveyfit._display.presented import Presented
from surveyfit._display.wording import one_line
from surveyfit._errors import SurveyError, optional_import

_MOST_ROWS_OPEN = 100
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(run: FinishedJob) -> str:
    title = escape(one_line(run.job.title))
    sources = ", ".join(path.name for path in run.source.paths)
    style = files("surveyfit._cli").joinpath("report.css").read_text(encoding="utf-8")
    links, sections = [], []
    for request, finished in run.analyses.items():
        shown = finished.presented()
        own = escape(one_line(request.title or shown.title))
        links.append(f'<li><a href="#{request.name}"><bdi>{own}</bdi></a></li>')
        body = _analysis(run.job, request, finished, shown)
        sections.append(f'<section id="{request.name}"><h2 dir="auto">{own}</h2>{body}</section>')
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<title>{title}</title><style>\n{style}</style></head><body><h1 dir="auto">{title}</h1>',
        f"<p>{run.source.height:,} rows of {escape(sources)}. Made by surveyfit "
        f"{sf.__version__}.</p>",
        *(f"<p><em>Note:</em> {escape(message)}</p>" for message in run.warnings),
        f"<nav><ol>{''.join(links)}</ol></nav>" if len(links) > 1 else "",
        *sections,
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _analysis(job: Job, request: Request, finished: Finished, shown: Presented) -> str:
    parts = [f'<p class="subject">{escape(shown.title)}</p>'] if request.title else []
    table = _table_and_notes(shown, job.definitions_for(request))
    if request.kind == "smooth":
        parts += [_curves(request.name, finished) if shown.height > 1 else "", table]
    else:
        parts += [table, interval_charts(shown)]
    for each in finished.comparisons.values():
        own = each.presented()
        parts += [f"<h3>{escape(own.title)}</h3>", _table_and_notes(own, [], shown)]
        parts.append(interval_charts(own))
    return "\n".join(parts)


def _table_and_notes(shown: Presented, more: list[str], above: Presented | None = None) -> str:
    """Facts that the table `above` has stated are not repeated."""
    table = tables(shown)
    if shown.height > _MOST_ROWS_OPEN:
        table = f"<details><summary>The table, of {shown.height:,} rows</summary>{table}</details>"
    lines = [*shown.lines_below(() if above is None else above.facts.items()), *more]
    return f'{table}<p class="notes">{"<br>".join(map(escape, lines))}</p>'


def _curves(name: str, finished: Finished) -> str:
    try:
        pyplot = optional_import("matplotlib.pyplot", "Plots need", "plot")
        pyplot.switch_backend("agg")
        image = io.BytesIO()
        # A glyph that the font lacks spoils only the picture.
        with warnings.catch_warnings(action="ignore"):
            figure = finished.result.plot(**finished.table_options).figure
            figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        pyplot.close(figure)
    except SurveyError as error:
        return f"<p><em>No plot.</em> {escape(Advice(for_job_file=True)(str(error)))}</p>"
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plot of {name}" src="data:image/png;base64,{data}">'
