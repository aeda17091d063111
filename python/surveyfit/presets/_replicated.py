"""Surveys whose files carry replicate weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import polars as pl

from surveyfit._arguments import one_of
from surveyfit._design.replicate_design import ReplicateDesign, ReplicateMethod
from surveyfit._errors import SurveyError, listing, warn
from surveyfit._types import Column
from surveyfit.presets._file import SurveyFile, exactly, numbered_after

Unit = Literal["person", "household"]


@dataclass(frozen=True)
class _Scheme:
    """One set of weights. `weights` are names for the main one, the preferred first."""

    weights: tuple[str, ...]
    prefix: str
    count: int
    method: ReplicateMethod
    fay: float = 0.0
    unit: Unit | None = None
    group_quarters: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """Columns that may tell group quarters from households, with their codes for them."""

    def __str__(self) -> str:
        return f"{self.weights[0]} with {self.prefix}1 to {self.prefix}{self.count}"

    def declare(self, file: SurveyFile) -> ReplicateDesign:
        if self.unit == "household":
            _require_household_rows(file)
        names = [file.require(*self.weights, role="weight")]
        names += file.replicates(self.prefix, self.count)
        columns: Sequence[Column] = names
        if (outside := self._in_group_quarters(file)) is not None:
            # As in the Census Bureau's own files, where they have no household weight.
            columns = [pl.when(outside).then(0.0).otherwise(file.number(n)).alias(n) for n in names]
        return ReplicateDesign(
            file.frame, weights=columns[0], replicates=columns[1:], method=self.method, fay=self.fay
        )

    def _in_group_quarters(self, file: SurveyFile) -> pl.Expr | None:
        """None if no row is."""
        if (name := file.find(*self.group_quarters)) is None:
            return None
        text = pl.col(name).cast(pl.String)
        codes = [float(code) for code in self.group_quarters[name.upper()]]
        is_coded = text.cast(pl.Float64, strict=False).is_in(codes).fill_null(False)
        is_labelled = text.str.contains("(?i)^(other )?group quarters").fill_null(False)
        outside = is_coded | is_labelled
        return outside if True in file.distinct(outside, "group quarters").to_list() else None


_ACS = (
    _Scheme(("PWGTP",), "PWGTP", 80, "sdr", unit="person"),
    _Scheme(("WGTP",), "WGTP", 80, "sdr", unit="household"),
    _Scheme(("PERWT",), "REPWTP", 80, "sdr", unit="person"),
    _Scheme(("HHWT",), "REPWT", 80, "sdr", unit="household", group_quarters={"GQ": (3, 4)}),
)
_ASEC_QUARTERS = {"GQ": (2,), "GQTYPE": (9, 10)}
_CPS_ASEC = (
    # PWWGT0 comes in the replicates' file, so it shares their implied decimals.
    _Scheme(("PWWGT0", "MARSUPWT"), "PWWGT", 160, "sdr", unit="person"),
    _Scheme(("ASECWT",), "REPWTP", 160, "sdr", unit="person"),
    _Scheme(("ASECWTH",), "REPWT", 160, "sdr", unit="household", group_quarters=_ASEC_QUARTERS),
)
_PISA = (
    _Scheme(("W_FSTUWT",), "W_FSTURWT", 80, "brr", fay=0.5),
    _Scheme(("W_FSTUWT",), "W_FSTR", 80, "brr", fay=0.5),
)
_RECS = (
    _Scheme(("NWEIGHT",), "NWEIGHT", 60, "jk1"),
    _Scheme(("NWEIGHT",), "BRRWT", 96, "brr", fay=0.5),
)
_HINTS_WEIGHTS = ("PERSON_FINWT0", "TG_ALL_FINWT0", "NWGT0")
_HINTS_REPLICATES = 50
_MEMBER_NUMBERS = ("SPORDER", "PERNUM")
_ASEC_YEARS = ("YEAR", "H_YEAR")
# The 2014 ASEC has about 200,000 persons, of whom five eighths are in its larger sample.
_MOST_PERSONS_IN_ONE_2014_SAMPLE = 150_000


def acs(data: Any, *, unit: Unit | None = None) -> ReplicateDesign:
    """The American Community Survey's microdata, with Census Bureau or IPUMS names.

    Args:
        data: Records with their 80 replicate weights. Negative ones keep their sign.
        unit: "person" or "household". Needed if the data has replicates for both.
    """
    return _declare(SurveyFile(data, "ACS"), _ACS, unit)


def cps_asec(data: Any, *, unit: Unit | None = None) -> ReplicateDesign:
    """The Current Population Survey's annual supplement, with Census Bureau or IPUMS names.

    Args:
        data: Records with their 160 replicate weights.
        unit: "person" or, for IPUMS, "household". Needed if the data has replicates for both.
    """
    file = SurveyFile(data, "CPS ASEC")
    design = _declare(file, _CPS_ASEC, unit)
    if evidence := _both_samples_of_2014(file):
        warn(
            f"{evidence} The 2014 ASEC has two samples, each weighted to the whole population, so "
            "together they double its totals. Keep the rows of one: HFLAG 0 (the 5/8 file) has the "
            "income questions of earlier years, and HFLAG 1 (the 3/8 file) those of later ones."
        )
    return design


def _both_samples_of_2014(file: SurveyFile) -> str | None:
    """A sentence on why the data may hold both. Which to keep is the analyst's choice."""
    if flag := file.find("HFLAG"):
        samples = file.distinct(flag, "the 2014 sample").cast(pl.String)
        # Other years have no flag, which some readers give as NaN or as empty text.
        has_both = (~samples.is_in(["NaN", ""])).sum() > 1
        return f"Column {flag!r} has both its values." if has_both else None
    if (year := file.find(*_ASEC_YEARS)) is None:
        return None
    in_2014 = pl.col(year).cast(pl.String).cast(pl.Float64, strict=False) == 2014
    rows = file.count(in_2014, "the survey year")
    # IPUMS delivers the two samples as one, and the Census Bureau as two files with no flag.
    if rows and file.find("ASECWT", "ASECWTH"):
        return "The data has rows of 2014, but no HFLAG to show which sample they are from."
    if rows > _MOST_PERSONS_IN_ONE_2014_SAMPLE:
        return f"The data has {rows:,} rows of 2014, which is more than either sample has."
    return None


