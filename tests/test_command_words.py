"""What the command is given, and what it says."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from surveyfit._cli import folders, outputs
from surveyfit._cli.advice import Advice
from surveyfit._cli.arguments import parse
from surveyfit._cli.main import main

JOB = """format = 1
output = "out"
filter = "big | y < 3"
[input]
path = "a.csv"
[design]
weights = "w"
[columns]
twice = "2 * y"
big = "twice > 10"
other = "y + 1"
[[analysis]]
type = "mean"
y = "y"
filter = "g <> '<b>'"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    rows = "g,s,w,y\n\u00e9,1,1,1\n\u00e9,1,2,2\n\u226565,1,1,6\n\u226565,2,3,8\n"
    (tmp_path / "a.csv").write_text(rows, encoding="utf-8")
    (tmp_path / "job.toml").write_text(JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("mean a.csv y z --by a b", {"y": ["y", "z"], "by": ["a", "b"]}),
        ("mean a.csv y --by a b --by c --psu p q", {"by": ["a", "b", "c"], "psu": ["p", "q"]}),
        ("mean --by a a.csv y z", {"y": ["y", "z"], "by": ["a"]}),
        ("mean --by a b a.csv y", {"y": ["y"], "by": ["a", "b"]}),
        ("mean --by a a.csv --weights w y z", {"y": ["y", "z"], "by": ["a"]}),
        ("mean a.csv --by a y z", {"y": ["y", "z"], "by": ["a"]}),
        ("mean a.csv --by a b --weights w y", {"y": ["y"], "by": ["a", "b"]}),
        ("mean --by=a --stream a.csv y", {"y": ["y"], "by": ["a"]}),
        ("mean --by a -- a.csv y", {"y": ["y"], "by": ["a"]}),
        ("mean --missing -9 a.csv y", {"y": ["y"], "missing": ["-9"]}),
        ("mean a.csv --missing -9 -8 y", {"y": ["y"], "missing": ["-9", "-8"]}),
        ("ratio a.csv --by a b y z", {"numerator": "y", "denominator": "z", "by": ["a", "b"]}),
        ("ratio a.csv y --by a z", {"numerator": "y", "denominator": "z", "by": ["a"]}),
        ("smooth a.csv y~x --at -1 0 2.5", {"formula": "y~x", "at": [-1, 0, 2.5]}),
        ("mean a.csv y --column a=1 b=2", {"column": ["a=1", "b=2"]}),
    ],
)
def test_a_list_flag_leaves_the_positionals_their_words(line, expected):
    options = parse(line.split())
    assert options["path"] == "a.csv"
    assert {name: options[name] for name in expected} == expected


def test_an_absent_file_is_still_the_file():
    assert parse(["mean", "--by", "a", "absent.csv", "y", "z"])["path"] == "absent.csv"


def test_the_help_lists_the_choices(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["glm", "--help"])
    assert "binomial" in capsys.readouterr().out


def test_a_typed_tab_and_decomposed_accents(folder, capsys):
    text = (folder / "a.csv").read_text(encoding="utf-8").replace(",", "\t")
    (folder / "e\u0301.txt").write_text(text, encoding="utf-8")
    flags = ["--weights", "w", "--separator", r"\t", "--format", "json"]
    assert main(["total", "e\u0301.txt", "y", "--filter", "g = 'e\u0301'", *flags]) == 0
    assert json.loads(capsys.readouterr().out)[0]["estimate"] == 5


def test_output_is_utf8_in_any_code_page():
    words = [sys.executable, "-m", "surveyfit", "mean", "a.csv", "--weights", "w"]
    narrow = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    table = subprocess.run([*words, "y", "--by", "g"], capture_output=True, env=narrow)
    assert "\u226565" in table.stdout.decode()
    assert (
        "\u2265"
        in subprocess.run([*words, "\u2265"], capture_output=True, env=narrow).stderr.decode()
    )


