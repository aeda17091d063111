"""Chambers and Skinner's methods that have no printed table: do they cover, and hold their size?"""

import numpy as np
import polars as pl
import surveyfit as sf
from scipy.special import expit, ndtri

from simulations.checks import Check

PSUS, PSU_SIZE = 60, 50
PSU = np.repeat(np.arange(PSUS), PSU_SIZE)
COVERAGE, SIZE = (92, 98), (2, 8)
LOG_LINEAR_TESTS = ("rao_scott", "adjusted_wald", "bonferroni", "fay")


def declared(**columns: np.ndarray) -> sf.Design:
    return sf.Design(
        pl.DataFrame({"psu": PSU, "w": 1 + PSU % 3, **columns}), weights="w", psu="psu"
    )


def imputed_means(repeats: int) -> list[Check]:
    """y = x + u + e has mean zero, and is observed with chance expit(½ + x). No man responds."""
    random, covered = np.random.default_rng(3), []
    for _ in range(repeats):
        x, male = random.normal(size=len(PSU)), random.random(len(PSU)) < 0.3
        y = x + random.normal(0, 0.5, PSUS)[PSU] + random.normal(size=len(PSU))
        y[male | (random.random(len(PSU)) > expit(0.5 + x))] = np.nan
        table = sf.imputed_mean(declared(x=x, y=y, male=male), "y ~ x", by="male").table()
        covered.append((table["conf_low"] < 0) & (table["conf_high"] > 0))
    shares = zip(("with", "without"), 100 * np.mean(covered, axis=0), strict=True)
    return [
        Check(f"Imputed mean {name} respondents: coverage, %", None, share, COVERAGE)
        for name, share in shares
    ]


def tests_of_fit(repeats: int) -> list[Check]:
    """A logit of two factors holds in eight domains, with latent correlation 0.1 in a PSU's."""
    random, p_values = np.random.default_rng(5), []
    for _ in range(repeats):
        a, b = random.integers(0, [[2], [4]], (2, len(PSU)))
        shared = random.normal(size=(PSUS, 2, 4))[PSU, a, b]
        latent = np.sqrt(0.1) * shared + np.sqrt(0.9) * random.normal(size=len(PSU))
        design = declared(a=a, b=b, y=latent < ndtri(expit(0.5 * a - 0.3 * b)))
        model = sf.loglinear(design, "a * b + a * y + b * y")
        tests = [sf.glm(design, "y ~ C(a) + C(b)", family="binomial").lack_of_fit()]
        tests += [model.test(method=method) for method in LOG_LINEAR_TESTS]
        p_values.append([test.table()["p_value"].item() for test in tests])
    names = ["Domain proportions", *(f"Log-linear, {method}" for method in LOG_LINEAR_TESTS)]
    sizes = zip(names, 100 * (np.array(p_values) < 0.05).mean(axis=0), strict=True)
    return [Check(f"{name}: size, %", None, size, SIZE) for name, size in sizes]


def run(repeats: int = 500) -> list[Check]:
    return [*imputed_means(repeats), *tests_of_fit(repeats)]
