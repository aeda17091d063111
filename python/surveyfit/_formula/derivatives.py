"""A variable's derivative in one of its columns, by the rules of calculus."""

import ast
import math
from collections.abc import Callable

import polars as pl

from surveyfit._formula.expressions import as_real, either, place_of, takes_first, translate
from surveyfit._formula.variables import Variable

Slope = pl.Expr | None
"""None where it is zero throughout."""

_OUTER: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "log": lambda u: 1 / u,
    "log2": lambda u: 1 / (u * math.log(2)),
    "log10": lambda u: 1 / (u * math.log(10)),
    "log1p": lambda u: 1 / (1 + u),
    "exp": pl.Expr.exp,
    "sqrt": lambda u: 0.5 / u.sqrt(),
    "abs": pl.Expr.sign,
}


def derivative(variable: Variable, column: str) -> Slope:
    """Of what is inside any wrapper. Comparisons and rounding are flat between their jumps."""
    if column not in variable.columns:
        return None
    if variable.tree is None:
        return pl.lit(1.0)
    return _slope(variable.tree, variable.columns.index(column))


def _slope(node: ast.expr, place: int) -> Slope:
    def slope(child: ast.expr) -> Slope:
        return _slope(child, place)

    match node:
        case ast.Name():
            return pl.lit(1.0) if place_of(node) == place else None
        case ast.BinOp(left, op, right) if not isinstance(op, ast.MatMult | ast.FloorDiv):
            by_left, by_right = _partials(op, as_real(left), as_real(right))
            return _sum(_chain(by_left, slope(left)), _chain(by_right, slope(right)))
        case ast.UnaryOp(ast.USub(), operand):
            return _chain(pl.lit(-1.0), slope(operand))
        case ast.UnaryOp(ast.UAdd(), inner) | ast.Call(ast.Name(id="I" | "as_numeric"), [inner]):
            return slope(inner)
        case ast.Call(ast.Name(id=function), [inner]) if function in _OUTER:
            return _chain(_OUTER[function](as_real(inner)), slope(inner))
        case ast.Call(ast.Name(id="log") as log, [inner, base]):
            return slope(
                ast.BinOp(ast.Call(log, [inner], []), ast.Div(), ast.Call(log, [base], []))
            )
        case ast.Call(ast.Name(id="ifelse"), [condition, yes, no]):
            return _branches(translate(condition), slope(yes), slope(no))
        case ast.Call(ast.Name(id="pmin" | "pmax" as function), [first, second]):
            chosen = takes_first(function, as_real(first), as_real(second))
            return _branches(chosen, slope(first), slope(second))
    return None


def _partials(op: ast.operator, u: pl.Expr, v: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    one = pl.lit(1.0)
    match op:
        case ast.Add():
            return one, one
        case ast.Sub():
            return one, -one
        case ast.Mult():
            return v, u
        case ast.Div():
            return 1 / v, -u / v / v
        case ast.Mod():
            return one, -(u // v)
    # The general rules give 0 · ∞ for x⁰ at zero, and for 0ˣ.
    return either(v == 0, 0 * one, v * u ** (v - 1)), either(u == 0, 0 * one, u**v * u.log())


def _chain(outer: pl.Expr, inner: Slope) -> Slope:
    return None if inner is None else outer * inner


def _sum(first: Slope, second: Slope) -> Slope:
    if first is None or second is None:
        return second if first is None else first
    return first + second


def _branches(condition: pl.Expr, yes: Slope, no: Slope) -> Slope:
    if yes is None and no is None:
        return None
    return either(condition, *(pl.lit(0.0) if each is None else each for each in (yes, no)))
