"""A variable's text, which may be in R's spelling, as text that Python's parser takes."""

import re

# A range is written out, and no column has more codes worth listing.
MOST_IN_A_RANGE = 1_000

_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |`(?P<quoted>[^`]*)`
    |(?P<first>[0-9]{1,9})\s*:\s*(?P<last>[0-9]{1,9})(?![\w.])
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |raw\s*=\s*(?P<flag>[TF])(?![\w.])
    |(?:\w+::)?(?P<name>[\w.]+)(?P<use>(?=\s*(?:\(|=(?!=))))?
    |(?P<symbol>\^|&&?|\|\|?|!(?!=)|%in%|%/?%|\#|\$)""",
    re.VERBOSE,
)
_WORDS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False"} | {
    "NA": "None",
    "and": "and",
    "or": "or",
    "not": "not",
}
# As words, & and | bind less tightly than a comparison, as they do in R and Stata.
_CONNECTIVES = {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_SYMBOLS = {"^": "**", "%in%": "@", "!": " not "}
_REFUSED = {
    "#": "put a name with # in `backticks`",
    "$": "name the column alone, without its frame, or put a name with $ in `backticks`",
    "%%": "write a remainder as (x % 2)",
    "%/%": "write a whole quotient as (x // 2)",
}
_SYNONYMS = {
    "factor": "C",
    "as_factor": "C",
    "as_double": "as_numeric",
    "where": "ifelse",
    "if_else": "ifelse",
    "minimum": "pmin",
    "maximum": "pmax",
    "ceiling": "ceil",
}

_SCALING = "write I((x - 50) / 10) with your own centre and scale, or use design.with_columns"
_ORDERING = "write C(x); to order its levels, cast it to an Enum with design.with_columns"
ADVICE = {
    "Surv": "leave it out, and pass time= and event=, as in sf.cox(design, 'x + z', time='t', "
    "event='e')",
    "cbind": "a model has one outcome. For successes out of trials, model their share, as in "
    "I(s / (s + f)) ~ x, on a design whose weights= are multiplied by the trials",
    "scale": _SCALING,
    "center": _SCALING,
    "standardize": _SCALING,
    "mean": _SCALING,
    "sd": _SCALING,
    "ordered": _ORDERING,
    "as_ordered": _ORDERING,
    "as_character": "write C(x)",
    "cut": "write comparisons such as I(x >= 50), or use design.with_columns(pl.col('x').cut(...))",
    "interaction": "write C(a):C(b)",
    "strata": "pass it as the strata= argument of cox",
    "cluster": "declare it as the design's psu=",
    "s": "write a spline as ns(x, df=4), or use sf.smooth",
    "rcs": "write a natural spline as ns(x, df=4)",
    "cr": "write a natural spline as ns(x, df=4)",
    "Q": "put the name in `backticks`",
    "c": "put a test of membership inside I(...), as in I(k %in% c(1, 2))",
    "offset": "add offset(...) as a term of its own, or pass the offset= argument",
}


class UnreadableError(Exception):
    """Its text is the reason, and the remedy."""


def respell(text: str, columns: list[str], *, as_words: bool = True) -> str:
    """Columns may hold dots or be keywords, so each becomes `_k_`, by its place in `columns`,
    which gains those that it lacks."""

    def replacement(token: re.Match[str]) -> str:
        name = token["name"]
        if symbol := token["symbol"]:
            if symbol in _REFUSED:
                raise UnreadableError(_REFUSED[symbol])
            if symbol == "!" and text[: token.start()].rstrip().endswith(tuple("+-*/=<>")):
                # Python takes no `not` inside arithmetic.
                return "~"
            if symbol in _CONNECTIVES:
                return _CONNECTIVES[symbol] if as_words else symbol[0]
            return _SYMBOLS[symbol]
        if token["first"]:
            return _written_out(int(token["first"]), int(token["last"]))
        if token["flag"]:
            return f"raw={token['flag'] == 'T'}"
        if name in _WORDS and not (name == "NA" and "ifelse" not in text):
            return _WORDS[name]
        if token["use"] is not None:
            function = name.removeprefix("np.").replace(".", "_")
            return _SYNONYMS.get(function, function)
        column = token["quoted"] if name is None else name
        if column is None:
            return token[0]
        if column not in columns:
            columns.append(column)
        return f" _{columns.index(column)}_ "

    return _TOKEN.sub(replacement, text)


def _written_out(first: int, last: int) -> str:
    if not 0 <= last - first < MOST_IN_A_RANGE:
        raise UnreadableError(f"a range rises through at most {MOST_IN_A_RANGE:,} numbers")
    return f" c({', '.join(map(str, range(first, last + 1)))}) "
