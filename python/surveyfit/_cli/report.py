"""A run's results as one HTML file that needs nothing else."""

import base64
import io
import warnings
from html import escape

import surveyfit as sf
from surveyfit._cli.advice import Advice
from surveyfit._cli.execute import FinishedJob
from surveyfit._cli.job import Job, Request
from surveyfit._cli.tables import Finished
from surveyfit._display.summaries import as_html
from surveyfit._errors import SurveyError, optional_import

_MOST_ROWS_OPEN = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
section div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; white-space: nowrap; }
th { border-bottom: 1px solid #555; }
tbody tr:nth-child(even) { background: #f3f5f7; }
img { max-width: 100%; width: 47rem; margin-top: 1rem; }
summary { cursor: pointer; }
"""


def report(run: FinishedJob) -> str:
    title, names = escape(run.job.title), [request.name for request in run.job.requests]
    files = ", ".join(path.name for path in run.source.paths)
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f"<p>{run.source.height:,} rows of {escape(files)}. Made by surveyfit "
        f"{sf.__version__}.</p>",
        *(f"<p><em>Note:</em> {escape(message)}</p>" for message in run.warnings),
        "<nav>" + " · ".join(f'<a href="#{name}">{name}</a>' for name in names) + "</nav>",
        *(_section(run.job, *each) for each in run.analyses.items()),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _section(job: Job, request: Request, finished: Finished) -> str:
    name, rows = request.name, finished.table.height
    table = as_html(finished.heading, finished.table, finished.result._key_count, rows)
    if rows > _MOST_ROWS_OPEN:
        table = f"<details><summary>The table, of {rows:,} rows</summary>{table}</details>"
    picture = _picture(name, finished) if rows > 1 else ""
    lines = [f"Filter: <code>{escape(text)}</code>" for text in job.filters_for(request)]
    lines += [
        f"Column <code>{escape(column)}</code>: <code>{escape(text)}</code>"
        for column, text in job.columns_for(request).items()
    ]
    definitions = f"<p>{'<br>'.join(lines)}</p>" if lines else ""
    return f'<section id="{name}"><h2>{name}</h2>{definitions}{table}{picture}</section>'


def _picture(name: str, finished: Finished) -> str:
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
