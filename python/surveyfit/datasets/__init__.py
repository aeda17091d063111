"""Example data: two tables from a real survey, and a simulated survey of any size."""

from pathlib import Path

import polars as pl

from surveyfit.datasets._simulation import simulate

__all__ = ["nhanes", "nhanes_adults", "simulate"]


def nhanes() -> pl.DataFrame:
    """High cholesterol in NHANES 2009-2010, for 8,591 people.

    The data is the US National Center for Health Statistics' (CDC), and in the public domain.
    Declare it with `weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU"`. The other columns are
    `HI_CHOL` (1 for total cholesterol over 240 mg/dl), `race` (1 Hispanic, 2 non-Hispanic white,
    3 non-Hispanic black, 4 other), `agecat` and `RIAGENDR` (1 male, 2 female).
    """
    return pl.read_csv(Path(__file__).with_name("nhanes.csv.gz"))


def nhanes_adults() -> pl.DataFrame:
    """The 9,515 people aged 20 and over who were examined in NHANES 2003-2006.

    The data is the US National Center for Health Statistics' (CDC), and in the public domain.
    The design is in `weight` (for the four years' examinations), `stratum` and `psu`. The other
    columns are `age` (85 means 85 or more), `age_group`, `sex`, `race` (White and Black are
    non-Hispanic), `income_ratio` (family income over the poverty line, up to 5), `bmi`, `systolic`
    and `high_bp`. That is a mean reading of 140 systolic or 90 diastolic or more, whatever
    the treatment.

    Example:
        >>> adults = sf.datasets.nhanes_adults()
        >>> design = sf.Design(adults, weights="weight", strata="stratum", psu="psu")
    """
    races = pl.Enum(["White", "Black", "Mexican American", "Other"])
    adults = pl.read_csv(Path(__file__).with_name("nhanes_adults.csv.gz"))
    groups = pl.Enum(["20-39", "40-59", "60+"])
    age_group = (pl.col("age") // 20).clip(1, 3).replace_strict([1, 2, 3], groups.categories)
    return adults.with_columns(pl.col("race").cast(races), age_group=age_group.cast(groups))
