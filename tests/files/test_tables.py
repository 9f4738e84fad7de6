import bz2
import csv
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from smodjax import files
from smodjax._support import memory

NAMES = ["âge", "body mass", "dose", "y"]
TABLE = np.array([[61, 1.5, 1234.5, -2.25], [45, 1.75, 15000, 3.5], [33, 0.125, 0.5, 7e-8]])
FRAME = pd.DataFrame(TABLE, columns=NAMES)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
BARE = CSV.partition("\n")[2]
GERMAN = CSV.replace(",", ";").replace(".", ",")


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("folder/data.csv", text)
    return buffer.getvalue()


def savetxt(**options):
    np.savetxt(buffer := io.StringIO(), TABLE, **options)
    return buffer.getvalue()


WITH_NAMES = {
    "csv": CSV,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands points": GERMAN.replace("1234", "1.234").replace("15000,0", "15.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("15000", "15\u00a0000"),
    "thousands commas": CSV.replace("1234.5", '"1,234.5"').replace("15000.0", '"15,000"'),
    "typographic minus": CSV.replace("-", "\u2212"),
    "quotes": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "spaces": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n") + ",,,,\n,,,,\n",
    "empty rows": "\n" + CSV.replace("\n", "\n\n,,,\n  \n"),
    "title": "Trial 7, March 2024\n\n" + CSV,
    "title with a time": "Exported 12:30\n" + CSV,
    "padded title": "Trial 7;;;\n;;;\n" + GERMAN,
    "title as wide as the table": "Oslo, Bergen, Bodø, Alta\n" + CSV,
    "metadata": "sep=,\nRows,3\n# Exported: 2024-03-01\n" + "remark 1\n" * 50 + CSV,
    "group names": "Patient,,Trial,Trial\n" + CSV,
    "units": CSV.replace("y\n", "y\n[a],[kg],[mg],[m]\n"),
    "bare units": CSV.replace("y\n", "y\nyears,kg,mg/l,score\n"),
    "comments": CSV.replace("45.0", "# the second, 2 of 3\n45.0") + "# end\n",
    "comment as wide as the table": CSV.replace("y\n", "y\n# one, two, three, four\n"),
    "markdown": CSV.replace("y\n", "y\n--:,:--,:-:,---\n").replace(",", " | "),
    "index": FRAME.to_csv(),
    "index saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "index of dates": FRAME.set_axis(pd.date_range("2024", periods=3)).to_csv(sep=";", decimal=","),
    "empty first column": "".join(f",{line}\n" for line in CSV.splitlines()),
    "R": FRAME.set_axis(["a b", "c", "d"]).to_csv(sep=" ", index_label=False),
    "savetxt": savetxt(delimiter=",", header=",".join(NAMES)),
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    **{name: GERMAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CSV.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{module.__name__: module.compress(CSV.encode("utf-16")) for module in (gzip, bz2, lzma)},
    "zip": zipped(CSV),
}
WITHOUT_NAMES = {
    "csv": BARE,
    "savetxt": savetxt(),
    "aligned": savetxt(fmt="%20.10f", header="made by run no. 12"),
    "tabs and spaces": BARE.replace(",", " \t  ").replace("61.0 \t", "61.0"),
    "fortran": savetxt().replace("e", "D"),
    "decimal commas": GERMAN.partition("\n")[2],
    "decimal commas and spaces": BARE.replace(",", " ").replace(".", ","),
    "title": "Results of 2024\n" + BARE,
    "byte-order mark": BARE.encode("utf-8-sig"),
}


def assert_table(found):
    np.testing.assert_array_equal(np.column_stack([found.a, found.b]), TABLE, strict=True)


@pytest.mark.parametrize("form", WITH_NAMES)
def test_a_table_with_a_header(read, form):
    assert_table(found := read(WITH_NAMES[form]))
    assert [*found.columns, found.response] == NAMES


@pytest.mark.parametrize("form", WITHOUT_NAMES)
def test_a_table_without_a_header(read, form):
    assert_table(found := read(WITHOUT_NAMES[form]))
    assert found.columns == ("x1", "x2", "x3")


@pytest.mark.parametrize("names", ["0,1,2,3", "0,1,2,y", "2019,2020,2021,y", "a,b,c,2"])
@pytest.mark.parametrize("index", [False, True])
def test_numbers_as_names(read, names, index):
    assert_table(found := read(FRAME.set_axis(names.split(","), axis=1).to_csv(index=index)))
    assert found.columns == tuple(names.split(",")[:3])


def test_evenly_rising_numbers_above_fractions_are_names(read):
    rows = "0.5,1.5,2.5,3.5,1\n" * 2
    assert read("400,410,420,430,440\n" + rows).columns == ("400", "410", "420", "430")
    assert len(read("1,2,3,4,5\n6,7,8,9,10\n").a) == 2
    assert read("% fat,y\n1,2\n").columns == ("% fat",)


@pytest.mark.parametrize("width", [2, 3, 6])
@pytest.mark.parametrize("start", [0, 1, 2019])
@pytest.mark.parametrize("rest", ["0.5", "7"])
def test_a_first_row_that_counts_is_data_below_names(read, width, start, rest):
    lines = ["uvwxyz"[:width], map(str, range(start, start + width)), *[[rest] * width] * 3]
    assert read("\n".join(map(",".join, lines))).a[:, 0].tolist() == [start, *[float(rest)] * 3]


def test_random_tables_survive_every_dialect(read):
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = rng.normal(size=(rng.integers(2, 30), rng.integers(2, 7)))
        table = np.round(table * 10.0 ** rng.integers(0, 5, table.shape[1]), rng.choice([1, 2, 12]))
        header, separator = rng.random() < 0.6, str(rng.choice(list(",;\t ")))
        text = (
            pd.DataFrame(table)
            .add_prefix("v")
            .to_csv(
                sep=separator,
                header=header,
                index=header and separator != " " and rng.random() < 0.5,
                decimal=str(rng.choice(list(".,"))),
            )
        )
        found = read("A title\n" * rng.integers(2) * (separator != " ") + text)
        assert np.array_equal(np.column_stack([found.a, found.b]), table), text


def test_a_line_longer_than_the_csv_modules_longest_cell(read):
    wide = np.random.default_rng(0).normal(size=(1, 7000))
    found = read(pd.DataFrame(wide).add_prefix("gene").to_csv(index=False))
    assert np.array_equal(found.a, wide[:, :-1]) and found.response == "gene6999"


def test_choosing_columns(read):
    for response in ("body mass", " Body  MASS", 2, "2"):
        found = read(CSV, response=response)
        assert found.columns == ("âge", "dose", "y") and found.b.tolist() == TABLE[:, 1].tolist()
    assert_table(read(FRAME.assign(who=["a, b", "c\nd", None]).to_csv(), ignore="who"))
    assert read(BARE, response=1, ignore=[3]).columns == ("x2", "x4")
    assert read("a,b\nTrue,1\nFALSE,2\n").a.tolist() == [[1], [0]]


def test_an_open_quote_in_an_ignored_column_swallows_no_rows(read):
    with pytest.raises(ValueError, match=r"line 3, column 3 .*quote is left open"):
        read('x,y,note\n1,2,a\n3,4,"b\n5,6,c\n', ignore="note")


def test_the_summary_says_what_was_assumed(read):
    assert (
        read(CSV).summary() == "3 rows and 3 columns (âge, body mass, dose), with the response y."
    )
    summary = read(("Title\n" + FRAME.to_csv(sep=";", decimal=",")).encode("cp1252")).summary()
    assert all(part in summary for part in ("(line 1)", "index", "decimal commas", "cp1252"))
    summary = read("x,y\n1,2\n#7,3\n5,6\n").summary()
    assert "1 line of comment among the rows (line 3)" in summary
    assert "x1 counts the rows" in read(pd.DataFrame(np.eye(6) / 2).to_csv(header=False)).summary()


def test_options_settle_what_is_ambiguous(read):
    assert read("x;y\n1.500;2\n", decimal="comma").a == 1500
    assert read("x;y\n1.500;2\n", decimal="point").a == read("x,y\n1.500,2\n").a == 1.5
    assert len(read("0,1\n3,4\n", header=0).a) == 2 and len(read("0,1\n3,4\n", header=1).a) == 1
    assert read("0.5,0.25,y\n1,2,3\n", header=True).columns == ("0.5", "0.25")
    assert read("доза,y\n1,2\n".encode("cp1251"), encoding="cp1251").columns == ("доза",)


LONG = "x;y\n" + "1;2\n" * 30_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (CSV.replace("1.75", cell), r"line 3, column 2 \(body mass\): the value is missing")
            for cell in ("", "NA", "nan", "#N/A", "#DIV/0!", "?")
        ),
        *(
            (CSV.replace("45.0", cell), r"line 3, column 1 \(âge\): the value is missing")
            for cell in ("", "#N/A", "#VALUE!", "####")
        ),
        *(
            (CSV.replace("1.5", cell), r"line 2, column 2 \(body mass\): .* is text")
            for cell in ("about 1.5", "1_5", "12%", "$3", "10²", "0x1F", "1.2.3", "2024-03-01")
        ),
        *(
            (f"x,y\n{row}\n3,4\n5,6\n", r"line 2, column 1 \(x\): .* is text")
            for row in ("<5,<2", "5%,6%", "(1.5),(2)", "$3,$4", "3 kg,4 kg")
        ),
        (CSV + "\nSource: us\n", "line 6, column 1 .* text among the rows"),
        (CSV.replace("1.75", "1+2j"), "line 3, column 2 .* is complex"),
        ("2019,2020,2021\n" + "0.5,1.5,2.5\n" * 2, "could be data or the names"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 1 0.5\n", "Matrix Market"),
        (CSV.replace("-2.25", ""), r"line 2, column 4 \(y\): the value is missing"),
        (CSV.replace("1.75", "1e999"), "line 3, column 2 .* not a finite number"),
        (CSV.replace("1.75", "1,75"), "line 3, column 5: the row has 5 values, not 4"),
        (CSV.replace("1.75", '"1.75'), "line 3, column 2 .*quote is left open"),
        (CSV[:-11], "line 4, column 3 .* missing"),
        (CSV + "Total,1,2,3\n", "line 5, column 1 .* 'Total' is text"),
        (BARE.replace("1.5", "oops"), "line 1, column 2: 'oops' is text"),
        (BARE.replace("1.5", "NA"), "line 1, column 2: the value is missing"),
        (BARE.replace(",-2.25", ""), "line 1, column 4: a value is missing"),
        ("1 2 3\n4 6\n7 8 9\n7 8 9\n", "line 2, column 3: a value is missing"),
        ("5.1,3.5,setosa\n4.9,3.0,virginica\n", "line 1, column 3: 'setosa' is text"),
        ("x,kind,y\n1,a,2\n3,b,4\n", r"line 2, column 2 \(kind\): 'a' is text"),
        ("city,x\nOslo,1\nRome,2\n", r"line 2, column 1 \(city\)"),
        ("x,y\n1,2,5\n2,3,5\n", "line 1 has 2 names, and line 2 has 3 values"),
        ("x;y\n1;2\n1.234;5\n", r"line 3, column 1 \(x\): '1.234' is ambiguous"),
        ('x,y\n1.5,"1,234"\n', r"line 2, column 2 \(y\): '1,234' is ambiguous"),
        ("x\ty\n1,234\t5\n", "line 2, column 1 .* 1234 with --decimal=point"),
        ("x;y\n1,5;2\n1.234;5\n", "line 3, column 1 .* ambiguous"),
        ("x;y\n1,5;2\n2.5;5\n", "line 3, column 1 .* ambiguous"),
        (LONG + "1,5;2\n3;2.5\n", "line 30003, column 2 .* ambiguous"),
        ("0,1,2\n3,4,5\n", "line 1: 0, 1, 2 could be data or the names"),
        ("0,1\n0.1,0.9\n0.2,0.8\n", "line 1: 0, 1 could be data or the names"),
        ("1\n2\n", "two or more columns"),
        ("x,y\n", "no rows of numbers"),
        ("", "is empty"),
        (gzip.compress(LONG.encode())[:-20], "damaged or cut short"),
        (CSV.encode("utf-16")[:-1], "not utf-16 throughout"),
        (b"\xd0\xcf\x11\xe0", "Excel workbook"),
        (bytes(range(256)), "is not text"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "z"}, "no column 'z'. Its columns are numbered 1 to 3, and named a, a, y"),
        ({"response": 0}, "no column 0"),
        ({"response": "a"}, "columns 1 and 2 are named 'a'"),
        ({"ignore": [1, 2]}, "needs a column of numbers beside the response"),
        ({"header": 9}, "no header on line 9"),
        ({"decimal": "dot"}, "Unknown decimal mark"),
        ({"encoding": "klingon"}, "Unknown encoding"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("a,a,y\n1,2,3\n", **options)


def test_memory_holds_little_but_the_result(read, monkeypatch):
    def peak(rows):
        content = gzip.compress(b"1.25,2.5,3,4\n" * rows)
        tracemalloc.start()
        try:
            assert len(read(content).b) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) - peak(10_000) < 1.5 * 10_000 * 4 * 8
    monkeypatch.setattr(memory, "available", lambda: 10_000)
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    with pytest.raises(MemoryError, match="30,001 x 2"):
        read(LONG)


def test_saved_names_stay_text(tmp_path):
    risky = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", "2019", "1-2", "TRUE", "SEPT2", "Mar 1"]
    plain = ["dose", "größe", 'a;=1,"b"', "marker1", "_id"]
    values = np.random.default_rng(0).normal(size=15)
    files.write_coefficients(tmp_path / "table.csv", risky + plain, values)
    saved = pd.read_csv(tmp_path / "table.csv", converters={"coefficient": float})
    assert saved["column"].tolist() == [f"'{name}" for name in risky] + plain
    assert saved["coefficient"].tolist() == values.tolist()
    assert (tmp_path / "table.csv").read_bytes().startswith(b"\xef\xbb\xbf")
