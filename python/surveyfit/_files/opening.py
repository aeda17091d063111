"""From paths to shards: which of the files that were found belong to the table."""

from dataclasses import dataclass, replace

import polars as pl

from surveyfit._arguments import as_list
from surveyfit._errors import SurveyError, listing, warn
from surveyfit._files.finding import Found, find_tables
from surveyfit._files.formats import open_shard
from surveyfit._files.names import folded
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard, reading


@dataclass(frozen=True)
class Opened:
    shard: Shard
    found: Found | None = None
    is_below: bool = False
    """Whether it lies in a subfolder, below other data."""

    @property
    def partitions(self) -> dict[str, str | None]:
        own = {} if self.found is None else self.found.partitions
        return {name: value for name, value in own.items() if name not in self.shard.names}

    @property
    def names(self) -> list[str]:
        return [*self.shard.names, *self.partitions]


def open_all(given: object, options: Options) -> list[Opened]:
    if isinstance(given, pl.LazyFrame):
        from surveyfit._files.lazy import LazyShard

        opened, subject = [Opened(LazyShard(given))], "a LazyFrame"
    else:
        found = [_without_empty(find_tables(entry)) for entry in as_list(given) or [given]]
        opened = [each for tables in found for each in _open_tables(tables, options)]
        subject = opened[0].shard.origin if len(opened) == 1 else "any of these files"
    if len({each.shard.origin for each in opened}) < len(opened):
        raise SurveyError(f"{given!r} names some data twice, which would count its rows twice.")
    options.warn_of_unused({name for each in opened for name in each.shard.honours}, subject)
    return opened


def _open(found: Found, options: Options) -> Opened:
    with reading(found.location):
        return Opened(open_shard(found.location, found.kind, options), found)


def _open_tables(found: list[Found], options: Options) -> list[Opened]:
    """The likeliest files are the data. Any other joins them only if it has their columns."""

    def doubt(each: Found) -> tuple[bool, bool, bool]:
        is_below = len(each.folders) > len(each.partitions)
        return each.is_documentation, each.may_be_other_text, is_below

    least = min(map(doubt, found))
    likely = {k: _open(each, options) for k, each in enumerate(found) if doubt(each) == least}
    wanted = {folded(name) for name in options.columns or next(iter(likely.values())).names}
    opened, skipped = [], []
    for k, each in enumerate(found):
        try:
            other = likely.get(k) or _open(each, options)
        except SurveyError:
            other = None
        names = set() if other is None else set(map(folded, other.names))
        is_alike = names >= wanted if options.columns else names == wanted
        if other is not None and (k in likely or is_alike):
            opened.append(replace(other, is_below=doubt(each)[2] > least[2]))
        # A name such as licence_holders.csv is no proof of a document.
        elif not each.is_documentation or 2 * len(names & wanted) > len(wanted):
            skipped.append(str(each.location))
    if skipped:
        warn(
            f"Not read, for lack of the other files' columns: {listing(skipped, 3)}. "
            "To choose, give a pattern or a list."
        )
    return opened


def _without_empty(found: list[Found]) -> list[Found]:
    """Spark writes a text file of no bytes for a part with no rows."""
    empty = [each for each in found if each.kind == "empty" and not each.has_binary_name]
    if not empty or len(empty) == len(found):
        return found
    warn(
        f"Passed over, as empty: {listing((str(each.location) for each in empty), 3)}. "
        "If rows were expected, fetch or write them again."
    )
    return [each for each in found if each not in empty]
