"""What the tests that use Hypothesis share."""

from hypothesis import settings
from hypothesis import strategies as st


def examples(share):
    """More or fewer than the profile's, for a test that is cheap or dear."""
    return settings(max_examples=round(share * settings().max_examples))


@st.composite
def damaged(draw, text, scraps, first=0):
    """With one or two stretches from `first` on replaced by scraps."""
    for _ in range(draw(st.integers(1, 2))):
        start = draw(st.sampled_from(range(first, len(text) + 1)))
        ends = [start, start + 1, start + 3, max(start, text.find("\n", start)), len(text)]
        text = (
            text[:start]
            + draw(st.sampled_from(["", *scraps]))
            + text[draw(st.sampled_from(ends)) :]
        )
    return text
