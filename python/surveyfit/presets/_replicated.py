"""Surveys whose files carry replicate weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from surveyfit._arguments import one_of
from surveyfit._design.replicate_design import ReplicateDesign
from surveyfit._errors import SurveyError, listing
from surveyfit.presets._file import SurveyFile, exactly, numbered_after


@dataclass(frozen=True)
class _Scheme:
    """One set of weights. `weights` are names for the main one, the preferred first."""

    weights: tuple[str, ...]
    prefix: str
    count: int
    method: str
    fay: float = 0.0
    unit: str | None = None

    def __str__(self) -> str:
        return f"{self.weights[0]} with {self.prefix}1 to {self.prefix}{self.count}"

    def declare(self, file: SurveyFile) -> ReplicateDesign:
        if self.unit == "household":
            _require_household_rows(file)
        return ReplicateDesign(
            file.frame,
            weights=file.require(*self.weights, role="weight"),
            replicates=file.replicates(self.prefix, self.count),
            method=self.method,
            fay=self.fay,
        )


_ACS = (
    _Scheme(("PWGTP",), "PWGTP", 80, "sdr", unit="person"),
    _Scheme(("WGTP",), "WGTP", 80, "sdr", unit="household"),
    _Scheme(("PERWT",), "REPWTP", 80, "sdr", unit="person"),
    _Scheme(("HHWT",), "REPWT", 80, "sdr", unit="household"),
)
_CPS_ASEC = (
    # PWWGT0 comes in the replicates' file, so it shares their implied decimals.
    _Scheme(("PWWGT0", "MARSUPWT"), "PWWGT", 160, "sdr", unit="person"),
    _Scheme(("ASECWT",), "REPWTP", 160, "sdr", unit="person"),
    _Scheme(("ASECWTH",), "REPWT", 160, "sdr", unit="household"),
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


def acs(data: Any, *, unit: str | None = None) -> ReplicateDesign:
    """The American Community Survey's microdata, with Census Bureau or IPUMS names.

    Args:
        data: Records with their 80 replicate weights. Negative ones keep their sign.
        unit: "person" or "household". Needed if the data has replicates for both.
    """
    return _declare(SurveyFile(data, "ACS"), _ACS, unit)


def cps_asec(data: Any, *, unit: str | None = None) -> ReplicateDesign:
    """The Current Population Survey's annual supplement, with Census Bureau or IPUMS names.

    Args:
        data: Records with their 160 replicate weights.
        unit: "person" or, for IPUMS, "household". Needed if the data has replicates for both.
    """
    return _declare(SurveyFile(data, "CPS ASEC"), _CPS_ASEC, unit)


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
    return ReplicateDesign(
        file.frame,
        weights=main,
        replicates=file.replicates(prefix, samples * _HINTS_REPLICATES),
        method="jk1" if samples == 1 else "jkn",
        scale=None if samples == 1 else (_HINTS_REPLICATES - 1) / _HINTS_REPLICATES,
        degrees_of_freedom=samples * (_HINTS_REPLICATES - 1),
    )


def acs_patterns(weight: str | None) -> list[str]:
    return _patterns(_ACS) + exactly(*_MEMBER_NUMBERS)


def cps_asec_patterns(weight: str | None) -> list[str]:
    return _patterns(_CPS_ASEC) + exactly(*_MEMBER_NUMBERS)


def pisa_patterns(weight: str | None) -> list[str]:
    return _patterns(_PISA)


def recs_patterns(weight: str | None) -> list[str]:
    return _patterns(_RECS)


def hints_patterns(weight: str | None) -> list[str]:
    weights = _HINTS_WEIGHTS if weight is None else [weight]
    return exactly(*weights) + [numbered_after(name[:-1]) for name in weights]


def _patterns(schemes: Sequence[_Scheme]) -> list[str]:
    weights = exactly(*(name for scheme in schemes for name in scheme.weights))
    return weights + [numbered_after(scheme.prefix) for scheme in schemes]


def _declare(
    file: SurveyFile, schemes: Sequence[_Scheme], unit: str | None = None
) -> ReplicateDesign:
    if unit is not None:
        one_of("unit", unit, ("person", "household"))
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
    return present[0].declare(file)


def _require_household_rows(file: SurveyFile) -> None:
    """On person records, a household would count once for each member."""
    member = file.find(*_MEMBER_NUMBERS)
    if member and len(file.distinct(member, "the person number")) > 1:
        raise SurveyError(
            f"Household weights need one row per household, but {member!r} shows rows for several "
            "members. Keep the rows where it is 1, or drop the column if each household has one."
        )
