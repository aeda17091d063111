"""From the columns that declare strata, units and corrections to the stages that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from surveyfit._arguments import as_list
from surveyfit._data.batches import (
    HoldsLazy,
    LazyColumn,
    MaybeLazy,
    lazy_columns,
    map_batches,
    plain,
    substitute,
)
from surveyfit._data.coding import MISSING, Codes, Combinations, encode, nest
from surveyfit._data.frames import all_rows, evaluate, numeric
from surveyfit._data.plans import Plan, collecting
from surveyfit._data.rows import refuse_rows, take
from surveyfit._data.scanned_frame import Frame
from surveyfit._design.stages import Stage, rows_as_units, shares_above
from surveyfit._errors import SurveyError, counted
from surveyfit._types import Floats, Indices, Rows

# Sizes and fractions are often stored rounded to single precision.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class _Declared(HoldsLazy, lazy=("stratum", "unit", "correction")):
    """One stage's columns."""

    stratum: MaybeLazy[pl.Series] | None
    unit: MaybeLazy[pl.Series] | None
    correction: MaybeLazy[pl.Series] | None
    role: str
    """Of the correction."""


def plan_stages(
    frame: Frame, strata: Any, psu: Any, population_size: Any, sampling_fraction: Any
) -> Plan[list[Stage]]:
    declared = _read_columns(frame, strata, psu, population_size, sampling_fraction)
    everyone = all_rows(frame)
    if isinstance(everyone, int):
        return Plan(lambda: _build(declared, frame.height))
    columns = lazy_columns(declared)
    if not columns:
        return Plan(lambda: _for_all_rows(declared, None, everyone, frame.height))
    # A scan's stages are built on the distinct rows of these columns, which one pass finds.
    checked, found = collecting(_require_known, declared), Combinations.plan(columns, _tally)
    return Plan(
        lambda _, found: _for_all_rows(declared, found, everyone, frame.height), checked, found
    )


def _read_columns(
    frame: Frame, strata: Any, psu: Any, population_size: Any, sampling_fraction: Any
) -> list[_Declared]:
    if population_size is not None and sampling_fraction is not None:
        raise SurveyError("Give population_size or sampling_fraction, not both.")
    role = "sampling_fraction" if population_size is None else "population_size"

    def labels(column: Any, role: str) -> MaybeLazy[pl.Series] | None:
        return None if column is None else evaluate(frame, column, role)

    def numbers(column: Any) -> MaybeLazy[pl.Series] | None:
        column = pl.lit(column).alias(role) if isinstance(column, Real) else column
        return None if column is None else numeric(evaluate(frame, column, role), role)

    units = as_list(psu) or [None]
    given = sampling_fraction if population_size is None else population_size
    strata = _one_per_stage("strata", strata, len(units))
    corrections = _one_per_stage(role, given, len(units))
    return [
        _Declared(labels(stratum, "strata"), labels(unit, "psu"), numbers(correction), role)
        for stratum, unit, correction in zip(strata, units, corrections, strict=True)
    ]


def _one_per_stage(name: str, value: Any, stages: int) -> list[Any]:
    entries = as_list(value)
    if len(entries) > stages:
        raise SurveyError(
            f"{name} has {len(entries)} entries, but psu declares {counted(stages, 'stage')}. "
            "A list has one entry per stage; to cross columns in one stage, use pl.struct(...)."
        )
    return entries + [None] * (stages - len(entries))


def _build(declared: Sequence[_Declared], height: int, counts: Floats | None = None) -> list[Stage]:
    """From columns in memory. With `counts`, each of their rows stands for that many."""
    stages: list[Stage] = []
    above: list[Codes] = []
    identifiers: dict[str, pl.Series] = {}
    for each in declared:
        if each.stratum is not None:
            above.append(_identifier(plain(each.stratum), "strata", identifiers))
        stratum = nest(above) if above else Codes.constant(height)
        labels = pl.DataFrame([stratum.labels_in(column) for column in identifiers.values()])
        row_strata = None
        if each.unit is not None:
            own = _identifier(plain(each.unit), "psu", identifiers)
            units = nest([stratum, own]) if stratum.count > 1 else own
            edges = np.searchsorted(
                plain(stratum.values)[units.examples], np.arange(stratum.count + 1)
            )
            starts = edges.astype(np.uint32)
        elif counts is None:
            units, starts = rows_as_units(stratum)
        else:
            units = row_strata = stratum
            starts = np.cumsum([0, *np.bincount(plain(stratum.values), counts)]).astype(np.uint32)

        shares = shares_above(stages, stratum.examples)
        stage = Stage(units, starts, np.zeros(stratum.count), shares, labels, height, row_strata)
        if each.correction is not None:
            stage = replace(
                stage, fractions=_fractions(plain(each.correction), each.role, stage, stratum)
            )
        stages.append(stage)
        above = [units]
    return stages


