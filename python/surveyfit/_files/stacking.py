"""Several files' tables as one: the same names, the same types and the same missing values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from surveyfit._errors import SurveyError, listing, warn
from surveyfit._files.common_types import Clash, common_type, converted
from surveyfit._files.copies import without_copies
from surveyfit._files.names import Spellings, composed, folded
from surveyfit._files.opening import Opened
from surveyfit._files.options import Options
from surveyfit._files.shard import Keep, Labels, Shard, reading

Choice = Callable[[list[str]], list[str]]
"""Picks the columns in use from all the names."""

_ROWS_INSPECTED_AT_ONCE = 1 << 20
# A file pads its codes alike throughout, so its start shows how.
_ROWS_SHOWING_PADDING = 1 << 14
_PANDAS_INDEX = "__index_level_0__"


@dataclass
class Member:
    """A shard, and how each of the whole table's columns is made from it."""

    shard: Shard
    height: int
    sources: dict[str, str]
    """The shard's own name for each column that is not a folder's constant."""
    conversions: dict[str, pl.Expr]
    schema: dict[str, pl.DataType]

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        if not columns:
            return pl.DataFrame(height=len(rows))
        stored = [self.sources[name] for name in columns if name in self.sources]
        frame = pl.DataFrame(height=len(rows))
        with reading(self.shard.origin):
            if stored:
                frame = pl.DataFrame({_slot(c.name): c for c in self.shard.read(stored, rows)})
            return frame.select(self.conversions[name] for name in columns)

    def value_labels(self) -> dict[str, Labels]:
        known = self.shard.value_labels()
        return {
            name: {code: composed(text) for code, text in known[own].items()}
            for name, own in self.sources.items()
            if own in known
        }

    def variable_labels(self) -> dict[str, str]:
        known = self.shard.variable_labels
        texts = {name: known.get(own, "").strip() for name, own in self.sources.items()}
        return {name: composed(text) for name, text in texts.items() if text}

    def distinct(self, name: str) -> Iterator[pl.Series]:
        for first in range(0, self.height, _ROWS_INSPECTED_AT_ONCE):
            rows = range(first, min(first + _ROWS_INSPECTED_AT_ONCE, self.height))
            yield self.read([name], rows).to_series().drop_nulls().unique()


def _slot(name: str) -> str:
    """Polars would take a name such as * or ^a.*$ for a pattern."""
    return f"={name}"


def stack(
    opened: list[Opened], options: Options, keep: Keep, choose: Choice | None
) -> tuple[list[Member], pl.Schema]:
    # An empty frame is saved with no columns at all.
    opened = [each for each in opened if each.shard.names] or opened
    spellings = []
    for each in opened:
        with reading(each.shard.origin):
            spellings.append(Spellings(each.names))
    wanted = options.columns
    if choose is not None:
        wanted = choose([composed(name) for name in opened[0].names])
    for each, own in zip(opened, spellings, strict=True):
        with reading(each.shard.origin):
            # A name in another case is taken only where some file has it as the user wrote it.
            chosen = (own.require(n, any(n in s for s in spellings)) for n in wanted or ())
            names = set(each.names if wanted is None else chosen)
        each.shard.prepare([name for name in each.shard.names if name in names], keep)

    opened = _without_odd_blanks(without_copies(opened))
    _match_codes([each.shard for each in opened])
    names_in_use = list(dict.fromkeys(wanted)) if wanted is not None else _all_names(opened)
    folder_types = _folder_types(opened)
    members = [_member(each, names_in_use, folder_types, options) for each in opened]
    # On a cluster the rows are not here, and a look at them would parse each file again.
    if len(members) > 1 and keep != "nowhere":
        _warn_of_unlike_padding(members)
    return members, pl.Schema({name: _unify(members, name) for name in names_in_use})


def _without_odd_blanks(opened: list[Opened]) -> list[Opened]:
    """A part with no rows may have lost its columns too, and that is no reason to refuse all."""
    filled = (set(_settled_names(each)) for each in opened if each.shard.height)
    if (names := next(filled, None)) is None:
        return opened
    return [each for each in opened if each.shard.height or set(_settled_names(each)) == names]


