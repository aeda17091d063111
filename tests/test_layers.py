"""Imports run one way, designs keep their fields, types are honest, and extras are optional."""

import ast
import inspect
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Literal, get_args

import pytest
import surveyfit as sf
from surveyfit._design.base import BaseDesign
from surveyfit._display.result import Result
from surveyfit._frozen import Frozen

PACKAGE = Path(sf.__file__).parent
LAYERS = [
    "_types",
    "_core",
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
    "_associations",
    "_regression",
    "_weighting",
    "_smoothing",
    "_tables",
    "_durations",
    "_multilevel",
    "_informative",
    "_publishing",
    "datasets",
    "plot",
    "presets",
    "__init__",
    "_cli",
    "__main__",
]
METHODS = LAYERS[LAYERS.index("_statistics") : LAYERS.index("_informative") + 1]
BUILT_ON = {"_informative": {"_regression", "_weighting"}}
DESIGN_PRIVATES = {
    name
    for name in (*BaseDesign.__annotations__, *vars(BaseDesign))
    if name.startswith("_") and not name.startswith("__") and not hasattr(Frozen, name)
} - {"_lazy_fields"}
# Parameters that take any text, though they have a default or share a name with some option.
FREE_TEXT = {"prefix", "model"}


def package_sources():
    """By module. A package's stub counts as part of it."""
    sources = defaultdict(str)
    for path in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        sources[".".join(parts).removesuffix(".__init__")] += path.read_text(encoding="utf-8")
    return dict(sources)


def imports(sources):
    """The modules that each imports, anywhere in it."""
    found = {module: set() for module in sources}
    for module, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                pairs = [(alias.name, "") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level or module == "__init__", f"A relative import in {module}"
                base = f"surveyfit.{node.module or ''}" if node.level else node.module
                pairs = [(base, alias.name) for alias in node.names]
            else:
                continue
            for base, name in pairs:
                if base.partition(".")[0] == "surveyfit":
                    parent = base.partition(".")[2]
                    child = f"{parent}.{name}".strip(".")
                    found[module].add(child if child in sources else parent or "__init__")
    return found


def package_imports(sources):
    for module, imported in imports(sources).items():
        yield from ((module.split(".")[0], each.split(".")[0]) for each in imported)


def upward_imports(sources):
    return {(a, b) for a, b in package_imports(sources) if LAYERS.index(b) > LAYERS.index(a)}


def cycle(sources):
    try:
        TopologicalSorter(imports(sources)).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def imports_between_methods(sources):
    pairs = ((a, b) for a, b in package_imports(sources) if a in METHODS and b in METHODS)
    return {(a, b) for a, b in pairs if b not in {a, *BUILT_ON.get(a, ())}}


def private_reads(sources):
    return {
        (module, ast.unparse(node))
        for module, source in sources.items()
        if not module.startswith("_design")
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute)
        and node.attr in DESIGN_PRIVATES
        and ast.unparse(node.value) not in ("self", "super()")
    }


def casts(sources):
    return {
        module
        for module, source in sources.items()
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.alias) and node.name == "cast")
        or (isinstance(node, ast.Attribute) and ast.unparse(node) == "typing.cast")
    }


CHECKS = {
    upward_imports: {"_data.rows": "from surveyfit._design.base import BaseDesign"},
    cycle: {
        "_data.a": "if TYPE_CHECKING:\n    from surveyfit._data.b import B",
        "_data.b": "def late():\n    from surveyfit._data import a",
    },
    imports_between_methods: {"_tables.cells": "import surveyfit._regression.glm"},
    private_reads: {"_tables.cells": "sample.design._weights.sum()"},
    casts: {"_data.rows": "from typing import Any, cast"},
}


@pytest.mark.parametrize("check", CHECKS)
def test_the_package_passes_a_check_that_a_wrong_line_fails(check):
    assert not check(package_sources())
    assert check(CHECKS[check])


def public_callables():
    namespaces = [sf, sf.plot, sf.presets, sf.datasets]
    named = [getattr(each, name) for each in namespaces for name in each.__all__]
    yield from (each for each in named if inspect.isfunction(each))
    classes = [each for each in named if isinstance(each, type) and not issubclass(each, Exception)]
    for kind in classes:
        classes += kind.__subclasses__()
        if kind.__module__ == "surveyfit" and not issubclass(kind, Result):
            yield kind.__init__
        methods = inspect.getmembers(kind, inspect.isfunction)
        yield from (method for name, method in methods if not name.startswith("_"))


def loose_options(functions):
    """Those typed as any text, though they have a default or `one_of` checks their name."""
    checked = set(re.findall(r"one_of\(\s*[\"'](\w+)", "".join(package_sources().values())))
    return {
        (function.__qualname__, name)
        for function in functions
        for name, given in inspect.signature(function).parameters.items()
        if (name in checked or isinstance(given.default, str)) and name not in FREE_TEXT
        if {str, Any} & {given.annotation, *get_args(given.annotation)}
    }


def test_an_option_with_fixed_choices_is_a_literal():
    def wrong(family: str | None, shape: str = "round", ties: Literal["efron"] = "efron"): ...

    assert loose_options(public_callables()) == set()
    assert {name for _, name in loose_options([wrong])} == {"family", "shape"}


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
