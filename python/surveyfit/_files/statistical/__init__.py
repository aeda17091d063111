"""SAS, Stata and SPSS files.

Stata and transport files are rows of fixed width, which NumPy cuts into columns. The compressed
formats go to polars-readstat, and the few files that it gets wrong go to pyreadstat.
"""

from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Shard
from surveyfit._files.statistical.compressed import CompressedShard
from surveyfit._files.statistical.headers import sas_header, spss_header
from surveyfit._files.statistical.layout import warn_of_damage
from surveyfit._files.statistical.stata import StataShard
from surveyfit._files.statistical.transport import TransportShard
from surveyfit._files.statistical.uncommon import DeletedRowsShard, PortableShard


def open_statistical(location: Location, kind: str, options: Options) -> Shard:
    if kind == "dta":
        return StataShard(location, options)
    if kind == "xpt":
        return TransportShard(location, options)
    if kind == "por":
        return PortableShard(location, options)
    header = (spss_header if kind == "sav" else sas_header)(location.on_disk())
    if header.has_undeclared_rows:
        warn_of_damage(location, f"holds more than the {header.height:,} rows that it declares")
    if header.has_deleted_rows:
        return DeletedRowsShard(location, header.encoding, options)
    return CompressedShard(location, kind, header, options)
