"""What the options of `.table` do to a table of estimates."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from surveyfit._display.result import nullable
from surveyfit._types import Floats

Extra = Literal["margin_of_error", "cv"]


def exponentiated(table: pl.DataFrame) -> pl.DataFrame:
    ratios = table.with_columns(pl.col("estimate", "conf_low", "conf_high").exp())
    return ratios.with_columns(pl.col("std_error") * pl.col("estimate"))


def with_extras(
    table: pl.DataFrame, keys: Sequence[str], wanted: Sequence[str], critical: Floats
) -> pl.DataFrame:
    errors, sizes = table["std_error"].to_numpy(), np.abs(table["estimate"].to_numpy())
    extras = {
        "margin_of_error": critical * errors,
        "cv": errors / np.where(sizes > 0, sizes, np.nan),
    }
    table = table.rename({name: f"{name}_by" for name in wanted if name in keys})
    return table.with_columns(nullable(name, extras[name]) for name in dict.fromkeys(wanted))
