"""The words of a published table: its heads, its names for variables, and its footnotes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import polars as pl

NO_VALUE = "\N{EN DASH}"
MARKS = "†‡§¶#"

_HEADS = {
    "std_error": "Standard error",
    "df": "Degrees of freedom",
    "denominator_df": "Denominator degrees of freedom",
    "p_value": "p-value",
    "n": "Sample size",
    "cv": "Coefficient of variation",
    "effective_n": "Effective sample size",
    "r_squared": "R²",
    "cox_snell": "Cox-Snell R²",
    "nagelkerke": "Nagelkerke R²",
    "fmi": "Fraction of missing information",
    "daic": "dAIC",
    "dbic": "dBIC",
}
_OWN_KEYS = {"variable", "level", "term", "contrast", "first", "second", "quantile", "outcome"}
_OWN_KEYS |= {"degree", "weighting", "model", "time"}
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")

# Two of the limits that NCHS and other agencies have long set on what they publish.
_FEWEST_ROWS, _LARGEST_CV = 30, 0.3
_VERDICTS = {
    "unreliable": "Unreliable by the NCHS data presentation standards.",
    "review": "To be reviewed before release, by the NCHS data presentation standards.",
    "unreliable_complement": "Its complement is unreliable by the NCHS standards.",
}


def one_line(text: str) -> str:
    """Without the characters that would break a line, or turn round the text after it."""
    return _CONTROLS.sub(" ", text)


def figure_head(name: str, confidence: float = 0.95) -> str:
    if name in ("conf_low", "conf_high"):
        return f"{'Lower' if name == 'conf_low' else 'Upper'} {100 * confidence:g}% limit"
    return _HEADS.get(name) or name.replace("_", " ").capitalize()


class Names:
    """Variables as a reader knows them: by their labels, if a file gave any."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        uses = Counter(labels.values())
        self._labels = {n: t if uses[t] == 1 else f"{t} ({n})" for n, t in labels.items()}

    def variable(self, name: str) -> str:
        return self._labels.get(name, name)

    def key_head(self, name: str) -> str:
        return name.capitalize() if name in _OWN_KEYS else self.variable(name)

    def term(self, term: str) -> str:
        """`age:sex[F]` is "Age, sex: F", with a sign of multiplication for the comma."""
        parts = re.findall(r"([^:\[\]]+)(?:\[([^\[\]]*)\])?(?::|$)", term)
        if ":".join(f"{n}[{level}]" if level else n for n, level in parts) != term:
            return term
        named = (self.variable(name) + (f": {level}" if level else "") for name, level in parts)
        return " \N{MULTIPLICATION SIGN} ".join(named)

    def title(self, title: str) -> str:
        """A formula stays as it was written."""
        if "~" in title:
            return title
        pieces = re.split(r"(, | of | by | to | and | along | from: | \()", title)
        return pieces[0] + "".join(map(self.variable, pieces[1:]))


def cautions(table: pl.DataFrame, are_shares: bool) -> list[str | None]:
    """For each row, the footnote of its estimate, if it needs one."""
    estimate, tests = pl.col("estimate"), {}
    if "std_error" in table.columns:
        tests["Its sampling error could not be measured."] = pl.col("std_error").is_null()
    if "reliability" in table.columns:
        tests |= {text: pl.col("reliability") == name for name, text in _VERDICTS.items()}
    elif {"n", "cv"} <= set(table.columns):
        few = f"Unreliable: it rests on fewer than {_FEWEST_ROWS} sampled rows."
        tests[few] = pl.col("n") < _FEWEST_ROWS
        if are_shares:
            extreme = "Unreliable: it is true of all the sampled rows, or of none."
            tests[extreme] = estimate.is_in([0.0, 1.0])
        imprecise = f"Imprecise: its standard error is over {_LARGEST_CV:.0%} of the estimate."
        tests[imprecise] = pl.col("cv") > _LARGEST_CV
    found = [pl.when(estimate.is_not_null() & test).then(pl.lit(t)) for t, test in tests.items()]
    return table.select(pl.coalesce(found)).to_series().to_list() if found else [None] * len(table)


def domain_words(conditions: Sequence[str]) -> str:
    if len(conditions) > 1:
        return " and ".join(f"({each})" if " " in each else each for each in conditions)
    return conditions[0] if conditions else "the whole sample"
