"""Every setting that a command or a job file takes, declared once for both."""

import importlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

from surveyfit._arguments import as_list, number, one_of, positive, probability, random_seed
from surveyfit._errors import SurveyError, nearest

_KINDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    dict: "a table",
}


@dataclass(frozen=True)
class _Choices:
    """The library's own list, imported only when a value is checked or the help is shown."""

    module: str
    name: str

    def __iter__(self) -> Iterator[str]:
        listed = getattr(importlib.import_module(f"surveyfit.{self.module}"), self.name)
        return iter(get_args(listed) or listed)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True)
class Setting:
    help: str
    kind: type = str
    many: bool = False
    """Whether a list is allowed."""
    choices: Iterable[Any] | None = None
    check: Callable[[str, Any], object] | None = None
    role: str | None = None
    """ "column", "formula", or "standard" for a table named by a column. The data must match it."""
    required: bool = False

    def validate(self, name: str, value: object) -> None:
        for each in as_list(value) if self.many else [value]:
            if type(each) is not self.kind and (type(each), self.kind) != (int, float):
                wanted = _KINDS[self.kind] + ", or a list of those" * self.many
                raise SurveyError(f"{name} is {each!r}. It must be {wanted}.")
            if self.choices is not None:
                one_of(name, str(each), [str(choice) for choice in self.choices])
            if self.check is not None:
                self.check(name, each)
        if value == [] and self.required:
            raise SurveyError(f"{name} is empty. Give at least one.")


Settings = Mapping[str, Setting]


def validate(given: object, settings: Settings, others: Collection[str] = ()) -> dict[str, Any]:
    """`others` are keys that the caller checks."""
    if not isinstance(given, dict):
        raise SurveyError(f"It is {given!r}, and must be a table of settings.")
    for name, value in given.items():
        if name in settings:
            settings[name].validate(name, value)
        elif name not in others:
            suggestion = nearest(name, [*settings, *others])
            raise SurveyError(f"The key {name!r} is not known. {suggestion}")
    for name, setting in settings.items():
        if setting.required and name not in given:
            raise SurveyError(f"The key {name!r} is missing: {setting.help}.")
    return given


def _columns(text: str, many: bool = True, required: bool = False) -> Setting:
    return Setting(text, many=many, role="column", required=required)


_quantile = partial(number, wanted="from 0 to 1", is_valid=lambda x: 0 <= x <= 1)
_finite = partial(number, wanted="finite")


def _numbers_by_label(name: str, given: dict[str, Any]) -> None:
    for key, own in given.items() or [("name", None)]:
        if not (isinstance(own, dict) and own) or {*map(type, own.values())} - {int, float}:
            raise SurveyError(
                f"{name} must give a name some labels, each with a number, as in {key!r} = "
                "{'18-44' = 1, '45+' = 2}. Put labels in quotes."
            )
        for value in own.values():
            _finite(f"{name} {key!r}", value)


def _standard(name: str, given: dict[str, Any]) -> None:
    _numbers_by_label(name, given)
    if len(given) > 1:
        raise SurveyError(f"{name} has {len(given)} columns. Derive one that joins them.")
    if min(counts := [*next(iter(given.values())).values()]) < 0 or not any(counts):
        raise SurveyError(f"{name} needs counts of 0 or more, and some above 0.")


SEED = Setting("the seed for anything random (default 0)", int, check=lambda _, v: random_seed(v))
FILTER = Setting("a SQL condition for the domain, such as 'age >= 18'", many=True)

