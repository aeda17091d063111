"""NHANES: the choice of weight, and its rescaling when cycles are pooled."""

import re
from typing import Any, NamedTuple

import polars as pl

from surveyfit._design.lonely import LonelyRule
from surveyfit._design.sampling_design import Design
from surveyfit._errors import SurveyError, listing
from surveyfit.presets._file import SurveyFile, exactly, weight_name

# Values of SDDSRVYR. The two-year cycles from 1999-2000 to 2017-2018 are 1 to 10.
_FIRST_TWO, _CYCLE_2017, _PREPANDEMIC = {1, 2}, 10, 66
_POOLABLE = {*range(1, _CYCLE_2017 + 1), _PREPANDEMIC}
_MOST_STRATA_IN_A_CYCLE = 16


# NCHS cuts names to the 8 characters of a transport file, as in WTSVOC2Y and WTSVOCPR.
_ENDINGS = (("2YR", "2Y"), ("4YR", "4Y"), ("PRP", "PR", "PP"))
# The smokers' and the food frequency subsamples, whose names do not say that they cover two years.
_UNMARKED = ("WTFSM", "WTS_FFQ")


class _Sample(NamedTuple):
    """The names that one sample's weight has in different files."""

    two_year: tuple[str, ...]
    four_year: tuple[str, ...]
    prepandemic: tuple[str, ...]

    @staticmethod
    def of(stem: str) -> "_Sample":
        return _Sample(*(tuple(stem + ending for ending in endings) for endings in _ENDINGS))

    @property
    def names(self) -> tuple[str, ...]:
        return self.two_year + self.four_year + self.prepandemic


_SAMPLES = {
    "interview": _Sample.of("WTINT"),
    "exam": _Sample.of("WTMEC"),
    "fasting": _Sample.of("WTSAF"),
    "dietary": _Sample(("WTDRD1",), ("WTDR4YR",), ("WTDRD1PP",)),
    # The second day is public only from 2003, so it has no four-year weight.
    "dietary_two_day": _Sample(("WTDR2D",), ("WTDR2D",), ("WTDR2DPP",)),
}


def nhanes(data: Any, *, weight: str | None = None, lonely_psu: LonelyRule = "error") -> Design:
    """The National Health and Nutrition Examination Survey from 1999.

    Cycles are read from SDDSRVYR, and each one's weights are multiplied by its share of the
    pooled years. Rows that lack the weight get a weight of zero.

    Args:
        data: One cycle, or several stacked.
        weight: The smallest sample that any of your variables comes from: "interview", "exam",
            "fasting", "dietary" or "dietary_two_day". Or a column, such as "WTSA2YR", which
            stands for its four-year and pre-pandemic forms too. Needed if there are several.
        lonely_psu: As in `Design`.
    """
    file = SurveyFile(data, "NHANES")
    strata, psu = file.require("SDMVSTRA", role="strata"), file.require("SDMVPSU", role="PSU")
    chosen = _only_weight(file) if weight is None else weight_name(weight)
    sample, cycle = _sample_of(chosen), file.find("SDDSRVYR")
    if sample is None:
        weights = _unpooled(file, chosen, cycle, strata)
    elif cycle is None:
        weights = _without_cycles(file, sample, strata)
    else:
        weights = _pooled(file, sample, chosen.upper(), cycle)
    design = Design(file.frame, weights=weights, strata=strata, psu=psu, lonely_psu=lonely_psu)
    named = [name for each in _SAMPLES.values() for name in each.names]
    by_ending = (f"WT.+{ending}" for endings in _ENDINGS for ending in endings)
    return file.sparing(design, *by_ending, *exactly(*named, *_UNMARKED, "SDDSRVYR"))


def nhanes_patterns(weight: str | None) -> list[str]:
    return ["WT.+", *exactly(weight, "SDMVSTRA", "SDMVPSU", "SDDSRVYR")]


def _sample_of(weight: str) -> _Sample | None:
    for label, sample in _SAMPLES.items():
        if weight.lower() == label or weight.upper() in sample.names:
            return sample
    if weight.upper() in _UNMARKED:
        return _Sample.of(weight.upper())._replace(two_year=(weight.upper(),))
    endings = "|".join(ending for forms in _ENDINGS for ending in forms)
    match = re.fullmatch(f"(WT.+)(?:{endings})", weight.upper())
    return _Sample.of(match[1]) if match else None


