"""What may be lazy says so, to mypy and to the code that loads it."""

import dataclasses
import importlib
import pkgutil
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from surveyfit._data.batches import HoldsLazy, LazyColumn, Loadable, MaybeLazy, lazy_columns, plain
from surveyfit._data.coding import Codes
from surveyfit._data.plans import Plan
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows
from surveyfit._engine.models.group_fit import LoadedFit

# Plans and functions run their own passes, and the views are in memory.
OPAQUE = (Callable, Plan, LoadedRows, LoadedFit)
# These have holders, but are themselves neither loaded nor given to a pass.
NEVER_SEARCHED = {
    *("Crosstab", "Curve", "Estimation", "GroupEstimates", "Influence", "Sums", "Tabulation"),
    *("Counterfactual", "Derivatives", "Levels", "Margin", "Nesting", "RandomIntercept"),
    *("Selection", "Slope", "WeightTerms", "_GapTest", "_Given", "_Layers", "_Scores"),
    *(
        "Averages",
        "Describer",
        "Factors",
        "Groupings",
        "ModelPart",
        "NestedModels",
        "OfTotals",
        "ResponseCurve",
    ),
    *("Scenario", "Standard", "_Centred", "_Filled", "_LorenzScores"),
}


class Stub:
    def __getattr__(self, name):
        return object


def package_classes():
    for found in pkgutil.walk_packages(sf.__path__, "surveyfit."):
        if not found.name.endswith("__main__"):
            for each in vars(importlib.import_module(found.name)).values():
                if isinstance(each, type) and each.__module__.startswith("surveyfit"):
                    yield each


def classes_in(hint):
    """With their subclasses, since a field may hold any of those."""
    kind = get_origin(hint) or hint
    if kind not in OPAQUE:
        if isinstance(kind, type) and kind.__module__.startswith("surveyfit"):
            yield kind
            yield from (each for child in kind.__subclasses__() for each in classes_in(child))
        yield from (each for part in get_args(hint) for each in classes_in(part))


def undeclared_fields(classes):
    """Those that may be lazy, or may hold something that is."""
    # Some annotations name what exists only for mypy.
    names = {kind.__name__: kind for kind in classes} | {"_core": Stub()}
    fields = {
        kind: {n: set(classes_in(hint)) for n, hint in get_type_hints(kind, None, names).items()}
        for kind in classes
        if not issubclass(kind, LazyColumn | Loadable | Plan)
    }
    lazy = {LazyColumn, *classes_in(Loadable), *classes_in(HoldsLazy)}
    while more := {k for k in fields.keys() - lazy if any(lazy & f for f in fields[k].values())}:
        lazy |= more
    return {
        (kind.__name__, name)
        for kind, own in fields.items()
        if issubclass(kind, HoldsLazy)
        or not NEVER_SEARCHED & {base.__name__ for base in kind.__mro__}
        for name, held in own.items()
        if held & lazy and name not in getattr(kind, "_lazy_fields", ())
    }


def test_every_lazy_field_is_declared():
    assert undeclared_fields(set(package_classes())) == set()


def test_an_undeclared_field_is_noticed():
    @dataclasses.dataclass
    class Silent:
        weights: list[MaybeLazy[np.ndarray]]

    @dataclasses.dataclass
    class Forgetful(HoldsLazy, lazy=("rows",)):
        rows: MaybeLazy[int]
        groups: Codes | None
        count: int

    assert undeclared_fields({Silent, Forgetful}) == {
        ("Silent", "weights"),
        ("Forgetful", "groups"),
    }


@pytest.fixture
def scanned():
    return sf.Design(sf.scan(pl.LazyFrame({"y": [1.0, 2, 4], "w": [1.0, 1, 2]})), weights="w")


def test_only_declared_fields_are_searched(scanned):
    weights = AnalysisRows.of(scanned).weights
    other = dataclasses.make_dataclass("Other", ["values"])
    assert lazy_columns([{"codes": Codes(weights, 1, np.zeros(1, np.uint32))}]) == [weights]
    assert lazy_columns(other(weights)) == []


def test_narrowing_is_checked(scanned):
    sample = AnalysisRows.of(scanned)
    assert LoadedRows.of(scanned).weights.tolist() == [1, 1, 2]
    for narrow in [lambda: plain(sample.weights), lambda: sample.loaded]:
        with pytest.raises(TypeError, match="A lazy column needs"):
            narrow()


MISUSES = """
import numpy as np
import polars as pl
from surveyfit import _core
from surveyfit._data.batches import map_batches
from surveyfit._design.analysis_rows import AnalysisRows, LoadedRows

def streamed(sample: AnalysisRows, values: pl.Series) -> None:
    np.log(sample.weights)  # refused
    pl.Series("w", sample.weights)  # refused
    sample.data.get_column("y").sum()  # refused
    _core.column_range(values, sample.rows)  # refused
    _core.encode(map_batches(pl.Series.abs, values))  # refused

def loaded(sample: LoadedRows, values: pl.Series) -> None:
    np.log(sample.weights)
    sample.data.get_column("y").sum()
    _core.column_range(values, sample.rows)
"""


def test_mypy_keeps_lazy_columns_from_numpy_polars_and_the_kernels(request):
    pytest.importorskip("mypy")
    cache = request.config.rootpath / ".mypy_cache" / "misuses"
    options = ["--config-file=", "--follow-imports=silent", f"--cache-dir={cache}"]
    report = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "-c", MISUSES],
        cwd=Path(sf.__file__).parents[1],
        capture_output=True,
        text=True,
    ).stdout
    refused = {int(line) for line in re.findall(r"<string>:(\d+): error", report)}
    assert refused == {k for k, line in enumerate(MISUSES.split("\n"), 1) if "# refused" in line}
