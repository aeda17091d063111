"""From paths to shards: which of the files that were found belong to the table."""

from dataclasses import dataclass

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
        found = [find_tables(entry) for entry in as_list(given) or [given]]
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
    opened, added, skipped = [], [], []
    for k, each in enumerate(found):
        if k in likely:
            opened.append(likely[k])
        elif other := _open_if_alike(each, options, wanted):
            opened.append(other)
            added += [str(each.location)] if doubt(each)[2] > least[2] else []
        elif not each.is_documentation:
            skipped.append(str(each.location))
    if added:
        warn(f"Files in subfolders are read too: {listing(added, 3)}. To choose, give a pattern.")
    if skipped:
        warn(
            f"Not read, for lack of the other files' columns: {listing(skipped, 3)}. "
            "To choose, give a pattern or a list."
        )
    return opened


def _open_if_alike(found: Found, options: Options, wanted: set[str]) -> Opened | None:
    try:
        opened = _open(found, options)
    except SurveyError:
        return None
    names = set(map(folded, opened.names))
    return opened if (names >= wanted if options.columns else names == wanted) else None


def without_copies(opened: list[Opened]) -> list[Opened]:
    """A folder often holds one table in two forms, such as an archive and what it unpacks to."""
    first: dict[tuple[object, ...], Opened] = {}
    kept = []
    for each in opened:
        if each.found is not None and not each.found.is_named:
            location = each.found.location
            key = location.path.parent, location.name.stem, each.found.folders, each.shard.height
            earlier = first.setdefault(key, each)
            if earlier.found is not None and _differ_in_form(earlier.found, each.found):
                warn(
                    f"{each.shard.origin} is not read, as it seems a copy of "
                    f"{earlier.shard.origin}. To stack both, give them in a list."
                )
                continue
        kept.append(each)
    return kept


def _differ_in_form(first: Found, second: Found) -> bool:
    """Two archives may each hold a data.csv of their own."""
    if first.location.members and second.location.members:
        return first.location.path == second.location.path and first.kind != second.kind
    return first is not second
