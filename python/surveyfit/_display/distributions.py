"""Drawing distribution functions and Lorenz curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import polars as pl

from surveyfit._display.canvas import axes, finish, series
from surveyfit._display.charts import draw_curves, draw_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = ("estimate", "conf_low", "conf_high")


def draw_distribution(
    table: pl.DataFrame, lines: Sequence[str], x: str, confidence: float, ax: "Axes | None"
) -> "Axes":
    ax = axes(ax)
    for position, (label, part) in enumerate(series(table, lines)):
        draw_steps(ax, part.sort(x)[x, *_FIGURES].to_numpy(), label, position)
    return finish(ax, x, f"share at or below ({confidence:.0%} pointwise band)", lines)


def draw_lorenz(
    table: pl.DataFrame, lines: Sequence[str], y: str, confidence: float, ax: "Axes | None"
) -> "Axes":
    """Each curve is drawn out to both corners, which it passes through in any sample."""
    known = table.filter(pl.col("estimate").is_not_null())
    corners = [
        known.with_columns(**dict.fromkeys(("quantile", *_FIGURES), end)) for end in (0.0, 1.0)
    ]
    whole = pl.concat([table, *corners]).unique(
        [*lines, "quantile"], keep="first", maintain_order=True
    )
    band = f"{confidence:.0%} pointwise"
    ax = draw_curves(whole, lines, "quantile", f"share of {y}", band, ax)
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, zorder=0)
    ax.set_xlabel("share of the population, from the bottom")
    return ax
