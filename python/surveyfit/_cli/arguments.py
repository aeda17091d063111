"""The command's flags, made from the settings."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn

import surveyfit as sf
from surveyfit._cli import settings
from surveyfit._cli.settings import ANALYSES, Setting, Settings, flag
from surveyfit._display.summaries import printable

FORMATS = ("table", "csv", "json")

_INPUT: Settings = {name: each for name, each in settings.INPUT.items() if name != "path"}
_CONVERT: Settings = {
    "output": Setting("the Parquet file to write", required=True),
    "columns": Setting("keep only these", many=True, role="column"),
    **{name: each for name, each in _INPUT.items() if name != "stream"},
}
_METAVARIABLES = {
    "output": "OUT.parquet",
    "y": "COLUMN",
    "contrast": "NAME=TOML",
    "standardize": "COLUMN=TOML",
    "filter": "SQL",
    "replicates": "PREFIX",
    "column": "NAME=SQL",
}
_NEGATIVE = re.compile(r"-[0-9]*\.?[0-9]+")
_EXAMPLES = """examples:
  surveyfit mean psam_p53.csv AGEP --preset acs --by SEX
  surveyfit glm exam.xpt 'bmi ~ age + C(race)' --weights w --strata s --psu p --format csv
  surveyfit convert csv_pus.zip pums.parquet
  surveyfit run job.toml

Exit codes: 0 done, 1 the data or job is at fault, 2 the arguments are."""


def say(kind: str, message: str) -> None:
    print(f"surveyfit: {kind}: {printable(message)}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a new flag shared it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        say("error", f"{message}. See {self.prog} --help.")
        self.exit(2)


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The options. Without a command it prints the help, and "command" is None."""
    chosen = words[0] if words else None
    parser = _parser(chosen)
    if chosen in ANALYSES:
        declared = {**_own_settings(chosen), **settings.DESIGN, **_INPUT, "format": Setting("")}
        words = [chosen, *_one_value_each(words[1:], declared)]
    elif chosen == "convert":
        words = [chosen, *_one_value_each(words[1:], _CONVERT)]
    options = vars(parser.parse_args(words))
    if options["command"] is None:
        parser.print_help(sys.stderr)
    return options


def _own_settings(kind: str) -> Settings:
    return {
        **ANALYSES[kind].every,
        "filter": settings.FILTER,
        "seed": settings.SEED,
        "column": Setting("a derived column", many=True),
    }


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command gets its flags, as making them all would delay every start."""
    parser = _Parser(
        prog="surveyfit",
        description=sf.__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"surveyfit {sf.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, usage: str | None = None) -> argparse.ArgumentParser:
        sentence = f"{text[0].upper()}{text[1:]}."
        added = commands.add_parser(name, help=text, description=sentence, usage=usage)
        if name not in ("run", "convert"):
            added.add_argument("--format", choices=FORMATS, default="table", help="default: table")
        return added

    command("demo", "fit a model to the bundled NHANES table")
    for name, analysis in ANALYSES.items():
        needed = [
            _METAVARIABLES.get(k, k.upper()) + "..." * s.many
            for k, s in analysis.settings.items()
            if s.required
        ]
        usage = f"%(prog)s FILE {' '.join(needed) or '[COLUMN...]'} [options]"
        own = command(name, analysis.help, usage)
        if name == chosen:
            own.add_argument("path", metavar="FILE", help=settings.INPUT["path"].help)
            _add_settings(own, _own_settings(name))
            advice = "Give strata and PSUs, or replicates, or a preset."
            _add_settings(own.add_argument_group("design", advice), settings.DESIGN)
            _add_settings(own.add_argument_group("input"), _INPUT)
    convert = command("convert", "write a typed copy as Parquet, which reads faster")
    convert.add_argument("path", metavar="FILE", help=settings.INPUT["path"].help)
    _add_settings(convert, _CONVERT)
    job = command("run", "run a job file, and write its tables, report and manifest")
    job.add_argument(
        "job", type=Path, metavar="JOB.toml", help="its paths are relative to its own folder"
    )
    job.add_argument("--output", type=Path, metavar="FOLDER", help="in place of the job's own")
    return parser


def _add_settings(parser: Any, declared: Settings) -> None:
    for name, setting in declared.items():
        is_column_flag = setting.role == "column" and not setting.required
        shown = _METAVARIABLES.get(name, "COLUMN" if is_column_flag else name.upper())
        options: dict[str, Any] = {"help": setting.help, "default": argparse.SUPPRESS}
        if setting.kind is not bool:
            kind = str if setting.kind is dict else setting.kind
            options |= {"type": kind, "choices": setting.choices, "metavar": shown}
        if setting.choices is not None:
            # In the help they are looked up only when it is shown.
            options["help"] += ". One of: %(choices)s"
        if setting.required:
            parser.add_argument(name, **options, **({"nargs": "+"} if setting.many else {}))
        else:
            repeats = setting.many or setting.kind is dict
            action = "store_true" if setting.kind is bool else "append" if repeats else "store"
            options["help"] += "; one or more" * setting.many
            parser.add_argument(flag(name), action=action, **options)


def _one_value_each(words: Sequence[str], declared: Settings) -> list[str]:
    """`--by a b` as `--by a --by b`. Words that the positionals need are left to them."""
    flags = {flag(name): each for name, each in declared.items() if not each.required}
    positionals = [each for each in declared.values() if each.required]
    # The place of each word that is neither a flag nor its first value, and the list it follows.
    loose: dict[int, str | None] = {}
    current, awaits_value = None, False
    for place, word in enumerate(words):
        if word == "--":
            loose |= dict.fromkeys(range(place + 1, len(words)))
            break
        if word.startswith("--") and (" " not in word or word.partition("=")[0] in flags):
            name, equals, _ = word.partition("=")
            awaits_value = name in flags and flags[name].kind is not bool and not equals
            current = name if name in flags and flags[name].many else None
        elif awaits_value:
            awaits_value = False
        else:
            loose[place] = current
    places = [k for k in loose if not (loose[k] and _NEGATIVE.fullmatch(words[k]))]
    kept = places[:1]
    # Lists may come before the file, which is then the first word that can be one.
    for place in places:
        if loose[place] is None or _may_be_path(words[place]):
            kept = [place] if _may_be_path(words[place]) else kept
            break
    rest = [place for place in places if kept and place > kept[0]]
    if not positionals or positionals[-1].many:
        # The columns are the words right after the file, or else the first ones to stand apart.
        stretches = groupby(enumerate(rest), key=lambda pair: pair[1] - pair[0])
        runs = [[place for _, place in stretch] for _, stretch in stretches]
        apart = [run for run in runs if loose[run[0]] is None or run[0] == kept[0] + 1]
        if positionals:
            kept += (apart or runs[-1:] or [[]])[0]
        elif apart:
            # A count's columns may be left out, so they are a flag's, and no list gives any up.
            loose |= dict.fromkeys(apart[0], flag("y"))
    else:
        by_claim = sorted(rest, key=lambda k: (loose[k] is not None, -k))
        kept += by_claim[: len(positionals)]
    return [
        f"{loose[place]}={word}" if loose.get(place) and place not in kept else word
        for place, word in enumerate(words)
    ]


def _may_be_path(word: str) -> bool:
    is_pattern = re.search(r"[*?\[]", word) and not re.search("[ =<>~]", word)
    return word == "-" or bool(is_pattern) or os.path.exists(os.path.expanduser(word))