INPUT: Settings = {
    "path": Setting(
        "a file, a folder, a quoted pattern, or - for standard input", many=True, required=True
    ),
    "stream": Setting("read the data in batches, for files larger than memory", bool),
    "labels": Setting("turn value labels into ordered levels", bool),
    "encoding": Setting("of text that does not declare one, such as cp1251"),
    "separator": Setting(r"of a CSV file, such as ; or \t (default: detected)"),
    "decimal": Setting("the decimal mark (default: detected)", choices=(".", ",")),
    "missing": Setting(
        "a text or number that means missing, in place of NA and the like", many=True
    ),
    "leading_zeros": Setting("keep 007 as text (default), or drop them", choices=("keep", "drop")),
    "records": Setting("the record type of a hierarchical IPUMS extract"),
    "sheet": Setting("the name of a workbook's sheet"),
}
_SHARED: Settings = {
    "weights": _columns("the sampling weight", many=False),
    "degrees_of_freedom": Setting("in place of the design's own", float, check=positive),
}
STRATIFIED: Settings = {
    **_SHARED,
    "strata": _columns("the stratum; one for each stage"),
    "psu": _columns("the sampling unit; one for each stage"),
    "population_size": _columns("the stratum's number of units in the population"),
    "sampling_fraction": _columns("or the share of them that was sampled"),
    "lonely_psu": Setting(
        "the rule for a stratum with one PSU", choices=_Choices("_design.lonely", "LONELY_RULES")
    ),
}
REPLICATED: Settings = {
    **_SHARED,
    "weights": replace(_SHARED["weights"], required=True),
    "replicates": Setting("the prefix of the replicate weights, or each one's name", many=True),
    "method": Setting(
        "how the replicates were made",
        choices=_Choices("_design.replicate_design", "REPLICATE_METHODS"),
        required=True,
    ),
    "fay": Setting("Fay's coefficient", float),
    "scale": Setting("what multiplies a replicate's squared deviation", float, many=True),
    "center": Setting(
        "what deviations are measured from", choices=_Choices("_design.replicates", "CENTERS")
    ),
    "factors": Setting("the replicates multiply the main weight", bool),
}
PRESET: Settings = {
    "preset": Setting(
        "a survey whose documented design to use", choices=_Choices("presets._registry", "PRESETS")
    ),
    "unit": Setting("for a preset: person or household"),
    "weight": Setting("for a preset: which of its weights"),
    "year": Setting("for a preset: the survey's year", int),
    "years": Setting("for a preset: how many years are stacked", int),
    "lonely_psu": STRATIFIED["lonely_psu"],
}
DESIGN: Settings = {
    name: replace(setting, required=False)
    for name, setting in {**STRATIFIED, **REPLICATED, **PRESET}.items()
}


@dataclass(frozen=True)
class Analysis:
    """It runs the library's function of the same name."""

    help: str
    settings: Settings
    without: tuple[str, ...] = ()
    """The common settings that it does not take."""

    @property
    def every(self) -> Settings:
        common = {name: each for name, each in COMMON.items() if name not in self.without}
        return {**self.settings, **common}


COMMON: Settings = {
    "by": _columns("a column to group by"),
    "confidence": Setting("of the intervals (default 0.95)", float, check=probability),
}
_Y = {"y": _columns("the columns to estimate", required=True)}
_FORMULA = Setting("such as 'y ~ x + C(g)'", role="formula", required=True)

COMPARISONS: Mapping[str, Settings] = {
    "contrast": {
        "contrast": Setting(
            "a name and coefficients by row label, as in 'gap = {F = 1, M = -1}'",
            dict,
            check=_numbers_by_label,
        ),
        "null": Setting("to test contrasts against (default 0)", float, many=True, check=_finite),
    },
    "pairwise": {
        "pairwise": Setting("compare each two groups of the last by column", bool),
        "ratio": Setting("compare pairs by ratios, not differences", bool),
        "reference": Setting("compare only this label with each other one"),
        "adjust": Setting("the pairs' p-values", choices=("bonferroni", "holm")),
    },
    "trend": {
        "trend": Setting("estimate the slope across the groups of the last by column", bool),
        "degree": Setting("of the trend (default 1)", int, choices=range(1, 11)),
        "scores": Setting("of the trend's groups, in order", float, many=True, check=_finite),
    },
    "test": {
        "test": Setting("of independence", choices=_Choices("_tables.table_tests", "METHODS"))
    },
}
"""Each is named for a method of the result, and gives a further table."""
_GROUPS = {
    "overall": Setting("add rows for all the groups together", bool),
    **COMPARISONS["contrast"],
    **COMPARISONS["pairwise"],
    **COMPARISONS["trend"],
}
_STANDARDIZE = {
    "standardize": Setting(
        "a column and a standard's counts, as in 'age = {young = 60, old = 40}'",
        dict,
        check=_standard,
        role="standard",
    )
}

