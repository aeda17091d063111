"""The files that a run writes."""

import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import surveyfit as sf
from surveyfit._cli.execute import FinishedJob
from surveyfit._cli.folders import MANIFEST, replace_folder
from surveyfit._cli.report import report
from surveyfit._cli.tables import as_csv, as_json
from surveyfit._cli.workbook import workbook
from surveyfit._data.private import shown_path
from surveyfit._files.stamps import digest

MANIFEST_FORMAT = 1
_LIBRARIES = ("numpy", "scipy", "polars", "polars-readstat", "matplotlib")


def write_outputs(run: FinishedJob, job_text: bytes, folder: Path) -> None:
    files = {"report.html": report(run).encode()}
    named = (finished.named(request.name) for request, finished in run.analyses.items())
    for name, each in (pair for own in named for pair in own.items()):
        # The mark tells Excel that the file is UTF-8; plain ASCII needs none.
        text = as_csv(each.table)
        files[f"{name}.csv"] = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        files[f"{name}.table.json"] = as_json(each.table).encode()
    if run.job.has_workbook:
        files["tables.xlsx"] = workbook(run)
    files[MANIFEST] = (json.dumps(_manifest(run, job_text, files), indent=1) + "\n").encode()
    replace_folder(folder, files)


def _manifest(run: FinishedJob, job_text: bytes, files: dict[str, bytes]) -> dict[str, Any]:
    versions = {"surveyfit": sf.__version__, "python": platform.python_version()}
    libraries = [*_LIBRARIES, *["xlsxwriter"] * run.job.has_workbook]
    versions |= {name: d.version for name in libraries for d in metadata.distributions(name=name)}
    inputs = [
        {"path": shown_path(path), "bytes": path.stat().st_size, "sha256": digest(path)}
        for path in run.source.paths
    ]
    return {
        "format": MANIFEST_FORMAT,
        "versions": versions,
        "job_sha256": hashlib.sha256(job_text).hexdigest(),
        "inputs": inputs,
        "seed": run.job.seed,
        "warnings": run.warnings,
        "analyses": [
            {
                "name": request.name,
                "type": request.kind,
                "filters": run.job.filters_for(request),
                "columns": run.job.columns_for(request),
                "warnings": each.warnings,
            }
            for request, each in run.analyses.items()
        ],
        "outputs": {name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    }