def _match_codes(shards: list[Shard]) -> None:
    """Where one file has the code 01.10, another's 10.10 is a code too."""
    codes = {folded(name) for shard in shards for name in shard.codes}
    for shard in shards if codes else ():
        decimals = (name for name, dtype in (shard.schema or {}).items() if dtype.is_float())
        if names := [name for name in decimals if folded(name) in codes]:
            with reading(shard.origin):
                shard.keep_as_written(names)


def _settled_names(opened: Opened) -> list[str]:
    assert opened.shard.schema is not None
    return [*opened.shard.schema, *opened.partitions]


def _all_names(opened: list[Opened]) -> list[str]:
    """In the first file's spelling."""
    tables = [_settled_names(each) for each in opened]
    # pandas saves its row numbers only where a filter has left gaps in them.
    if not all(_PANDAS_INDEX in own for own in tables):
        tables = [[name for name in own if name != _PANDAS_INDEX] for own in tables]
    names = tables[0]
    for each, own in zip(opened[1:], tables[1:], strict=True):
        found = list(map(Spellings(own).find, names))
        lacking = [name for name, match in zip(names, found, strict=True) if match is None]
        if different := sorted({*lacking, *own} - set(found)):
            raise SurveyError(
                f"Cannot read {each.shard.origin}: it and {opened[0].shard.origin} do not both "
                f"have {listing(map(repr, different))}. Give columns= that all the files have."
            )
    return list(map(composed, names))


def _folder_types(opened: list[Opened]) -> dict[str, pl.DataType]:
    """Whole numbers, unless some are padded with zeros or are no numbers."""
    types: dict[str, pl.DataType] = {}
    for name in {name for each in opened for name in each.partitions}:
        texts = pl.Series([each.partitions.get(name) for each in opened], dtype=pl.String)
        are_whole = texts.cast(pl.Int64, strict=False).cast(pl.String).equals(texts)
        types[name] = pl.Int64() if are_whole else pl.String()
    return types


def _member(
    opened: Opened, names: Sequence[str], folder_types: dict[str, pl.DataType], options: Options
) -> Member:
    shard, partitions = opened.shard, opened.partitions
    assert shard.schema is not None
    assert shard.height is not None
    spellings = Spellings(_settled_names(opened))
    texts = [composed(text) for text in options.missing or ()]
    numbers = options.missing_numbers() if texts else []
    member = Member(shard, shard.height, {}, {}, {})
    for name in names:
        with reading(shard.origin):
            own = spellings.require(name, in_any_case=True)
        if own in partitions:
            dtype, value = folder_types[own], partitions[own]
            column = pl.repeat(value and composed(value), pl.len(), dtype=pl.String).cast(dtype)
        else:
            member.sources[name] = own
            column, dtype = _as_declared(pl.col(_slot(own)), shard.schema[own])
        if texts and (own in partitions or "missing" not in shard.honours):
            column, dtype = _without_missing(column, dtype, texts, numbers)
        member.conversions[name], member.schema[name] = column.alias(name), dtype
    return member


def _as_declared(column: pl.Expr, dtype: pl.DataType) -> tuple[pl.Expr, pl.DataType]:
    if isinstance(dtype, pl.Enum):
        levels = dtype.categories.str.normalize("NFC")
        if not levels.equals(dtype.categories):
            dtype = pl.Enum(levels.unique(maintain_order=True))
            return column.cast(pl.String).str.normalize("NFC").cast(dtype), dtype
    # Integers stay as narrow as the spool has them, until a pass needs the declared type.
    return column if dtype == pl.Null or dtype.is_integer() else column.cast(dtype), dtype


