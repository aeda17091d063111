"""The library's messages name Python's arguments. Here they are given the command's words."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from surveyfit._cli import settings

# What the library says, and what to say for it. {filter} and the like become a flag or a key.
_PHRASES = {
    r"design\.filter\(\.\.\.\)": "{filter}",
    r"(?:sf|surveyfit)\.ReplicateDesign": "{replicates} and {method}",
    r"(?:sf|surveyfit)\.Design": "{weights}, {strata} and {psu}",
    r"(?:design\.)?with_columns": "{column}",
    r"pl\.struct\(\.\.\.\)": "{column}, as in a || '-' || b",
    r", or rename it with \.alias\(\)": "",
    r"before declaring the design, as in data\.filter\(.*?is_finite\(\)\)": "from the file",
    r"from the data before declaring the design": "from the file",
    r"load the data with read": "leave out {stream}",
    r"Try streaming it": "Try {stream}",
    r"cast or recode it": "recode it with {column}",
    r"cast it(?=, or| to one)": "use {column} to CAST it",
    r"Give columns= that all the files have": "Use only columns that all the files have",
    r"plot part of \.table\(\) yourself": "plot part of the table yourself",
    r"the offset= argument": "{offset}",
    r"Pass factors=False": "Leave out {factors}",
    r"Leave scale out": "Leave out {scale}",
    r"(?<=use )population_size|(?<=Give )population_size": "{population_size}",
    r"(?<=use )sampling_fraction|(?<=or )sampling_fraction": "{sampling_fraction}",
    r"Give weights, strata or psu, or a preset": "Give {weights}, {strata} or {psu}, or {preset}",
    r", or leave it out of columns=": ", or do not use it",
    r"Download it, or pass sf\.scan a Polars LazyFrame of it": "Download it",
    r"Pass sf\.scan the LazyFrame from .*?scan_iceberg": "Export it to Parquet",
    r"Read it with polars\.read_json or read_ndjson": "Convert it to CSV or Parquet",
    r", or use \.contrast(?=\.)": ", or use {contrast}",
    r"\.pairwise\(ratio=True\)": "{pairwise} and {ratio}",
    r"Read them without labels": "Read them without {labels}",
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Compiled on first use, which most runs never reach.
_PART = "|".join(
    [
        r"The key '(?P<named>\w+)' is (?P<fault>missing|not known\..*)",
        # The user's own text is in quotes, and is passed over whole.
        rf"(?<!\w)(?:{_QUOTED})",
        *(f"(?P<phrase{k}>{phrase})" for k, phrase in enumerate(_PHRASES)),
        rf"(?<![^\s(])(?P<key>[a-z_]+)=(?P<value>{_QUOTED}|[\[(][^])]*[])]|[^\s,;:)]*[^\s,;:).])?",
    ]
)
_SECTIONS = {
    "[input]": settings.INPUT,
    "[design]": settings.DESIGN,
    "": {
        **{key: each for kind in settings.ANALYSES.values() for key, each in kind.settings.items()},
        **settings.COMMON,
        "filter": settings.FILTER,
        "seed": settings.SEED,
    },
}
_SETTINGS = {key: each for section in _SECTIONS.values() for key, each in section.items()}
_POSITIONALS = ("path", "y", "formula", "numerator", "denominator", "rows", "columns")


@dataclass(frozen=True)
class Advice:
    for_job_file: bool
    columns: Collection[str] = ()
    """Groups are described as year=2020, so such a pair is no setting if it names a column."""

    def __call__(self, message: str) -> str:
        return re.sub(_PART, self._reworded, message)

    def _reworded(self, found: re.Match[str]) -> str:
        if found["key"]:
            return self._setting(found["key"], found["value"]) or found[0]
        if found["named"]:
            if self.for_job_file:
                return found[0]
            fault = "is missing" if found["fault"] == "missing" else "does not go with this design."
            return f"{self._name(found['named'])} {fault}"
        if found.lastgroup is None:
            return found[0]
        phrase = list(_PHRASES.values())[int(found.lastgroup.removeprefix("phrase"))]
        return re.sub(r"\{(\w+)\}", lambda key: self._name(key[1]), phrase)

    def _name(self, key: str) -> str:
        if not self.for_job_file:
            return settings.flag(key)
        if key == "column":
            return "[columns]"
        section = next(name for name, declared in _SECTIONS.items() if key in declared)
        return f"{section} {key}" if section else f"the {key} key"

    def _setting(self, key: str, value: str | None) -> str | None:
        if key not in _SETTINGS or key in _POSITIONALS:
            return None
        if value is None:
            return self._name(key)
        is_literal = key not in self.columns and re.fullmatch(r"[-+.\w]+", value)
        if value[0] not in "'\"[(" and not is_literal:
            return None
        if value == "None":
            return f"no {self._name(key)}"
        if value in ("True", "False"):
            without = "no " if value == "False" else ""
            return f"{key}={value.lower()}" if self.for_job_file else without + self._name(key)
        if self.for_job_file:
            # With single quotes it is TOML as it stands.
            return None
        if value[0] in "[(":
            value = " ".join(re.findall(rf"{_QUOTED}|[^\s,]+", value[1:-1]))
        return f"{self._name(key)} {value}"
