"""A job: an input, a design and some analyses, checked whole before any of them runs."""

import codecs
import inspect
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import polars as pl

import surveyfit as sf
from surveyfit._arguments import as_list, one_of
from surveyfit._cli import settings
from surveyfit._cli.comparisons import take_comparisons
from surveyfit._cli.settings import ANALYSES, Setting, Settings, validate
from surveyfit._data.frames import require_columns
from surveyfit._errors import SurveyError

# Formulas, SQL, TOML, models and presets are imported by the jobs that use them, to start sooner.
if TYPE_CHECKING:
    from surveyfit._data.sql.expression import Sql

JOB_FORMAT = 1
MOST_JOB_BYTES = 1 << 20
MOST_ENTRIES = 1_000
"""Of analyses, of derived columns and of any list of filters."""

_TOP: Settings = {
    "format": Setting(
        f"the version of the job format; write format = {JOB_FORMAT}", int, required=True
    ),
    "title": Setting("of the report, or of one analysis in it"),
    "output": Setting("the folder for the results"),
    "workbook": Setting("also write the tables to one Excel workbook", bool),
    "seed": settings.SEED,
    "filter": settings.FILTER,
}
_SECTIONS = ("input", "design", "columns", "analysis")
_PATHS = (("input", "path"), ("", "output"))
# Names become file names, on any system.
_NAME = re.compile(r"(?!(?i:con|prn|aux|nul|com\d|lpt\d)$)[A-Za-z0-9][A-Za-z0-9_-]{0,79}")
# The TOML reader takes quadratic time over a key of many parts.
_LONG_KEY = rb"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}"""


@contextmanager
def within(place: str | None) -> Iterator[None]:
    try:
        yield
    except SurveyError as error:
        raise SurveyError(f"In {place}: {error}" if place else str(error)) from None


@contextmanager
def _toml_errors() -> Iterator[None]:
    try:
        yield
    except SurveyError:
        raise
    except (ValueError, RecursionError, OverflowError) as error:
        raise SurveyError(f"It is not valid TOML in UTF-8: {error}.") from None


def read_toml(text: bytes) -> dict[str, Any]:
    import tomllib

    if re.search(_LONG_KEY, text):
        raise SurveyError("A key has over 32 parts. No setting has more than four.")
    with _toml_errors():
        return tomllib.loads(text.decode("utf-8-sig"))


def _few(what: str, entries: list[Any]) -> list[Any]:
    if len(entries) > MOST_ENTRIES:
        raise SurveyError(
            f"There are {len(entries):,} {what}; the limit is {MOST_ENTRIES:,}. Split the job."
        )
    return entries


def _sql(text: Any) -> "Sql":
    from surveyfit._data.sql.expression import Sql

    return Sql.of(text)


def _conditions(given: Any) -> list["Sql"]:
    return [_sql(text) for text in _few("filters", as_list(given))]


def _composed(given: Any, key: str = "") -> Any:
    """With accents in the form that the data's text has. Paths must stay as they are."""
    if isinstance(given, dict):
        return {
            _composed(name): value if (key, name) in _PATHS else _composed(value, name)
            for name, value in given.items()
        }
    if isinstance(given, list):
        return [_composed(each, key) for each in given]
    return unicodedata.normalize("NFC", given) if isinstance(given, str) else given


def named_columns(given: dict[str, Any], declared: Settings) -> list[str]:
    names: list[str] = []
    for key, value in given.items():
        if key in declared and declared[key].role == "column":
            names += as_list(value)
        elif key in declared and declared[key].role == "standard":
            names += list(value)
        elif key in declared and declared[key].role == "formula":
            from surveyfit._formula.parsing import parse_formula

            names += [name for name in parse_formula(value, ["."]).columns if name != "."]
    return names


class Request:
    """One analysis."""

    def __init__(self, given: Any) -> None:
        kind = one_of("type", given.get("type") if isinstance(given, dict) else given, ANALYSES)
        declared = {**ANALYSES[kind].every, "filter": settings.FILTER, "title": _TOP["title"]}
        options = dict(validate(given, declared, ("type", "name")))
        name = options.pop("name", options.pop("type"))
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise SurveyError(f"name={name!r} cannot name a file. Use letters, digits, - and _.")
        if kind == "glm":
            from surveyfit._engine.models.families import Response
            from surveyfit._regression.reweighting import Weighting

            family = options.get("family", "gaussian")
            weighting = options.get("weighting", "design")
            Response.of(family, options.get("link"), options.get("theta"), weighting == "design")
            Weighting.of(weighting, None, family)
        self.name, self.kind, self.options = name, kind, options
        self.title: str | None = options.pop("title", None)
        # A smooth's degree is its own.
        self.comparisons = take_comparisons(options) if "contrast" in declared else {}
        self.filters = _conditions(options.pop("filter", None))
        self.columns = named_columns(options, declared)

    @property
    def has_dot(self) -> bool:
        """In its formula, for all the other columns."""
        return re.search(r"(?<![\w.])\.(?![\w.])", self.options.get("formula", "")) is not None


