"""Axes, colours and labels that all plots share."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from surveyfit._data.coding import labels
from surveyfit._errors import optional_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is too pale for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
"""A legend's place."""


def axes(ax: "Axes | None", height: float = 4.5) -> "Axes":
    if ax is not None:
        return ax
    pyplot = optional_import("matplotlib.pyplot", "Plots need", "plot")
    _, fresh = pyplot.subplots(figsize=(7.5, height), layout="constrained")
    fresh.spines[["top", "right"]].set_visible(False)
    return fresh


def plain(text: object) -> str:
    """Users' text, kept from being read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped


def line_style(position: int) -> dict[str, Any]:
    """Colours repeat only with another dash."""
    lap, colour = divmod(position, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}


def row_labels(keys: pl.DataFrame) -> list[str]:
    return [plain(", ".join(row)) for row in zip(*map(labels, keys), strict=True)]


def series(table: pl.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str | None, pl.DataFrame]]:
    """The table's rows for each combination of `keys`, with its legend entry."""
    for part in table.partition_by(*keys, maintain_order=True) if keys else [table]:
        yield (row_labels(part[list(keys)].head(1))[0] if keys else None), part


def finish(ax: "Axes", x: str, y: str, legend: Sequence[str] = (), handles: Any = None) -> "Axes":
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    if legend:
        handles = handles or ax.get_legend_handles_labels()[0]
        title, columns = plain(", ".join(legend)), 1 + len(handles) // 18
        ax.legend(handles=handles, title=title, ncols=columns, **BESIDE)
    return ax


def mark_no_effect(ax: "Axes", along: Literal["x", "y"], ratios: bool) -> None:
    """Draw a line at 0; or for ratios at 1, on a logarithmic axis with plain numbers."""
    line = ax.axvline if along == "x" else ax.axhline
    if ratios:
        (ax.set_xscale if along == "x" else ax.set_yscale)("log")
    line(1.0 if ratios else 0.0, color="0.5", linewidth=0.8, zorder=0)
    if ratios:
        from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

        axis, (low, high) = (ax.xaxis, ax.get_xlim()) if along == "x" else (ax.yaxis, ax.get_ylim())
        wide = LogLocator(subs=(1,) if high > 1e3 * low else (1, 2, 5))
        axis.set_major_locator(wide if high > 10 * low else MaxNLocator(6))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
