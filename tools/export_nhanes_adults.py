"""Writes the bundled table of adults, from NHANES 2003-2006's DEMO, BMX and BPX files joined.

    python tools/export_nhanes_adults.py joined.parquet

BPXSAR and BPXDAR are the means of each person's readings, and WTMEC4YR is half of WTMEC2YR.
"""

import gzip
import sys
from pathlib import Path

import polars as pl

TABLE = Path(__file__).parents[1] / "python/surveyfit/datasets/nhanes_adults.csv.gz"
RACES = {1: "Mexican American", 2: "Other", 3: "White", 4: "Black", 5: "Other"}

joined = pl.read_parquet(sys.argv[1]).filter(pl.col("RIDAGEYR") >= 20).sort("SEQN")
# A systolic pressure of zero is a failed reading.
systolic = pl.col("BPXSAR").replace(0, None)
adults = joined.select(
    stratum="SDMVSTRA",
    psu="SDMVPSU",
    weight=pl.col("WTMEC4YR").round(2),
    age="RIDAGEYR",
    sex=pl.col("RIAGENDR").replace_strict({1: "Men", 2: "Women"}),
    race=pl.col("RIDRETH1").replace_strict(RACES),
    income_ratio="INDFMPIR",
    bmi="BMXBMI",
    systolic=systolic.round(1),
    high_bp=pl.when(systolic.is_not_null()).then((systolic >= 140) | (pl.col("BPXDAR") >= 90)),
)
TABLE.write_bytes(gzip.compress(adults.write_csv().encode(), mtime=0))
