"""Predictions for new rows, with standard errors by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy, plain, without_rows
from surveyfit._data.coding import Categories, labels
from surveyfit._data.frames import as_loaded_frame, numeric
from surveyfit._data.rows import complete_rows, row_numbers, take
from surveyfit._data.scanned_frame import LoadedFrame
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._engine.group_estimates import GroupEstimates, Linearisation
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model import Model
from surveyfit._errors import SurveyError, listing
from surveyfit._formula.dates import stored_like
from surveyfit._formula.layout import Layout
from surveyfit._formula.values import (
    Values,
    codes_in,
    evaluate_offset,
    evaluate_variable,
    numbers_in,
)
from surveyfit._formula.variables import Variable
from surveyfit._results.combining import Combinable
from surveyfit._results.estimates import Estimates
from surveyfit._types import Column, Flags, Floats, Indices, Rows

_NUMBERS_AT_ONCE = 1 << 23


class Predictions(Estimates):
    """A row for each row of the new data, and for each outcome if there are several."""

    _NO_ESTIMATE = (
        "The prediction for {} is null: it has a missing value, depends on an aliased or "
        "diverging term, or lies outside the link's range."
    )

    def _needs_logit_limits(self, p: Floats, errors: Floats, margins: Floats) -> Flags | bool:
        """Always, so that the band along a predictor has no kink."""
        return True


def evaluate_like(
    fitted: Values, variable: Variable, frame: LoadedFrame, rows: Rows
) -> MaybeLazy[pl.Series] | Categories:
    """A variable on other data, as the same kind that it was in the fit."""
    series = evaluate_variable(variable, frame, rows)
    if isinstance(fitted[variable], Categories):
        return Categories.of(series)
    return numeric(series, "the formula")


def _stored_like(frame: LoadedFrame, model: Model) -> LoadedFrame:
    """Arithmetic on times counts their unit, which must be the one that was fitted."""
    fitted = without_rows([model.sample.data.get_column(n) for n in model.formula.columns])
    timed = [each for each in fitted if each.dtype.is_temporal() and each.name in frame.columns]
    stored = [stored_like(frame.get_column(each.name), each.dtype) for each in timed]
    return frame.with_columns(stored) if stored else frame


def require_seen_levels(layout: Layout, values: Values, rows: Rows) -> None:
    for variable, value in values.items():
        if not isinstance(value, Categories):
            continue
        present, levels = value.codes.present(rows), layout.levels[variable]
        if len(unseen := present[layout.places(variable, value)[present] < 0]):
            raise SurveyError(
                f"{variable.name!r} has levels that the fit did not see: "
                f"{listing(map(repr, labels(value.levels(unseen))))}. "
                f"Its levels were {listing(map(repr, labels(levels)))}; recode or drop those rows."
            )


@dataclass(frozen=True)
class NewData(HoldsLazy, lazy=("values",)):
    height: int
    values: Values
    offset: pl.Series | None
    complete: Rows

    @staticmethod
    def of(data: Any, model: Model, offset: Column | None) -> "NewData":
        frame = _stored_like(as_loaded_frame(data), model)
        values = {v: evaluate_like(model.values, v, frame, frame.height) for v in model.values}
        offsets = plain(evaluate_offset(model.formula.offsets, offset, frame, frame.height))
        numbers = numbers_in(values) + ([] if offsets is None else [offsets])
        return NewData(
            frame.height, values, offsets, complete_rows(frame.height, numbers, codes_in(values))
        )

    def predict(self, model: GroupFit, which: str) -> GroupEstimates:
        require_seen_levels(model.layout, self.values, self.complete)
        terms, rows = model.layout.bind(self.values), np.arange(self.height, dtype=np.uint32)
        replicates = 0 if model.weights.replicates is None else model.weights.replicates.count
        size = max(
            1, _NUMBERS_AT_ONCE // (model.mapping.means * max(model.solution.rank, replicates))
        )
        if self.height <= size:
            return self._block(model, terms, rows, which)
        tiles, parts = np.split(rows, range(size, self.height, size)), []
        for tile in tiles:
            block = self._block(model, terms, tile, which)
            figures = block.estimates, block.variances(), block.unmeasured, block.effective_psus
            parts.append((pl.DataFrame(list(block.labels)), *figures))
        keys, *columns = zip(*parts, strict=True)
        estimates, variances, unmeasured, psus = map(np.concatenate, columns)
        refuse = partial(_refuse_covariance, size)
        gradients = partial(self._gradients, model, tiles, which)
        return GroupEstimates(
            pl.concat(keys).get_columns(),
            estimates,
            block.domain,
            Combinable(variances, refuse, partial(_combined_covariance, model, gradients)),
            refuse,
            unmeasured,
            effective_psus=psus,
            linearise_combined=partial(_linearise_combined, model, gradients, size),
        )

    def _gradients(
        self, model: GroupFit, tiles: list[Indices], which: str, combinations: Floats
    ) -> Floats:
        """Of combinations of the predictions, by the working coefficients."""
        terms, each = model.layout.bind(self.values), combinations.shape[1] // self.height
        gradients = np.zeros((len(combinations), model.solution.rank))
        for rows in tiles:
            own = combinations[:, each * int(rows[0]) : each * (int(rows[-1]) + 1)]
            if own.any():
                slopes = self._predicted(model, terms, rows, which)[1]
                gradients += own @ np.nan_to_num(slopes.reshape(-1, model.solution.rank))
        return gradients

    def _predicted(
        self, model: GroupFit, terms: KernelTerms, rows: Indices, which: str
    ) -> tuple[Floats, Floats]:
        """With their slopes by the working coefficients."""
        solution, known = model.solution, np.isin(rows, row_numbers(self.complete))
        columns = np.zeros((len(rows), len(model.layout.labels)))
        columns[known] = KernelMatrix(terms).dense(rows[known])
        # By row, predictor and working coefficient.
        slopes = (columns @ solution.predictor_map).transpose(1, 0, 2)
        flat = slopes.reshape(-1, solution.rank)
        values = solution.values(flat, np.ones(len(flat))).reshape(slopes.shape[:2])
        values[~known | solution.breaks_aliasing(columns)] = np.nan
        if self.offset is not None:
            values += take(self.offset, rows)[:, None]
        if which == "mean":
            mapped = _core.apply_mapping(model.mapping, values)
            values, slopes = mapped.means, np.nan_to_num(mapped.slopes, posinf=0, neginf=0) @ slopes
        return values, slopes

    def _block(
        self, model: GroupFit, terms: KernelTerms, rows: Indices, which: str
    ) -> GroupEstimates:
        values, slopes = self._predicted(model, terms, rows, which)
        inner = model.outcome.likelihood.mean_labels()
        if which == "linear":
            # The base outcome has no log odds, and the last level no threshold.
            inner = [
                each[1:] if model.mapping.kind == "multinomial" else each[:-1] for each in inner
            ]
        keys = [pl.Series("row", np.repeat(rows, slopes.shape[1]))]
        keys += [each.gather(np.tile(np.arange(len(each)), len(rows))) for each in inner]
        block = model.combine(keys, slopes.reshape(-1, model.solution.rank))
        return block.moved_to(np.where(np.isfinite(values), values, np.nan).ravel())


def _combined_covariance(
    model: GroupFit, gradients: Callable[[Floats], Floats], combinations: Floats
) -> Floats:
    return model.combine([], gradients(combinations)).covariance()


def _linearise_combined(
    model: GroupFit, gradients: Callable[[Floats], Floats], most: int, combinations: Floats
) -> Linearisation:
    if model.weights.replicates is not None or model.superpopulation:
        _refuse_covariance(most)
    return model.linearise(gradients(combinations))


def _refuse_covariance(most: int) -> NoReturn:
    raise SurveyError(
        f"The covariance of predictions is kept for up to {most:,} rows. Predict fewer."
    )
