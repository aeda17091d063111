"""IPUMS fixed-width extracts, laid out by their DDI codebook."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

from surveyfit._errors import SurveyError, listing
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard
from surveyfit._files.text import Text

MOST_CODEBOOK_BYTES = 1 << 26
MOST_TAGS = 2_000_000
MOST_VARIABLES = 20_000
_MOST_POSITION = 1 << 20
_MOST_INTEGER_DIGITS = 18


@dataclass(frozen=True)
class _Field:
    start: int
    end: int
    decimals: int
    is_text: bool
    records: frozenset[str]
    labels: dict[float | str, str]
    missing: list[float | str]

    def text(self, line: pl.Expr) -> pl.Expr:
        return line.str.slice(self.start, self.end - self.start).str.strip_chars().replace("", None)

    def value(self, line: pl.Expr) -> pl.Expr:
        value = self.text(line)
        if self.decimals:
            # Parsing rounds once; dividing would round twice.
            value = (value + f"e-{self.decimals}").cast(pl.Float64)
        elif not self.is_text:
            value = value.cast(pl.Int64)
        comparable = value if self.is_text else value.cast(pl.Float64)
        return pl.when(~comparable.is_in(self.missing)).then(value) if self.missing else value


class _NoDoctype(ElementTree.TreeBuilder):
    def doctype(self, name: str, pubid: str | None, system: str | None) -> None:
        raise SurveyError("a DDI codebook has no DOCTYPE, and this file has one.")


def _parse_codebook(path: Location) -> ElementTree.Element:
    content = path.start(MOST_CODEBOOK_BYTES + 1)
    if len(content) > MOST_CODEBOOK_BYTES:
        raise SurveyError(f"a codebook can have at most {MOST_CODEBOOK_BYTES >> 20} MB.")
    if content.count(b"<") + content.count(b"=") > MOST_TAGS:
        raise SurveyError(f"a codebook can have at most {MOST_TAGS:,} tags and attributes.")
    try:
        return ElementTree.XML(content, ElementTree.XMLParser(target=_NoDoctype()))
    except (ElementTree.ParseError, LookupError) as error:
        raise SurveyError(f"the codebook {path.name} is not valid XML ({error}).") from None


def _read_field(variable: ElementTree.Element) -> _Field:
    place, form = variable.find("{*}location"), variable.find("{*}varFormat")
    numbers = [
        (place if place is not None else variable).get(key, "") for key in ("StartPos", "EndPos")
    ]
    numbers.append(variable.get("dcml", "0"))
    start, end, decimals = (int(n) if n.isdecimal() and len(n) < 9 else -1 for n in numbers)
    if not (variable.get("name") and 1 <= start <= end <= _MOST_POSITION and 0 <= decimals <= 30):
        raise SurveyError(
            f"its variable {variable.get('name')!r} has no valid name, position or decimals."
        )
    is_text = form is not None and form.get("type") == "character"
    is_text |= not decimals and end - start >= _MOST_INTEGER_DIGITS
    labels, missing = {}, []
    for category in variable.iterfind("{*}catgry"):
        text = (category.findtext("{*}catValu") or "").strip()
        code: float | str = text if is_text else float(text) / 10**decimals
        if category.get("missing") == "Y":
            missing.append(code)
        else:
            labels[code] = category.findtext("{*}labl") or text
    records = frozenset(variable.get("rectype", "").split())
    return _Field(start - 1, end, decimals, is_text, records, labels, missing)


class IpumsShard(Shard):
    """A hierarchical extract gives one kind of record, with its household's variables attached."""

    honours = frozenset({"labels", "encoding", "records"})

    def __init__(self, codebook: Location, data: Location | None, options: Options) -> None:
        root = _parse_codebook(codebook)
        if len(variables := root.findall("{*}dataDscr/{*}var")) > MOST_VARIABLES:
            raise SurveyError(f"a codebook can list at most {MOST_VARIABLES:,} variables.")
        fields = {variable.get("name", ""): _read_field(variable) for variable in variables}
        if not fields:
            raise SurveyError(f"{codebook.name} lists no variables, so it is not a DDI codebook.")
        data = data or _find_data(codebook, root.findtext(".//{*}fileName"))
        super().__init__(data)
        self.codebook, declared = codebook, root.find(".//{*}fileType")
        charset = None if declared is None else declared.get("charset")
        self._text = Text(data, options.encoding or charset)

        groups = {
            g.get("rectype", ""): g.get("recidvar", "") for g in root.iterfind(".//{*}recGrp")
        }
        self._record = options.records or ("P" if "P" in groups else next(iter(groups), ""))
        if self._record not in (groups or [""]) or (groups and groups[self._record] not in fields):
            raise SurveyError(
                f"it has no records of type {self._record!r}, only {listing(groups) or 'one kind'}."
            )
        self._kind, self._kinds = fields[groups[self._record]] if groups else None, list(groups)
        self._fields = {
            name: f for name, f in fields.items() if not groups or f.records & {self._record, "H"}
        }
        empty = pl.DataFrame(schema={"line": pl.String, "household": pl.String})
        self.schema = self._parse(empty, list(self._fields)).schema
        self.names = list(self._fields)

    def frames(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        return (self._parse(lines, columns) for lines in self._lines())

    def paths(self) -> list[Path]:
        return [self.codebook.path, *super().paths()]

    def value_labels(self) -> dict[str, dict[float | str, str]]:
        return {name: field.labels for name, field in self._fields.items() if field.labels}

    def _is_own(self, field: _Field) -> bool:
        return self._kind is None or self._record in field.records

    def _parse(self, lines: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
        fields = ((name, self._fields[name]) for name in columns)
        return lines.select(
            f.value(pl.col("line" if self._is_own(f) else "household")).alias(name)
            for name, f in fields
        )

    def _lines(self) -> Iterator[pl.DataFrame]:
        line, household, before = pl.col("line"), None, 0
        width = max((f.end for f in self._fields.values() if self._is_own(f)), default=0)
        for chunk in self._text.lines():
            lines = pl.read_lines(chunk, row_index_name="number").filter(line != "")
            if self._kind is not None and lines.height:
                kind = self._kind.text(line)
                self._refuse(
                    lines.filter(~kind.is_in(self._kinds).fill_null(False)),
                    before,
                    "a record type that the codebook lacks",
                )
                heads = (
                    pl.when(kind == "H")
                    .then(line)
                    .forward_fill()
                    .fill_null(pl.lit(household, pl.String))
                )
                lines = lines.with_columns(household=heads)
                household, lines = lines["household"][-1], lines.filter(kind == self._record)
            self._refuse(
                lines.filter(line.str.len_chars() != width),
                before,
                f"other than the codebook's {width} characters",
            )
            before += chunk.count(b"\n")
            yield lines

    @staticmethod
    def _refuse(bad: pl.DataFrame, before: int, problem: str) -> None:
        if bad.height:
            raise SurveyError(
                f"line {before + bad['number'][0] + 1:,} has {problem}. The file is truncated, or "
                "belongs to another codebook."
            )


def _find_data(codebook: Location, declared: str | None) -> Location:
    """Only beside the codebook, whatever folder it names."""
    names = [f"{codebook.name.stem}.dat", Path((declared or "").replace("\\", "/")).name]
    for name in (
        name + suffix for name in names if name.endswith(".dat") for suffix in ("", ".gz")
    ):
        if found := codebook.beside(name):
            return found
    raise SurveyError(f"its fixed-width data, {names[0]} or {names[0]}.gz, is not beside it.")
