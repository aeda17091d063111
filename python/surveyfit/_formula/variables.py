"""One variable of a formula: a column or an expression, perhaps in a wrapper such as C(...)."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from surveyfit._errors import SurveyError
from surveyfit._formula.expressions import listed, translate
from surveyfit._formula.spellings import UnreadableError, respell

MOST_CHARACTERS = 2_000

# The options that each wrapper takes after its column: first those that may go by position.
_WRAPPERS = {
    "C": ((), ("ref",)),
    "poly": (("degree",), ("raw",)),
    "bs": (("df",), ("knots", "degree", "lower_bound", "upper_bound")),
    "ns": (("df",), ("knots", "lower_bound", "upper_bound")),
    "offset": ((), ()),
}


@dataclass(frozen=True)
class Variable:
    key: str
    """The same for any spelling of the same variable."""
    text: str = field(compare=False)
    name: str = field(compare=False)
    """What its coefficients are called: `race` for `C(race)`, and otherwise the text."""
    columns: tuple[str, ...] = field(compare=False)
    expression: pl.Expr | None = field(compare=False, default=None)
    """None for a column used as it is."""
    wrapper: str | None = field(compare=False, default=None)
    options: dict[str, Any] = field(compare=False, default_factory=dict)
    tree: ast.expr | None = field(compare=False, default=None)
    """Of the expression."""


def plain_variable(column: str) -> Variable:
    return Variable(f"column {column}", column, column, (column,))


def parse_variable(text: str) -> Variable:
    text = text.strip()
    try:
        return _read(text)
    except UnreadableError as error:
        raise SurveyError(f"Cannot read {text[:200]!r} in the formula: {error}.") from None


def _read(text: str) -> Variable:
    if len(text) > MOST_CHARACTERS:
        raise UnreadableError(f"it is longer than {MOST_CHARACTERS:,} characters; use with_columns")
    columns: list[str] = []
    tree = _parse(respell(text, columns))
    inner, name = tree, text
    wrapper, options = None, {}
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", None) in _WRAPPERS:
        wrapper = ast.unparse(tree.func)
        options = _options(tree, wrapper)
        inner = tree.args[0]
    expression = translate(inner)
    if not columns:
        raise UnreadableError("it uses no column")
    if isinstance(tree, ast.Name):
        return plain_variable(columns[0])
    if wrapper == "C":
        name = _factor_name(text, inner, columns)
    key = f"{ast.dump(tree)} {columns}"
    if isinstance(inner, ast.Name):
        return Variable(key, text, name, tuple(columns), None, wrapper, options)
    return Variable(key, text, name, tuple(columns), expression, wrapper, options, inner)


def _parse(respelled: str) -> ast.expr:
    try:
        tree = ast.parse(f"({respelled})", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError, Warning):
        raise UnreadableError("check its brackets, quotes and operators") from None
    match tree:
        case ast.Call(ast.Name(id="relevel"), [factor, level], []) | ast.Call(
            ast.Name(id="relevel"), [factor], [ast.keyword("ref", level)]
        ):
            match factor:
                case ast.Call(ast.Name(id="C"), [column], []):
                    factor = column
            return ast.Call(ast.Name("C", ast.Load()), [factor], [ast.keyword("ref", level)])
    return tree


def _factor_name(text: str, inner: ast.expr, columns: list[str]) -> str:
    """What is inside C(...), in a standard spelling."""
    if "!" not in text.replace("!=", "") and ("&" in text or "|" in text):
        written = _parse(respell(text, columns, as_words=False))
        assert isinstance(written, ast.Call)
        inner = written.args[0]
    standard = ast.unparse(inner).replace(" @ ", " %in% ")
    return re.sub(r"_([0-9]+)_", lambda found: columns[int(found[1])], standard)


def _options(call: ast.Call, wrapper: str) -> dict[str, Any]:
    positional, keyword_only = _WRAPPERS[wrapper]
    allowed = (*positional, *keyword_only)
    given = [*zip(positional, call.args[1:], strict=False)]
    given += [(str(keyword.arg), keyword.value) for keyword in call.keywords]
    names = [name for name, _ in given]
    fits = 1 <= len(call.args) <= 1 + len(positional) and len(set(names)) == len(names)
    if not fits or not set(names) <= set(allowed):
        rest = f", then {', '.join(f'{each}=' for each in allowed)}" if allowed else ""
        if wrapper == "C":
            rest += ", as in C(k, ref=2); for other orders or labels, use an Enum"
        raise UnreadableError(f"{wrapper}() takes a column{rest}")
    try:
        return {name: _constant(node) for name, node in given}
    except (ValueError, TypeError, RecursionError, OverflowError):
        reason = "its options must be numbers, lists of numbers or quoted text"
        raise UnreadableError(reason) from None


def _constant(node: ast.expr) -> Any:
    items = listed(node)
    return ast.literal_eval(node) if items is None else [ast.literal_eval(each) for each in items]
