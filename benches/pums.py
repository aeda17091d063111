"""Simulated files with the shape of the ACS's person file, which is what makes it slow to read:
286 columns of mostly small whole numbers, many blanks, and 80 replicate weights."""

import zipfile
from pathlib import Path

import numpy as np
import polars as pl

REPLICATES = [f"PWGTP{k}" for k in range(1, 81)]
_OTHER_QUESTIONS = 196
_RACES = [f"Race and ancestry, group {k}" for k in "ABCDEF"]
_DEGREES = [f"Highest degree attained: level {k}" for k in range(1, 6)]


def people(rows: int, seed: int = 0) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    home = np.arange(rows) * 2 // 5
    state = 1 + (51 * (home / home[-1]) ** 2).astype(int).clip(max=50)
    age, degree, race = (random.integers(top, size=rows) for top in (95, 5, 6))
    weight = 1 + random.negative_binomial(2, 0.02, rows)
    insured = random.logistic(size=rows) < 0.7 + age / 70 + degree / 4 - race / 10
    data = pl.DataFrame(
        {
            "SERIALNO": pl.Series(home + 10**6).cast(pl.String).str.replace("^", "2023HU"),
            "ST": state,
            "PUMA": 101 + home % 47,
            "PWGTP": weight,
            "AGEP": age,
            "SEX": random.integers(1, 3, rows),
            "RACE": pl.Series(_RACES)[race],
            "DEGREE": pl.Series(_DEGREES)[degree],
            "HICOV": 2 - insured,
            "PINCP": 100 * random.lognormal(5.2 + degree / 4).astype(int),
        }
    ).with_columns(pl.when(pl.col("AGEP") >= 15).then(pl.col("DEGREE", "PINCP")).name.keep())
    questions = [
        pl.Series(f"Q{k}", random.integers((2, 3, 9, 30, 700)[k % 5], size=rows, dtype=np.int16))
        for k in range(_OTHER_QUESTIONS)
    ]
    for question in questions[::3] + questions[1::3]:
        question.scatter(np.flatnonzero(random.random(rows) < 0.4), None)
    # Successive differences move a household's weight by 1 - 2^-0.5, 1 or 1 + 2^-0.5.
    swings = (random.binomial(2, 0.5, home[-1] + 1)[home] - 1 for _ in REPLICATES)
    replicates = [np.rint(weight * (1 + each / 2**0.5)).astype(np.int32) for each in swings]
    return data.hstack([*questions, *map(pl.Series, REPLICATES, replicates)])


def write_national_zip(path: Path, rows: int) -> None:
    """Two CSV files in one archive, as the Census Bureau ships the whole country."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for seed, letter in enumerate("ab"):
            half = path.with_name(f"psam_pus{letter}.csv")
            people(rows // 2, seed).write_csv(half)
            archive.write(half, half.name)
            half.unlink()
        archive.writestr("ACS2023_PUMS_README.pdf", "%PDF-1.7\n")
