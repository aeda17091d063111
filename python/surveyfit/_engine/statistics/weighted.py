"""From a statistic's value and influence to its estimates, on any design and in any groups."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl

from surveyfit import _core
from surveyfit._data.coding import Categories, describe_rows
from surveyfit._data.groups import By
from surveyfit._data.rows import count_rows, indexer, take
from surveyfit._data.terms import KernelMatrix, KernelTerms
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._design.domains import Domains
from surveyfit._design.replicates import Replicates
from surveyfit._design.variance import Known, Replicated
from surveyfit._errors import Notes, SurveyError, listing
from surveyfit._results.blocks import GroupEstimates, Linearisation, covariance_of, stack
from surveyfit._results.estimates import TEST_COLUMNS, Estimates, TestedEstimates
from surveyfit._types import Floats, Rows


class Undefined(SurveyError):
    """A statistic has no value under some weights. In a replicate, that is only a warning."""


class Statistic(Protocol):
    """On one group's complete rows."""

    def value(self, weights: Floats) -> Floats:
        """Called with the main weights first, and then with any replicates'."""

    def influence(self, weights: Floats, value: Floats) -> Floats:
        """For each row and estimate, the derivative by the row's weight. Only for linearisation."""

    def labels(self) -> list[pl.Series]:
        """Of the estimates, if there are several."""


def estimate(
    design: BaseDesign,
    columns: Sequence[pl.Series],
    statistic_on: Callable[[pl.DataFrame], Statistic],
    by: By,
    title: str,
    *,
    tests_zero: bool = False,
) -> Estimates:
    """`statistic_on` gets the columns of each group's complete rows."""
    variables = [each if each.dtype.is_numeric() else Categories.of(each) for each in columns]
    sample, notes = AnalysisRows.of(design).complete(variables, by), Notes()
    frame, influences = pl.DataFrame(list(columns)), _Influences(design)

    def block(rows: Rows) -> GroupEstimates:
        statistic = statistic_on(frame if isinstance(rows, int) else frame[rows])
        weights = take(design._weights, rows)
        value = statistic.value(weights.copy())
        domain = Domains.of(design, [(rows, None)])
        unmeasured = (
            domain.within_one_psu().item() or count_rows(design._with_main_weight(rows)) == 1
        )
        if (replicates := design._replicates) is not None:
            spread = Replicated(
                replicates, value, _in_replicates(statistic, value, replicates, rows)
            )
            return GroupEstimates(statistic.labels(), value, domain, spread, None, unmeasured)
        linearise = influences.keep(statistic.influence(weights, value), rows)
        covariance = Known(covariance_of(linearise(), domain))
        return GroupEstimates(statistic.labels(), value, domain, covariance, linearise, unmeasured)

    found = sample.each(block, notes)
    fullest = max(filter(None, found.values()), key=lambda each: len(each.estimates))
    blocks = {
        group: each or GroupEstimates.empty(design, fullest.labels) for group, each in found.items()
    }
    estimation = stack(sample.groups, blocks, TEST_COLUMNS if tests_zero else ())
    undefined = np.concatenate(
        [np.isnan(each.estimates) & (found[g] is not None) for g, each in blocks.items()]
    )
    if undefined.any():
        keys = pl.DataFrame(list(estimation.keys))
        names = describe_rows(keys.filter(undefined)) if keys.width else []
        notes.warn(f"The value is not finite, so it is null: {listing(names) or title}.")
    kind = TestedEstimates if tests_zero else Estimates
    return kind(estimation, title, sample.facts(), notes)


def _in_replicates(
    statistic: Statistic, value: Floats, replicates: Replicates, rows: Rows
) -> Floats:
    values = np.full((replicates.count, len(value)), np.nan)
    for replicate in np.flatnonzero(~replicates.failed()).tolist():
        weights = _core.replicate_weights(replicates, replicate, rows)
        if weights.any():
            with suppress(Undefined), np.errstate(divide="ignore", invalid="ignore"):
                values[replicate] = statistic.value(weights)
    return values


@dataclass
class _Influences:
    """Groups have no row in common, so they share columns as long as the data."""

    design: BaseDesign
    columns: list[Floats] = field(default_factory=list)

    def keep(self, values: Floats, rows: Rows) -> Callable[[], Linearisation]:
        count = values.shape[1]
        while len(self.columns) < count:
            self.columns.append(np.zeros(len(self.design._weights)))
        for column, own in zip(self.columns, values.T, strict=False):
            column[indexer(rows)] = own
        return partial(_linearisation, self.columns[:count], rows, self.design._weights)


def _linearisation(columns: list[Floats], rows: Rows, weights: Floats) -> Linearisation:
    matrix = KernelMatrix(KernelTerms.side_by_side(columns))
    return [_core.term_scores(matrix, rows, weights)], np.eye(len(columns))