def pisa(data: Any) -> ReplicateDesign:
    """A student file of the Programme for International Student Assessment."""
    return _declare(SurveyFile(data, "PISA"), _PISA)


def recs(data: Any) -> ReplicateDesign:
    """The Residential Energy Consumption Survey: Fay's BRR for 2015, a jackknife for 2020."""
    return _declare(SurveyFile(data, "RECS"), _RECS)


def hints(data: Any, *, weight: str | None = None) -> ReplicateDesign:
    """The Health Information National Trends Survey.

    Args:
        data: One cycle, or cycles merged so that each has its own 50 replicates.
        weight: The full-sample weight, whose name is the replicates' prefix and 0.
    """
    file = SurveyFile(data, "HINTS")
    main = file.weight(weight, _HINTS_WEIGHTS)
    if not main.endswith("0"):
        raise SurveyError(
            f"weight={weight!r} does not end in 0. Name a full-sample weight, like PERSON_FINWT0."
        )
    prefix = main[:-1]
    samples = math.ceil(max(file.numbered(prefix), default=1) / _HINTS_REPLICATES)
    # Merged samples are jackknifed one at a time, so the scale stays that of one sample.
    design = ReplicateDesign(
        file.frame,
        weights=main,
        replicates=file.replicates(prefix, samples * _HINTS_REPLICATES),
        method="jk1" if samples == 1 else "jkn",
        scale=None if samples == 1 else (_HINTS_REPLICATES - 1) / _HINTS_REPLICATES,
        degrees_of_freedom=samples * (_HINTS_REPLICATES - 1),
    )
    return file.sparing(design, *hints_patterns(None))


def hints_patterns(weight: str | None) -> list[str]:
    weights = _HINTS_WEIGHTS if weight is None else [weight]
    return exactly(*weights) + [numbered_after(name[:-1]) for name in weights]


def _patterns(schemes: Sequence[_Scheme]) -> list[str]:
    names = [name for scheme in schemes for name in (*scheme.weights, *scheme.group_quarters)]
    return exactly(*names) + [numbered_after(scheme.prefix) for scheme in schemes]


FIXED_PATTERNS = {
    "acs": _patterns(_ACS) + exactly(*_MEMBER_NUMBERS),
    "cps_asec": _patterns(_CPS_ASEC) + exactly(*_MEMBER_NUMBERS, "HFLAG", *_ASEC_YEARS),
    "pisa": _patterns(_PISA),
    "recs": _patterns(_RECS),
}
"""For the names that the presets without a weight= option may look up."""


def _declare(
    file: SurveyFile, schemes: Sequence[_Scheme], unit: Unit | None = None
) -> ReplicateDesign:
    every_weight = _patterns([replace(each, group_quarters={}) for each in schemes])
    if unit is not None:
        one_of("unit", unit, get_args(Unit))
        schemes = [scheme for scheme in schemes if scheme.unit == unit]
    # The replicates decide, since an IPUMS extract has both main weights whatever it is for.
    present = [scheme for scheme in schemes if file.numbered(scheme.prefix)]
    if not present:
        raise SurveyError(
            f"The data has no {file.survey} replicate weights{f' for each {unit}' if unit else ''}"
            f". Add {', or '.join(map(str, schemes))}, in any letter case."
        )
    if len(present) > 1:
        remedy = (
            "Pass unit='person' or unit='household'."
            if len({scheme.unit for scheme in present}) > 1
            else "Declare each file on its own, or drop the set that does not apply."
        )
        raise SurveyError(f"The data has several sets of weights: {listing(present)}. {remedy}")
    return file.sparing(present[0].declare(file), *every_weight)


def _require_household_rows(file: SurveyFile) -> None:
    """On person records, a household would count once for each member."""
    member = file.find(*_MEMBER_NUMBERS)
    if member and len(file.distinct(member, "the person number")) > 1:
        raise SurveyError(
            f"Household weights need one row per household, but {member!r} shows rows for several "
            "members. Keep the rows where it is 1, or drop the column if each household has one."
        )