@pytest.mark.parametrize(
    ("message", "flags", "keys"),
    [
        ("list it in missing=;", "list it in --missing;", "list it in [input] missing;"),
        ("Give decimal='.' or decimal=','.", "Give --decimal '.' or --decimal ','.", None),
        ("Pass factors=True.", "Pass --factors.", "Pass factors=true."),
        ("fay=0.5 applies", "--fay 0.5 applies", None),
        ("missing=['-9', 'a b'] is", "--missing '-9' 'a b' is", None),
        ("use design.filter(...) here", "use --filter here", "use the filter key here"),
        ("use with_columns", "use --column", "use [columns]"),
        ("The stratum's 'missing=' and \"it's sf.Design\"", None, None),
        ("In year=2020, and in seed=1/a.csv, and region=3", None, None),
    ],
)
def test_advice_is_reworded_and_the_users_text_is_not(message, flags, keys):
    assert Advice(False, {"year"})(message) == (flags or message)
    assert Advice(True, {"year"})(message) == (keys or message)


def test_errors_warnings_and_notes_name_flags(folder, capsys):
    words = ["mean", "a.csv", "y", "--weights", "w"]
    assert main([*words, "--strata", "s"]) == 1
    error = capsys.readouterr().err
    assert "--lonely-psu 'certainty'" in error
    assert "use --filter" in error
    assert main([*words, "--strata", "s", "--lonely-psu", "center"]) == 0
    assert "lonely_psu" not in capsys.readouterr().out
    assert main([*words, "--replicates", "s"]) == 1
    assert "--method is missing" in capsys.readouterr().err
    (folder / "a.csv").write_text("w,y,z\n" + "1,2,3\n1,4,5\n" * 50 + "1,2,refused\n")
    assert main([*words, "--by", "z"]) == 0
    assert "--missing" in capsys.readouterr().err


def test_the_report_and_manifest_define_each_analysis(folder):
    assert main(["run", "job.toml"]) == 0
    [analysis] = json.loads((folder / "out" / "manifest.json").read_text())["analyses"]
    assert analysis["filters"] == ["big | y < 3", "g <> '<b>'"]
    assert analysis["columns"] == {"twice": "2 * y", "big": "twice > 10"}
    report = (folder / "out" / "report.html").read_text(encoding="utf-8")
    for text in ("big | y &lt; 3", "&lt;b&gt;", "2 * y", "twice &gt; 10"):
        assert text in report


@pytest.mark.parametrize("obstacle", ["mount point", "bind mount", "read-only parent"])
def test_a_folder_that_cannot_move_is_refilled(folder, monkeypatch, obstacle):
    out, rename, make = folder / "out", Path.rename, Path.mkdir
    out.mkdir()
    inode, broken = out.stat().st_ino, []

    def renaming(source, target):
        if source == out or (source.name in broken and source.parent.suffix == ".partial"):
            raise OSError(errno.EBUSY if source == out else errno.EIO, "Cannot rename")
        return rename(source, target)

    def making(path, **options):
        if path.parent == folder and obstacle == "read-only parent":
            raise OSError(errno.EROFS, "Read-only file system")
        return make(path, **options)

    monkeypatch.setattr(Path, "rename", renaming)
    monkeypatch.setattr(Path, "mkdir", making)
    monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    monkeypatch.setattr(outputs, "report", lambda run: run.job.title)
    system = ["lost+found"] * (obstacle == "mount point")
    for name in system:
        (out / name).mkdir()
    assert main(["run", "job.toml"]) == 0
    first = {each.name: each.is_file() and each.read_bytes() for each in out.iterdir()}

    (folder / "job.toml").write_text(JOB.replace('"mean"', '"total"'))
    broken.append("manifest.json")
    assert main(["run", "job.toml"]) == 1
    assert {each.name: each.is_file() and each.read_bytes() for each in out.iterdir()} == first
    broken.clear()
    assert main(["run", "job.toml"]) == 0
    written = ["manifest.json", "report.html", "total.csv", "total.table.json"]
    assert sorted(os.listdir(out)) == system + written
    assert (out.stat().st_ino, len(os.listdir(folder))) == (inode, 3)
