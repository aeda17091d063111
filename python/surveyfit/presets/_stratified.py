"""NHIS and BRFSS, whose files carry strata and PSUs."""

from typing import Any

import polars as pl

from surveyfit._arguments import whole_number
from surveyfit._design.lonely import LonelyRule
from surveyfit._design.sampling_design import Design
from surveyfit._errors import SurveyError
from surveyfit._types import Column
from surveyfit.presets._file import SurveyFile, exactly, weight_name

# The PSU column of each stratum column: from 2016, 2006-2015, 1997-2005, and IPUMS.
_NHIS_PERIODS = {"PSTRAT": "PPSU", "STRAT_P": "PSU_P", "STRATUM": "PSU", "STRATA": "PSU"}
_NHIS_WEIGHTS = ("WTFA_A", "WTFA_C", "WTFA_SA", "WTFA_SC", "WTFA", "SAMPWEIGHT", "PERWEIGHT")
_NHIS_YEARS = ("SRVY_YR", "YEAR")


def nhis(
    data: Any,
    *,
    weight: str | None = None,
    years: int | None = None,
    lonely_psu: LonelyRule = "error",
) -> Design:
    """The National Health Interview Survey from 1997, with NCHS or IPUMS names.

    Args:
        data: One year, or several stacked.
        weight: The annual weight. Needed if the data has more than one.
        years: What divides the weight. By default, the number of years in SRVY_YR or YEAR.
        lonely_psu: As in `Design`.
    """
    file = SurveyFile(data, "NHIS")
    main = file.weight(weight, _NHIS_WEIGHTS)
    strata, psu = _nhis_units(file)
    if years is None:
        years = _nhis_years(file, main, several_periods=not isinstance(strata, str))
    divisor = whole_number("years", years, 1, 100)
    weights = main if divisor == 1 else file.number(main) / divisor
    design = Design(file.frame, weights=weights, strata=strata, psu=psu, lonely_psu=lonely_psu)
    return file.sparing(design, *exactly(*_NHIS_WEIGHTS))


def nhis_patterns(weight: str | None) -> list[str]:
    weights = _NHIS_WEIGHTS if weight is None else [weight]
    return exactly(*weights, *_NHIS_PERIODS, *_NHIS_PERIODS.values(), *_NHIS_YEARS)


def _nhis_units(file: SurveyFile) -> tuple[Column, Column]:
    file.require(*_NHIS_PERIODS, role="strata")
    periods = {
        stratum: file.require(psu, role="PSU")
        for name, psu in _NHIS_PERIODS.items()
        if (stratum := file.find(name))
    }
    if len(periods) == 1:
        return periods.popitem()
    # Design periods are independent samples that reuse stratum numbers.
    strata, psus = [], []
    for stratum, psu in periods.items():
        strata.append(pl.lit(f"{stratum} ") + _label(stratum))
        psus.append(pl.when(_label(stratum).is_not_null()).then(_label(psu)))
    return pl.coalesce(strata).alias("stratum"), pl.coalesce(psus).alias("psu")


def _label(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.String).replace("NaN", None)


def _nhis_years(file: SurveyFile, weight: str, several_periods: bool) -> int:
    column = file.find(*_NHIS_YEARS)
    if column is None:
        if several_periods:
            raise SurveyError(
                "The data has the strata of several NHIS design periods, but no SRVY_YR. "
                "Keep that column, or pass years= with the number of years pooled."
            )
        return 1
    _, years = file.codes(column, "the survey year")
    if {2019, 2020} <= set(years) and weight.upper() in ("WTFA_A", "SAMPWEIGHT"):
        raise SurveyError(
            f"NHIS 2020 interviewed some adults of 2019 again, so pooling {weight} counts them "
            "twice. Make a weight that has WTSA_P in 2020 (zero if absent), and pass it as "
            "weight=. If those adults are already dealt with, pass years=."
        )
    return len(years)


def brfss(data: Any, *, weight: str | None = None, lonely_psu: LonelyRule = "center") -> Design:
    """The Behavioral Risk Factor Surveillance System from 2011.

    Args:
        data: One year. A leading underscore may be absent, or have become X_, X._ or X.
        weight: By default _LLCPWT. Rows that lack a named weight get a weight of zero.
        lonely_psu: As in `Design`. The default is the counterpart of CDC's choice in R.
    """
    file = SurveyFile(data, "BRFSS")
    name = "_LLCPWT" if weight is None else weight_name(weight)
    main = file.require(*_renamings(name), role="weight")
    return Design(
        file.frame,
        weights=main if weight is None else file.subsample_weight(main),
        strata=file.require(*_renamings("_STSTR"), role="strata"),
        # Each respondent is a PSU, so the design is the same without this column.
        psu=file.find(*_renamings("_PSU")),
        lonely_psu=lonely_psu,
    )


def brfss_patterns(weight: str | None) -> list[str]:
    return exactly(*_renamings(weight or "_LLCPWT"), *_renamings("_STSTR"), *_renamings("_PSU"))


def _renamings(name: str) -> list[str]:
    """What becomes of a name in software that forbids a leading underscore."""
    if not name.startswith("_"):
        return [name]
    return [start + name[1:] for start in ("_", "X_", "X._", "X", "")]
