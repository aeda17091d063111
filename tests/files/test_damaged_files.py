"""A damaged file is refused, or warned of, or read rightly wherever the damage does not reach."""

import bz2
import gzip
import io
import lzma
import struct
import warnings
from functools import cache
from importlib import import_module

import polars as pl
import pyarrow.ipc
import pytest
import surveyfit as sf
from fuzzing import examples
from hypothesis import assume, given
from hypothesis import strategies as st
from samples import saved
from surveyfit._files.location import _CODECS
from writers import KINDS, ods, written, xls, xlsb, xlsx, zipped

TABLE = pl.DataFrame(
    {
        "X": [100.125 + k for k in range(12)],
        "T": [f"row{letter}" for letter in "ABCDEFGHIJKL"],
        "Y": [float(k % 9) for k in range(12)],
    }
)
ROWS, CSV = TABLE.rows(), TABLE.write_csv().encode()
CODEBOOK = """<codeBook><fileDscr><fileTxt><fileName>data.dat</fileName></fileTxt></fileDscr>
<dataDscr><var name="X" dcml="3"><location StartPos="1" EndPos="6"/></var>
<var name="T"><location StartPos="7" EndPos="10"/><varFormat type="character"/></var>
<var name="Y"><location StartPos="11" EndPos="11"/></var></dataDscr></codeBook>"""
CHECKSUMMED = ["gzip", "bz2", "xz", "zstd", "zip", "xlsx", "xlsb", "ods"]
UNCHECKED = ["csv", "ipums", "parquet", "arrow", "stream", "xls", *KINDS]


def in_memory(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def write_stream(file):
    table = TABLE.to_arrow()
    with pyarrow.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=6)


def zstd(content):
    library = import_module(next(name for name in _CODECS.values() if "zstd" in name))
    return library.compress(content, options={library.CompressionParameter.checksum_flag: 1})


class Files:
    def __init__(self, folder):
        self.folder, self.whole = folder, cache(self._whole)
        saved(folder, CODEBOOK, "data.xml")

    def _whole(self, kind):
        sheets = {"Data": [TABLE.columns, *ROWS]}
        content = {
            "csv": lambda: CSV,
            "ipums": lambda: "".join(f"{1000 * x:.0f}{t}{y:.0f}\n" for x, t, y in ROWS).encode(),
            "gzip": lambda: gzip.compress(CSV, mtime=0),
            "bz2": lambda: bz2.compress(CSV),
            "xz": lambda: lzma.compress(CSV),
            "zstd": lambda: zstd(CSV),
            "zip": lambda: zipped({"data.csv": CSV}),
            "parquet": lambda: in_memory(TABLE.write_parquet, compression="uncompressed"),
            "arrow": lambda: in_memory(TABLE.write_ipc),
            "stream": lambda: in_memory(write_stream),
            **{each.__name__: lambda each=each: each(sheets) for each in (xls, xlsb, xlsx, ods)},
        }.get(kind, lambda: written(self.folder, kind, TABLE.to_dict(as_series=False)))()
        assert self.rows(kind, content) == ROWS
        return content

    def rows(self, kind, content):
        """None if the user is told that something is amiss."""
        path = saved(self.folder, bytes(content), "data.dat" if kind == "ipums" else "table")
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                frame = sf.read(path)
            except sf.SurveyError:
                return None
        return None if any(each.category is sf.SurveyWarning for each in caught) else frame.rows()

    def changed(self, kind, place, byte):
        content = bytearray(self.whole(kind))
        content[place] = byte
        return self.rows(kind, content)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("damaged"))


def filled_places(content):
    """Most of some formats is padding."""
    places = range(len(content))
    return st.sampled_from([k for k in places if content[max(k - 1, 0) : k + 1].strip(b"\0\xff ")])


BYTES = st.sampled_from([0, 127, 128, 255]) | st.integers(0, 255)


