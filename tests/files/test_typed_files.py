"""In a workbook, Parquet, Feather or Stata file, each cell keeps its type."""

import decimal
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from smodjax import files

Y = np.sin(np.arange(12))


def workbook(*sheets):
    """Each sheet is its state and its rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for state, rows in sheets:
        sheet = book.create_sheet()
        sheet.sheet_state = state
        for row in rows:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def saved(form, x, **options):
    """A file with the column `x` and a response."""
    frame, buffer = pd.DataFrame({"x": x, "y": Y[: len(x)]}), io.BytesIO()
    options |= {"excel": {"index": False}, "stata": {"write_index": False}}.get(form, {})
    getattr(frame, f"to_{form}")(buffer, **options, **{"version": 118} if form == "stata" else {})
    return buffer.getvalue()


@pytest.mark.parametrize("form", ["excel", "parquet", "feather", "stata"])
@pytest.mark.parametrize(
    "values",
    [["NA", "none", "?"], ["01", "1", "002"], ["1.1", "1.10", "2"], ["#2 oil", "# a", "null"]],
)
def test_a_string_stays_a_string_and_only_a_null_is_missing(read, form, values):
    found = read(saved(form, [*(values * 4)[:-1], None]), drop_missing=True)
    assert [found.columns[j] for j in found.a.argmax(axis=1)] == [f"x={x}" for x in values * 4][:-1]
    assert found.dropped == 1


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_a_category_stays_a_category(read, form):
    for values in ([2, 10, 35], [0.5, 0.5 + 2**-52, 2], [2**60, 2**60 + 1, 2**61]):
        found = read(saved(form, pd.Categorical(values * 4)))
        assert found.categories == {"x": tuple(map(str, values))}
        assert np.array_equal(found.a, np.eye(3)[[0, 1, 2] * 4])
    assert read(saved(form, pd.Categorical(list("abcdefghijkl")))).a.shape == (12, 12)


@pytest.mark.parametrize("form", ["parquet", "feather"])
@pytest.mark.parametrize(
    "x",
    [
        pd.array([1, 0, None], "Int8"),
        pd.array([True, False, None], "boolean"),
        pd.array([1, 0, None], "float32[pyarrow]"),
        [True, False, None],
        [decimal.Decimal("1.000"), decimal.Decimal(0), None],
    ],
)
def test_a_number_stays_a_number(read, form, x):
    assert read(saved(form, x), drop_missing=True).a.tolist() == [[1], [0]]


def test_what_is_no_number_and_no_category_is_named(read):
    for x, why in (([1, np.inf], "not a finite"), (["1.5", "2.5"], "text"), ([[1], [2]], "text")):
        with pytest.raises(ValueError, match=rf"row \d, column 1 \(x\): .* is {why}"):
            read(saved("parquet", x), drop_missing=True)
    with pytest.raises(ValueError, match=r"line 3, column 1 \(x\): 'NA' is text"):
        read(saved("excel", [1, "NA", 3]), drop_missing=True)
    assert read(saved("excel", [1, "#DIV/0!", 3]), drop_missing=True).dropped == 1


@pytest.mark.parametrize("form", ["excel", "parquet", "stata"])
def test_a_fit_gives_its_types_to_new_rows(read, form):
    codes, numbers = (read("x,y\n1,1\n20,2\n", categorical=x) for x in ("x", ()))
    assert read(saved(form, [20, 1]), like=codes).a.tolist() == [[0, 1], [1, 0]]
    assert read(saved(form, [20.0, 1]), categorical="x").categories == codes.categories
    for x in (["20", "1"], pd.Categorical([20, 1]).rename_categories(str)):
        assert read(saved(form, x), like=numbers).a.tolist() == [[20], [1]]


def test_a_fitted_value_is_no_gap_in_text(read):
    train = read(saved("parquet", ["NA", "EU"] * 2))
    assert read("x,y\nNA,1\nEU,2\n", like=train).a.tolist() == [[0, 1], [1, 0]]


def test_an_unnamed_index_level_is_no_regressor(read):
    part = pd.DataFrame({"x": np.cos(np.arange(12)), "y": Y})
    frame = pd.concat({1: part, 2: 2 * part}, names=["site"])
    assert read(frame.to_parquet()).columns == ("site", "x")
    assert read(frame.rename_axis([None, None]).to_parquet()).columns == ("x",)
    fitted = files.Dataset(np.empty((0, 1)), np.empty(0), columns=("level_1",))
    assert read(frame.to_parquet(), like=fitted).a[:, 0].tolist() == [*range(12)] * 2


def test_stata_labels(read):
    def labelled(labels):
        return saved("stata", np.int8([0, 1, 2] * 4), value_labels={"x": labels})

    found = read(labelled({0: "none", 1: "other", 2: "other"}))
    assert found.categories == {"x": ("none", "other (1)", "other (2)")}
    found = read(partly := labelled({0: "none"}))
    assert found.a[:, 0].tolist() == [0, 1, 2] * 4 and "--categorical" in found.summary()
    assert read(partly, categorical="x").categories == {"x": ("1", "2", "none")}
    assert np.array_equal(read(labelled(dict(enumerate("abc"))), like=found).a, found.a)


def test_a_workbooks_numbers_ignore_the_decimal_mark_of_its_text(read):
    rows = [["price", "density", "y"], ["1.200,50", 1.001, 1], ["7,5", 1.017, 2], [2.125, 2, 3]]
    for options in ({}, {"decimal": "comma"}):
        found = read(workbook(("visible", rows)), **options)
        assert found.a.tolist() == [[1200.5, 1.001], [7.5, 1.017], [2.125, 2]]
        assert "Read text as numbers in column price" in found.summary()


def test_a_workbooks_layout(read):
    data = [["x", "y"], [0.5, 2], [1.5, 3]]
    for state in ("hidden", "veryHidden"):
        assert read(workbook((state, [[1, 2], [3, 5]]), ("visible", data))).b.tolist() == [2, 3]
    assert read(workbook(("visible", [["57", "33"], *data[1:]]))).columns == ("57",)
    assert read(workbook(("visible", [list(map(str, row)) for row in data]))).a[0, 0] == 0.5
    train = read(workbook(("visible", data)))
    assert read(workbook(("visible", [["x"], [1.001], [2]])), like=train).a.tolist() == [
        [1.001],
        [2],
    ]
