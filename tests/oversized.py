"""Gives one parser its worst inputs. The system ends this process if any is expensive."""

import gzip
import io
import resource
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from samples import CODEBOOK, JOB
from surveyfit._cli.job import Job


def formulas():
    def joined(operator, count):
        return operator.join(f"x{k}" for k in range(count))

    design = sf.Design(pl.DataFrame({"y": range(30)} | {f"x{k}": range(30) for k in range(300)}))
    for text, message in [
        (joined("+", 15_000), "20,000 characters"),
        (joined("+", 1_001), "1,000 times"),
        (".+" * 5_000 + "x0", "1,000 times"),
        (joined("*", 40), "5,000 terms"),
        ("(.)**9", "5,000 terms"),
        ("x0**999999999", "5,000 terms"),
        (joined(":", 900), "20 variables"),
        (joined("/", 900), "20 variables"),
        (joined(" %in% ", 900), "20 variables"),
        ("I(" + "-" * 150 + "x0)", "100 operations"),
        ("I(" * 600 + "x0" + ")" * 600, "brackets"),
        ("I(x0" + "+1" * 2_000 + ")", "2,000 characters"),
        ("poly(x0, 999999999)", "1 to 20"),
        ("bs(x0, df=999999999)", "to 200"),
        (":".join(f"C(x{k})" for k in range(20)), "5,000 coefficients"),
    ]:
        with pytest.raises(sf.SurveyError, match=message):
            sf.glm(design, f"y ~ {text}")


def jobs():
    def with_sql(text):
        return JOB.replace("z > 30", text)

    for text, message in [
        ("#" * 2**21, "bytes"),
        ("a = " + "[" * 100_000, "not valid TOML"),
        ("a = " + "{a=" * 100_000, "not valid TOML"),
        ("a" + ".a" * 400_000 + " = 1", "32 parts"),
        ("[a" + ' . "a"' * 100_000 + "]", "32 parts"),
        (JOB + '[[analysis]]\ntype = "mean"\ny = "y"\n' * 1_000, "limit is 1,000"),
        (with_sql("z" + "+z" * 5_000), "2,000 characters"),
        (with_sql("z" + "=z" * 900), "150 operators"),
        (with_sql("nullif(" * 40 + "z" + ", 1)" * 40), "nested too deeply"),
        (with_sql("z" + " between (1 between 1 and 2) and 2" * 50), "nested too deeply"),
        (with_sql("case " * 10 + "z" + (" when 1 then 1" * 9 + " end") * 10), "nested too deeply"),
    ]:
        with pytest.raises(sf.SurveyError, match=message):
            Job.parse(text.encode())


def codebooks():
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))
    for text, message in [
        (" " * 2**26 + CODEBOOK, "64 MB"),
        ("<a>" * 3_000_000, "2,000,000 tags"),
        ("<a>" * 1_000_000, "not valid XML"),
        ("<a" + ' b=""' * 3_000_000 + "/>", "2,000,000 tags"),
        ("<a>" + "<b/>" * 10_000_000, "2,000,000 tags"),
        (CODEBOOK.replace("</dataDscr>", "<var/>" * 20_000 + "</dataDscr>"), "20,000 variables"),
        (f'<!DOCTYPE a [<!ENTITY e0 "x">{entities}]><a>&e9;</a>', "DOCTYPE"),
    ]:
        Path("x.xml").write_text(text)
        with pytest.raises(sf.SurveyError, match=message):
            sf.read("x.xml")


def archives():
    rows = b"a,b\n" + b"1,2\n" * 2**22
    packed = gzip.compress(rows)
    Path("x.csv.gz").write_bytes(packed + gzip.compress(rows[4:]) * 600)
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for k in range(12):
            archive.writestr(f"{k}.csv", rows)
    with zipfile.ZipFile("inner.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for k in range(600):
            archive.writestr(f"{k}.csv.gz", packed)
    content = rows[:99]
    for _ in range(9):
        with zipfile.ZipFile(nested := io.BytesIO(), "w") as archive:
            archive.writestr("x.zip", content)
        content = nested.getvalue()
    Path("nested.zip").write_bytes(content)
    Path("quote.csv").write_bytes(b'a,b\n1,2\n3,"' + rows * 9)
    for name, message in [
        ("x.csv.gz", "250 times"),
        ("x.zip", "250 times"),
        ("inner.zip", "250 times"),
        ("nested.zip", "archives within"),
        ("quote.csv", "line 3 never ends"),
    ]:
        with pytest.raises(sf.SurveyError, match=message):
            sf.read(name)


def tables():
    """Each would take over 1 GB."""
    k = np.arange(60_000)
    frame = pl.DataFrame({"id": k, "pair": k // 2, "psu": k % 3_000, "g": k % 700, "y": np.sin(k)})
    design = sf.Design(frame, psu="psu")
    jackknife, points = design.to_replicates("jackknife"), np.linspace(0, 6e4, 50_000)
    for work in [
        lambda: sf.mean(design, "y", by="pair").vcov,
        lambda: sf.mean(jackknife, "y", by="pair"),
        lambda: sf.quantile(design, "y", 0.5, by="pair").vcov,
        lambda: sf.proportion(jackknife, pl.col("id") % 900, by=pl.col("id") // 200),
        lambda: sf.proportion(design, pl.col("id") % 900, by="id"),
        lambda: sf.mean(sf.calibrate(design, [("g",)]), "y", by="id"),
        lambda: sf.quantile(design, "y", np.linspace(0.1, 0.9, 3_000), by="pair"),
        lambda: sf.mean(design, "y", by="pair").contrast(lambda b: b - b[0]),
        lambda: sf.mean(sf.Design(frame, strata="id", lonely_psu="center"), "y", by="pair"),
        lambda: sf.mixed(sf.Design(frame, psu="pair"), "y ~ C(g)", group="pair"),
        lambda: sf.smooth(jackknife, "y ~ id", at=points, bandwidth=50),
        lambda: sf.glm(design, "y ~ id").predict(frame).vcov,
        lambda: sf.glm(design, "y ~ C(g)").influence(),
        lambda: sf.Design(frame).to_replicates("bootstrap", count=60_000),
    ]:
        with pytest.raises(sf.SurveyError, match="does not fit in memory"):
            work()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurveyWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    {
        "formulas": formulas,
        "jobs": jobs,
        "codebooks": codebooks,
        "archives": archives,
        "tables": tables,
    }[sys.argv[1]]()
