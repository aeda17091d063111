"""A formula's text as names, calls, constants and operators."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from surveyfit._formula.variables import MOST_CHARACTERS

CLOSERS = {"(": ")", "[": "]", "{": "}"}

_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_BACKTICKED = r"`(?:[^`\\]|\\.)+`"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<dot>\.(?![\w.]))
    |(?P<constant>[0-9.]+(?![\w.])|{_QUOTED})
    |(?:\w+::)?(?P<name>[\w.]+|{_BACKTICKED})
    |(?P<operator>\*\s*\*|%[^%]+%|\S))""",
    re.VERBOSE | re.DOTALL,
)
_IN_A_CALL = re.compile(rf"{_QUOTED}|{_BACKTICKED}|[][(){{}}]", re.DOTALL)
_QUOTES = re.compile(rf"{_QUOTED}|{_BACKTICKED}", re.DOTALL)
_TEST = re.compile(r"[<>&!]|==|%in%\s*(?:c\s*\(|[0-9]+\s*:\s*[0-9])")
_NEGATED = re.compile(rf"\s*(?:[\w.]+|{_BACKTICKED}|(?=\())")


class MalformedError(Exception):
    """Brackets or operators are out of place."""


@dataclass(frozen=True)
class Token:
    kind: str
    """One of "name", "call", "constant", "dot" and "operator", which includes brackets."""
    text: str
    """Without the backticks around a name, the braces around a call, or an operator's % signs."""


def tokenize(text: str) -> Iterator[Token]:
    place = 0
    # The same places, with nothing in quotes that looks like an operator.
    bare = _QUOTES.sub(lambda quoted: "_" * len(quoted[0]), text)
    has_tests = bool(_TEST.search(bare))
    left = bare.partition("~")[0] if "~" in bare else ""
    if _is_computed(left):
        place = len(left)
        yield Token("call", text[:place])
    while found := _TOKEN.match(text, place):
        kind = str(found.lastgroup)
        word, start, place = found[kind], found.start(kind), found.end()
        if word == "{" or (word == "(" and has_tests and _is_test(bare, place)):
            place = _after_brackets(text, start)
            yield Token("call", text[start + 1 : place - 1])
        elif word == "!" and (negated := _NEGATED.match(text, place)):
            place = negated.end()
            place = _after_brackets(text, place) if text.startswith("(", place) else place
            yield Token("call", text[start:place])
        elif kind == "operator":
            yield Token(kind, "".join(word.strip("%").split()))
        elif word[0] == "`":
            yield Token(kind, word[1:-1])
        elif kind == "name" and text.startswith(("(", "["), place):
            place = _after_brackets(text, place)
            yield Token("call", text[start:place])
        else:
            yield Token(kind, word)


def _is_test(bare: str, start: int) -> bool:
    """Whether brackets hold a condition, as in (age > 50), and not terms, as in (x + !f)."""
    outermost = _outermost(bare, start)
    return bool(_TEST.search(re.sub("!(?!=)", "", outermost)))


def _is_computed(left: str) -> bool:
    """As in R, the left side is arithmetic. A plain sum is more likely a list of outcomes."""
    if left.count("(") != left.count(")"):
        return False
    outermost = _outermost(left, 0)
    if _TEST.search(outermost) or left.lstrip().startswith("("):
        return True
    return "+" not in outermost and bool(re.search(r"[-*/^]", outermost))


def _outermost(bare: str, start: int) -> str:
    """Up to the first unmatched closing bracket, without what is inside any brackets."""
    kept, depth = [], 0
    # No variable is longer, and deep brackets would otherwise take quadratic time.
    for character in bare[start : start + MOST_CHARACTERS]:
        if character in ")]}":
            depth -= 1
        if depth < 0:
            break
        if depth == 0:
            kept.append(character)
        if character in "([{":
            depth += 1
    return "".join(kept)


def _after_brackets(text: str, start: int) -> int:
    awaited = []
    for found in _IN_A_CALL.finditer(text, start):
        if found[0] in CLOSERS:
            awaited.append(CLOSERS[found[0]])
        elif found[0] in CLOSERS.values() and found[0] != awaited.pop():
            break
        if not awaited:
            return found.end()
    raise MalformedError
