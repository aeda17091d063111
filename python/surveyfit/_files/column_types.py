"""What the text in each column of a delimited file stands for, judged from all of its rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from surveyfit import _core
from surveyfit._errors import SurveyError, listing, warn
from surveyfit._files.options import Options

MISSING_TEXTS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
# Of those, the ones that are also a country or an answer.
_POSSIBLE_LABELS = ("NA", "N/A", "n/a")
# A column with at least this share of numbers was probably meant to have nothing else.
_MOSTLY = 0.75

Evidence = dict[str, "_core.Evidence"]
_ACCOUNTING_NEGATIVE = re.compile(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-")


@dataclass(frozen=True)
class Conventions:
    """How a file writes its values."""

    decimal: str
    missing_texts: Sequence[str]
    missing_numbers: list[float]
    quotes_protect: bool
    """Whether quotes keep a missing text as a label. What the user lists is always missing."""
    keep_zeros: bool

    @staticmethod
    def of(options: Options, decimal: str) -> "Conventions":
        is_default = options.missing is None
        texts = MISSING_TEXTS if options.missing is None else [t.strip() for t in options.missing]
        numbers = options.missing_numbers(decimal)
        return Conventions(decimal, texts, numbers, is_default, options.leading_zeros == "keep")


def usual_decimal(separator: str) -> str:
    return "," if separator == ";" else "."


def _decimals(seen: "_core.Evidence") -> list[str]:
    """The decimal marks under which every value is a number."""
    return [mark for mark, is_out in zip(".,", seen.rules_out, strict=True) if not is_out]


def _certain_decimals(evidence: Evidence) -> set[str]:
    marks = (_decimals(seen) for seen in evidence.values() if seen.marked and not seen.has_code)
    return {each[0] for each in marks if len(each) == 1}


def find_decimal(evidence: Evidence, separator: str) -> str:
    certain = _certain_decimals(evidence)
    return certain.pop() if len(certain) == 1 else usual_decimal(separator)


def refuse_doubtful_marks(evidence: Evidence, names: list[str], separator: str) -> None:
    """Thousands are believed only where the separator and another column both bear them out."""
    if _certain_decimals(evidence) == {usual_decimal(separator)}:
        return
    decimal = find_decimal(evidence, separator)
    for name in names:
        seen = evidence[name]
        if seen.marked and decimal not in seen.marked and len(_decimals(seen)) == 2:
            raise SurveyError(
                f"column {name!r} has {seen.marked!r}, which may have decimals or thousands. "
                "Give decimal='.' or decimal=','."
            )


def column_types(evidence: Evidence, decimal: str) -> dict[str, pl.DataType]:
    # Quotes mark text only in a file that leaves its numbers bare.
    quotes_matter = any(seen.numbers == seen.values > seen.quoted for seen in evidence.values())

    def dtype(seen: "_core.Evidence") -> pl.DataType:
        if seen.values == 0:
            return pl.String() if seen.has_protected_label and quotes_matter else pl.Null()
        if seen.booleans == seen.values:
            return pl.Boolean()
        is_code = seen.has_code or (seen.has_quoted_code and quotes_matter)
        if is_code or decimal not in _decimals(seen):
            return pl.String()
        return pl.Int64() if seen.integers == seen.values else pl.Float64()

    return {name: dtype(seen) for name, seen in evidence.items()}


def are_codes(seen: "_core.Evidence") -> bool:
    return seen.stray is None and (seen.has_code or seen.has_quoted_code)


def inner_headers(evidence: Evidence, words_below: Mapping[str, str]) -> tuple[str, list[str]]:
    """What a row of headings among the data is, and the columns of numbers that it makes text."""
    strays = {name: seen.stray for name, seen in evidence.items() if seen.stray and seen.numbers}
    if repeated := [name for name, word in strays.items() if word == name]:
        return "its header again among its rows, as files that were joined do", repeated
    headed = [name for name, word in strays.items() if words_below.get(name, "").startswith(word)]
    # One word throughout the row is more likely an answer, such as "refused".
    if len({strays[name] for name in headed}) > 1:
        return "what seems a second header, of labels or units, below the names", headed
    return "", []


def warn_of_strays(evidence: Evidence, texts: list[str], decimal: str, file: str) -> None:
    for name in texts:
        seen = evidence[name]
        is_spoilt = decimal not in _decimals(seen) and not seen.has_code
        if seen.numbers and _ACCOUNTING_NEGATIVE.fullmatch(seen.stray or ""):
            warn(
                f"Column {name!r} of {file} is read as text, because it has {seen.stray!r} among "
                "its numbers. If that is a negative number, save it with a leading minus."
            )
        elif is_spoilt and seen.numbers >= _MOSTLY * seen.values:
            warn(
                f"Column {name!r} of {file} is read as text, because it has "
                f"{seen.stray or seen.marked!r} among its numbers. If that means missing, "
                "list it in missing=; if it is a number, give decimal=."
            )


def warn_of_lost_labels(evidence: Evidence, texts: list[str], file: str) -> None:
    """A bare NA is plainly missing where other labels have quotes, or numbers are NA too."""
    numbers = [seen for seen in evidence.values() if seen.stray is None]
    among_numbers = {MISSING_TEXTS[k] for seen in numbers for k in seen.missing_seen}
    doubtful: dict[str, list[str]] = {}
    for name in texts:
        seen = evidence[name]
        if seen.quoted == seen.values or seen.stray is None:
            continue
        has_country_codes = len(seen.stray) == 2 and seen.stray.isupper()
        for text in (MISSING_TEXTS[k] for k in seen.missing_seen):
            if text in _POSSIBLE_LABELS and (text not in among_numbers or has_country_codes):
                doubtful.setdefault(text, []).append(name)
    for text, names in doubtful.items():
        warn(
            f"In {file}, {text!r} is read as missing among the labels of "
            f"{listing(map(repr, names))}. If it is a label, give missing='', or a list of just "
            "the texts that do mean missing."
        )
