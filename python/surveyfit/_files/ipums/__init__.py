"""IPUMS extracts: fixed-width or CSV data, with a DDI codebook beside it."""

from pathlib import PurePosixPath

from surveyfit._errors import SurveyError
from surveyfit._files.ipums.codebook import Codebook
from surveyfit._files.ipums.fixed_width import FixedWidthShard
from surveyfit._files.ipums.labelled_csv import LabelledCsvShard
from surveyfit._files.location import COMPRESSED_SUFFIXES, Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard

# The codebook of a CSV extract still names a .dat file.
_DATA_SUFFIXES = (".dat", ".csv", ".tsv", ".tab", ".psv", ".txt")


def open_extract(location: Location, data: Location | None, options: Options) -> Shard:
    codebook = Codebook(location)
    data = data or _find_data(codebook)
    if data.name.suffix.lower() == ".dat" and codebook.has_positions:
        return FixedWidthShard(codebook, data, options)
    return LabelledCsvShard(codebook, data, options)


def _find_data(codebook: Codebook) -> Location:
    """Only beside the codebook, whatever folder it names."""
    own = codebook.location.name.stem
    declared = PurePosixPath(codebook.data_name.replace("\\", "/")).stem
    suffixes = [case(suffix) for suffix in _DATA_SUFFIXES for case in (str.lower, str.upper)]
    for name in (stem + suffix for stem in (own, declared) if stem for suffix in suffixes):
        for compression in ("", *COMPRESSED_SUFFIXES):
            if found := codebook.location.beside(name + compression):
                return found
    raise SurveyError(
        f"its data, {own}.dat or {own}.csv, compressed or not, is not beside it. Put it there. "
        "A Stata, SAS or SPSS extract needs no codebook: give that file."
    )