def _without_missing(
    column: pl.Expr, dtype: pl.DataType, texts: list[str], numbers: list[float]
) -> tuple[pl.Expr, pl.DataType]:
    if isinstance(dtype, pl.Enum):
        dtype = pl.Enum([level for level in dtype.categories if level not in texts])
        return column.cast(pl.String).cast(dtype, strict=False), dtype
    if dtype in (pl.String, pl.Categorical, pl.Date, pl.Datetime, pl.Time):
        is_missing = column.cast(pl.String).str.strip_chars().is_in(texts)
    elif dtype.is_numeric() and numbers:
        # -9.9 in single precision is not -9.9 in double.
        precision = pl.Float32 if dtype == pl.Float32 else pl.Float64
        is_missing = column.cast(precision).is_in(pl.Series(numbers, dtype=precision).implode())
    else:
        return column, dtype
    return pl.when(~is_missing).then(column), dtype


def _unify(members: list[Member], name: str) -> pl.DataType:
    def labels() -> Iterator[pl.Series]:
        texts = (m for m in members if m.schema[name] in (pl.String, pl.Categorical, pl.Enum))
        return (each.cast(pl.String) for member in texts for each in member.distinct(name))

    _narrow_in_clash(members, name)
    # The last file of each type stands for the others in messages.
    origins = {member.schema[name]: member.shard.origin for member in members}
    dtype, width = common_type(Clash(name, origins, labels))
    for member in members:
        if (own := member.schema[name]) != dtype:
            member.conversions[name] = converted(member.conversions[name], own, dtype, width)
            member.schema[name] = dtype
    return dtype


def _narrow_in_clash(members: list[Member], name: str) -> None:
    """Writers give any type to a column with no values, and SAS has only decimals for its codes."""
    dtypes = {member.schema[name] for member in members} - {pl.Null()}
    if len({dtype.base_type() for dtype in dtypes}) < 2 or all(d.is_numeric() for d in dtypes):
        return
    for member in members:
        if not any(map(len, member.distinct(name))):
            member.conversions[name] = pl.repeat(None, pl.len()).alias(name)
            member.schema[name] = pl.Null()
    texts = [member for member in members if member.schema[name] == pl.String]
    decimals = [member for member in members if member.schema[name].is_float()]
    if not (texts and decimals):
        return
    are_codes = all(member.sources.get(name) in member.shard.codes for member in texts)
    judged = decimals + texts if are_codes else decimals
    if all(_are_whole(values) for member in judged for values in member.distinct(name)):
        _recast(decimals, name, pl.Int64())
    elif are_codes:
        warn(
            f"Column {name!r} is spelled as codes in {texts[0].shard.origin}, but is read as "
            f"numbers, as in {decimals[0].shard.origin}. So 01.1 and 01.10 are one value."
        )
        _recast(texts, name, pl.Float64())


def _recast(members: list[Member], name: str, dtype: pl.DataType) -> None:
    for member in members:
        member.conversions[name], member.schema[name] = member.conversions[name].cast(dtype), dtype


def _are_whole(values: pl.Series) -> bool:
    wholes = values.cast(pl.Int64, strict=False)
    return wholes.eq_missing(values).all() if values.dtype.is_float() else not wholes.has_nulls()


def _warn_of_unlike_padding(members: list[Member]) -> None:
    """For codes that are text in several files, as 01 in one and 001 in another."""
    coded = {name for m in members for name, own in m.sources.items() if own in m.shard.codes}
    spellings: dict[str, list[pl.Series]] = {name: [] for name in sorted(coded)}
    for member in members:
        names = [name for name in spellings if member.schema[name] == pl.String]
        if names and member.height:
            for column in member.read(names, range(min(member.height, _ROWS_SHOWING_PADDING))):
                spellings[column.name].append(column.drop_nulls().unique())
    for name, by_file in spellings.items():
        # Where one file has both 01 and 1, they are two codes.
        if len(by_file) < 2 or any(len(_twins(each)) for each in by_file):
            continue
        if len(twins := _twins(pl.concat(by_file).unique())):
            warn(
                f"The files pad the codes of {name!r} differently, so {twins.min()!r} is not the "
                "same value in all. Make them agree, or give leading_zeros='drop'."
            )


def _twins(codes: pl.Series) -> pl.Series:
    return codes.filter(codes.str.strip_chars_start("0").is_duplicated())
