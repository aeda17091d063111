"""What an estimator hands over to become a result."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit._design.domains import Domains
from surveyfit._design.variance import Uncertainty
from surveyfit._types import Flags, Floats


@dataclass(frozen=True)
class Estimation:
    """Arrays have an entry for each row of the table."""

    keys: Sequence[pl.Series]
    estimates: Floats
    """NaN where there is none; the estimator has said why."""
    uncertainty: Uncertainty
    domains: Domains
    df: Floats | None = None
    """By default the domains' own."""
    unmeasured: Flags | None = None
    """Estimates from too few rows or PSUs to show any sampling error. None for totals, whose
    variances hold however few PSUs they come from."""
    effective_psus: Floats | None = None
    """How many equal PSUs each estimate rests on. By default the domains' own."""
    probabilities: Flags | bool = False
    """Estimates whose limits must stay within 0 and 1."""
    constant: Flags | bool = False
    """Rows that depend on no estimate, such as a contrast's reference."""
    by: Sequence[str] = ()
    """The keys that are groups. A null in one stands for all its groups."""

    def clear_of(self, columns: Collection[str]) -> "Estimation":
        """With any key renamed that has the name of one of these."""
        if not any(key.name in columns for key in self.keys):
            return self
        names = {
            key.name: f"{key.name}_by" if key.name in columns else key.name for key in self.keys
        }
        keys = [key.alias(names[key.name]) for key in self.keys]
        return replace(self, keys=keys, by=[names[name] for name in self.by])

    def psus(self) -> Floats:
        if self.effective_psus is not None:
            return self.effective_psus
        if self.unmeasured is None:
            return np.full(len(self.estimates), np.inf)
        return self.domains.effective_psus()
