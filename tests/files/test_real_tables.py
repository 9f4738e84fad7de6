"""Categories, gaps, totals and odd headers, and the formats that pandas reads."""

import io
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest

from smodjax import files
from smodjax.files import _text


def survey(seed=0, rows=40):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "size": rng.normal(50, 9, rows).round(2),
            "town": rng.choice(["Oslo", "São Paulo", "none", "a, b"], rows),
            "rooms": rng.integers(1, 6, rows),
            "drive": rng.choice(["4", "f", "r"], rows, p=[0.2, 0.4, 0.4]),
            "sold": rng.choice(["yes", "no"], rows),
        }
    )


def assert_holds(found, frame):
    """The last column of the frame is the response."""
    expected = pd.get_dummies(frame.iloc[:, :-1], prefix_sep="=", dtype=float)
    assert sorted(found.columns) == sorted(expected.columns)
    np.testing.assert_array_equal(found.a, expected[list(found.columns)])
    b = [found.labels[int(i)] for i in found.b] if found.labels else found.b.tolist()
    assert b == frame.iloc[:, -1].tolist()


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_with_text_and_gaps(read, seed):
    rng = np.random.default_rng(seed)
    frame = survey(seed).iloc[:, rng.permutation(5)[: rng.integers(2, 6)]]
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.1]))
    separator = str(rng.choice(list(",;\t")))
    text = frame.to_csv(
        sep=separator,
        index=rng.random() < 0.5,
        na_rep=str(rng.choice(["", "NA", "?"])),
        decimal="," if separator == ";" else ".",
    )
    assert_holds(read(text, drop_missing=True), frame.dropna())


