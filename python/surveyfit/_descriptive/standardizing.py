"""Direct standardisation: a group's means in some strata, averaged with a standard's counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveyfit._data.coding import Codes, labels
from surveyfit._data.groups import Groups
from surveyfit._data.labels import counts_by_level
from surveyfit._data.measures import Measure
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.statistics.strata import Strata
from surveyfit._engine.statistics.summary import Tabulation
from surveyfit._engine.statistics.sums import Sums
from surveyfit._engine.statistics.totals import Centring, Influence, Ratio, divide
from surveyfit._errors import SurveyError, listing
from surveyfit._types import Flags, Floats, Integers

Standardize = Mapping[Any, Mapping[Any, float]] | None


@dataclass(frozen=True)
class Standard:
    name: str
    strata: Codes
    levels: list[str]
    shares: Floats
    """Of each stratum in the data. They sum to less than one if the data lack some."""
    unlisted: list[int]
    unsampled: list[str]

    @staticmethod
    def read(sample: AnalysisRows, standardize: Standardize) -> "Standard | None":
        if standardize is None:
            return None
        given = list(standardize.items()) if isinstance(standardize, Mapping) else []
        if len(given) != 1 or not isinstance(given[0][1], Mapping) or given[0][0] == ():
            raise SurveyError(
                f"standardize={standardize!r:.80} is not allowed. It must give one factor's "
                "counts, as in {'age_group': {'18-44': 108, '45+': 96}}. For several factors, "
                "use a tuple of them and of their levels."
            )
        groups = Groups.of(sample.data, given[0][0])
        name, counts = " by ".join(groups.names), _read_counts(*given[0])
        assert groups.codes is not None
        cells = list(zip(*map(labels, groups.keys(np.arange(groups.count))), strict=True))
        return Standard(
            name,
            groups.codes,
            [", ".join(cell) for cell in cells],
            np.array([counts.get(cell, 0.0) for cell in cells]) / sum(counts.values()),
            [place for place, cell in enumerate(cells) if cell not in counts],
            [", ".join(cell) for cell, count in counts.items() if count and cell not in cells],
        )

    def check(self, sums: Sequence[Sums]) -> None:
        """A level outside the analysis, such as the children's, needs no count."""
        for each in sums:
            sizes = each.totals.reshape(len(each.totals), self.strata.count, -1)[..., -1]
            if met := [self.levels[place] for place in self.unlisted if sizes[:, place].any()]:
                spare = f" It lists {listing(map(repr, self.unsampled))}, which no row has."
                raise SurveyError(
                    f"standardize has no count for {listing(map(repr, met))} of {self.name!r}."
                    f"{spare if self.unsampled else ''} Give every level a count, or filter out "
                    "its rows."
                )

    def gap(self) -> str:
        """Why an estimate is null, with `{}` for its name."""
        unsampled = f" No row at all has {listing(map(repr, self.unsampled))}."
        reason = f"{self.name!r}, so the estimate is null.{unsampled if self.unsampled else ''}"
        escaped = reason.replace("{", "{{").replace("}", "}}")
        return f"The rows of {{}} lack a level of {escaped} Merge levels."


def _read_counts(factors: Any, given: Mapping[Any, float]) -> dict[tuple[str, ...], float]:
    counts = counts_by_level(given, f"standardize[{factors!r}]", "standardize gives")
    if not any(counts.values()):
        raise SurveyError(f"standardize has no positive count for {factors!r}. Give some.")
    return counts


class Standardized(Ratio):
    """Σₗ cₗ·Yₗ/Nₗ, over strata l with the standard's shares cₗ."""

    def __init__(self, name: str, numerator: Measure, standard: Standard) -> None:
        super().__init__(name, [numerator])
        self.strata, self._shares = standard.strata, standard.shares[:, None]
        self._is_complete = not standard.unsampled

    def value(self, totals: Floats, sizes: Integers) -> Floats:
        means = super().value(self._by_stratum(totals), sizes)
        shares = np.broadcast_to(self._shares, means.shape)
        # Dividing by the shares' own sum keeps a share of exactly one so.
        mean = divide(np.where(shares > 0, shares * means, 0.0).sum(axis=-2), shares.sum(axis=-2))
        return mean if self._is_complete else np.full_like(mean, np.nan)

    def influence(self, totals: Floats, sizes: Integers) -> Influence:
        """cₗ·(y - Yₗ/Nₗ)/Nₗ"""
        by_stratum = self._by_stratum(totals)
        ratios = np.nan_to_num(super().value(by_stratum, sizes))
        scales = np.nan_to_num(divide(self._shares, by_stratum[..., -1:]))
        centring = Centring(self.measures[-1], ratios.ravel(), scales.ravel(), len(self._shares))
        columns = np.arange(ratios[:, 0].size).reshape(len(totals), -1)
        return Influence([(self.measures[:-1], centring, 0)], columns)

    @property
    def ends_with_size(self) -> bool:
        return False

    def _by_stratum(self, totals: Floats) -> Floats:
        return totals.reshape(*totals.shape[:-1], len(self._shares), -1)


def mean_of(name: str, measure: Measure, standard: Standard | None) -> Ratio:
    return Ratio(name, [measure]) if standard is None else Standardized(name, measure, standard)


def as_standardized(
    tabulation: Tabulation, sums: Sequence[Sums], standard: Standard | None
) -> Tabulation:
    """With what its result must say of the standard, and of strata that have few rows."""
    if standard is None:
        return tabulation
    standard.check(sums)
    unmeasured, psus = zip(*(_thinness(each, standard.shares) for each in sums), strict=True)
    estimation = replace(
        tabulation.estimation,
        unmeasured=tabulation.arrange(unmeasured),
        effective_psus=tabulation.arrange(psus),
    )
    facts = tabulation.facts | {"Standardised": f"by {standard.name}"}
    return replace(tabulation, estimation=estimation, facts=facts, gap=standard.gap())


def _thinness(sums: Sums, shares: Floats) -> tuple[Flags, Floats]:
    """Whether some stratum shows no sampling error, and the effective PSUs behind each estimate.

    Those follow from the strata's by Satterthwaite's rule, taking a stratum's part of the variance
    as its squared share over its rows.
    """
    strata, used = Strata.of(sums), shares > 0
    parts = divide(shares**2, strata.sizes)[:, used]
    with np.errstate(divide="ignore", invalid="ignore"):
        psus = parts.sum(axis=1) ** 2 / (parts**2 / strata.effective_psus[:, used]).sum(axis=1)
    width = sums.estimates.shape[1]
    return strata.unmeasured[:, used].any(axis=1).repeat(width), psus.repeat(width)
