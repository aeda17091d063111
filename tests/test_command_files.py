"""What the command reads: only the columns in use, standard input, and its own typed copies."""

import io
import json
import os
import signal
import subprocess
import sys
import time

import polars as pl
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from samples import CODEBOOK
from support import sample
from surveyfit._cli.main import main
from surveyfit._files import text

PROGRAM = [sys.executable, "-m", "surveyfit"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample().write_csv("sample.csv")
    return tmp_path


@pytest.mark.parametrize("stream", [[], ["--stream"]])
def test_only_the_columns_in_use_are_judged_and_in_one_pass(folder, capsys, monkeypatch, stream):
    (folder / "t.csv").write_text('w,y,doubt,r1,r2\n1,2,"1,234",1,1\n3,4,"2,345",2,4\n')
    passes, blocks = [], text.Text.blocks
    monkeypatch.setattr(text.Text, "blocks", lambda self: passes.append(1) or blocks(self))
    design = ["--weights", "w", "--replicates", "r", "--method", "jk1", "--format", "json"]
    assert main(["mean", "t.csv", "k", "--column", "k=y * 2", *design, *stream]) == 0
    assert (json.loads(capsys.readouterr().out)[0]["estimate"], len(passes)) == (7, 1)


def test_a_misspelled_name_is_matched_against_all_columns(capsys):
    assert main(["mean", "sample.csv", "y", "--weights", "w", "--filter", "vists > 1"]) == 1
    assert "Did you mean 'visits'" in capsys.readouterr().err


def test_a_dot_takes_every_column(folder, capsys):
    sample().select("y", "x", "z", "w").write_csv("t.csv")
    assert main(["glm", "t.csv", "y ~ .", "--weights", "w", "--format", "csv"]) == 0
    assert pl.read_csv(io.StringIO(capsys.readouterr().out))["term"][1:].to_list() == ["x", "z"]


@pytest.mark.parametrize("writer", ["write_csv", "write_parquet"])
def test_standard_input(writer):
    content = io.BytesIO()
    getattr(pl.DataFrame({"w": [1, 3], "y": [2, 4]}), writer)(content)
    words = [*PROGRAM, "mean", "-", "y", "--weights", "w", "--format", "json"]
    printed = subprocess.check_output(words, input=content.getvalue())
    assert json.loads(printed)[0]["estimate"] == 3.5


def test_convert_keeps_types_labels_and_their_order(folder, capsys):
    assert main(["convert", "sample.csv", "copy.parquet"]) == 0
    assert_frame_equal(pl.read_parquet("copy.parquet"), sf.read("sample.csv"))
    (folder / "x.xml").write_text(CODEBOOK)
    (folder / "x.dat").write_text("H36\nP01250\nH06\nP00100\n")
    labelled = sf.read("x.xml", labels=True)
    assert labelled.schema["STATE"] == pl.Enum(["West", "East"])
    assert main(["convert", "x.xml", "codes.parquet"]) == 0
    assert_frame_equal(sf.read("codes.parquet"), sf.read("x.xml"))
    assert_frame_equal(sf.read("codes.parquet", labels=True), labelled)
    assert main(["convert", "x.xml", "levels.parquet", "--labels", "--columns", "STATE", "W"]) == 0
    assert_frame_equal(pl.read_parquet("levels.parquet"), labelled.select("STATE", "W"))
    assert capsys.readouterr().err == ""


def test_convert_destroys_nothing(folder, capsys):
    sample().write_parquet("t.parquet")
    (folder / "bad.csv").write_text("a,b\n1,2\n3\n")
    before = {each: each.read_bytes() for each in folder.iterdir()}
    for words in (
        ["t.parquet", "sample.csv"],
        ["t.parquet", "t.parquet"],
        ["bad.csv", "t.parquet"],
    ):
        assert main(["convert", *words]) == 1
    assert {each: each.read_bytes() for each in folder.iterdir()} == before
    assert capsys.readouterr().err.count("\n") == 3


def test_a_terminal_sees_the_passes(capsys, monkeypatch):
    monkeypatch.setattr("surveyfit._cli.execute.BATCH_ROWS", sample().height // 2 + 1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["mean", "sample.csv", "y", "--weights", "w", "--stream"]) == 0
    shown = capsys.readouterr().err
    assert "mean: pass 3, 50%" in shown
    assert shown.endswith("\r\x1b[K")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_terminated_command_leaves_no_microdata(folder):
    (temporary := folder / "temporary").mkdir()
    words, environment = [*PROGRAM, "mean", "-", "y", "--weights", "w"], {"TMPDIR": str(temporary)}
    with subprocess.Popen(words, stdin=subprocess.PIPE, env=os.environ | environment) as child:
        while not list(temporary.glob("*/*")):
            assert child.poll() is None
            time.sleep(0.02)
        child.terminate()
        assert child.wait() == 128 + signal.SIGTERM
    assert not list(temporary.iterdir())
