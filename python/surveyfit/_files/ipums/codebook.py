"""A DDI codebook: the variables of an extract, and its kinds of record."""

from dataclasses import dataclass
from xml.etree import ElementTree

from surveyfit._errors import SurveyError
from surveyfit._files.location import Location
from surveyfit._files.shard import Labels

MOST_CODEBOOK_BYTES = 1 << 26
MOST_TAGS = 2_000_000
MOST_VARIABLES = 20_000
MOST_RECORD_TYPES = 100
_MOST_POSITION = 1 << 20
_MOST_DECIMALS = 30


@dataclass(frozen=True)
class Variable:
    name: str
    start: int
    end: int
    """As in a slice."""
    decimals: int
    is_text: bool
    records: frozenset[str]
    labels: Labels
    missing: list[float | str]
    description: str


@dataclass(frozen=True)
class RecordType:
    code: str
    label: str
    identifier: str
    """The variable that holds the code."""
    keys: frozenset[str]
    """The variables that link it to the record above."""


class Codebook:
    def __init__(self, location: Location) -> None:
        root = _parse(location)
        elements = root.findall("{*}dataDscr/{*}var")
        groups = root.findall(".//{*}recGrp")
        if len(elements) > MOST_VARIABLES or len(groups) > MOST_RECORD_TYPES:
            raise SurveyError(
                f"a codebook can list at most {MOST_VARIABLES:,} variables and "
                f"{MOST_RECORD_TYPES} types of record."
            )
        if not elements:
            raise SurveyError(f"{location.name} lists no variables, so it is not a DDI codebook.")
        self.location, self.data_name = location, root.findtext(".//{*}fileName", "").strip()
        self.has_positions = root.find("{*}dataDscr/{*}var/{*}location[@StartPos]") is not None
        self.variables = [_variable(each, self.has_positions) for each in elements]
        self.record_types = [_record_type(each) for each in groups]
        declared = root.find(".//{*}fileType")
        self.charset = None if declared is None else declared.get("charset")


class _NoDoctype(ElementTree.TreeBuilder):
    def doctype(self, name: str, pubid: str | None, system: str | None) -> None:
        raise SurveyError("a DDI codebook has no DOCTYPE, and this file has one.")


def _parse(location: Location) -> ElementTree.Element:
    content = location.start(MOST_CODEBOOK_BYTES + 1)
    if len(content) > MOST_CODEBOOK_BYTES:
        raise SurveyError(f"a codebook can have at most {MOST_CODEBOOK_BYTES >> 20} MB.")
    if content.count(b"<") + content.count(b"=") > MOST_TAGS:
        raise SurveyError(f"a codebook can have at most {MOST_TAGS:,} tags and attributes.")
    try:
        return ElementTree.XML(content, ElementTree.XMLParser(target=_NoDoctype()))
    except (ElementTree.ParseError, LookupError) as error:
        raise SurveyError(f"the codebook {location.name} is not valid XML ({error}).") from None


def _variable(element: ElementTree.Element, needs_position: bool) -> Variable:
    name, place = element.get("name"), element.find("{*}location")
    numbers = [("" if place is None else place.get(key, "")) for key in ("StartPos", "EndPos")]
    numbers.append(element.get("dcml", "0"))
    start, end, decimals = (int(n) if n.isdecimal() and len(n) < 9 else -1 for n in numbers)
    is_placed = 1 <= start <= end <= _MOST_POSITION or not needs_position
    if not (name and is_placed and 0 <= decimals <= _MOST_DECIMALS):
        raise SurveyError(f"its variable {name!r} has no valid name, position or decimals.")
    is_text = element.find("{*}varFormat[@type='character']") is not None
    labels, missing = {}, []
    for category in element.iterfind("{*}catgry"):
        text = category.findtext("{*}catValu", "").strip()
        # Only fixed-width data has implied decimals.
        code = text if is_text else _number(text, decimals if needs_position else 0)
        if code is None:
            continue
        if category.get("missing") == "Y":
            missing.append(code)
        else:
            labels[code] = category.findtext("{*}labl") or text
    records = frozenset(element.get("rectype", "").split())
    description = element.findtext("{*}labl", "")
    return Variable(name, start - 1, end, decimals, is_text, records, labels, missing, description)


def _number(text: str, decimals: int) -> float | None:
    """None for a code such as "Sysmiss", which no number in the data can have."""
    try:
        return float(text if "." in text else f"{text}e-{decimals}")
    except ValueError:
        return None


def _record_type(group: ElementTree.Element) -> RecordType:
    label, keys = group.findtext("{*}labl", "").strip(), group.get("keyvar", "").split()
    return RecordType(group.get("rectype", ""), label, group.get("recidvar", ""), frozenset(keys))
