"""The Rust kernels. They read their arguments' attributes by name, and release the GIL."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self, final, type_check_only

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfit._types import Floats, Indices, Integers, Numbers, Rows

VERSION: str

class KernelError(Exception):
    """Its arguments are a cause and a message."""

def tasks_run() -> int: ...
def threads() -> int: ...
def has_room(lengths: Sequence[int]) -> bool: ...

# Arguments. Each protocol has a field that tells its class from the others. Some may hold lazy
# columns, but then so do the rows, weights or scores that go with them, which mypy refuses.

class _Dialect(Protocol):
    @property
    def aligned(self) -> bool: ...

class _Conventions(Protocol):
    @property
    def keep_zeros(self) -> bool: ...

class _Codes(Protocol):
    @property
    def has_missing(self) -> bool: ...

class _Units(Protocol):
    @property
    def multipliers(self) -> Floats: ...

class _Measure(Protocol):
    @property
    def parameters(self) -> Floats | None: ...

class _Centring(Protocol):
    @property
    def ratios(self) -> Floats: ...

class _Steps(Protocol):
    @property
    def places(self) -> Indices: ...

class _Sweep(Protocol):
    @property
    def lines(self) -> Floats | None: ...

class _LorenzScores(Protocol):
    @property
    def bends(self) -> Floats: ...

class _DistributionScores(Protocol):
    @property
    def is_dense(self) -> bool: ...

class _KernelTerms(Protocol):
    @property
    def factors(self) -> Sequence[object]: ...

class _KernelMatrix(Protocol):
    @property
    def terms(self) -> _KernelTerms: ...

class _Ratio(Protocol):
    @property
    def low(self) -> float: ...

class _Replicates(Protocol):
    @property
    def adjustments(self) -> Sequence[object]: ...

class _Likelihood(Protocol):
    @property
    def name(self) -> str: ...

class _Response(Protocol):
    @property
    def family(self) -> str: ...

class _Mapping(Protocol):
    @property
    def means(self) -> int: ...

class _Outcome(Protocol):
    @property
    def likelihood(self) -> _Likelihood: ...

class _Lattice(Protocol):
    @property
    def firsts(self) -> Floats: ...

class _Moments(Protocol):
    @property
    def lattice(self) -> _Lattice: ...

class _Kernel(Protocol):
    @property
    def parameter(self) -> float: ...

class _LocalFits(Protocol):
    @property
    def loadings(self) -> Floats: ...

class _Prior(Protocol):
    @property
    def deviations(self) -> int: ...

class _GaussianStrata(Protocol):
    @property
    def squares(self) -> float: ...

class _Patterns(Protocol):
    @property
    def totals(self) -> Floats: ...

class _RiskSets(Protocol):
    @property
    def entries(self) -> Indices: ...

# Delimited text

@type_check_only
class Evidence(Protocol):
    """What one column's fields say of its type. See `delimited/evidence.rs`."""

    values: int
    numbers: int
    integers: int
    booleans: int
    quoted: int
    rules_out: list[bool]
    has_code: bool
    has_quoted_code: bool
    has_protected_label: bool
    missing_seen: list[int]
    marked: str | None
    stray: str | None
    misread: bool

@final
class ArrowBatch:
    @property
    def height(self) -> int: ...
    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object: ...

@final
class DelimitedReader:
    def __new__(
        cls,
        dialect: _Dialect,
        width: int,
        conventions: _Conventions,
        columns: Sequence[tuple[int, bool]],
        lines_to_skip: int,
    ) -> Self: ...
    def read(self, block: str | None) -> ArrowBatch: ...
    def evidence(self) -> list[Evidence]: ...
    @property
    def last_label(self) -> str | None: ...

def first_records(text: str, dialect: _Dialect, most: int) -> list[tuple[int, list[str]]]: ...

# Columns and rows

@type_check_only
class Coding(Protocol):
    codes: Indices
    examples: Indices
    has_missing: bool

@type_check_only
class Buckets(Protocol):
    starts: Indices
    rows: Indices

@type_check_only
class Screening(Protocol):
    complete: Indices | None
    """None if no row has a missing value."""
    infinite: tuple[int, int] | None
    """The column and row of the first infinite value in a complete row."""

@type_check_only
class ColumnRange(Protocol):
    min: float
    max: float
    sum: float

def encode(column: pl.Series) -> Coding: ...
def combine(outer: _Codes, inner: _Codes) -> Coding: ...
def tally(codes: _Codes, rows: Rows) -> Integers: ...
def bucket(codes: _Codes, rows: Rows) -> Buckets: ...
def screen(rows: Rows, numbers: Sequence[Numbers], codes: Sequence[_Codes]) -> Screening: ...
def column_range(column: Numbers, rows: Rows) -> ColumnRange: ...

