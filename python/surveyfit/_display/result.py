"""What every result offers."""

from abc import ABC, abstractmethod

import numpy as np
import polars as pl

from surveyfit._display.pickling import Packed, pack, unpack
from surveyfit._display.summaries import Heading, as_html, as_text
from surveyfit._frozen import Frozen
from surveyfit._types import Floats


class Result(Frozen, ABC):
    _heading: Heading
    _key_count: int = 0
    """How many of the table's first columns are labels."""

    @abstractmethod
    def table(self) -> pl.DataFrame:
        """The result as a Polars frame. What could not be estimated is null."""

    def __repr__(self) -> str:
        return as_text(self._heading, self._shown(), self._key_count)

    def _repr_html_(self) -> str:
        return as_html(self._heading, self._shown(), self._key_count)

    def __getstate__(self) -> Packed:
        return pack(self, self._columns_needed(), Result)

    def __setstate__(self, state: Packed) -> None:
        unpack(self, state)

    def _columns_needed(self) -> frozenset[str]:
        """Those that its methods look up in the design. Other values it holds for itself."""
        return frozenset()

    def _shown(self) -> pl.DataFrame:
        return self._labelled(self.table())

    def _labelled(self, table: pl.DataFrame) -> pl.DataFrame:
        """One of its tables, with the labels that a reader should see, such as "All"."""
        return table


def nullable(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, np.asarray(values, np.float64), nan_to_null=True)


def read_only(values: Floats) -> Floats:
    view = values.view()
    view.flags.writeable = False
    return view


class Table(Result):
    """A result that is just its table.

    `design.weight_summary` returns one, for example. Do not construct it.
    """

    def __init__(self, table: pl.DataFrame, keys: int, heading: Heading) -> None:
        self._table, self._key_count, self._heading = table, keys, heading

    def table(self) -> pl.DataFrame:
        return self._table.clone()
