"""A variable's syntax tree as a Polars expression, over its columns by position.

Only the node types named here are translated. Nothing is ever compiled or run.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import polars as pl

from surveyfit._formula.spellings import ADVICE, UnreadableError

MOST_NESTING = 100

_FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "log": pl.Expr.log,
    "log2": lambda x: x.log(2),
    "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "floor": pl.Expr.floor,
    "ceil": pl.Expr.ceil,
    "round": pl.Expr.round,
    "as_numeric": lambda x: x,
    "as_integer": lambda x: x.sign() * x.abs().floor(),
}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CONNECTIVES: dict[type, Callable[[Any, Any], Any]] = {ast.And: operator.and_, ast.Or: operator.or_}


def place_of(node: ast.AST) -> int | None:
    """Among the variable's columns, if the node is one."""
    is_column = isinstance(node, ast.Name) and re.fullmatch("_[0-9]+_", node.id)
    return int(is_column[0][1:-1]) if is_column else None


def listed(node: ast.expr) -> list[ast.expr] | None:
    """The items of `[1, 2]` or of R's `c(1, 2)`."""
    match node:
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name(id="c"), items, []):
            return [each for item in items for each in listed(item) or [item]]
    return None


def as_real(node: ast.expr, depth: int = 0) -> pl.Expr:
    # Integer columns would overflow in a power.
    return translate(node, depth).cast(pl.Float64)


def either(condition: pl.Expr, yes: pl.Expr, no: pl.Expr) -> pl.Expr:
    """Null where the condition is."""
    flags = condition.cast(pl.Boolean)
    return pl.when(flags).then(yes).when(~flags).then(no)


def takes_first(function: str, first: pl.Expr, second: pl.Expr) -> pl.Expr:
    return first <= second if function == "pmin" else first >= second


def translate(node: ast.expr, depth: int = 0) -> pl.Expr:
    if depth > MOST_NESTING:
        raise UnreadableError(f"it nests more than {MOST_NESTING} operations; use with_columns")

    def value(child: ast.expr) -> pl.Expr:
        return translate(child, depth + 1)

    def real(child: ast.expr) -> pl.Expr:
        return as_real(child, depth + 1)

    if (place := place_of(node)) is not None:
        return pl.nth(place)
    match node:
        case ast.Constant(value=bool() | str() | float() | None as constant):
            return pl.lit(constant)
        case ast.Constant(value=int() as constant) if constant < 1e300:
            return pl.lit(constant if constant < 2**63 else float(constant))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return pl.Expr.cast(_OPERATORS[type(op)](real(left), real(right)), pl.Float64)
        case ast.BinOp(ast.BinOp(_, ast.Mult() | ast.Div()), ast.MatMult()):
            raise UnreadableError("put brackets around the test, as in x * (k %in% c(1, 2))")
        case ast.BinOp(left, ast.MatMult(), right):
            return pl.any_horizontal(
                value(left) == value(each) for each in listed(right) or [right]
            )
        case ast.BoolOp(op, operands):
            if not all(map(_is_condition, operands)):
                raise UnreadableError(
                    "each side of & and | must be a condition, as in (k == 1) | (k == 2); "
                    "put brackets around each comparison, or write k %in% c(1, 2)"
                )
            return reduce(_CONNECTIVES[type(op)], (value(o).cast(pl.Boolean) for o in operands))
        case ast.UnaryOp(ast.USub(), operand):
            return -real(operand)
        case ast.UnaryOp(ast.UAdd(), operand):
            return real(operand)
        case ast.UnaryOp(_, operand):
            return ~value(operand).cast(pl.Boolean)
        case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
            return reduce(_COMPARISONS[type(op)], (value(left), value(right)))
        case ast.Compare():
            raise UnreadableError("put brackets around each comparison, as in (a > 1) & (a < 5)")
        case ast.Call(ast.Name(id="I"), [argument], []):
            return value(argument)
        case ast.Call(ast.Name(id="is_na"), [argument], []):
            return value(argument).is_null()
        case ast.Call(ast.Name(id=function), [argument], []) if function in _FUNCTIONS:
            return _FUNCTIONS[function](real(argument))
        case ast.Call(ast.Name(id="log"), [argument, base], []):
            return real(argument).log() / real(base).log()
        case ast.Call(ast.Name(id="ifelse"), [condition, yes, no], []):
            return either(value(condition), value(yes), value(no))
        case ast.Call(ast.Name(id="pmin" | "pmax" as function), [first, second], []):
            pair = real(first), real(second)
            return either(takes_first(function, *pair), *pair)
        case ast.Call(ast.Name(id=function)) if function in ADVICE:
            raise UnreadableError(ADVICE[function])
    raise UnreadableError(
        "a formula is not run as Python. It knows arithmetic, comparisons, I, ifelse, is.na, pmin, "
        f"pmax, {', '.join(_FUNCTIONS).replace('_', '.')} and, outermost, C, poly, bs, ns and "
        "offset; compute anything else with design.with_columns"
    )


def _is_condition(node: ast.expr) -> bool:
    """In `k == 1 | 2`, the 2 would make it always true."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, bool)
    return any(place_of(each) is not None for each in ast.walk(node))