# The variance engine

@final
class ScoreBlock:
    """Weighted scores on some rows, placed among the columns of a wider matrix."""

    @property
    def end(self) -> int: ...
    def reweighted(self, weights: Numbers | None) -> ScoreBlock: ...
    def shifted(self, columns: int) -> ScoreBlock: ...
    def with_sensitivity(self, other: ScoreBlock | None) -> ScoreBlock:
        """For scores that are not proportional to the design's weights: `other` has their
        derivatives by those weights' logarithms, or None if they do not depend on them."""
    def sensitivity(self) -> ScoreBlock: ...
    def combined(self, map: Floats) -> ScoreBlock:
        """Its own columns times `map`, from the first column on."""
    def row_values(self, map: Floats) -> Floats: ...

@type_check_only
class Products(Protocol):
    diagonal: Floats
    full_columns: Floats

@type_check_only
class Coverage(Protocol):
    units: Indices
    strata: Indices
    stratum_units: Indices
    single_unit_strata: Indices

@final
class StageSummary:
    """Of one batch. `merge` empties `later`, and `finish` this one. Neither reads any rows."""

    def __new__(
        cls,
        products: tuple[list[float], Floats] | None,
        cells: Indices,
        sizes: list[int],
        totals: Floats,
    ) -> Self: ...
    def __getnewargs__(self) -> tuple[object, ...]: ...
    def merge(self, later: StageSummary, strata: _Units) -> None: ...
    def finish(self, strata: _Units, leading: int) -> Products: ...

def stage_summary(
    stage: _Units, score_blocks: Sequence[ScoreBlock], leading: int
) -> StageSummary: ...
def cell_totals(score_blocks: Sequence[ScoreBlock], cells: _Codes | None = None) -> Floats: ...
def row_products(other: ScoreBlock, score_blocks: Sequence[ScoreBlock]) -> Floats: ...
def term_scores(matrix: _KernelMatrix, rows: Rows, weights: Numbers | None) -> ScoreBlock: ...
def coverage(stage: _Units, rows: Rows, groups: _Codes | None) -> Coverage: ...
def replicate_totals(
    replicates: _Replicates, score_blocks: Sequence[ScoreBlock], chosen: Sequence[int]
) -> Floats: ...
def replicate_weights(replicates: _Replicates, replicate: int, rows: Rows) -> Floats: ...
def bootstrap_counts(starts: Indices, count: int, seed: int) -> NDArray[np.uint8]: ...

# Models

@type_check_only
class Basis(Protocol):
    shifts: list[float]
    kept: list[int]
    replaced: list[int]
    combinations: Floats
    transform: Floats

@type_check_only
class Refits(Protocol):
    coefficients: Floats
    flat_replicates: list[int]
    flat_directions: Floats

@type_check_only
class Solved(Protocol):
    """Aliases and scales are by the model's columns; all else is in the working basis."""

    basis: Basis
    active: list[int]
    """The working columns that have a coefficient."""
    coefficients: Floats
    flat_directions: Floats
    deviance: float
    iterations: int
    bread: Floats
    aliases: Floats
    scales: Floats
    refits: Refits | None

@type_check_only
class _Cells(Protocol):
    @property
    def columns(self) -> Sequence[Numbers]: ...
    @property
    def observations(self) -> int: ...

def fit_model(
    terms: _KernelTerms,
    outcome: _Outcome,
    rows: Rows,
    weights: Numbers,
    replicates: _Replicates | None,
    refinements: Sequence[_Likelihood],
    cells: _Cells | None,
    passes: Callable[[Basis, object], Floats] | None,
) -> Solved:
    """A scan gives `cells`, or `passes` that add up its batches' `answer`, and no rows."""

@final
class Model:
    def __new__(
        cls,
        matrix: _KernelMatrix,
        outcome: _Outcome,
        rows: Rows,
        weights: Numbers,
        active: Sequence[int],
    ) -> Self: ...
    def scores(self, parameters: Floats) -> ScoreBlock: ...
    def evaluate(self, parameters: Floats, observed: bool) -> Evaluation: ...
    def row_values(self, parameters: Floats, response: _Response, quantity: str) -> Floats: ...
    def cells(self, replicates: _Replicates | None, most: int) -> list[Floats] | None: ...
    def answer(self, request: object, replicates: _Replicates | None) -> Floats: ...

@type_check_only
class Evaluation(Protocol):
    deviance: float
    score: Floats
    information: Floats

@type_check_only
class Means(Protocol):
    means: Floats
    slopes: Floats

