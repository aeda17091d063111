"""Rank-normalised split R-hat and effective sample size (Vehtari and others, 2021)."""

import numpy as np
import polars as pl

from surveyfit._results.distributions import special
from surveyfit._types import Floats


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """R-hat and the bulk effective size of draws that are by chain, draw and quantity."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
    # Draws that never vary have neither figure. Two values can leave just the tails constant.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)


def _normal_scores(draws: Floats) -> Floats:
    """Ties share their mean rank: in order of position, they would tell chains apart."""
    pooled = pl.from_numpy(draws.reshape(-1, draws.shape[2]), orient="row")
    ranks = pooled.select(pl.all().rank("average")).to_numpy()
    return np.asarray(special().ndtri((ranks - 0.375) / (len(ranks) + 0.25))).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within chains, and over them all."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, draws.var(axis=1).mean(axis=0) + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective_size(draws: Floats) -> Floats:
    """By Geyer's initial monotone sequence."""
    (chains, length, _), (within, total) = draws.shape, _variances(draws)
    spectra = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft(np.abs(spectra) ** 2, axis=1)[:, :length].mean(axis=0) / (length - 1)
    correlations = 1 - (within - covariances) / total
    pairs = correlations[: length - 1 : 2] + correlations[1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    return np.asarray(chains * length / np.maximum(time, 1 / np.log10(chains * length)))
