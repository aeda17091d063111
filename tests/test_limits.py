"""Oversized and deeply nested input is refused, in a process with little memory and time."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.mark.parametrize("parser", ["formulas", "jobs", "codebooks", "archives", "tables"])
def test_limits_hold_under_a_memory_cap(parser, tmp_path):
    # Each thread's stack counts against the cap.
    threads = dict.fromkeys(
        ["POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "SURVEYFIT_THREADS"], "1"
    )
    command = [sys.executable, Path(__file__).with_name("oversized.py"), parser]
    finished = subprocess.run(
        command, cwd=tmp_path, env=os.environ | threads, capture_output=True, text=True
    )
    assert (finished.returncode, finished.stderr) == (0, "")
