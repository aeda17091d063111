"""A formula's outcome and terms."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from surveyfit._errors import SurveyError
from surveyfit._formula.algebra import Item, expand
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


def term_name(term: Term) -> str:
    return ":".join(variable.text for variable in term)


def parse_formula(text: object, others: Sequence[str] = (), *, outcome: bool = True) -> Formula:
    """`others` are the columns that a dot may stand for."""
    example = "'y ~ x + z'" if outcome else "'x + z'"
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise SurveyError(
            f"A formula is text of at most {MOST_CHARACTERS:,} characters, such as {example}."
        )
    formula = _parse(text, tuple(others) if "." in text else ())
    if (formula.outcome is not None) != outcome:
        problem = "needs an outcome" if outcome else "takes no outcome here"
        raise SurveyError(f"The formula {text!r} {problem}: write it like {example}.")
    return formula


@lru_cache(maxsize=256)
def _parse(text: str, others: tuple[str, ...]) -> Formula:
    def refuse(reason: str) -> SurveyError:
        return SurveyError(f"Cannot read the formula {text[:300]!r}: {reason}.")

    def terms_of(side: list[Item], intercept: bool) -> list[Term]:
        terms = []
        for product in expand(side, intercept):
            terms.append(tuple(atom for atom in product if isinstance(atom, Variable)))
            if terms[-1] != product and product != ("1",):
                raise refuse("a number cannot be part of a term; write it inside I(...)")
        return terms

    try:
        before, after, variables = _sides(text, others)
        left, right = terms_of(before, False), terms_of(after, True)
    except MalformedError:
        reason = "check its brackets and operators, and write it like 'y ~ x + C(g) + x:z'"
        raise refuse(reason) from None
    if [len(term) for term in left] not in ([], [1]):
        raise refuse("the left side must be one outcome; put arithmetic inside I(...)")
    used = {variable for term in right for variable in term}
    outcome = left[0][0] if left else None
    if outcome in used:
        raise refuse("the outcome is also a predictor; remove it from the right side")
    predictors = tuple(variable for variable in variables if variable in used)
    return Formula(text, outcome, () in right, tuple(term for term in right if term), predictors)


def _sides(text: str, others: tuple[str, ...]) -> tuple[list[Item], list[Item], list[Variable]]:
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

    before: list[Item] | None = None
    items: list[Item] = []
    outcome_columns: set[str] = set()
    for token in tokenize(text):
        if token.kind == "dot":
            items.append(Token("operator", "("))
            for name in others:
                if name not in outcome_columns:
                    items += [Token("operator", "+"), mention(plain_variable(name))]
            items.append(Token("operator", ")"))
        elif token.kind == "name":
            items.append(mention(plain_variable(token.text)))
        elif token.kind == "call":
            with warnings.catch_warnings(action="ignore"):
                items.append(mention(parse_variable(token.text)))
        elif token == Token("operator", "|"):
            raise SurveyError(f"The formula {text[:300]!r} has a '|'. For groups, use by=.")
        elif token == Token("operator", "~") and before is None:
            before, items = items, []
            outcome_columns = {name for variable in variables for name in variable.columns}
        else:
            items.append(token)
    return before or [], items, list(variables)
