"""One model under each weighting, side by side."""

from typing import TYPE_CHECKING, Any

import polars as pl

from surveyfit._data.batches import in_memory
from surveyfit._design.base import BaseDesign
from surveyfit._display.charts import draw_coefficients
from surveyfit._display.result import Result
from surveyfit._display.summaries import Heading
from surveyfit._engine.inference.fit import Fit
from surveyfit._engine.models.families import Link
from surveyfit._errors import Notes, SurveyError
from surveyfit._informative.informativeness import test_informative
from surveyfit._informative.problems import AnyFamily
from surveyfit._regression.categorical import multinomial
from surveyfit._regression.glm import glm
from surveyfit._regression.reweighting import weightings_for
from surveyfit._regression.weight_model import WeightModel
from surveyfit._results.estimates import ESTIMATE_COLUMNS
from surveyfit._results.tests import Tests
from surveyfit._types import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@in_memory
def compare_weightings(
    design: BaseDesign,
    formula: str,
    *,
    family: AnyFamily = "gaussian",
    link: Link | None = None,
    theta: float | None = None,
    offset: Column | None = None,
    weight_model: WeightModel | None = None,
) -> "Weightings":
    """Fit a model under every weighting that its family allows, and test for informativeness.

    The arguments are those of `test_informative`.
    """
    options: dict[str, Any] = {"family": family, "link": link, "theta": theta, "offset": offset}
    test = test_informative(design, formula, weight_model=weight_model, **options)
    fits: dict[str, Fit] = {}
    notes = Notes()
    for name in weightings_for(family):
        model = None if name in ("design", "none") else weight_model
        try:
            fits[name] = (
                multinomial(design, formula, weighting=name, weight_model=model)
                if family == "multinomial"
                else glm(design, formula, weighting=name, weight_model=model, **options)
            )
        except SurveyError as error:
            if name == "design":
                raise
            notes.warn(f"weighting={name!r} is left out. {error}")
    return Weightings(fits, test, notes)


class Weightings(Result):
    """Coefficients by weighting. `variance_ratio` is each variance over the design-weighted one."""

    def __init__(self, fits: dict[str, Fit], test: Tests, notes: Notes) -> None:
        self._fits, self._test, heading = fits, test, fits["design"]._heading
        self._labels = fits["design"]._keys.columns
        self._key_count = len(self._labels) + 1
        statistic, df, denominator_df, p_value = test.table().row(0)
        verdict = "null"
        if p_value is not None:
            verdict = f"F({df:g}, {denominator_df:g}) = {statistic:.3g}, p = {p_value:.3g}"
        facts = heading.sample_facts() | {"Test of informativeness": verdict}
        inherited = (note for each in (test, *fits.values()) for note in each._heading.notes)
        shown = tuple(dict.fromkeys([*notes, *inherited]))
        self._heading = Heading(f"Weightings of: {heading.title}", facts, shown)

    @property
    def test(self) -> Tests:
        """The estimating-equation test of informative sampling."""
        return self._test

    @property
    def fits(self) -> dict[str, Fit]:
        return dict(self._fits)

    def table(self, *, confidence: float = 0.95) -> pl.DataFrame:
        reference = self._fits["design"].table()["std_error"].replace(0.0, None)
        tables = (
            fit.table(confidence=confidence).select(
                *self._labels,
                pl.lit(name).alias("weighting"),
                *ESTIMATE_COLUMNS,
                variance_ratio=(pl.col("std_error") / reference) ** 2,
                position=pl.int_range(pl.len()),
            )
            for name, fit in self._fits.items()
        )
        return pl.concat(tables).sort("position", maintain_order=True).drop("position")

    def plot(self, *, ax: "Axes | None" = None, confidence: float = 0.95) -> "Axes":
        """Draw the coefficients, apart from the intercept, and return the Axes."""
        table = self.table(confidence=confidence)
        if "outcome" in self._labels:
            slopes = table.filter(pl.col("term") != "Intercept")
            table = (slopes if slopes.height else table).with_columns(
                term=pl.format("{}: {}", "outcome", "term")
            )
        return draw_coefficients(table, ["term", "weighting"], False, confidence, ax)
