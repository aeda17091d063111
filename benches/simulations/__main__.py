"""Run simulations, print their tables as Markdown, and fail if a figure is out of range."""

import argparse
import importlib
import sys
import warnings

import surveyfit as sf

STUDIES = (
    "bands",
    "null_tests",
    "chapter_11",
    "kim_skinner",
    "chapter_12",
    "elliott",
    "eideh",
    "multilevel",
    "book",
    "crossed",
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"default: all of {', '.join(STUDIES)}")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", sf.SurveyWarning)
    misses = 0
    for name in options.studies or STUDIES:
        checks = importlib.import_module(f"simulations.{name}").run()
        print(f"## {name}\n\n| Figure | Printed | Obtained | Accepted |\n|---|---|---|---|")
        print(*(check.row() for check in checks), "", sep="\n", flush=True)
        misses += sum(not check.passes for check in checks)
    return int(misses > 0)


sys.exit(main())
