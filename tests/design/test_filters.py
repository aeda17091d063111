"""Filters as text and as masks, and a design's own data."""

import pickle

import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from polars.testing import assert_frame_equal
from support import CLUSTERED, assert_same, design, sample

CONDITION = (pl.col("z") > 50) & (pl.col("sex") == "f")
MASK = sample().select(CONDITION).to_series()
FORMS = {
    "text": lambda: "z > 50 AND sex = 'f'",
    "numpy": MASK.to_numpy,
    "pandas": MASK.to_pandas,
    "polars": MASK.clone,
}


@pytest.fixture
def scanned(tmp_path):
    sample().write_parquet(tmp_path / "sample.parquet")
    return sf.Design(sf.scan(tmp_path / "sample.parquet", batch_rows=301), **CLUSTERED)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_expressions_domain(form, scanned):
    for whole in (design(), design("jackknife"), design("raking"), scanned):
        domain = pickle.loads(pickle.dumps(whole.filter(FORMS[form]())))
        assert_same(sf.mean(domain, "y", by="g"), sf.mean(whole.filter(CONDITION), "y", by="g"))


def test_text_that_names_a_column_stays_that_column():
    named = sf.Design(pl.DataFrame({"x": [1, 2, 3], "x > 1": [True, False, False]}))
    assert named.filter("x > 1").weights().to_list() == [1, 0, 0]
    assert named.filter("x>1", '"x" < 3').weights().to_list() == [0, 1, 0]


def test_a_missing_entry_is_outside_the_domain():
    three = sf.Design(pl.DataFrame({"x": [1.0, np.nan, 3.0]}))
    masks = [
        "x > 0",
        pl.Series([True, None, True]),
        pl.Series([True, None, True]).to_pandas().astype("boolean"),
        np.ma.array([True, True, True], mask=[False, True, False]),
    ]
    assert [three.filter(mask).weights().to_list() for mask in masks] == [[1, 0, 1]] * 4


def test_a_mask_can_be_edited_afterwards(scanned):
    mask = MASK.to_numpy().copy()
    domain = scanned.filter(mask)
    mask[:] = True
    assert (domain.weights() > 0).equals(MASK)


def test_a_pandas_mask_must_have_the_datas_index():
    data = sample().to_pandas()
    by_y = data.sort_values("y")
    expected = sf.mean(design().filter("z > 50"), "y")
    assert_same(sf.mean(sf.Design(by_y, **CLUSTERED).filter(by_y.z > 50), "y"), expected)
    for declared, masked in ((data, by_y), (by_y, data), (sample(), by_y)):
        with pytest.raises(sf.SurveyError, match="another index"):
            sf.Design(declared, **CLUSTERED).filter(masked.z > 50)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("zz > 3", "no column 'zz'.*Did you mean 'z'"),
        ("sexx", "no column 'sexx'"),
        ("z", "gives Float64"),
        ("z + 1", "not a condition"),
        ("z >", "not a SQL expression"),
        (np.ones(3, bool), r"shape \(3,\)"),
        (np.ones(len(MASK)), "must be Boolean"),
        (True, "not a bool"),
    ],
)
def test_a_bad_filter_is_refused(condition, message):
    with pytest.raises(sf.SurveyError, match=message):
        design().filter(condition)


def test_a_design_shows_all_its_data_and_keeps_it_safe(scanned):
    expected = sample().with_columns(double=pl.col("y") * 2)
    for whole in (design(), design("jackknife"), scanned):
        domain = whole.filter("z > 50").with_columns(double=pl.col("y") * 2)
        domain.data.drop_in_place("y")
        domain.columns.clear()
        assert_frame_equal(domain.data, expected)
        assert domain.columns == expected.columns
