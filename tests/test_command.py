import errno
import hashlib
import io
import json
import os
import subprocess
import sys

import polars as pl
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from samples import JOB
from support import design, sample
from surveyfit._cli import folders, outputs
from surveyfit._cli.main import main

FLAGS = ["--weights", "w", "--strata", "stratum", "--psu", "psu"]
HOSTILE = '=HYPERLINK("x")<script>$\\x$'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    sample().with_columns(label=pl.col("g").replace("a", HOSTILE)).write_csv(
        tmp_path / "sample.csv"
    )
    (tmp_path / "job.toml").write_text(JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(path):
    return {each.name: each.read_bytes() for each in path.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "analysis"),
    [
        (
            ["glm", "sick ~ x + g", "--family", "binomial"],
            lambda d: sf.glm(d, "sick ~ x + g", family="binomial"),
        ),
        (
            ["mean", "y", "z", "--by", "g", "--by", "sex", "--stream"],
            lambda d: sf.mean(d, ["y", "z"], by=["g", "sex"]),
        ),
        (
            ["total", "k", "--column", "k=y * 2", "--filter", "x > 0"],
            lambda d: sf.total(d.filter(pl.col("x") > 0), pl.col("y") * 2),
        ),
        (["ratio", "y", "z"], lambda d: sf.ratio(d, "y", "z")),
        (
            ["proportion", "g", "--interval", "wilson"],
            lambda d: sf.proportion(d, "g", interval="wilson"),
        ),
        (["quantile", "y"], lambda d: sf.quantile(d, "y", 0.5)),
        (["smooth", "y ~ x", "--at", "0.5"], lambda d: sf.smooth(d, "y ~ x", at=[0.5])),
    ],
)
def test_commands_print_the_librarys_tables(capsys, arguments, analysis):
    for form, parse in (("csv", pl.read_csv), ("json", pl.read_json)):
        assert main([arguments[0], "sample.csv", *arguments[1:], *FLAGS, "--format", form]) == 0
        printed = capsys.readouterr()
        assert_frame_equal(
            parse(io.StringIO(printed.out)),
            analysis(design()).table(),
            rel_tol=1e-9,
            check_dtypes=False,
        )
        assert printed.err == ""


def test_the_demo_runs_as_a_program():
    finished = subprocess.run(
        [sys.executable, "-m", "surveyfit", "demo"], capture_output=True, text=True, check=True
    )
    assert "7,846 used" in finished.stdout


@pytest.mark.parametrize(
    "arguments",
    [
        ["demo"],
        ["mean", "sample.csv", "y", "z", "--by", "g", "--filter", "x > 0", *FLAGS],
        ["proportion", "sample.csv", "sex", *FLAGS],
    ],
)
def test_a_first_table_loads_no_heavy_library(arguments):
    script = f"""
import sys
from surveyfit._cli.main import main
assert main({arguments}) == 0
assert not (heavy := {{"pandas", "scipy", "matplotlib", "formulaic"}} & set(sys.modules)), heavy
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mean", "absent.csv", "y", *FLAGS], "No file is at"),
        (["mean", "sample.csv", "Y", *FLAGS], "Did you mean 'y'"),
        (["mean", "sample.csv", "y"], "No design is declared"),
        (["mean", "sample.csv", "y", *FLAGS, "--filter", "x IN (SELECT 1)"], "subquery"),
        (["run", "absent.toml"], "absent.toml"),
    ],
)
def test_errors_take_one_line(capsys, arguments, message):
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_bad_arguments_exit_with_two(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["glm", "sample.csv", "y ~ x", "--family", "normal"])
    assert capsys.readouterr().err.count("\n") == 1


def test_a_job_writes_the_same_safe_outputs_twice(folder):
    assert main(["run", "job.toml"]) == 0
    first = contents(folder / "job-results")
    assert main(["run", "job.toml"]) == 0
    assert contents(folder / "job-results") == first
    assert sorted(os.listdir(folder)) == ["job-results", "job.toml", "sample.csv"]

    means = pl.read_csv(first["means.csv"])
    expected = sf.mean(design().filter(pl.col("z") > 30), "y", by="g")
    assert_frame_equal(means.drop("label"), expected.table().drop("g"), check_dtypes=False)
    assert means["label"][0] == f"'{HOSTILE}"
    assert json.loads(first["means.table.json"])[0]["label"] == HOSTILE
    report, manifest = first["report.html"].decode(), json.loads(first["manifest.json"])
    assert "<script>" not in report
    assert "Health &lt;2020&gt;" in report
    assert (report.count("<figure>"), report.count("data:image/png")) == (2, 1)
    assert (
        manifest["inputs"][0]["sha256"]
        == hashlib.sha256((folder / "sample.csv").read_bytes()).hexdigest()
    )
    assert (manifest["seed"], manifest["versions"]["polars"]) == (7, pl.__version__)
    assert "Aliased" in manifest["analyses"][1]["warnings"][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "has format 2"),
        ("format = 1", "", "'format' is missing"),
        ("band =", "bands =", "analysis 3: The key 'bands' is not known. Did you mean 'band'"),
        ('"simultaneous"', '"wide"', "band='wide'"),
        ("[0, 1]", '"0"', "must be a number"),
        ('"y ~ x"', '"y ~ xx"', "no column 'xx'"),
        ("z > 30", "zz > 30", "no column 'zz'"),
        ("z > 30", "z + 30", "not a condition"),
        ("z > 30", "__import__('os')", "not a SQL expression"),
        ('"means"', '"../means"', "cannot name a file"),
        ('"means"', '"GLM"', "is taken"),
        ("[design]", "[design", "not valid TOML"),
    ],
)
def test_a_job_is_validated_before_any_work(folder, capsys, monkeypatch, old, new, message):
    monkeypatch.setattr(sf.Design, "__init__", lambda *_, **__: pytest.fail("It began work."))
    (folder / "job.toml").write_text(JOB.replace(old, new))
    assert main(["run", "job.toml"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_full_disk_leaves_the_earlier_results(folder, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    monkeypatch.setattr(outputs, "report", lambda run: run.job.title)
    main(["run", "job.toml"])
    earlier = contents(folder / "job-results")
    (folder / "job.toml").write_text(JOB.replace('"means"', '"averages"'))

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert main(["run", "job.toml"]) == 1
    assert contents(folder / "job-results") == earlier
    assert main(["run", "job.toml"]) == 0
    assert {"averages.csv", "means.csv"} & set(os.listdir("job-results")) == {"averages.csv"}
    assert len(os.listdir(folder)) == 3


def test_a_folder_with_other_files_is_never_replaced(capsys):
    assert main(["run", "job.toml", "--output", "."]) == 1
    assert "holds other files" in capsys.readouterr().err
