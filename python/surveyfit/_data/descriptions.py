"""A Polars expression in the notation of formulas, to say what was computed."""

import json
import math
import re
from typing import Any

import polars as pl

# More would not fit in a title or on an axis.
_MOST_CHARACTERS = 80
# Polars prints about four characters for each of ours.
_MOST_PRINTED = 4_000

_ATOM = 9
_OPERATORS = {
    "Or": ("|", 1),
    "And": ("&", 2),
    "Eq": ("==", 3),
    "NotEq": ("!=", 3),
    "Lt": ("<", 3),
    "LtEq": ("<=", 3),
    "Gt": (">", 3),
    "GtEq": (">=", 3),
    "Plus": ("+", 4),
    "Minus": ("-", 4),
    "Multiply": ("*", 5),
    "TrueDivide": ("/", 5),
    "FloorDivide": ("//", 5),
    "Modulus": ("%", 5),
}
_FUNCTIONS = {"Exp": "exp", "Log1p": "log1p", "Abs": "abs", "Floor": "floor", "Ceil": "ceil"}
_LOGARITHMS = {repr(math.e): "log", "2": "log2", "10": "log10"}


class _NoNotationError(Exception):
    pass


def describe(expression: pl.Expr, most: int = _MOST_CHARACTERS) -> str | None:
    """None if its name says it all: it is a column, or the user has named it."""
    meta = expression.meta
    name = meta.output_name(raise_if_undetermined=False)
    if name is None or meta.is_column_selection():
        return None
    printed = str(expression)
    if re.search(r'\.(alias\("[^"]*"\)|name\.\w+\([^()]*\))$', printed):
        return None
    text = as_formula(expression) or _tidied(printed)
    if text == name:
        return None
    return text if len(text) <= most else f"{text[: most - 3]}..."


def as_formula(expression: pl.Expr) -> str | None:
    """None if a formula cannot say it."""
    printed = str(expression)
    # Serialising would copy a Series, or pickle a user's function.
    if len(printed) > _MOST_PRINTED or "Series" in printed or "python" in printed:
        return None
    try:
        return _written(json.loads(expression.meta.serialize(format="json")))[0]
    except (_NoNotationError, pl.exceptions.PolarsError):
        return None


def _tidied(printed: str) -> str:
    printed = re.sub(r'col\("([^"]*)"\)', r"\1", printed)
    printed = re.sub(r"dyn (?:int|float): |(?<=\.)strict_", "", printed)
    printed = printed[1:-1] if printed[0] + printed[-1] == "[]" else printed
    printed = re.sub(r"(?<![\w)\]])\(([\w.]+)\)", r"\1", printed)
    return " ".join(re.sub(r"\(\[([^][]*)\]\)", r"(\1)", printed).split()).lstrip(".")


def _operand(node: Any, weakest: int) -> str:
    text, binding = _written(node)
    return text if binding >= weakest else f"({text})"


def _written(node: Any) -> tuple[str, int]:
    """The text, and how tightly its outermost operator binds."""
    match node:
        case {"Column": str(name)}:
            return name if re.fullmatch(r"(?!\d)[\w.]+", name) else f"`{name}`", _ATOM
        case {"Literal": {"Dyn": dict(value)} | {"Scalar": dict(value)}}:
            return _constant(value)
        case {"Alias": [inner, _]} | {
            "Cast": {"expr": inner, "dtype": {"Literal": "Float64" | "String"}}
        }:
            return _written(inner)
        case {"BinaryExpr": {"left": left, "op": str(op), "right": right}} if op in _OPERATORS:
            symbol, binding = _OPERATORS[op]
            first = _operand(left, binding + 1 if binding == _OPERATORS["Eq"][1] else binding)
            return f"{first} {symbol} {_operand(right, binding + 1)}", binding
        case {"Ternary": {"predicate": test, "truthy": yes, "falsy": no}}:
            return f"ifelse({', '.join(_operand(each, 0) for each in (test, yes, no))})", _ATOM
        case {"Function": {"input": list(inputs), "function": function}}:
            return _call(function, inputs)
    raise _NoNotationError


def _constant(typed: dict[str, Any]) -> tuple[str, int]:
    match list(typed.items()):
        case [("Null", _)]:
            return "NA", _ATOM
        case [("String" | "Str" | "Boolean", value)]:
            return repr(value), _ATOM
        case [(kind, int(value) | float(value))] if kind.startswith(("Int", "UInt", "Float")):
            return repr(value).removesuffix(".0"), _ATOM if value >= 0 else 6
    raise _NoNotationError


def _call(function: Any, inputs: list[Any]) -> tuple[str, int]:
    texts = [_operand(each, 0) for each in inputs]
    match function:
        case {"Pow": "Generic"}:
            return "**".join(_operand(each, _ATOM) for each in inputs), 7
        case "Negate":
            return f"-{_operand(inputs[0], 7)}", 6
        case {"Boolean": "Not"}:
            return f"~{_operand(inputs[0], 7)}", 6
        case "Log" if texts[1] in _LOGARITHMS:
            name = _LOGARITHMS[texts.pop()]
        case "Log":
            name = "log"
        case {"Pow": "Sqrt"}:
            name = "sqrt"
        case {"Boolean": "IsNull"}:
            name = "is.na"
        case {"Clip": {"has_min": bool(low), "has_max": bool(high)}} if low != high:
            name = "pmax" if low else "pmin"
        case str() if function in _FUNCTIONS:
            name = _FUNCTIONS[function]
        case _:
            raise _NoNotationError
    return f"{name}({', '.join(texts)})", _ATOM
