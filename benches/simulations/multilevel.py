"""Does the weighted mixed model remove the bias of sampling clusters by their own intercepts?"""

import numpy as np
import polars as pl
import surveyfit as sf

from simulations.checks import Check

GROUPS, SIZE = 1_000, 10
TRUTH = {"Intercept": 1.0, "x": 0.5, "var(group)": 0.5, "var(residual)": 1.0}


def draw(random: np.random.Generator) -> pl.DataFrame:
    intercepts = random.normal(0, np.sqrt(TRUTH["var(group)"]), GROUPS)
    chances = np.where(intercepts > 0, 0.4, 0.08)
    group = np.repeat(np.flatnonzero(random.random(GROUPS) < chances), SIZE)
    x = random.normal(size=len(group))
    y = random.normal(TRUTH["Intercept"] + TRUTH["x"] * x + intercepts[group])
    return pl.DataFrame({"group": group, "x": x, "y": y, "w": 1 / chances[group]})


def run(repeats: int = 500) -> list[Check]:
    random, found, truth = np.random.default_rng(8), [], np.array(list(TRUTH.values()))
    for _ in range(repeats):
        data = draw(random)
        fits = (
            sf.mixed(
                sf.Design(data, weights=w, psu="group"), "y ~ x", group="group", group_weights=w
            )
            for w in (None, "w")
        )
        found.append(
            [fit.table()["estimate", "conf_low", "conf_high"].to_numpy().T for fit in fits]
        )
    estimates, lows, highs = np.moveaxis(found, 2, 0)
    biases = estimates.mean(axis=0) - truth
    covered = 100 * ((lows < truth) & (truth < highs)).mean(axis=0)
    checks = []
    for k, term in enumerate(TRUTH):
        checks += [
            Check(f"Unweighted {term}: bias", None, biases[0, k]),
            Check(f"Weighted {term}: bias", None, biases[1, k], (-0.02, 0.02)),
            Check(f"Weighted {term}: coverage, %", None, covered[1, k], (92, 98)),
        ]
    return checks
