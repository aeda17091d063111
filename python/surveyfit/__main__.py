"""The surveyfit command as a program, which `python -m surveyfit` runs too."""

import gc
import sys


def program() -> int:
    # What imports make lives until the end. Searching it for garbage, as it loads and again at
    # exit, would take as long as a small analysis does.
    gc.disable()
    from surveyfit._cli.main import main

    gc.freeze()
    gc.enable()
    try:
        return main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    sys.exit(program())
