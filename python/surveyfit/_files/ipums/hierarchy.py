"""Which records of a hierarchical extract lie within which. A codebook only hints at that."""

import re

from surveyfit._errors import SurveyError, listing
from surveyfit._files.ipums.codebook import Codebook, RecordType

# From the top down: the words in a record type's label, and its letter and its number in IPUMS.
_ROLES = {
    "dwelling": ("dwelling", ()),
    "household": ("households?", ("H", "1")),
    "family": ("family", ()),
    "person": ("persons?|individual|member|respondent", ("P", "2")),
    "activity": ("activity", ("A", "3")),
    "who": ("who", ("W", "4")),
}
# Anything else, such as an injury or an interview round, belongs to a person.
_ABOVE_OTHERS = ("dwelling", "household", "family", "person")


class Hierarchy:
    def __init__(self, codebook: Codebook) -> None:
        self._types = {each.code: each for each in codebook.record_types}
        self._variables = {
            code: {each.name for each in codebook.variables if code in each.records}
            for code in self._types
        }
        self._roles = {code: _role(each) for code, each in self._types.items()}

    def choose(self, wanted: str | None) -> RecordType:
        """By its code, or by a word or a letter for its role. Persons are the default."""
        if wanted in self._types:
            return self._types[wanted]
        role = "person" if wanted is None else _role(RecordType(wanted, wanted, "", frozenset()))
        for code, each in self._types.items():
            if role is not None and self._roles[code] == role:
                return each
        if wanted is None:
            return next(iter(self._types.values()))
        known = (f"{c!r} ({t.label})" if t.label else repr(c) for c, t in self._types.items())
        raise SurveyError(f"it has no records of type {wanted!r}, only {listing(known)}.")

    def above(self, code: str) -> list[str]:
        """From the top down."""
        return sorted(self._ancestors(code), key=lambda each: (len(self._ancestors(each)), each))

    def links(self, code: str, parent: str) -> set[str]:
        """The variables in which a record must agree with one above it."""
        keys = {"PERNUM"}.union(*(each.keys for each in self._types.values()))
        return keys & self._variables[code] & self._variables[parent]

    def _ancestors(self, code: str) -> set[str]:
        role, order = self._roles[code], list(_ROLES)
        higher = _ABOVE_OTHERS if role is None else order[: order.index(role)]
        named = {each for each in self._types if self._roles[each] in higher}
        return {each for each in named if code not in self._by_keys(each)} | self._by_keys(code)

    def _by_keys(self, code: str) -> set[str]:
        """A record's parent is the highest that has its keys. The top one has none of its own."""
        tops = [each.code for each in self._types.values() if not each.keys]
        placed: dict[str, set[str]] = {tops[0]: set()} if len(tops) == 1 else {}
        for parent in (queue := list(placed)):
            for child in self._types.values():
                if child.code not in placed and child.keys <= self._variables[parent]:
                    placed[child.code] = placed[parent] | {parent}
                    queue.append(child.code)
        return placed.get(code, set())


def _role(record: RecordType) -> str | None:
    # From the bottom up, as a "household member" is a person.
    for role, (words, _) in reversed(_ROLES.items()):
        if re.search(rf"\b({words})\b", record.label, re.IGNORECASE):
            return role
    if record.code in ("H", "P") or not record.label:
        return next((role for role, (_, codes) in _ROLES.items() if record.code in codes), None)
    return None
