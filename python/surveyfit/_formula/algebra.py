"""Wilkinson and Rogers' operators, which turn one side of a formula into terms."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from surveyfit._errors import SurveyError
from surveyfit._formula.tokens import CLOSERS, MalformedError, Token
from surveyfit._formula.variables import Variable

# No model can hold more coefficients, and a term of this many factors has a million cells.
MOST_EXPANDED_TERMS = 5_000
MOST_IN_A_TERM = 20

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "in": 2, ":": 3, "**": 4, "^": 4}
_SIGNS = {"+": 1, "-": -1}

Atom = Variable | str
"""Text is a constant, and "1" the intercept."""
Product = tuple[Atom, ...]
Item = Variable | Token


@dataclass(frozen=True)
class _Size:
    """Upper bounds, which are known before products and powers are multiplied out."""

    terms: float = 1
    order: float = 1
    variables: float = 1


@dataclass(frozen=True)
class _Sum:
    products: dict[frozenset[Atom], Product]
    """In order. b:a is the same term as a:b, and the first spelling stays."""
    size: _Size = _Size()
    constant: str | None = None
    """If it was written as just that."""
    had_intercept: bool = False


@dataclass
class Slips:
    """What the operators ignored, and was probably meant as arithmetic."""

    repeated: list[Product] = field(default_factory=list)
    """Crossed with themselves."""
    absent: list[Product] = field(default_factory=list)
    """Removed from terms that lack them."""
    numbers: list[Product] = field(default_factory=list)
    """Subtracted, though they remove no intercept."""


def expand(items: Sequence[Item], intercept: bool, slips: Slips) -> list[Product]:
    """The terms, lower orders first. `intercept` is whether one is there unless removed."""
    start = [Token("constant", "1"), Token("operator", "+")] if intercept else []
    if not items:
        return [("1",)] * intercept
    sums: list[_Sum] = []
    for item in _in_postfix_order([*start, *items]):
        if isinstance(item, Variable):
            sums.append(_Sum(_distinct([(item,)])))
        elif item.kind == "constant":
            sums.append(_Sum(_distinct([(item.text,)]), _Size(), item.text, item.text == "1"))
        elif item.kind == "nothing":
            sums.append(_Sum({}, _Size(0, 0, 0)))
        else:
            right, left = sums.pop(), sums.pop()
            sums.append(_combine(left, item.text, right))
            _note_slips(left, item.text, right, slips)
    return sorted(sums[0].products.values(), key=len)


def _note_slips(left: _Sum, operator: str, right: _Sum, slips: Slips) -> None:
    firsts, seconds = list(left.products.values()), list(right.products.values())
    if operator == "-":
        if any(isinstance(atom, str) and atom != "1" for each in seconds for atom in each):
            slips.numbers += seconds
            return
        if seconds == [("1",)]:
            if left.had_intercept:
                return
            # In brackets, as in f * (k - 1), there is no intercept to remove.
            if firsts:
                slips.numbers += seconds
                return
        if left.products.keys().isdisjoint(right.products):
            slips.absent += seconds
    elif operator in ("**", "^"):
        if len(firsts) == 1 and _exponent(right) > 1:
            slips.repeated += firsts
    elif operator != "+":
        for one, other in ((firsts, seconds), (seconds, firsts)):
            if len(one) == 1 and any(set(one[0]) <= set(each) for each in other):
                slips.repeated += one


def _with_single_signs(items: Iterable[Item]) -> Iterator[Item]:
    """A run of signs is their product, and 0 is short for - 1."""
    sign = 0
    for item in items:
        if item == Token("constant", "0"):
            sign, item = -(sign or 1), Token("constant", "1")
        elif isinstance(item, Token) and item.kind == "operator" and item.text in _SIGNS:
            sign = (sign or 1) * _SIGNS[item.text]
            continue
        if sign:
            yield Token("operator", "+" if sign > 0 else "-")
        sign = 0
        yield item
    if sign:
        raise MalformedError


def _in_postfix_order(items: Iterable[Item]) -> Iterator[Item]:
    """Without recursion, so that no depth of brackets can exhaust the stack."""
    waiting: list[Token] = []
    awaits_operand = True

    def binding(precedence: int) -> Iterator[Token]:
        while waiting and _PRECEDENCE.get(waiting[-1].text, 0) >= precedence:
            yield waiting.pop()

    for item in _with_single_signs(items):
        if isinstance(item, Variable) or item.kind == "constant":
            if not awaits_operand:
                raise MalformedError
            awaits_operand = False
            yield item
        elif awaits_operand and item.text in CLOSERS:
            waiting.append(item)
        elif awaits_operand:
            # A leading sign adds to nothing, or takes from it.
            if item.text not in _SIGNS or (waiting and waiting[-1].text not in CLOSERS):
                raise MalformedError
            yield Token("nothing", "")
            waiting.append(item)
        elif item.text in _PRECEDENCE:
            yield from binding(_PRECEDENCE[item.text] + (1 if item.text in ("**", "^") else 0))
            waiting.append(item)
            awaits_operand = True
        else:
            yield from binding(1)
            if not waiting or CLOSERS[waiting.pop().text] != item.text:
                raise MalformedError
    if awaits_operand or any(each.text in CLOSERS for each in waiting):
        raise MalformedError
    yield from binding(1)


def _distinct(products: Iterable[Product]) -> dict[frozenset[Atom], Product]:
    found: dict[frozenset[Atom], Product] = {}
    for product in products:
        if (key := frozenset(product)) not in found:
            found[key] = tuple(dict.fromkeys(product))
    return found


def _crossed(left: Iterable[Product], right: Iterable[Product]) -> list[Product]:
    return [first + second for first, second in itertools.product(left, right)]


def _combine(left: _Sum, operator: str, right: _Sum) -> _Sum:
    if operator == "in":
        return _combine(right, "/", left)
    size = _size(left.size, operator, right)
    if size.terms > MOST_EXPANDED_TERMS or size.order > MOST_IN_A_TERM:
        raise SurveyError(
            f"The formula multiplies out to more than {MOST_EXPANDED_TERMS:,} terms, or to a "
            f"term of more than {MOST_IN_A_TERM} variables. Use fewer interactions or a "
            "lower power."
        )
    firsts, seconds = left.products.values(), right.products.values()
    match operator:
        case "+":
            added = {key: new for key, new in right.products.items() if key not in left.products}
            products = left.products | added
        case "-":
            products = {key: old for key, old in left.products.items() if key not in right.products}
        case ":":
            products = _distinct(_crossed(firsts, seconds))
        case "*":
            products = _distinct([*firsts, *seconds, *_crossed(firsts, seconds)])
        case "/":
            if not firsts:
                raise MalformedError
            products = _distinct([*firsts, *_crossed([tuple(itertools.chain(*firsts))], seconds)])
        case _:
            products = left.products
            for _ in range(int(_exponent(right)) - 1):
                products = _distinct(_crossed(products.values(), firsts))
    return _Sum(products, size, None, left.had_intercept or right.had_intercept)


def _exponent(operand: _Sum) -> float:
    if not re.fullmatch("[1-9][0-9]*", operand.constant or ""):
        raise MalformedError
    return float(str(operand.constant))


def _size(left: _Size, operator: str, operand: _Sum) -> _Size:
    right = operand.size
    terms, variables = left.terms + right.terms, left.variables + right.variables
    if operator in ("**", "^"):
        power = _exponent(operand)
        # A higher power is over the limit on order anyway, and might overflow.
        return _Size(left.terms ** min(power, 64), left.order * power, left.variables)
    if operator in ("*", ":"):
        terms = left.terms * right.terms + (terms if operator == "*" else 0)
        return _Size(terms, left.order + right.order, variables)
    if operator == "/":
        return _Size(terms, left.variables + right.order, variables)
    return _Size(terms, max(left.order, right.order), variables)
