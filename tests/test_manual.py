"""The examples in the README and the manual run, a page at a time."""

import doctest
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import surveyfit as sf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.usefixtures("headless")
def test_examples_run_and_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


@pytest.mark.parametrize("name", [n for n in sf.__all__ if ">>>" in (getattr(sf, n).__doc__ or "")])
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"sf": sf, "pl": pl, "np": np}
    examples = doctest.DocTestParser().get_doctest(getattr(sf, name).__doc__, scope, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_the_reference_is_current():
    from write_reference import PAGE, reference

    written = (Path(__file__).parents[1] / PAGE).read_text(encoding="utf-8")
    assert written == reference(), "Run make format."
