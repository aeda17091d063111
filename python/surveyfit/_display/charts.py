"""Drawing results from their tables."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from surveyfit._display.canvas import axes, finish, line_style, mark_no_effect, row_labels, series
from surveyfit._errors import SurveyError
from surveyfit._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS_DRAWN = 300
_MARKERS = "osD^vP"
_ENCLOSED_SHARES = (0.95, 0.8, 0.5, 0.25)


def draw_curves(
    table: pl.DataFrame, lines: Sequence[str], x: str, y: str, band: str, ax: "Axes | None"
) -> "Axes":
    ax = axes(ax)
    for position, (label, part) in enumerate(series(table, lines)):
        at, middle, low, high = part.sort(x)[x, "estimate", "conf_low", "conf_high"].to_numpy().T
        look = line_style(position)
        ax.fill_between(at, low, high, color=look["color"], alpha=0.2, linewidth=0)
        ax.plot(at, middle, label=label, **look)
    return finish(ax, x, f"{y} ({band} band)", lines)


def draw_response(
    table: pl.DataFrame,
    keys: Sequence[str],
    reference: str,
    ratios: bool,
    confidence: float,
    ax: "Axes | None",
) -> "Axes":
    """The last key is the variable, and the others each make a line."""
    change = f"{'Ratio to' if ratios else 'Difference from'} {reference}"
    table = table.with_columns(pl.col(keys[-1]).cast(pl.Float64))
    ax = draw_curves(table, keys[:-1], keys[-1], change, f"{confidence:.0%} pointwise", ax)
    mark_no_effect(ax, "y", ratios)
    return ax


def draw_steps(ax: "Axes", points: Floats, label: str | None, position: int) -> None:
    """Each of the `points` is where a step begins, with its estimate and two limits."""
    at, middle, low, high = points.T
    look = line_style(position)
    ax.fill_between(at, low, high, step="post", color=look["color"], alpha=0.2, linewidth=0)
    ax.step(at, middle, where="post", label=label, **look)


def draw_survival(
    table: pl.DataFrame,
    lines: Sequence[str],
    time: str,
    ends: Sequence[float],
    confidence: float,
    ax: "Axes | None",
) -> "Axes":
    """Each curve is drawn flat from its last row to its end, if that is later."""
    ax = axes(ax)
    for position, (label, part) in enumerate(series(table, lines)):
        points = part.sort("time")["time", "estimate", "conf_low", "conf_high"].to_numpy()
        if ends[position] > points[-1, 0]:
            points = np.vstack([points, [ends[position], *points[-1, 1:]]])
        points = np.vstack([[min(points[0, 0], 0), 1, 1, 1], points])
        draw_steps(ax, points, label, position)
    return finish(ax, time, f"share with no event ({confidence:.0%} pointwise band)", lines)


def draw_contours(
    table: pl.DataFrame, groups: Sequence[str], x: str, y: str, ax: "Axes | None"
) -> "Axes":
    """Each contour is labelled with the share of the population that it encloses."""
    ax, handles = axes(ax, 5.5), []
    for position, (label, part) in enumerate(series(table, groups)):
        part = part.sort(x, y)
        xs, ys = (part[name].unique(maintain_order=True).to_numpy() for name in (x, y))
        if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) != part.height:
            raise SurveyError("Contours need a grid. Leave at= out, or map each column to an axis.")
        heights = part["estimate"].fill_null(0).to_numpy().reshape(len(xs), len(ys)).T
        order = np.argsort(-heights, axis=None)
        enclosed = np.cumsum((heights * np.outer(np.gradient(ys), np.gradient(xs))).ravel()[order])
        reached = [share for share in _ENCLOSED_SHARES if share < enclosed[-1]]
        levels = {heights.ravel()[order[np.searchsorted(enclosed, s)]]: f"{s:.0%}" for s in reached}
        look = line_style(position)
        if levels:
            lines = {"colors": look["color"], "linestyles": look["linestyle"], "linewidths": 1.2}
            ax.clabel(ax.contour(xs, ys, heights, list(levels), **lines), fmt=levels, fontsize=8)
        handles += ax.plot([], [], label=label, **look)
    ax.set_title("Share of the population within each contour", fontsize="medium")
    return finish(ax, x, y, groups, handles)


def draw_estimates(
    table: pl.DataFrame, keys: Sequence[str], title: str, confidence: float, ax: "Axes | None"
) -> "Axes":
    """With several label columns, the one with the fewest values is shown by colour."""
    fewest = min(keys, key=lambda key: table[key].n_unique()) if len(keys) > 1 else None
    colours = [fewest] if fewest and table[fewest].n_unique() <= 7 else []
    rows = [key for key in keys if key not in colours]
    # A title's options are in brackets after a word, and an expression's after an operator.
    subject = re.split(r"(?<=[\w)`']) \(", title)[0]
    return _draw_intervals(table, rows, colours, f"{subject} ({confidence:.0%} interval)", ax)


def draw_coefficients(
    table: pl.DataFrame, keys: Sequence[str], ratios: bool, confidence: float, ax: "Axes | None"
) -> "Axes":
    slopes = table.filter(pl.col("term") != "Intercept")
    label = f"{'Ratio' if ratios else 'Coefficient'} ({confidence:.0%} interval)"
    colours = [key for key in keys if key != "term"]
    ax = _draw_intervals(table if slopes.is_empty() else slopes, ["term"], colours, label, ax)
    mark_no_effect(ax, "x", ratios)
    return ax


def require_drawable(rows: int) -> None:
    if rows > MOST_ROWS_DRAWN:
        raise SurveyError(
            f"The table has {rows:,} rows, and a plot can show {MOST_ROWS_DRAWN}. "
            "Use fewer groups, or plot part of .table() yourself."
        )


def _draw_intervals(
    table: pl.DataFrame, rows: list[str], colours: list[str], label: str, ax: "Axes | None"
) -> "Axes":
    require_drawable(table.height)
    names = list(dict.fromkeys(row_labels(table[rows]))) if rows else [""]
    parts = list(series(table, colours))
    ax = axes(ax, min(1.4 + len(names) * (0.12 + 0.12 * len(parts)), 40))
    for position, (name, part) in enumerate(parts):
        heights = np.array([names.index(each) for each in row_labels(part[rows])] if rows else [0])
        heights = heights + 0.7 * ((position + 0.5) / len(parts) - 0.5)
        middle, low, high = part["estimate", "conf_low", "conf_high"].to_numpy().T
        colour, marker = line_style(position)["color"], _MARKERS[position % len(_MARKERS)]
        ax.hlines(heights, low, high, color=colour)
        ax.plot(middle, heights, marker, markersize=4.5, color=colour, label=name)
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    return finish(ax, label, ", ".join(rows), colours)