class Job:
    def __init__(self, given: dict[str, Any], from_file: bool = True) -> None:
        if isinstance(given.get("format"), int) and given["format"] != JOB_FORMAT:
            raise SurveyError(
                f"The job has format {given['format']!r}, and this surveyfit reads format "
                f"{JOB_FORMAT}. Upgrade surveyfit."
            )
        given = validate(_composed(given), _TOP, _SECTIONS)
        self.title, self.output = given.get("title", "Survey estimates"), given.get("output")
        self.seed, self.has_workbook = given.get("seed", 0), given.get("workbook", False)
        with within("[input]" if from_file else None):
            self.input = read_input(given.get("input", {}))
        with within("[design]" if from_file else None):
            self.declare, self.design, self.design_columns = _read_design(given.get("design"))
        self.preset = given["design"].get("preset")
        self.prefixes = tuple(as_list(self.design.get("replicates")))
        with within("[columns]" if from_file else None):
            derived = given.get("columns", {})
            validate(derived, {}, derived if isinstance(derived, dict) else ())
            self.columns = {name: _sql(derived[name]) for name in _few("columns", list(derived))}
        self.requests: list[Request] = []
        for position, each in enumerate(_few("analyses", as_list(given.get("analysis"))), 1):
            with within(f"analysis {position}" if from_file else None):
                request = Request(each)
                if request.name.lower() in (earlier.name.lower() for earlier in self.requests):
                    raise SurveyError(f"The name {request.name!r} is taken. Give each its own.")
            self.requests.append(request)
        if not self.requests:
            raise SurveyError("The job has no [[analysis]]. Add one.")
        self.filters = _conditions(given.get("filter"))

    @staticmethod
    def parse(text: bytes) -> "Job":
        if len(text) > MOST_JOB_BYTES:
            raise SurveyError(f"A job file can have at most {MOST_JOB_BYTES:,} bytes.")
        # Windows PowerShell saves redirected text as UTF-16.
        if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = text.decode("utf-16", "replace").encode()
        with _toml_errors():
            return Job(read_toml(text))

    @property
    def names(self) -> set[str]:
        """Every word in it that may name a column. A preset and a formula's dot use others too."""
        return set(self.design_columns).union(
            *(request.columns for request in self.requests),
            *(each.names for each in self._expressions),
        )

    @property
    def _expressions(self) -> list["Sql"]:
        own = (each for request in self.requests for each in request.filters)
        return [*self.columns.values(), *self.filters, *own]

    def columns_in_use(self, names: list[str]) -> list[str]:
        """Those of a file's columns that need to be read.

        Where a name is wrong they all do, so that the error can suggest the right one.
        """
        # Before any data is read. Expressions are checked as they are fitted to the data.
        table = pl.DataFrame(schema=dict.fromkeys([*names, *self.columns], pl.Null))
        require_columns(table, self.design_columns, "the design")
        for request in self.requests:
            require_columns(table, request.columns, f"analysis {request.name!r}")
        known, picked = set(table.columns), self._picked_by_design(names)
        are_named = all(e.columns is not None and known >= e.columns for e in self._expressions)
        if picked == [] or not are_named or any(request.has_dot for request in self.requests):
            return names
        used = self.names.union(picked or ())
        return [name for name in names if name in used] or names[:1]

    def _picked_by_design(self, names: list[str]) -> list[str] | None:
        """The columns that a preset or the replicates' prefix finds, if the design has either."""
        if self.preset is not None:
            from surveyfit.presets._registry import preset_columns

            return preset_columns(self.preset, self.design, names)
        return [name for name in names if name.startswith(self.prefixes)] if self.prefixes else None

    def columns_for(self, request: Request) -> dict[str, str]:
        """The definitions of the derived columns that an analysis rests on, in the job's order."""
        used = {*self.design_columns, *request.columns}
        used = used.union(*(each.names for each in [*self.filters, *request.filters]))
        # These choose their columns from whatever the data has.
        is_open = request.has_dot or not self.design_columns
        found = {}
        for name, expression in reversed(self.columns.items()):
            if is_open or name in used or name.startswith(self.prefixes):
                found[name] = expression.text
                used |= expression.names
        return dict(reversed(found.items()))

    def definitions_for(self, request: Request) -> list[str]:
        return [f"Column {name}: {text}" for name, text in self.columns_for(request).items()]

    def filters_for(self, request: Request) -> list[str]:
        return [each.text for each in [*self.filters, *request.filters]]


def read_input(given: Any) -> dict[str, Any]:
    source = validate(given, settings.INPUT)
    # Shells, and TOML's single quotes, pass these two characters on as they are.
    return source | {"separator": "\t"} if source.get("separator") == r"\t" else source


def _read_design(given: Any) -> tuple[Callable[..., Any], dict[str, Any], list[str]]:
    if not isinstance(given, dict) or not given:
        raise SurveyError("No design is declared. Give weights, strata or psu, or a preset.")
    if "preset" in given:
        from surveyfit.presets._registry import PRESETS

        settings.PRESET["preset"].validate("preset", given["preset"])
        declare = PRESETS[given["preset"]]
        own = ["preset", *inspect.signature(declare).parameters]
        validate(given, {name: each for name, each in settings.PRESET.items() if name in own})
        return declare, {name: value for name, value in given.items() if name != "preset"}, []
    declared = settings.REPLICATED if "replicates" in given else settings.STRATIFIED
    declare = sf.ReplicateDesign if "replicates" in given else sf.Design
    return declare, validate(given, declared), named_columns(given, declared)