@pytest.mark.parametrize("kind", [*CHECKSUMMED, *UNCHECKED])
@examples(0.5)
@given(data=st.data())
def test_a_truncated_file_is_never_silently_short(files, kind, data):
    whole = files.whole(kind)
    content = whole[: data.draw(filled_places(whole))]
    found = files.rows(kind, content)
    if found in (None, ROWS):
        return
    # These declare no count of rows, so a file of fewer is as valid as the whole.
    if kind == "csv":
        assert found == pl.read_csv(content, schema=TABLE.schema).rows()
        assert content.endswith(b"\n") or content.rsplit(b"\n")[-1].count(b",") == 2
    elif kind == "ipums":
        assert found == ROWS[: len(content.split())]
        assert len(content.split()[-1]) == 11
    else:
        assert (kind, len(content) % 80) == ("xpt5", 0)
        assert found == ROWS[: len(found)]


@pytest.mark.parametrize("kind", CHECKSUMMED)
@examples(0.6)
@given(data=st.data())
def test_a_checksum_lets_no_change_through(files, kind, data):
    place = data.draw(filled_places(files.whole(kind)))
    assert files.changed(kind, place, data.draw(BYTES)) in (None, ROWS)


# Polars takes a second to give up on a file, so it gets mostly changes that it can read.
@pytest.mark.parametrize("kind", [kind for kind in UNCHECKED if kind != "zsav"])
@examples(0.4)
@given(row=st.integers(0, len(ROWS) - 1), data=st.data())
def test_damage_to_a_value_spares_the_other_rows(files, kind, row, data):
    whole, (number, text, _) = files.whole(kind), ROWS[row]
    # A value's last copy may be in a summary, and a portable file may break it across lines.
    stored = [each for each in (text.encode(), struct.pack("<d", number)) if each in whole]
    assume(stored)
    value = data.draw(st.sampled_from(stored))
    place = whole.index(value) + data.draw(st.integers(0, len(value) - 1))
    byte = data.draw(st.integers(0, 127) if kind in ("parquet", "arrow") else BYTES)
    if (found := files.changed(kind, place, byte)) is not None:
        assert len(found) == len(ROWS)
        assert found[:row] + found[row + 1 :] == ROWS[:row] + ROWS[row + 1 :]


@pytest.mark.parametrize("kind", ["ipums", *KINDS])
@given(data=st.data())
def test_damage_anywhere_spoils_at_most_a_row_or_a_column(files, kind, data):
    place, byte = data.draw(filled_places(files.whole(kind))), data.draw(BYTES)
    # The size of compressed rows shows only a gross error in their count.
    assume(not (kind == "zsav" and place == 80 and byte > 0))
    if (found := files.changed(kind, place, byte)) is not None:
        assert [len(row) for row in found] == [3] * len(ROWS)
        wrong = [(i, j) for i, row in enumerate(ROWS) for j in range(3) if found[i][j] != row[j]]
        assert len({i for i, _ in wrong}) <= 1 or len({j for _, j in wrong}) == 1


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("sav", b"\x0c\0\0\0" + struct.pack("<d", 100), b"\x0b"),
        ("zsav", b"\x0c\0\0\0" + struct.pack("<d", 100), b"\0"),
        ("sas7bdat", struct.pack("<4I", 12, 0, 0, 3), b"\x0b"),
        ("sas7bdat", struct.pack("<2I", 8, 16), b"\x07"),
        ("xpt5", b"\x04\0\x02T ", b"\xff"),
        ("stream", b"rowA", b"\xff"),
    ],
    ids=["sav count", "zsav count", "sas count", "sas place", "xpt width", "stream text"],
)
def test_a_file_that_contradicts_itself_is_noticed(files, kind, old, new):
    assert files.changed(kind, files.whole(kind).index(old), new[0]) is None


def test_cuts_that_leave_a_readable_file_are_noticed(files):
    stream, transport = files.whole("stream"), files.whole("xpt8")
    between_batches = stream.rindex(b"\xff" * 4, 0, -8)
    assert files.rows("stream", stream[:between_batches]) is None
    assert files.rows("stream", stream + stream) is None
    assert files.rows("xpt8", transport[: transport.index(b"OBSV8") // 80 * 80 + 160]) is None
    assert files.rows("bz2", files.whole("bz2")[:3]) is None


def test_an_archive_with_a_nameless_member_is_refused(files):
    assert files.changed("zip", files.whole("zip").rindex(b"data.csv"), 0) is None
