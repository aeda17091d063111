"""Imports run one way, and extras are optional."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
import surveyfit as sf

PACKAGE = Path(sf.__file__).parent
LAYERS = [
    "_core",
    "_types",
    "_errors",
    "_frozen",
    "_progress",
    "_memory",
    "_arguments",
    "_data",
    "_kernels",
    "_files",
    "_display",
    "_design",
    "_formula",
    "_results",
    "_engine",
    "_statistics",
    "_descriptive",
    "_regression",
    "_weighting",
    "_smoothing",
    "_tables",
    "_durations",
    "_multilevel",
    "_informative",
    "datasets",
    "plot",
    "presets",
    "__init__",
    "_cli",
    "__main__",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ("__init__" for alias in node.names if alias.name == "surveyfit")
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("surveyfit"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_a_layer_imports_only_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert set(imported_layers(path)) <= set(LAYERS[: LAYERS.index(own) + 1]), path


@pytest.mark.parametrize(("call", "extra"), [("fit.plot()", "plot"), ("sf.read('x.por')", "files")])
def test_a_fit_needs_no_extra_and_a_missing_one_is_named(call, extra, tmp_path):
    (tmp_path / "x.por").write_text("ASCII SPSS PORT FILE Z")
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "pyreadstat", "pyarrow", "distributed"]))
import surveyfit as sf
fit = sf.glm(sf.Design(sf.datasets.nhanes()), "HI_CHOL ~ agecat")
{call}
"""
    finished = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "SurveyError" in (last := finished.stderr.splitlines()[-1])
    assert f'pip install ".[{extra}]"' in last
