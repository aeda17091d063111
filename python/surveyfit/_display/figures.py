"""The numbers of a published table, and the decimals that they deserve."""

import math
from dataclasses import dataclass

import polars as pl

from surveyfit._display.wording import NO_VALUE

MOST_DECIMALS = 15
_SMALLEST_P = 0.001
# Rows that differ in one of these may be in unlike units.
UNIT_KEYS = ("variable", "term", "contrast", "degree")


@dataclass(frozen=True)
class Figure:
    value: float | None
    decimals: int
    mark: str = ""
    """Of a footnote."""
    is_p_value: bool = False

    def __str__(self) -> str:
        if self.value is None:
            return NO_VALUE
        if self.is_p_value and self.value < _SMALLEST_P:
            return f"<{_SMALLEST_P}"
        return f"{self.value:z,.{self.decimals}f}{self.mark}"

    @property
    def excel_format(self) -> str:
        """With it, a sheet holds every digit and shows what `str` does."""
        plain = "#,##0" + ("." + "0" * self.decimals) * (self.decimals > 0)
        if self.is_p_value:
            return f'[<{_SMALLEST_P}]"<{_SMALLEST_P}";{plain}'
        return f'{plain}"{self.mark}"' if self.mark else plain


def decimals_for(size: float | None, digits: int) -> int:
    """Those that show a number of this size to so many significant digits."""
    if not size or not math.isfinite(size):
        return 0
    return min(max(digits - 1 - math.floor(math.log10(abs(size))), 0), MOST_DECIMALS)


def estimate_decimals(table: pl.DataFrame, keys: list[str], is_percent: bool) -> list[int]:
    """For each row. Those that agree in the `keys` share them, set by their typical error."""
    units = [pl.col(key) for key in keys if not is_percent] or [pl.lit(0)]
    error = pl.col("std_error") if "std_error" in table.columns else pl.lit(None, pl.Float64)
    size = pl.col("estimate").abs()
    # An error that is only the rounding of a zero, as in a calibrated total, says nothing.
    error = pl.when(error > 1e-9 * size).then(error)
    typical = table.select(error=error.median().over(units), size=size.max().over(units))

    def decimals(error: float | None, size: float | None) -> int:
        # By custom percentages have one decimal, and coefficients two, unless that hides the error.
        if is_percent:
            return max(decimals_for(error, 1), 1)
        if error is None:
            return decimals_for(size, 4)
        if "term" in keys and error < 10:
            return max(decimals_for(error, 1), 2)
        return decimals_for(error, 2)

    return [decimals(*row) for row in typical.iter_rows()]


def other_figures(column: pl.Series) -> list[Figure]:
    """A column that is not in the estimates' unit."""
    values = column.cast(pl.Float64).fill_nan(None)
    if column.name == "p_value":
        return [Figure(value, 3, is_p_value=True) for value in values]
    digits = 3 if column.name in ("statistic", "df", "denominator_df") else 4
    is_whole = (values == values.round()).all()
    decimals = 0 if is_whole else decimals_for(values.abs().quantile(0.5), digits)
    return [Figure(value, 2 if column.name == "statistic" else decimals) for value in values]
