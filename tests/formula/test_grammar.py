"""The term algebra, against formulaic's."""

import formulaic
import pytest
import surveyfit as sf
from fuzzing import examples
from hypothesis import assume, given
from hypothesis import strategies as st
from surveyfit._formula.parsing import parse_formula, term_name

ATOMS = [*"abcde", *"abcde", "`f g`", "h.i", "log(a)", "C(b)", "1", "0", "2"]
OPERATORS = ["+", "+", "+", "-", "*", "*", ":", ":", "/", "%in%", "+ -", "- -"]


def ours(text, others=()):
    formula = parse_formula(text, others)
    return ["1"] * formula.intercept + [term_name(term) for term in formula.terms]


@st.composite
def sides(draw, depth):
    if depth == 0:
        return draw(st.sampled_from(ATOMS))
    left, right = (draw(sides(draw(st.integers(0, depth - 1)))) for _ in range(2))
    gap = draw(st.sampled_from(["", " "]))
    around = draw(st.sampled_from(["{}", "{}", "{}", "({})", "({})", "({})**2", "({})^3", "(-{})"]))
    return around.format(gap.join([left, draw(st.sampled_from(OPERATORS)), right]))


@examples(6)
@given(st.sampled_from(["", "", "-", "+"]), sides(4))
def test_random_formulas_have_formulaics_terms_in_its_order(sign, side):
    text = f"y ~ {sign}{side}"
    try:
        found = ours(text)
    except sf.SurveyError as error:
        assume("multiplies out" not in str(error))
        found = None
    # It lets a subtracted number vanish, which we read as arithmetic.
    assume("I(" not in str(found))
    try:
        terms = [[f.expr for f in term.factors] for term in formulaic.Formula(text).rhs]
    except (formulaic.errors.FormulaicError, TypeError):
        terms = None
    # It lets a number scale a term, which we refuse.
    if terms is None or any({"1", "2"} & set(term) and term != ["1"] for term in terms):
        assert found is None
    else:
        assert found == [":".join(term) for term in terms]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("y ~", ["1"]),
        ("y ~ 0 + b:a + a*b", ["a", "b", "b:a"]),
        ("y ~ (a + b)/c - 1", ["a", "b", "a:b:c"]),
        ("y ~ .^2", ["1", "a", "b", "a:b"]),
        ("y ~ {a + 1} + [2b + .c]", ["1", "a + 1", "2b", ".c"]),
        ("y ~ C(a, ref=')') + I(`b)` + 1)", ["1", "C(a, ref=')')", "I(`b)` + 1)"]),
        ("y ~ " + "(" * 5_000 + "a" + ")" * 5_000, ["1", "a"]),
    ],
    ids=range(7),
)
def test_spellings(text, terms):
    assert ours(text, ["a", "y", "b"]) == terms


@pytest.mark.parametrize(
    "side",
    ["a b", "a +", "a * -b", "(a]", "a)", "()", "a ~ b", "a^b", "a^0", "a^1.5", "`a", "a & b"],
)
def test_malformed_formulas_are_refused(side):
    with pytest.raises(sf.SurveyError, match="brackets and operators"):
        ours(f"y ~ {side}")
