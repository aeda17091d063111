"""A formula's text as names, calls, constants and operators."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

CLOSERS = {"(": ")", "[": "]", "{": "}"}

_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_BACKTICKED = r"`(?:[^`\\]|\\.)+`"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<dot>\.(?![\w.]))
    |(?P<constant>[0-9.]+(?![\w.])|{_QUOTED})
    |(?P<name>[\w.]+|{_BACKTICKED})
    |(?P<operator>\*\s*\*|%[^%]+%|\S))""",
    re.VERBOSE | re.DOTALL,
)
_IN_A_CALL = re.compile(rf"{_QUOTED}|{_BACKTICKED}|[][(){{}}]", re.DOTALL)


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
    while found := _TOKEN.match(text, place):
        kind = str(found.lastgroup)
        word, start, place = found[kind], found.start(kind), found.end()
        if word == "{":
            place = _after_brackets(text, start)
            yield Token("call", text[start + 1 : place - 1])
        elif kind == "operator":
            yield Token(kind, "".join(word.strip("%").split()))
        elif word[0] == "`":
            yield Token(kind, word[1:-1])
        elif kind == "name" and text.startswith(("(", "["), place):
            place = _after_brackets(text, place)
            yield Token("call", text[start:place])
        else:
            yield Token(kind, word)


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