@final
class Scenarios:
    """Means under several sets of coefficients, which are by set, predictor and column."""

    def __new__(
        cls,
        matrix: _KernelMatrix,
        mapping: _Mapping,
        offsets: Sequence[Numbers | None],
        coefficients: Floats,
    ) -> Self: ...
    def totals(self, rows: Rows, weights: Numbers) -> Means: ...
    def replicate_totals(
        self, rows: Rows, replicates: _Replicates, chosen: Sequence[int]
    ) -> Floats: ...
    def scores(self, rows: Rows, weights: Numbers) -> ScoreBlock: ...

def apply_mapping(mapping: _Mapping, predictors: Floats) -> Means: ...
def spline_basis(
    x: Numbers, knots: Sequence[float], degree: int, linear_tails: bool, mixing: Floats
) -> Floats: ...
def spline_curvature(x: float, knots: Sequence[float], degree: int) -> Floats: ...

# Descriptive statistics and calibration

@type_check_only
class Distributions(Protocol):
    values: Floats
    shares: Floats
    starts: Indices

@type_check_only
class Calibrated(Protocol):
    basis: Basis
    ratios: Floats
    inverse: Floats
    by_replicate: Floats | None

def group_scores(
    groups: _Codes | None,
    measures: Sequence[_Measure],
    centring: _Centring | None,
    rows: Rows,
    weights: Numbers,
) -> ScoreBlock: ...
def distributions(
    values: Numbers, weights: Numbers, rows: Rows, groups: _Codes | None
) -> Distributions: ...
def invert_distributions(distributions: Distributions, quantiles: Floats, rule: str) -> Floats:
    """`quantiles` has a row for each group."""

def calibrate(
    terms: _KernelTerms,
    totals: Floats,
    ratio: _Ratio,
    rows: Rows,
    weights: Numbers,
    replicates: _Replicates | None,
) -> Calibrated: ...

# Statistics of sorted rows

@type_check_only
class SortedSteps(Protocol):
    places: Indices
    values: Floats
    starts: Indices

def sort_steps(values: Numbers, rows: Rows, groups: _Codes | None) -> SortedSteps: ...
def summarise_steps(steps: _Steps, summary: _Sweep, weights: Numbers) -> Floats:
    """By group and estimate."""

def replicate_steps(steps: _Steps, summary: _Sweep, replicates: _Replicates) -> Floats:
    """By replicate, group and estimate."""

def mid_ranks(steps: _Steps, weights: Numbers) -> Floats: ...
def gini_influence(steps: _Steps, weights: Numbers) -> Floats: ...
def distribution_scores(
    scores: _DistributionScores, rows: Rows, weights: Numbers
) -> ScoreBlock: ...
def lorenz_scores(scores: _LorenzScores, rows: Rows, weights: Numbers) -> ScoreBlock: ...

# Smoothing

def moment_scores(moments: _Moments, rows: Rows, weights: Numbers | None) -> ScoreBlock: ...
def local_sums(
    lattice: _Lattice,
    orders: tuple[int, int, int],
    moments: Floats,
    points: Floats,
    kernel: _Kernel,
    bandwidth: float,
) -> Floats:
    """By point, sum and row of `moments`."""

def curve_scores(
    lattice: _Lattice,
    kernel: _Kernel,
    fits: _LocalFits,
    x: Numbers,
    y: Numbers,
    rows: Rows,
    weights: Numbers,
) -> ScoreBlock: ...
def plane_scores(
    kernel: _Kernel,
    axes: Sequence[Sequence[float]],
    bandwidths: Sequence[float],
    x: Numbers,
    y: Numbers,
    rows: Rows,
    weights: Numbers,
) -> ScoreBlock: ...

# Informative sampling

def sample_moments(
    variance: float | None, chance: str, means: Floats, intercepts: Floats, slopes: Floats
) -> Floats:
    """Of a Gaussian outcome, or without a variance a Poisson one."""

@final
class Sampler:
    def __new__(
        cls,
        likelihood: _GaussianStrata | Sequence[_Patterns],
        prior: _Prior,
        weights: Floats,
        chains: int,
        seed: int,
    ) -> Self: ...
    def warm_up(self, steps: int) -> None: ...
    def draw(self, count: int) -> Floats:
        """By chain, draw and coefficient."""

# Durations

@type_check_only
class Curve(Protocol):
    at_risk: Floats
    events: Floats
    survival: Floats

@type_check_only
class Intervals(Protocol):
    entries: Indices
    exits: Indices
    counts: Indices
    times: Floats

def risk_sets(
    rows: Rows, times: Numbers, events: Numbers, entry_times: Numbers | None, strata: _Codes | None
) -> Intervals: ...
def product_limit(sets: _RiskSets, weights: Numbers) -> Curve: ...
def replicate_survival(sets: _RiskSets, replicates: _Replicates, intervals: Integers) -> Floats: ...
def log_survival_variances(
    sets: _RiskSets, stage: _Units, weights: Numbers, jumps: Floats, drifts: Floats
) -> Floats: ...