@pytest.mark.parametrize("seed", range(40))
def test_arrows_parser_and_the_csv_module_agree(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    separator, mark = [",.", "\t.", "|,", ";,", " ."][seed % 5]
    numbers = ["1", f" 2{mark}5", '"3"', "NA", "", "nan", "+1e3", "\u22124", f"0{mark}1" + "3" * 20]
    words = ["a", ' "b c"', '"b c"', "7", "NA", '"d\ne"', "d'e", "é\u00a0", "#f"]
    chances = [0.68] + [0.04] * 8
    rows = [[rng.choice(x, p=chances) for x in (words, numbers) * 2] for _ in range(80)]
    rows[40:40] = [[], [""] * 4, ["# remark"]]
    text = "\n".join(map(separator.join, ["wxyz", *rows]))
    quickly, taken = _text._Reader.quickly, []

    def watched(*arguments):
        taken.append(quickly(*arguments))
        return taken[-1]

    monkeypatch.setattr(_text, "_LEAST_PER_COLUMN", 2)
    monkeypatch.setattr(_text._Reader, "quickly", watched)
    quick = read(text, drop_missing=True, ignore="w", categorical="y")
    monkeypatch.setattr(_text._Reader, "quickly", lambda *_: False)
    careful = read(text, drop_missing=True, ignore="w", categorical="y")
    assert quick.summary() == careful.summary() and quick.categories == careful.categories
    assert all(np.array_equal(getattr(quick, x), getattr(careful, x)) for x in ("a", "b", "lines"))
    assert sum(taken) > 5


def test_gaps_are_counted_or_refused(read):
    text = "x,kind,y\n1,a,2\nNA,c,3\n4,b,5\n6,,7\n8,a,9\n1,b\n"
    found = read(text, drop_missing=True)
    assert found.columns == ("x", "kind=a", "kind=b") and found.lines.tolist() == [2, 4, 6]
    assert found.dropped == 3 and "3 incomplete rows (line 3, 5, 7)" in found.summary()
    for content in (text, text[:-4]):
        with pytest.raises(ValueError, match=r"(?s)missing.*--drop_missing"):
            read(content)


def test_a_column_may_show_its_text_late(read):
    found = read("x,kind,y\n" + "1,NA,2\n" * 9000 + "3,a,4\n5,b,6\n" * 2, drop_missing=True)
    assert found.a.tolist() == [[3, 1, 0], [5, 0, 1]] * 2 and found.dropped == 9000


@pytest.mark.parametrize(
    "cells",
    [
        "1 2 1 2 oops 1",
        "0 0 0 0 O 0",
        "1 n.d. n.d. n.d. n.d. 2",
        "TRUE FALSE TRUE TRUE Ture TRUE",
        "5% 5% 9% 5% 9% 9%",
        "$5 $5 $9 $5 $9 $9",
    ],
)
def test_numbers_with_stray_words_are_no_category(read, cells):
    with pytest.raises(ValueError, match=r"line \d, column 1 \(x\): .* is text, not a number"):
        read("x,y\n" + "".join(f"{cell},1\n" for cell in cells.split()), drop_missing=True)


def test_one_message_has_the_flags_that_make_a_table_readable(read):
    frame = survey().assign(id=1, blank=None, **{"full name": [f"N{i}" for i in range(40)]})
    frame["a,b"] = ["x", *range(39)]
    frame.loc[3, "size"] = None
    with pytest.raises(ValueError, match=r"--drop_missing$") as caught:
        read(frame.to_csv(index=False), ignore="id", response="sold")
    assert re.findall(r"column \d \((.*?)\)", str(caught.value)) == [
        *("blank", "full name", "a,b", "size")
    ]
    (ignore,) = shlex.split(re.search("--ignore=(.*) --", str(caught.value))[1])
    found = read(frame.to_csv(index=False), ignore=ignore.split(","), drop_missing=True)
    assert_holds(found, frame.iloc[:, :5].dropna())


@pytest.mark.parametrize(
    ("names", "sure"),
    [
        ("2016,2017,2018,2019,2020", True),
        ("1990,2000,2010,2015,2020", True),
        ("2020,2019,2018,2017,2016", True),
        ("400.5,402.5,404.5,406.5,y", False),
        ("400.5,402.5,404.5,406.5,408.5,410.5,y", True),
        ("400.5,402.5,404.5,406.5,408.5", False),
        ("4000,3996,3992,3988,3984", False),
        ("412,443,490,510,555,670", False),
        ("2019,2020", False),
    ],
)
@pytest.mark.parametrize("scale", [1, 30, 3000])
def test_a_header_of_numbers_is_never_data(read, names, sure, scale):
    table = np.random.default_rng(0).random((8, names.count(",") + 1)) * scale
    frame = pd.DataFrame(table.round(2) if scale == 1 else table.astype(int))
    text = names + "\n" + frame.to_csv(header=False, index=False)
    try:
        found = read(text)
    except ValueError as question:
        assert not sure and "--header" in str(question)
        found = read(text, header=1)
    assert len(found.b) == 8 and ",".join([*found.columns, found.response]) == names


def test_years_beside_a_name_are_a_header(read):
    rows = "north,1,5,2\nsouth,7,3,4\n" * 3
    assert read("area,2019,2020,2021\n" + rows, header=1).columns[-1] == "2020"
    for names in ("area,2019,2020,2021\n", "area,1,2,3\n"):
        with pytest.raises(ValueError, match="could be data or the names"):
            read(names + rows)
    assert len(read("north,1,2,3\n" + rows).b) == 7


SALES = "North,4,120\nSouth,6,150\nEast,3,90\n"


@pytest.mark.parametrize(
    "rows",
    [
        *(f"{SALES}{label},13,360\n" for label in ("Total", "TOTAL:", "Grand total", "Sum", "All")),
        f"Total,13,360\n{SALES}",
        f"{SALES}Total,,360\n",
        "North,4,120\nSouth,6,150\nSubtotal,10,270\nEast,3,90\nTotal,13,360\n",
    ],
)
@pytest.mark.parametrize("corner", ["", "area"])
def test_totals_are_left_out(read, rows, corner):
    found = read(f"{corner},staff,sales\n{rows}", ignore=[1])
    assert found.b.tolist() == [120, 150, 90] and "of totals (line" in found.summary()


def test_a_row_that_may_be_a_mean_or_a_value_of_a_category_is_a_question(read):
    for rows in (f"{SALES * 2}Mean,4.33,120\n", f"{SALES * 2}All,26,720\n"):
        with pytest.raises(ValueError, match=r"the row is named (Mean|All).*--totals=keep"):
            read(text := f"area,staff,sales\n{rows}")
        kept, dropped = (len(read(text, totals=answer).b) for answer in ("keep", "drop"))
        assert kept == dropped + 1 == rows.count("\n")


@pytest.mark.parametrize("label", ["Average", "All", "Mean", "Overall good", "Total"])
def test_a_value_of_a_category_is_no_total(read, label):
    rows = f"50,Poor,1\n50,Good,1\n50,{label},1\n100,Poor,3\n7,{label},9\n"
    train = read(f"area,state,y\n{rows}", totals="keep" if label == "Total" else None)
    assert len(train.b) == 5
    for area in (50, 100):
        new = read(f"area,state\n50,Poor\n50,Good\n{area},{label}\n", like=train)
        assert new.a[:, 0].tolist() == [50, 50, area]


@pytest.mark.parametrize(
    "row", ["a,ca. 0.5,1.2", "a,oops,bad", "c,oops,3", "c,<5,high", "c,oops,NA", "c,oops,bad"]
)
@pytest.mark.parametrize("header", ["g,x,y\n", "kind,dose,y\n", "Trial 7\n\nkind,dose,y\n"])
def test_a_faulty_first_row_is_neither_names_nor_units(read, header, row):
    with pytest.raises(ValueError, match=re.escape(row.split(",")[1])):
        read(f"{header}{row}\n" + "a,0.5,1.5\nb,2.5,3.5\n" * 4)


@pytest.mark.parametrize("above", ["", "kind,dose,y\n\n", "# kind,dose,y\n"])
def test_a_faulty_first_row_is_no_header_where_there_is_no_other(read, above):
    for row in ("a,oops,bad", "c,oops,1.5"):
        with pytest.raises(ValueError, match="oops"):
            read(f"{above}{row}\n" + "a,0.5,1.5\nb,2.5,3.5\n" * 4)


@pytest.mark.parametrize(
    "values",
    [
        ["#2 diesel", "gas", "petrol", "coal", "1.1", "1.10"],
        ["#1 oil", "#2 oil", "#red"],
        ["% fat", "# of eggs", "salt", "%"],
        ["007", "7", "7.0", "a", "b", "c", "d"],
    ],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_values_stay_as_they_are_spelled(read, values, separator):
    frame = pd.DataFrame({"kind": values * 4}).assign(x=lambda f: f.index / 4, y=1.5)
    assert_holds(train := read(text := frame.to_csv(sep=separator, index=False)), frame)
    assert_holds(read(text + "# the end\n", like=train), frame)


def test_labels_keep_their_spelling_if_the_words_come_late(read):
    frame = pd.DataFrame({"kind": ["1.1", "1.10"] * 300 + ["a", "b", "c"] * 2000, "y": 1})
    assert_holds(read(frame.to_csv(index=False)), frame)


@pytest.mark.parametrize("odd", ["#gas", "# gas", "# coal", "Gas", "gas."])
def test_a_value_that_may_be_a_slip_or_a_comment_is_a_question(read, odd):
    frame = pd.DataFrame({"kind": ["gas", "oil"] * 3 + [odd], "y": 1.5})
    with pytest.raises(ValueError, match=r"(?s)line 8, column 1 .* may .*--categorical=kind"):
        read(frame.to_csv(index=False))
    assert_holds(read(frame.to_csv(index=False), categorical="kind"), frame)


def test_numbers_may_be_declared_labels(read):
    train = read("part,y\n1.1,1\n1.10,2\n10,3\n2,4\n", categorical="part")
    assert train.categories == {"part": ("1.1", "1.10", "2", "10")}
    assert np.array_equal(train.a, np.eye(4)[[0, 1, 3, 2]])
    with pytest.raises(ValueError, match=r"'2\.0' is none of"):
        read("part,y\n2.0,1\n", like=train)


def test_a_last_row_without_words_makes_no_title_of_the_others(read):
    assert len(read("k,x,y\n" + "a,1,2\nb,5,3\n" * 4 + "NA,4,9\n", drop_missing=True).b) == 8


def test_the_decimal_mark_may_show_late(read):
    for separator, late in ((";", "1,5"), (";", "1.5"), ("\t", "1,5"), (",", '"1,5"')):
        found = read(f"x{separator}y\n" + f"1{separator}2\n" * 5000 + f"{late}{separator}2\n")
        assert found.a[-2:, 0].tolist() == [1, 1.5]


def test_text_is_read_without_arrow(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert_holds(read(survey(rows=1000).to_csv()), survey(rows=1000))


def test_a_total_that_does_not_add_up_is_a_question(read):
    text = f",staff,sales\n{SALES}Total,5,100\n"
    with pytest.raises(ValueError, match=r"line 5: the row is named Total.*--totals=keep"):
        read(text)
    assert [len(read(text, totals=answer).b) for answer in ("drop", "keep")] == [3, 4]
    assert len(read(text.replace("Total", "All")).b) == 4
    with pytest.raises(ValueError, match="line 6: the row is the sum"):
        read("x,y\n1,5\n2,3\n4,1\n3,3\n10,12\n")


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y\n#1001,1.5,2\n#1002,2.5,3\n#1003,3.5,5\n",
        "id,x,y\nA7,1.5,2\n#12,2.5,3\n# no row, 1, 2\nB2,3.5,5\n",
        "id x y\n#1-a 1.5 2\n#A2 2.5 3\n#3 3.5 5\n",
        "'id','x','y'\n1,1.5,2\n2,2.5,3\n3,3.5,5\n",
        "'the id' 'x' 'y'\n'a b' 1.5 2\n'c' 2.5 3\n'd' '3.5' 5\n",
        "id x y # measured in spring\n1 1.5 2\n2 2.5 3\n3 3.5 5\n",
        "id,x,y # in spring, at noon\n1,1.5,2\n2,2.5,3\n3,3.5,5\n",
        "id;x;y;#remark\n1;1,5;2\n2;2,5;3\n3;3,5;5\n",
    ],
)
def test_ids_quotes_and_comments(read, text):
    found = read(text, ignore=1)
    assert (found.columns, found.response) == (("x",), "y")
    assert (found.a.ravel().tolist(), found.b.tolist()) == ([1.5, 2.5, 3.5], [2, 3, 5])


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.astype({"town": "category"}).to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_through_pandas(tmp_path, monkeypatch, suffix):
    frame, path = survey(), tmp_path / f"data.{suffix}"
    frame.loc[5, "size"] = np.nan
    WRITERS[suffix](frame, path)
    assert_holds(files.read(path, drop_missing=True), frame.dropna())
    with pytest.raises(ValueError, match=r"(row 6, column 1|line 9, column 2) \(size\).*missing"):
        files.read(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="Cannot read"):
        files.read(path)


def test_a_missing_pandas_names_the_extra(read, monkeypatch):
    content = survey().to_parquet()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"smodjax\[tables\]"):
        read(content)