def _for_all_rows(
    declared: Sequence[_Declared],
    found: Combinations | None,
    everyone: MaybeLazy[Rows],
    height: int,
) -> list[Stage]:
    """Build the stages on the combinations, and give them lazy columns for a scan's own rows."""
    places = {} if found is None else {id(column): k for k, column in enumerate(found.columns)}

    def in_table(column: LazyColumn[pl.Series]) -> pl.Series:
        assert found is not None
        return found.table[places[id(column)]]

    counts = np.array([float(height)]) if found is None else found.sums[:, 0]
    stages, used = [], []
    built = _build(substitute(declared, in_table), len(counts), counts)
    for each, stage in zip(declared, built, strict=True):
        used += [places[id(column)] for column in (each.stratum, each.unit) if column is not None]
        codes = (
            found.for_all_rows(stage.units, used) if found and used else Codes.constant(everyone)
        )
        if stage.row_strata is None:
            stages.append(replace(stage, units=codes, height=height))
        else:
            units = Codes(map_batches(_unit_numbering, codes), height, codes.examples[:0])
            stages.append(replace(stage, units=units, height=height, row_strata=codes))
    return stages


def _tally(codes: Codes) -> Floats:
    return codes.tally(len(plain(codes.values)))[:, None].astype(float)


def _unit_numbering(stratum: Codes) -> Indices:
    return plain(rows_as_units(stratum)[0].values)


def _identifier(series: pl.Series, role: str, seen: dict[str, pl.Series]) -> Codes:
    seen[series.name] = series
    codes = encode(series)
    if codes.has_missing or series.dtype == pl.Struct:
        _require_labels(series, role)
    return codes


def _require_known(declared: Sequence[_Declared]) -> None:
    for each in declared:
        for series, role in ((each.stratum, "strata"), (each.unit, "psu")):
            if series is not None:
                _require_labels(plain(series), role)
        if each.correction is not None:
            _known_numbers(plain(each.correction), each.role)


def _require_labels(series: pl.Series, role: str) -> None:
    for part in series.struct.unnest() if series.dtype == pl.Struct else []:
        _require_labels(part, role)
    remedy = "Fill these in, or drop the rows from the data before declaring the design."
    missing = plain(encode(series).values) == MISSING
    refuse_rows(series, missing, len(series), f"(for {role}) is missing", remedy)


def _known_numbers(series: pl.Series, role: str) -> Floats:
    values, remedy = take(series, len(series)), "Give every row its stratum's value."
    refuse_rows(series, np.isnan(values), len(series), f"(for {role}) is missing", remedy)
    return values


def _fractions(series: pl.Series, role: str, stage: Stage, stratum: Codes) -> Floats:
    own = _known_numbers(series, role)
    values = own[stratum.examples]
    varying = ~np.isclose(own, values[plain(stratum.values)], rtol=_ROUNDING, atol=0)
    if varying.any():
        row = varying.argmax()
        first = plain(stratum.values)[[row]].astype(np.int64)
        raise SurveyError(
            f"Column {series.name!r} (for {role}) varies within {stage.name_strata(first)}: "
            f"{values[first[0]]:g} and {own[row]:g}. It describes the stratum's sampling "
            "units, so it must be the same in all of the stratum's rows."
        )

    if role == "sampling_fraction":
        fractions = values
        remedy = "It must be between 0 and 1; for a count of units, use population_size."
    else:
        with np.errstate(divide="ignore"):
            fractions = np.where(values > 0, stage.sizes / values, np.inf)
        remedy = "It cannot be fewer than were sampled; for a share, use sampling_fraction."
    invalid = np.flatnonzero((fractions < 0) | (fractions > 1 + _ROUNDING))[:1]
    if len(invalid):
        raise SurveyError(
            f"Column {series.name!r} (for {role}) is {values[invalid[0]]:g} in "
            f"{stage.name_strata(invalid)}, which has "
            f"{counted(int(stage.sizes[invalid[0]]), 'sampled unit')}. {remedy}"
        )
    return np.where(fractions > 1 - _ROUNDING, 1.0, fractions)
