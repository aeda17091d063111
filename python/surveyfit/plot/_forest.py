"""A forest plot: one term's estimate in several models or groups."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from surveyfit._arguments import as_list
from surveyfit._display.canvas import COLOURS, axes, finish, mark_no_effect, plain
from surveyfit._display.charts import require_drawable
from surveyfit._errors import SurveyError
from surveyfit._publishing.models import Models, choose_terms, interval_text, read_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In characters. Longer labels would leave the intervals no room.
_LABEL_WIDTH = 32

_Figures = tuple[float | None, float | None, float | None]


def forest(
    models: Models,
    term: str | Sequence[str],
    *,
    exponentiate: bool = False,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a term's estimate and interval in each model, with the figures beside them.

    Args:
        models: Each one's name, and its fit or pooled fits. A fit has a row for each `by` group.
        term: A coefficient's label, a term as the formula writes it, or a list of them.
        exponentiate: Draw ratios, such as odds ratios, on a logarithmic axis.

    Example:
        >>> design = sf.Design(sf.datasets.simulate(2_000, strata=5), weights="weight")
        >>> fit = sf.glm(design, "insured ~ age", family="binomial")
        >>> fit_by = sf.glm(design, "insured ~ age", family="binomial", by="sex")
        >>> ax = sf.plot.forest({"All": fit, "By sex": fit_by}, "age", exponentiate=True)
    """
    parts = read_models(models)
    chosen = choose_terms(parts, "term", term)
    drawn = list(dict.fromkeys(each for own in chosen for each in own))
    # A row without figures is the heading of a model with several rows.
    rows: list[tuple[str, _Figures | None]] = []
    for name, result in models.items():
        table = result.table(confidence=confidence, exponentiate=exponentiate)
        figures, own = table["estimate", "conf_low", "conf_high"].rows(), []
        for part, terms in zip(parts, chosen, strict=True):
            for each in terms if part.name == name else ():
                label = ", ".join(filter(None, [part.group, each if len(drawn) > 1 else None]))
                own.append((label, figures[part.rows[part.terms.index(each)]]))
        if not own:
            raise SurveyError(f"The model {name!r} has no term {term!r}. Leave that model out.")
        rows += [(name, None), *own] if own[0][0] else [(name, own[0][1])]
    require_drawable(len(rows))
    subject = drawn[0] if len(drawn) == 1 else ", ".join(as_list(term))
    kind = "Ratio" if exponentiate else "Coefficient"
    label = f"{kind} for {subject} ({100 * confidence:.10g}% interval)"
    return _draw(rows, set(models), textwrap.fill(label, 50), exponentiate, ax)


def _draw(
    rows: list[tuple[str, _Figures | None]],
    names: set[str],
    label: str,
    ratios: bool,
    ax: "Axes | None",
) -> "Axes":
    texts = [textwrap.fill(text, _LABEL_WIDTH) for text, _ in rows]
    spans = np.array([1 + 0.6 * text.count("\n") for text in texts])
    heights = spans.cumsum() - spans / 2
    ax = axes(ax, 1.1 + 0.3 * spans.sum())
    middle, low, high = np.array([each or [None] * 3 for _, each in rows], float).T
    ax.hlines(heights, low, high, color=COLOURS[0])
    ax.plot(middle, heights, "s", markersize=5, color=COLOURS[0])
    mark_no_effect(ax, "x", ratios)
    ax.set_yticks(heights, map(plain, texts))
    ax.set_ylim(spans.sum(), 0)
    for tick, (text, _) in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set_fontweight("bold" if text in names else "normal")
    # As the labels of a second axis, the figures are given room by any layout.
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(heights, [interval_text(*each) if each else "" for _, each in rows])
    for side, each in (("left", ax), ("right", beside)):
        each.spines[side].set_visible(False)
        each.tick_params(axis="y", length=0)
    return finish(ax, label, "")
