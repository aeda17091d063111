"""TIMSS, whose replicates are built from its jackknife zones."""

from typing import Any

import polars as pl

from surveyfit._arguments import whole_number
from surveyfit._design.replicate_design import ReplicateDesign
from surveyfit._errors import SurveyError, listing
from surveyfit.presets._file import SurveyFile, exactly

_MOST_ZONES = {**dict.fromkeys(range(1995, 2020, 4), 75), 2023: 125}
_FIRST_YEAR_WITH_BOTH_HALVES = 2015
# School files have a C in their names, and early student files call the half-sample JKINDIC.
_ZONES, _HALVES = ("JKZONE", "JKCZONE"), ("JKREP", "JKINDIC", "JKCREP")


def timss(data: Any, *, year: int | None = None, weight: str | None = None) -> ReplicateDesign:
    """A student or school file of the Trends in International Mathematics and Science Study.

    Args:
        data: Records with JKZONE and JKREP (or JKINDIC), or schools with JKCZONE and JKCREP.
        year: The assessment's year. It is required: the scheme changed in 2015, and the design
            columns do not show which applies.
        weight: By default TOTWGT, or SCHWGT for schools.
    """
    file = SurveyFile(data, "TIMSS")
    has_schools = not file.find("JKZONE", "TOTWGT") and file.find("JKCZONE")
    main = file.weight(weight, ["SCHWGT" if has_schools else "TOTWGT"])
    zone_name = file.require(*_ZONES, role="zones")
    half_name = file.require(*_HALVES, role="half-samples")
    zone, zones = file.codes(zone_name, "the jackknife zone")
    half, halves = file.codes(half_name, "the half-sample")
    if year is None or whole_number("year", year, 0, 9999) not in _MOST_ZONES:
        raise SurveyError(
            "TIMSS has one replicate per zone up to 2011 and two from 2015, so it needs the "
            f"assessment's year. Pass year= as one of {listing(_MOST_ZONES)}."
        )
    for name, codes, lowest, highest in [
        (zone_name, zones, 1, _MOST_ZONES[year]),
        (half_name, halves, 0, 1),
    ]:
        if stray := [f"{code:g}" for code in codes if code not in range(lowest, highest + 1)]:
            raise SurveyError(
                f"{name} runs from {lowest} to {highest} in TIMSS {year}, but the data has "
                f"{listing(stray)}. Check the year, and restore the original codes."
            )
    doubled = (1, 0) if year >= _FIRST_YEAR_WITH_BOTH_HALVES else (1,)
    # A zone with no rows would add nothing. As factors, replicates take one byte per row.
    factors = [
        pl.when(zone == code)
        .then(2 * (half == kept))
        .otherwise(1)
        .cast(pl.UInt8)
        .alias(f"zone {code:g}, half {kept}")
        for kept in doubled
        for code in zones
    ]
    design = ReplicateDesign(
        file.frame,
        weights=main,
        replicates=factors,
        method="jk2" if len(doubled) == 1 else "jkn",
        scale=None if len(doubled) == 1 else 0.5,
        factors=True,
        # A zone's second replicate mirrors its first, and adds no degree of freedom.
        degrees_of_freedom=len(zones),
    )
    return file.sparing(design, "(TOT|SCH|HOU|SEN)WGT", "WGT(FAC|ADJ)[0-9]", *_ZONES, *_HALVES)


def timss_patterns(weight: str | None) -> list[str]:
    return exactly(weight, "TOTWGT", "SCHWGT", *_ZONES, *_HALVES)