_FAMILIES = "_engine.models.families"
_GLM = {
    "formula": _FORMULA,
    "family": Setting("of the outcome (default gaussian)", choices=_Choices(_FAMILIES, "Family")),
    "link": Setting("default: the family's own", choices=_Choices(_FAMILIES, "Link")),
    "theta": Setting("the negative binomial's shape (default: estimated)", float, check=positive),
    "offset": _columns("added to the linear predictor", many=False),
    "weighting": Setting(
        "default: design", choices=_Choices("_regression.reweighting", "WEIGHTINGS")
    ),
    "df_method": Setting("default: design", choices=("design", "residual")),
    "exponentiate": Setting("report odds or rate ratios", bool),
    **COMPARISONS["contrast"],
}
_RATIO = {
    "numerator": _columns("the column above the line", many=False, required=True),
    "denominator": _columns("the column below it", many=False, required=True),
}
_PROPORTION = _Y | {
    "interval": Setting(
        "default: logit", choices=_Choices("_engine.statistics.shares", "Interval")
    ),
    "missing_level": Setting("count missing values as a last level", bool),
    "reliability": Setting("add the NCHS verdict on each share", bool),
}
_COUNT = {
    "y": _columns("the columns whose levels to count (default: everyone)"),
    "missing_level": _PROPORTION["missing_level"],
    "reliability": Setting("add the NCHS verdict on each count", bool),
}
_CROSSTAB = {
    "rows": _columns("the column down the table", many=False, required=True),
    "columns": _columns("the column across it", many=False, required=True),
    "shares": Setting("what they are within (default: cell)", choices=("cell", "row", "column")),
    "interval": _PROPORTION["interval"],
    **COMPARISONS["test"],
    **COMPARISONS["contrast"],
}
_DESCRIBE = {
    "columns": _columns("the columns to describe", required=True),
    "medians": _columns("those that get a median and quartiles"),
    **_STANDARDIZE,
}
_QUANTILES = Setting("from 0 to 1 (default 0.5)", float, many=True, check=_quantile)
_SMOOTH = {
    "formula": replace(_FORMULA, help="'y ~ x'"),
    "bandwidth": Setting("default: a plug-in value", float, check=positive),
    "degree": Setting("default: 1", int, choices=range(4)),
    "kernel": Setting("default: gaussian", choices=("gaussian", "epanechnikov")),
    "at": Setting("a point to estimate at (default: 401 of them)", float, many=True, check=_finite),
    "band": Setting("default: pointwise", choices=("pointwise", "simultaneous")),
}

ANALYSES = {
    "glm": Analysis("fit a generalised linear model", _GLM),
    "mean": Analysis("estimate means", _Y | _STANDARDIZE | _GROUPS),
    "total": Analysis("estimate totals", _Y | _GROUPS),
    "ratio": Analysis("estimate a ratio of totals", _RATIO | _GROUPS),
    "proportion": Analysis(
        "estimate the share of each level", _PROPORTION | _STANDARDIZE | _GROUPS
    ),
    "count": Analysis("estimate how many have each level", _COUNT | _GROUPS),
    "quantile": Analysis("estimate quantiles", _Y | {"quantiles": _QUANTILES} | _GROUPS),
    "crosstab": Analysis("estimate a two-way table", _CROSSTAB, without=("by",)),
    "describe": Analysis(
        "describe the sample, as in a paper's Table 1", _DESCRIBE, without=("confidence",)
    ),
    "smooth": Analysis("smooth y on x, with a band", _SMOOTH),
}
