"""Elliott's (2007) four priors on how coefficients vary across weight strata."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from surveyfit._errors import SurveyError
from surveyfit._types import Floats

PriorKind = Literal["exchangeable", "autoregressive", "linear", "spline"]

# The spline's basis has small columns, so its deviations need more room.
_SPLINE_SCALE = 10.0


@dataclass(frozen=True)
class Prior:
    """The fields are described in the Rust core."""

    basis: Floats
    deviations: int
    correlated: bool
    autoregressive: bool
    half_t_scale: float | None
    df: float
    scatter: float

    @staticmethod
    def of(name: str, strata: int, width: int, from_paper: bool) -> "Prior":
        has_trend, is_spline = name in ("linear", "spline"), name == "spline"
        # With fewer, the paper's flat priors give an improper posterior.
        fewest = 2 if not has_trend else 3 if not from_paper else 4 if is_spline else 5
        if strata < fewest:
            raise SurveyError(
                f"prior={name!r} needs {fewest} weight strata, and the weights make {strata}. "
                + ("Use prior='exchangeable'." if strata > 1 else "With equal weights, use glm.")
            )
        places = np.linspace(0, 1, strata)
        deviations = _spline_basis(places) if is_spline else np.eye(strata)
        means = [np.ones(strata), places - 0.5] if has_trend else [np.ones(strata)]
        return Prior(
            np.column_stack([deviations, *means]),
            deviations.shape[1],
            correlated=not has_trend,
            autoregressive=name == "autoregressive",
            half_t_scale=None if from_paper else _SPLINE_SCALE if is_spline else 1.0,
            # Flat on standard deviations, flat on variances, or inverse Wishart.
            df=-1.0 if is_spline else -2.0 if has_trend else float(width),
            scatter=float(not has_trend),
        )


def _spline_basis(places: Floats) -> Floats:
    """A square root of the covariance of twice-integrated white noise, which is zero at zero."""
    low, high = np.minimum.outer(places, places)[1:, 1:], np.maximum.outer(places, places)[1:, 1:]
    return np.vstack([np.zeros(len(low)), np.linalg.cholesky(low**2 * (3 * high - low) / 6)])
