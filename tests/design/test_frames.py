"""Frames from pandas and Arrow, odd column types, and independence from the user's objects."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import assert_same, column, design, sample

FALSE_ZERO = 5.397605346934028e-79
GRADES = ["poor", "fair", "good", "best"]


def weighted(data):
    return sf.Design(data, weights="w")


def graded(ordered):
    data = sample().to_pandas()
    return data.assign(grade=pd.Categorical.from_codes(data["health"] - 1, GRADES, ordered=ordered))


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data,
        pa.Table.from_pandas,
        lambda data: pa.Table.from_pandas(data).to_reader(100),
        lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_ordered_categories_keep_their_order(convert):
    declared = weighted(convert(graded(True)))
    assert_same(sf.ordinal(declared, "grade ~ x"), sf.ordinal(declared, "health ~ x"))


def test_arrow_chunks_with_their_own_dictionaries():
    def chunk(codes, levels):
        return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels, ordered=True)

    grade = pa.chunked_array([chunk([0, 1, None], ["z", "m"]), chunk([0, 1], ["m", "a"])])
    shares = sf.proportion(sf.Design(pa.table({"grade": grade})), "grade").table()
    assert shares.select("level", "estimate").rows() == [("z", 0.25), ("m", 0.5), ("a", 0.25)]


@pytest.mark.parametrize("convert", [lambda data: data, pa.Table.from_pandas])
def test_a_model_warns_when_it_sorts_listed_categories(convert):
    declared = weighted(convert(graded(False)))
    for formula in ("grade ~ x", "g ~ grade"):
        with pytest.warns(sf.SurveyWarning, match="starting with 'best'.*as_ordered"):
            sf.ordinal(declared.filter(pl.col("x") > -9), formula)
    assert "grade=fair" in repr(sf.glm(declared, "y ~ C(grade, ref='fair')"))
    assert len(column(sf.mean(declared, "y", by="grade"))) == 4


@pytest.mark.parametrize("convert", [lambda data: data, pa.Table.from_pandas])
@pytest.mark.parametrize(("freq", "names"), [("Y", ["2019", "2020"]), ("Q", ["2019Q4", "2020Q1"])])
def test_periods_are_labelled_as_they_print(convert, freq, names):
    waves = pd.PeriodIndex([names[1], names[0], None] * 2, freq=freq)
    data = convert(pd.DataFrame({"wave": waves, "y": [1.0, 10, 0, 3, 30, 0]}))
    table = sf.mean(sf.Design(data), "y", by="wave").table()
    assert table.select("wave", "estimate").rows() == [(names[0], 20), (names[1], 2)]


@pytest.mark.parametrize(
    "extra",
    [
        [3, "refused", None, 4.0],
        [10**20, 10**40, 1, 2],
        [1j, 2, 3, 4],
        [{"a": 1}, [1], object(), None],
        pd.arrays.SparseArray([0, 1, 0, 0]),
        pd.interval_range(0, 4),
        np.arange(4, dtype=np.longdouble),
        np.arange(4, dtype=">f8"),
        [None] * 4,
    ],
    ids=range(9),
)
def test_an_odd_column_stops_nothing_else(extra):
    data = pd.DataFrame({"y": [1.0, 2, 3, 6], "extra": extra})
    assert column(sf.mean(sf.Design(data), "y")) == 3


def test_arrow_columns_that_polars_lacks(capfd):
    mixed = pa.UnionArray.from_sparse(
        pa.array([0, 1], pa.int8()), [pa.array([1, 2]), pa.array(["a", "b"])]
    )
    wide = pa.array([Decimal(1), Decimal(2)], pa.decimal256(50, 0))
    assert column(sf.mean(sf.Design(pa.table({"mixed": mixed, "wide": wide})), "wide")) == 1.5
    assert capfd.readouterr().err == ""


def test_numbers_among_words_are_named_when_used():
    data = pd.DataFrame({"q": [1, 2.0, "refused", None, 2], "d": [Decimal("1.5"), 2.5, 2, None, 2]})
    with pytest.raises(sf.SurveyError, match="'q'.*'refused'"):
        sf.mean(sf.Design(data), "q")
    assert column(sf.proportion(sf.Design(data), "q"), "level").tolist() == ["1", "2", "refused"]
    assert column(sf.mean(sf.Design(data), "d")) == 2


def test_decimal_codes_are_their_numbers():
    declared = design().with_columns(k=pl.col("health").cast(pl.Decimal(5, 2)))
    totals = {1: 100, 2.0: 200, Decimal("3.0"): 300, np.float32(4): 400}
    assert sf.calibrate(declared, {"k": totals}).weights().sum() == pytest.approx(1_000)
    assert column(sf.glm(declared, "y ~ C(k, ref=2)"), "term")[1] == "k[1]"


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_sas_zero_is_no_weight(scale, tmp_path):
    def with_zero(zero):
        return sample().with_columns(w=pl.when(pl.col("g") == "a").then(zero).otherwise("w"))

    with_zero(FALSE_ZERO).write_parquet(tmp_path / "x.parquet")
    expected = sf.mean(weighted(with_zero(0.0)), "y", by="g")
    for data in (with_zero(FALSE_ZERO), sf.scan(tmp_path / "x.parquet")):
        found = sf.mean(sf.Design(data, weights=pl.col("w") * scale), "y", by="g")
        assert_same(found, expected)
        assert column(found, "n").tolist() == column(expected, "n").tolist()


def test_a_sas_zero_is_no_replicate_weight():
    def means(zero):
        psu = np.arange(40) % 4
        columns = {f"r{k + 1}": np.where(psu == k, zero, 4 / 3) for k in range(4)}
        data = pl.DataFrame({"w": 1.0, "y": np.sin(np.arange(40)), "few": psu == 0, **columns})
        outside = data.head(1).with_columns(pl.lit(zero).alias(n) for n in ["w", *columns])
        declared = sf.ReplicateDesign(
            pl.concat([data, outside]), weights="w", replicates="r", method="jk1"
        )
        with pytest.warns(sf.SurveyWarning) as caught:
            return repr(sf.mean(declared, "y", by="few")), len(caught)

    assert means(FALSE_ZERO) == means(0.0)


def test_later_edits_change_nothing():
    values = sample().select("y", "w", "health").to_numpy(order="fortran", writable=True)
    y, w, health = values.T
    frames = [
        pd.DataFrame(values, columns=["y", "w", "health"], copy=False),
        pl.DataFrame({"y": y, "w": w, "health": health}),
        pa.table({"y": y, "w": w, "health": health}),
    ]
    designs = [weighted(each) for each in frames] + [design().with_columns(y=y)]
    contrast = np.array([1.0, -1, 0, 0])

    def results():
        return [sf.mean(each, "y", by="health") for each in designs]

    expected = [each.contrast(contrast).vcov for each in results()]
    before = results()
    contrasts = [each.contrast(contrast) for each in results()]
    values[::2], contrast[2] = 1.0, 5
    assert_allclose([each.vcov for each in contrasts], expected)
    for found in (before, results()):
        assert_allclose([each.contrast([1, -1, 0, 0]).vcov for each in found], expected)


@pytest.mark.parametrize("rows", [100, 300_000])
def test_later_edits_of_a_pandas_frame_change_nothing(rows):
    data = pd.DataFrame({"y": np.arange(rows) % 4 * 1.0, "w": 1.0, "k": np.arange(rows) % 2})
    declared = weighted(data)
    data.loc[data["y"] > 1, "y"] = 0.0
    data.iloc[::4, 1] = 9.0
    data["k"] *= 0
    assert column(sf.mean(declared, "y", by="k")).tolist() == [1, 2]


def test_a_long_chain_of_derived_columns_streams(tmp_path):
    pl.DataFrame({"c": [1.0, 2.0, 6.0]}).write_parquet(tmp_path / "x.parquet")
    declared = sf.Design(sf.scan(tmp_path / "x.parquet"))
    for _ in range(400):
        declared = declared.with_columns(pl.col("c") + 1).filter(pl.col("c") > 0)
    restored = pickle.loads(pickle.dumps(declared))
    for each in (declared, restored):
        assert column(sf.mean(each, "c")) == 403
    assert restored.weights().sum() == 3


@pytest.mark.filterwarnings("ignore:A few PSUs")
def test_labels_that_only_look_alike_warn():
    declared = sf.Design(pl.DataFrame({"g": ["caf\u00e9", "cafe\u0301"] * 3, "y": range(6)}))
    for analyse in (lambda: sf.mean(declared, "y", by="g"), lambda: sf.glm(declared, "y ~ g")):
        with pytest.warns(sf.SurveyWarning, match="Unicode composition"):
            analyse()
