"""Weighted scatterplots and histograms (Lumley and Scott, 2017, section 2)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import polars as pl

from surveyfit._arguments import as_numbers, number, one_of, random_seed, whole_number
from surveyfit._data.groups import By
from surveyfit._data.rows import take
from surveyfit._design.analysis_rows import LoadedRows
from surveyfit._design.base import BaseDesign
from surveyfit._display.canvas import BESIDE, COLOURS, axes, finish, line_style, row_labels
from surveyfit._engine.statistics.variables import read_numbers
from surveyfit._errors import SurveyError, counted, warn
from surveyfit._types import Column, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = Literal["hexbin", "bubble", "alpha", "thin"]

_RASTERISED_FROM = 5_000


def scatter(
    design: BaseDesign,
    x: Column,
    y: Column,
    *,
    style: Style = "hexbin",
    bins: int = 40,
    points: int = 1_000,
    seed: int | None = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw y against x as the population would look.

    Args:
        style: "hexbin" colours hexagons by their total weight. "bubble" makes each point's area
            proportional to its weight, and "alpha" its opacity. "thin" draws a sample of rows
            with probability proportional to weight, with replacement.
        bins: Hexagons across, for "hexbin".
        points: The size of the sample, for "thin".
        seed: For "thin".
    """
    one_of("style", style, get_args(Style))
    sample = LoadedRows.of(design)
    columns = read_numbers(sample, [x, y])
    rows = _drawable(sample, columns, None).rows
    xs, ys, weights = take(columns[0], rows), take(columns[1], rows), take(sample.weights, rows)
    ax = axes(ax)
    if style == "hexbin":
        _hexagons(ax, xs, ys, weights, whole_number("bins", bins, 2, 1_000))
    else:
        # A negative weight can be neither an area nor a probability.
        sizes = np.maximum(weights, 0)
        look: dict[str, Any] = {"s": 9, "color": COLOURS[0], "linewidths": 0}
        if style == "thin":
            count = whole_number("points", points, 1, 10**7)
            random = np.random.default_rng(random_seed(seed))
            chosen = random.choice(len(xs), count, p=sizes / sizes.sum())
            xs, ys, look["alpha"] = xs[chosen], ys[chosen], 0.6
        elif style == "alpha":
            by_count = max(12 / math.sqrt(len(xs)), 0.01)
            mean_opacity = min(by_count, sizes.mean() / np.quantile(sizes, 0.99))
            look["alpha"] = np.minimum(sizes * (mean_opacity / sizes.mean()), 1)
        else:
            areas = sizes * min(400 / sizes.max(), min(40, 50_000 / len(xs)) / sizes.mean())
            look |= {"s": areas, "alpha": 0.35}
        drawn = ax.scatter(xs, ys, rasterized=len(xs) >= _RASTERISED_FROM, **look)
        if style == "bubble":
            scale = sizes.max() / areas.max()
            keys = drawn.legend_elements(
                "sizes", num=4, func=lambda s: s * scale, color=COLOURS[0], fmt="{x:,g}"
            )
            ax.legend(*keys, title="weight", labelspacing=1.2, **BESIDE)
    return finish(ax, columns[0].name, columns[1].name)


def histogram(
    design: BaseDesign,
    x: Column,
    *,
    bins: int | Sequence[float] = 50,
    by: By = None,
    density: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a weighted histogram.

    Args:
        bins: A number of equal bins, or their edges.
        by: Columns whose combinations each get an outline.
        density: Scale each histogram to an area of 1, or else show population counts.
    """
    sample = LoadedRows.of(design)
    [column] = read_numbers(sample, [x])
    sample = _drawable(sample, [column], by)
    if len(as_numbers(bins)) == 1:
        count = whole_number("bins", bins, 1, 10_000)
        edges = np.histogram_bin_edges(take(column, sample.rows), count)
    else:
        edges = np.array([number("bins", edge, "a finite number") for edge in as_numbers(bins)])
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise SurveyError(f"bins={bins!r} must be a count, or edges in increasing order.")
    ax, groups = axes(ax), sample.groups
    present, split = groups.present(sample.rows), groups.split(sample.rows)
    names = row_labels(pl.DataFrame(groups.keys(present))) or [""]
    for position, (group, name) in enumerate(zip(present, names, strict=True)):
        weights = take(sample.weights, split[group])
        counts, _ = np.histogram(take(column, split[group]), edges, weights=weights)
        heights = counts / (weights.sum() * np.diff(edges)) if density else counts
        if groups.codes is None:
            look: dict[str, Any] = {"color": COLOURS[0], "edgecolor": "white", "linewidth": 0.5}
            ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **look)
        else:
            ax.stairs(heights, edges, linewidth=1.5, label=name, **line_style(position))
    return finish(ax, column.name, "density" if density else "population count", groups.names)


def _drawable(sample: LoadedRows, columns: Sequence[pl.Series], by: By) -> LoadedRows:
    sample = sample.complete(columns, by)
    if sample.counts.missing:
        warn(f"The plot leaves out {counted(sample.counts.missing, 'row')} with missing values.")
    return sample


def _hexagons(ax: "Axes", xs: Floats, ys: Floats, weights: Floats, across: int) -> None:
    """Polars sums the weights, and matplotlib bins only the hexagons' centres."""
    low_x, high_x, low_y, high_y = extent = (*_limits(xs), *_limits(ys))
    down = max(int(across / math.sqrt(3) * 0.7), 1)
    u = (pl.col("x") - low_x) / (high_x - low_x) * across
    v = (pl.col("y") - low_y) / (high_y - low_y) * down
    # Centres form two interlocking grids, and a point belongs to the nearer of its two.
    grids = [(u.round(), v.round()), (u.floor() + 0.5, v.floor() + 0.5)]
    first, second = ((u - a) ** 2 + 3 * (v - b) ** 2 for a, b in grids)
    centres = {
        name: pl.when(first < second).then(grids[0][k]).otherwise(grids[1][k])
        for k, name in enumerate("uv")
    }
    cells = (
        pl.LazyFrame({"x": xs, "y": ys, "w": weights})
        .group_by(centre.alias(name) for name, centre in centres.items())
        .agg(pl.col("w").sum())
    )
    us, vs, totals = cells.filter(pl.col("w") > 0).sort("u", "v").collect().to_numpy().T
    at = low_x + us * (high_x - low_x) / across, low_y + vs * (high_y - low_y) / down
    look: dict[str, Any] = {"bins": "log", "cmap": "viridis_r", "linewidths": 0.2}
    look |= {"gridsize": (across, down), "extent": extent}
    drawn = ax.hexbin(at[0], at[1], C=totals, reduce_C_function=np.sum, **look)
    ax.figure.colorbar(drawn, ax=ax, label="population count")


def _limits(values: Floats) -> tuple[float, float]:
    margin = 1e-6 * np.ptp(values) or 0.5
    return float(values.min() - margin), float(values.max() + margin)