def _only_weight(file: SurveyFile) -> str:
    labels = {sample: label for label, sample in _SAMPLES.items()}
    present: dict[_Sample | str, str] = {}
    # Subsample weights have irregular names, but all begin with WT. Replicates end in two digits.
    for match in file.matching("WT[A-Z0-9]+(?<![0-9]{2})"):
        sample = _sample_of(match[0])
        present[sample or match[0]] = labels.get(sample, match[0]) if sample else match[0]
    if not present:
        raise SurveyError(
            "The data has no NHANES weight, such as WTINT2YR or WTMEC2YR. "
            "Join one on by SEQN, or name yours with weight=."
        )
    if len(present) > 1:
        raise SurveyError(
            f"The data has weights for several NHANES samples. Pass weight= as one of "
            f"{listing(map(repr, present.values()))}: the smallest sample that any of your "
            "variables comes from."
        )
    return present.popitem()[1]


def _has_strata_of_one_cycle(file: SurveyFile, strata: str) -> bool:
    return len(file.distinct(strata, "strata")) <= _MOST_STRATA_IN_A_CYCLE


def _unpooled(file: SurveyFile, weight: str, cycle: str | None, strata: str) -> pl.Expr:
    """A weight whose name does not say how many years it covers."""
    name = file.require(weight, role=f"weight, unless you mean {listing(map(repr, _SAMPLES))}")
    if cycle is None:
        is_one_cycle = _has_strata_of_one_cycle(file, strata)
    else:
        is_one_cycle = len(file.distinct(cycle, "the cycle")) == 1
    if not is_one_cycle:
        raise SurveyError(
            f"The data may pool cycles, and the name {name!r} does not say whether that weight is "
            "already rescaled. If it is, use sf.Design. If it is a two-year weight, rename it to "
            "begin with WT and end in 2YR."
        )
    return file.subsample_weight(name)


def _without_cycles(file: SurveyFile, sample: _Sample, strata: str) -> pl.Expr:
    name = file.require(*sample.names, role="weight")
    if file.find(*sample.prepandemic) not in (None, name) or (
        name.upper() in sample.two_year and not _has_strata_of_one_cycle(file, strata)
    ):
        raise SurveyError(
            "The strata or weights are those of several NHANES cycles, but the data has no "
            "SDDSRVYR to rescale the weights by. Join it on from the demographics files."
        )
    return file.subsample_weight(name)


def _pooled(file: SurveyFile, sample: _Sample, chosen: str, column: str) -> pl.Expr:
    cycle, codes = file.codes(column, "the cycle")
    _check_poolable(set(codes))
    total = sum(3.2 if code == _PREPANDEMIC else 2 for code in codes)
    parts, names = [], []
    for code in codes:
        if code == _PREPANDEMIC:
            wanted, years = sample.prepandemic, 3.2
        elif code in _FIRST_TWO and set(codes) >= _FIRST_TWO:
            # Their two-year weights rest on different censuses.
            wanted, years = sample.four_year, 4
        else:
            wanted, years = sample.two_year, 2
        # One cycle needs no rescaling, so an irregular name may stand for whichever form it is.
        is_irregular = chosen in sample.names and chosen not in [forms[0] for forms in sample]
        if len(codes) == 1 and (is_irregular or chosen in _UNMARKED):
            wanted = (*wanted, chosen)
        names.append(file.require(*wanted, role=f"weight where {column} is {code:g}"))
        rescaled = file.subsample_weight(names[-1]) * (years / total)
        parts.append(pl.when(cycle == code).then(rescaled))
    weights = pl.coalesce(parts).alias(names[-1] if len(codes) == 1 else f"pooled {names[-1]}")
    weighted = file.distinct(pl.when(weights != 0).then(cycle), "the cycle").to_list()
    for code, name in zip(codes, names, strict=True):
        if code not in weighted:
            raise SurveyError(
                f"No row has a weight in {name!r} where {column} is {code:g}, so totals would be "
                "too small. Join that cycle's weights on, or drop the cycle from the data."
            )
    return weights


def _check_poolable(codes: set[float]) -> None:
    if len(codes) == 1:
        return
    if unknown := sorted(codes - _POOLABLE):
        problem = f"has no rule for pooling SDDSRVYR {listing(f'{code:g}' for code in unknown)}"
    elif {_CYCLE_2017, _PREPANDEMIC} <= codes:
        problem = "cannot pool 2017-2018 with 2017-March 2020, which contains it"
    elif codes & _FIRST_TWO == {1}:
        problem = "cannot pool 1999-2000 without 2001-2002, with which it shares four-year weights"
    else:
        return
    raise SurveyError(
        f"The NHANES preset {problem}. Drop that cycle, or use sf.Design with your own weights."
    )
