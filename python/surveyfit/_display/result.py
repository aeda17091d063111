"""What every result offers."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from surveyfit._arguments import whole_number
from surveyfit._display.pickling import Packed, pack, unpack
from surveyfit._display.summaries import MOST_ROWS_SHOWN, Heading, as_html, as_text
from surveyfit._errors import SurveyError
from surveyfit._frozen import Frozen
from surveyfit._types import Floats

if TYPE_CHECKING:
    from great_tables import GT

    from surveyfit._display.presented import Tabled


class Result(Frozen, ABC):
    _heading: Heading
    _key_count: int = 0
    """How many of the table's first columns are labels."""
    _most_shown: int = MOST_ROWS_SHOWN

    @abstractmethod
    def table(self) -> pl.DataFrame:
        """The result as a Polars frame. What could not be estimated is null."""

    def styled(
        self,
        *,
        digits: int | None = None,
        title: str | None = None,
        confidence: float | None = None,
        exponentiate: bool = False,
    ) -> "GT":
        """A table to publish, which Great Tables can restyle and write as HTML or LaTeX.

        It states the units, design and domain, and footnotes unreliable estimates.

        Args:
            digits: The decimals of estimates, errors and limits. By default the errors set them.
            title: In place of the result's own.
            confidence: As for `table`, where that takes it.
            exponentiate: Likewise.

        Example:
            >>> design = sf.Design(sf.datasets.nhanes(), weights="WTMEC2YR")
            >>> "Standard error" in sf.mean(design, "HI_CHOL", by="race").styled().as_latex()
            True
        """
        from surveyfit._display.figures import MOST_DECIMALS
        from surveyfit._display.presented import present
        from surveyfit._display.styled import styled
        from surveyfit._display.wording import one_line

        if digits is not None:
            digits = whole_number("digits", digits, 0, MOST_DECIMALS)
        if not isinstance(title, str | None):
            raise SurveyError(f"title={title!r} must be text.")
        options: dict[str, Any] = {} if confidence is None else {"confidence": confidence}
        options |= {"exponentiate": True} if exponentiate else {}
        for name in options.keys() - inspect.signature(self.table).parameters.keys():
            raise SurveyError(f"{name}= does not apply to this result. Leave it out.")
        shown = present(self._tabled(options), digits)
        return styled(shown if title is None else replace(shown, title=one_line(title)))

    def __repr__(self) -> str:
        return as_text(self._heading, self._shown(), self._key_count, self._most_shown)

    def _repr_html_(self) -> str:
        return as_html(self._heading, self._shown(), self._key_count, self._most_shown)

    def __getstate__(self) -> Packed:
        return pack(self, self._columns_needed(), Result)

    def __setstate__(self, state: Packed) -> None:
        unpack(self, state)

    def _columns_needed(self) -> frozenset[str]:
        """Those that its methods look up in the design. Other values it holds for itself."""
        return frozenset()

    def _stated_kind(self) -> str:
        return type(self).__name__

    @property
    def _is_wide(self) -> bool:
        """Whether it prints as a frame of text that is not its table."""
        return type(self)._shown is not Result._shown

    def _tabled(self, options: Mapping[str, Any]) -> "Tabled":
        """`options` are for `table`."""
        from surveyfit._display.presented import Tabled

        table = self._labelled(self.table(**options))
        wide = self._shown() if self._is_wide else None
        return Tabled(self._heading, self._stated_kind(), table, self._key_count, wide, options)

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
