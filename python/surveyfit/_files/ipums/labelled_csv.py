"""CSV extracts, whose codebook adds value labels and missing codes."""

import polars as pl

from surveyfit._files.delimited import DelimitedShard
from surveyfit._files.ipums.codebook import Codebook
from surveyfit._files.ipums.fields import without_codes
from surveyfit._files.location import Location
from surveyfit._files.options import Options
from surveyfit._files.shard import Labels


class LabelledCsvShard(DelimitedShard):
    """Its numbers have their decimal points written, so none is implied."""

    honours = DelimitedShard.honours | {"labels"}

    def __init__(self, codebook: Codebook, data: Location, options: Options) -> None:
        super().__init__(data, options)
        self._codebooks = [codebook.location.path]
        known = {each.name.upper(): each for each in codebook.variables}
        self._variables = {n: known[n.upper()] for n in self.names if n.upper() in known}
        self.variable_labels = {name: each.description for name, each in self._variables.items()}

    def read(self, columns: list[str], rows: range) -> pl.DataFrame:
        frame = super().read(columns, rows)
        codes = {name: self._variables[name].missing for name in columns if name in self._variables}
        return frame.with_columns(without_codes(frame[n], codes[n]) for n in codes if codes[n])

    def value_labels(self) -> dict[str, Labels]:
        assert self.schema is not None
        labels: dict[str, Labels] = {}
        for name in self._variables.keys() & self.schema:
            variable, dtype = self._variables[name], self.schema[name]
            codes = pl.Series(list(variable.labels))
            # The text decides a column's type, and may not do so as the codebook does.
            if dtype.is_numeric():
                codes = codes.cast(pl.Float64, strict=False)
            elif not variable.is_text:
                continue
            pairs = zip(codes, variable.labels.values(), strict=True)
            labels[name] = {code: text for code, text in pairs if code is not None}
        return labels
