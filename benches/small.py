"""The time to import, and to a first fit, beside that of importing Polars."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from scaling import best_in_turns

FIRST_FIT = (
    "import surveyfit as sf; sf.glm(sf.Design(sf.datasets.nhanes()), 'HI_CHOL ~ agecat').table()"
)
SCRIPTS = ["import polars", "import surveyfit", "from surveyfit import *", FIRST_FIT]


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so the first round writes it here.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        commands = ([sys.executable, "-c", script] for script in SCRIPTS)
        calls = [partial(subprocess.run, each, env=environment, check=True) for each in commands]
        calls[-1]()
        seconds = best_in_turns(calls)
    for script, own in zip(SCRIPTS, seconds, strict=True):
        print(f"{own:7.3f} s {own / seconds[0]:5.2f} x  python -c {script!r}")


if __name__ == "__main__":
    main()
