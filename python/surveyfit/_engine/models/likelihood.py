"""What a model states in Python: its name in the core, and how its parameters are reported."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from surveyfit import _core
from surveyfit._data.batches import HoldsLazy, MaybeLazy
from surveyfit._engine.models.solution import Solution
from surveyfit._formula.layout import Layout
from surveyfit._types import Numbers


@dataclass(frozen=True)
class Mapping:
    """From linear predictors to means."""

    link: str
    kind: Literal["single", "multinomial", "ordinal"] = "single"
    means: int = 1


class Likelihood(ABC):
    """A row's formulas are in `rust/core/src/model`, which reads a subclass's fields by name."""

    name: str
    """As `rust/bindings/src/likelihoods.rs` knows it."""
    remedy: str
    """If the fit does not converge."""
    constants: tuple[str, ...] = ()
    """The terms that follow the columns'."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """The model without its variables."""

    @property
    def mapping(self) -> Mapping:
        return Mapping("identity")

    def subject(self, formula: str) -> str:
        """In an error."""
        return f"The {self.kind}"

    def solution(self, found: "_core.Solved") -> Solution:
        return Solution.of(found)

    def labels(self, layout: Layout) -> list[pl.Series]:
        """Of the coefficients."""
        return [pl.Series("term", [*layout.labels, *self.constants])]

    def mean_labels(self) -> list[pl.Series]:
        """Of a row's means, if it has several."""
        return []

    def cautions(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Outcome(HoldsLazy, lazy=("columns", "offsets")):
    """The left side of a model."""

    likelihood: Likelihood
    columns: Sequence[MaybeLazy[Numbers]]
    """What the likelihood reads of each row, in its own order."""
    offsets: Sequence[MaybeLazy[Numbers]] = ()
    """One for each linear predictor, or none."""
