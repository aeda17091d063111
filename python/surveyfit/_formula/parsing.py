"""A formula's outcome and terms."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from surveyfit._errors import SurveyError
from surveyfit._formula.algebra import Item, Product, Slips, expand
from surveyfit._formula.tokens import MalformedError, Token, tokenize
from surveyfit._formula.variables import Variable, parse_variable, plain_variable

# Adding up terms takes time in proportion to the square of each of these.
MOST_CHARACTERS = 20_000
MOST_MENTIONS = 1_000

Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable | None
    intercept: bool
    terms: tuple[Term, ...]
    """Main effects first, then interactions by their order."""
    predictors: tuple[Variable, ...]
    """In the order of their first mention."""
    offsets: tuple[Variable, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        outcome = () if self.outcome is None else (self.outcome,)
        variables = (*self.predictors, *outcome, *self.offsets)
        return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def term_name(term: Term) -> str:
    return ":".join(variable.text for variable in term)


def parse_formula(
    text: object, others: Sequence[str] = (), *, outcome: bool = True, spared: Collection[str] = ()
) -> Formula:
    """`others` are the columns that a dot may stand for, apart from those `spared`."""
    example = "'y ~ x + z'" if outcome else "'x + z'"
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise SurveyError(
            f"A formula is text of at most {MOST_CHARACTERS:,} characters, such as {example}."
        )
    formula = _parse(text, tuple(others), frozenset(spared)) if "." in text else _parse(text)
    if (formula.outcome is not None) != outcome:
        problem = "needs an outcome" if outcome else "takes no outcome here"
        raise SurveyError(f"The formula {text!r} {problem}: write it like {example}.")
    return formula


@lru_cache(maxsize=256)
def _parse(
    text: str, others: tuple[str, ...] = (), spared: frozenset[str] = frozenset()
) -> Formula:
    def refuse(reason: str) -> SurveyError:
        return SurveyError(f"Cannot read the formula {text[:300]!r}: {reason}.")

    def terms_of(side: list[Item], intercept: bool) -> list[Term]:
        terms = []
        for product in expand(side, intercept, slips):
            terms.append(tuple(atom for atom in product if isinstance(atom, Variable)))
            if terms[-1] != product and product != ("1",):
                raise refuse("a number cannot be part of a term; write it inside I(...)")
        return terms

    slips = Slips()
    differences: list[str] = []
    try:
        tokens = list(tokenize(text))
        before, after, variables = _sides(text, tokens, [n for n in others if n not in spared])
        left, right = terms_of(before, False), terms_of(after, True)
        if slips.numbers:
            slips, (tokens, differences) = Slips(), _with_differences(tokens)
            _, after, variables = _sides(text, tokens, [n for n in others if n not in spared])
            right = terms_of(after, True)
    except MalformedError:
        raise refuse(
            "check its brackets and operators, and write it like 'y ~ x + C(g) + x:z'. Arithmetic "
            "and comparisons go inside I(...)"
        ) from None
    if [len(term) for term in left] not in ([], [1]):
        raise refuse("the left side must be one outcome; put arithmetic inside I(...)")
    offsets = [term for term in right if any(each.wrapper == "offset" for each in term)]
    if any(len(term) > 1 for term in offsets):
        raise refuse("an offset has no coefficient, so add offset(...) as a term of its own")
    terms = tuple(term for term in right if term and term not in offsets)
    used = {variable for term in terms for variable in term}
    outcome = left[0][0] if left else None
    if outcome in used:
        raise refuse("the outcome is also a predictor; remove it from the right side")
    predictors = tuple(variable for variable in variables if variable in used)
    has_dot = any(token.kind == "dot" for token in tokens)
    cautions = tuple(dict.fromkeys(_cautions(text, slips, differences, others if has_dot else ())))
    added = tuple(term[0] for term in offsets)
    return Formula(text, outcome, () in right, terms, predictors, added, cautions)


def _with_differences(tokens: list[Token]) -> tuple[list[Token], list[str]]:
    """Turns a term such as age - 18 into I(age - 18), and lists those."""
    rewritten, differences, k = [], [], 0
    while k < len(tokens):
        if (difference := _difference_at(tokens, k)) is None:
            rewritten.append(tokens[k])
            k += 1
        else:
            differences.append(difference)
            rewritten.append(Token("call", f"I({difference})"))
            k += 3
    return rewritten, differences


def _difference_at(tokens: list[Token], k: int) -> str | None:
    def sign(place: int) -> str:
        if not 0 <= place < len(tokens):
            return "+"
        return tokens[place].text if tokens[place].kind == "operator" else tokens[place].kind

    before, kind, after = sign(k - 1), sign(k), sign(k + 3)
    stands_alone = before in ("~", "+", "(") and after in ("+", "-", ")")
    if not stands_alone or (sign(k + 1), sign(k + 2)) != ("-", "constant"):
        return None
    own, number = tokens[k].text, tokens[k + 2].text
    # Outside brackets, those are about the intercept.
    if number in ("0", "1") and (before, after) != ("(", ")"):
        return None
    if kind == "name":
        return f"{own if own.isidentifier() else f'`{own}`'} - {number}"
    return f"{own} - {number}" if kind == "call" and parse_variable(own).wrapper is None else None


def _cautions(
    text: str, slips: Slips, differences: list[str], under_dot: Collection[str]
) -> Iterator[str]:
    def written(product: Product) -> str:
        return ":".join(atom if isinstance(atom, str) else atom.text for atom in product)

    start = f"In the formula {text[:300]!r},"
    for each in differences:
        yield f"{start} {each} is read as arithmetic. Write I({each}) to say so."
    for name in map(written, slips.numbers):
        yield f"{start} subtracting {name} does nothing. For a difference, write I(... - {name})."
    for name in map(written, slips.repeated):
        # A dot may happen to stand for one column, or for one that is also named.
        if name not in under_dot or re.search(rf"{re.escape(name)}\s*(\^|\*\*)", text):
            yield (
                f"{start} {name} crossed with itself is just {name}, so no power of it is fitted. "
                f"For a square, write I({name.replace(':', '*')}**2)."
            )
    for name in map(written, slips.absent):
        # Removing what a dot has already left out is only careful.
        if name not in under_dot:
            yield (
                f"{start} the minus removes {name} from terms that do not include it, and so does "
                f"nothing. For a difference, write I(... - {name})."
            )


def _sides(
    text: str, tokens: list[Token], others: list[str]
) -> tuple[list[Item], list[Item], list[Variable]]:
    """What is before the ~ and after it, and the variables as they are first spelled."""
    variables: dict[Variable, Variable] = {}
    mentions = itertools.count(1)

    def mention(variable: Variable) -> Variable:
        if next(mentions) > MOST_MENTIONS:
            raise SurveyError(
                f"The formula names variables more than {MOST_MENTIONS:,} times, counting those "
                "that a dot stands for. Use fewer."
            )
        return variables.setdefault(variable, variable)

    with warnings.catch_warnings(action="ignore"):
        calls = {token: parse_variable(token.text) for token in tokens if token.kind == "call"}
    before: list[Item] | None = None
    items: list[Item] = []
    taken = {name for each in calls.values() if each.wrapper == "offset" for name in each.columns}
    for token in tokens:
        if token.kind == "dot":
            items.append(Token("operator", "("))
            for name in others:
                if name not in taken:
                    items += [Token("operator", "+"), mention(plain_variable(name))]
            items.append(Token("operator", ")"))
        elif token.kind == "name":
            items.append(mention(plain_variable(token.text)))
        elif token.kind == "call":
            items.append(mention(calls[token]))
        elif token == Token("operator", "|"):
            raise SurveyError(
                f"The formula {text[:300]!r} has a '|'. For groups, use by=; for a random "
                "intercept, the group= of mixed; for either of two conditions, I(a | b)."
            )
        elif token == Token("operator", "~") and before is None:
            before, items = items, []
            taken |= {name for variable in variables for name in variable.columns}
        else:
            items.append(token)
    return before or [], items, list(variables)