def test_a_workbook_says_which_sheet_was_read(read):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        survey().to_excel(book, sheet_name="homes")
    assert "the sheet 'homes', one of 2" in read(buffer.getvalue()).summary()


def test_new_rows_get_the_columns_of_the_old(read):
    frame = survey()
    train = read(frame.to_csv())
    rows = np.flatnonzero(frame["drive"] == "4")[:3]
    new = frame.iloc[rows, ::-1].assign(note="x").rename(columns=str.upper)
    for table in (new, new.drop(columns="SOLD"), new[:1]):
        test = read(table.to_csv(index=False), like=train)
        assert test.columns == train.columns and np.array_equal(test.a, train.a[rows[: len(table)]])
        expected = train.b[rows[: len(table)]] if "SOLD" in table else np.nan
        np.testing.assert_array_equal(test.b, expected)
    with pytest.raises(ValueError, match=r"line 2, column 4 \(TOWN\): 'Rome' is none of"):
        read(new.assign(TOWN="Rome").to_csv(index=False), like=train)
    with pytest.raises(ValueError, match="lacks 1 column of the fit: size"):
        read(new.drop(columns="SIZE").to_csv(), like=train)


@pytest.mark.parametrize("text", ["dose\n1.5\n2\n", '"Dose"\n\n1,5\n2\n', "1.5\n2\n"])
def test_a_single_column_to_predict_from(read, text):
    assert read(text, like=read("dose,y\n1,2\n3,5\n")).a.tolist() == [[1.5], [2]]
