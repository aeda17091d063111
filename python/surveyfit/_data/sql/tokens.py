"""SQL text as tokens nested by their brackets, once it is known to be harmless."""

import re
from dataclasses import dataclass

from surveyfit._errors import SurveyError

MOST_CHARACTERS = 2_000
MOST_OPERATORS = 150
MOST_COPIES = 2**12

_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*|/\*.*?\*/)
    |(?P<text>'(?:[^']|'')*')
    |(?P<name>"(?:[^"]|"")*"|`[^`]*`)
    |(?P<other>[eE]'(?:[^'\\]|\\.|'')*'|[bBnNxX]'[^']*'|\$\$.*?\$\$|0x\w+)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<word>\w[\w$]*(?:\.\w+)*)
    |(?P<sign><=>|!?~~?\*?(?!=)|->>?|\#>>?|\^@|[<>!=~^]=|<>|=[<>]|::|&&|\|\||\*\*|//|%in%|\S)""",
    re.VERBOSE | re.DOTALL,
)
# Polars takes time in proportion to the cube of a chain of these.
_OPERATOR = re.compile(r"[^\w(),.]+|and|or|xor|not|is|in|i?like")
_CLOSERS = {"(": ")", "[": "]", "case": "end"}
_FOREIGN = {
    "=<": "<=",
    "=>": ">=",
    "%in%": "IN, as in x IN (1, 2)",
    "is.na": "x IS NULL",
    ".": "IS NULL or IS NOT NULL for missing values",
}


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    inside: tuple["Token", ...] = ()
    """Of a "group": what is between its brackets, or between CASE and END."""

    @property
    def key(self) -> str:
        """What keywords and operators are matched by."""
        return self.text.lower() if self.kind in ("word", "sign", "group") else ""

    @property
    def value(self) -> str:
        """Without its quotes."""
        quote = self.text[0]
        quoted = self.kind in ("text", "name")
        return self.text[1:-1].replace(quote * 2, quote) if quoted else self.text

    def around(self, inner: str) -> str:
        if self.key == "case":
            return f"CASE {inner} END"
        return f"{self.text}{inner}{_CLOSERS[self.key]}"


Tokens = tuple[Token, ...]


def written(tokens: Tokens) -> str:
    """For messages."""
    text = ""
    for before, token in zip((None, *tokens), tokens, strict=False):
        is_call = token.key == "(" and before and before.kind == "word" and before.key != "in"
        text += "" if is_call or token.key == "," else " "
        text += token.around(written(token.inside)) if token.kind == "group" else token.text
    return text.strip()


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def flat_tokens(text: object) -> list[Token]:
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise SurveyError(
            f"{str(text)[:80]!r} must be SQL text of at most {MOST_CHARACTERS:,} characters."
        )
    tokens = []
    for found in _TOKEN.finditer(text):
        if found.lastgroup != "comment":
            # Polars would read 1_000 as a 1 named _000.
            word = found[0].replace("_", "") if found.lastgroup == "number" else found[0]
            tokens.append(Token(str(found.lastgroup), word))
        elif re.match(r".--[0-9(]|\S--\w", text[max(found.start() - 1, 0) :]):
            raise SurveyError(f"In {text!r}, -- starts a comment. To subtract, write a - (-b).")
    words = [token.key for token in tokens]
    # A subquery could read other files.
    if "select" in words:
        raise SurveyError(
            f"{text!r} has a subquery. Write an expression in the data's own columns."
        )
    operators = [word for word in words if _OPERATOR.fullmatch(word)]
    if len(operators) > MOST_OPERATORS or _copies(words) > MOST_COPIES:
        raise SurveyError(
            f"{text[:80]!r} has over {MOST_OPERATORS} operators, or is nested too "
            "deeply. Compute its parts as columns of their own."
        )
    for k, word in enumerate(words):
        neighbours = tokens[max(k - 1, 0) : k + 2]
        joins_names = word == "." and any(each.kind == "name" for each in neighbours)
        if word in _FOREIGN and not joins_names:
            raise SurveyError(f"{text!r} has {word!r}, which is not SQL. Write {_FOREIGN[word]}.")
    return tokens


def nested(tokens: list[Token]) -> Tokens:
    """A bracket that is never closed stays a plain token, for Polars to refuse."""
    done: list[Token] = []
    opened: list[int] = []
    for token in tokens:
        if opened and token.key == _CLOSERS[done[opened[-1]].key] and not _is_column(token, done):
            start = opened.pop()
            done[start:] = [Token("group", done[start].text, tuple(done[start + 1 :]))]
        else:
            if token.key in _CLOSERS:
                opened.append(len(done))
            done.append(token)
    return tuple(done)


def _is_column(token: Token, before: list[Token]) -> bool:
    """A column may be called `end`. The keyword never comes where a value is due."""
    last = before[-1]
    awaits_value = last.kind == "sign" or last.key in ("when", "then", "else", "and", "or", "not")
    return token.key == "end" and awaits_value


@dataclass
class _Level:
    """What is inside one pair of brackets, or one CASE."""

    branches: int = 2
    chained: int = 0
    longest_chain: int = 0
    awaits_and: bool = False
    inner_copies: int = 1

    @property
    def copies(self) -> int:
        return self.branches * 2 ** max(self.longest_chain - 1, 0) * self.inner_copies


def _copies(words: list[str]) -> int:
    """The most times that Polars may repeat an operand. NULLIF, BETWEEN and CASE each copy theirs,
    so a short nest of them would fill any memory."""
    levels = [_Level(branches=1)]
    for word in [*words, *[")"] * len(words)]:
        level = levels[-1]
        if word in _CLOSERS:
            levels.append(_Level())
        elif word in _CLOSERS.values() and len(levels) > 1:
            closed = levels.pop()
            levels[-1].inner_copies = max(levels[-1].inner_copies, closed.copies)
        elif word in ("between", "distinct"):
            level.chained += 1
            level.awaits_and = word == "between"
            level.longest_chain = max(level.longest_chain, level.chained)
        elif word == "and" and level.awaits_and:
            level.awaits_and = False
        elif word in ("and", "or", "when", "then", "else", ","):
            level.chained = 0
            level.branches += 1 if word == "when" else 0
    return levels[0].copies
