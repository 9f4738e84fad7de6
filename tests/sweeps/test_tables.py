"""runs.csv after a spreadsheet, an editor or a crash has had it."""

import csv
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest

import smodjax as smod
from smodjax.sweeps.storage import tables

FIXTURE = Path(__file__).parent.parent / "fixtures" / "sweep_v1"
TEXT, EXPECTED = (FIXTURE / "runs.csv").read_text(), smod.load_results(FIXTURE).runs
ROWS = list(csv.reader(io.StringIO(TEXT)))
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def written(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def with_numbers(style):
    return re.sub(r"\d+\.\d+(e-?\d+)?", lambda number: style % float(number[0]), TEXT)


def load(folder, content, name="runs.csv"):
    shutil.copy(FIXTURE / "config.json", folder)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return smod.load_results(folder)


SAVED_AGAIN = {
    "15 digits": with_numbers("%.15g"),
    "exponents": with_numbers("%.8E"),
    "byte-order mark": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "old line ends": TEXT.replace("\n", "\r").rstrip(),
    "decimal commas": "sep=;\n" + GERMAN,
    "some decimal commas": TEXT.replace(",", ";").replace(";0.0;", ";0,0;"),
    "quoted decimal commas": written([x.replace(".", ",") for x in row] for row in ROWS),
    "quotes": written(ROWS, quoting=csv.QUOTE_ALL),
    "spaces": TEXT.replace(",", " , "),
    "capitals": TEXT.upper().replace("BATCH_SIZE", "Batch Size"),
    "whole numbers as floats": TEXT.replace(",600,", ",600.0,"),
    "columns moved and added": written([*row[::-1], "note", ""] for row in ROWS),
    "sorted": written([ROWS[0], *ROWS[:0:-1]]),
    "title, units and totals": written(
        [["Run 2"], [], ROWS[0], ["-"] * 9, *ROWS[1:], ["Total", 9]]
    ),
    "empty lines": TEXT.replace("\n", "\n,,,\n\n"),
    "pandas": pandas.read_csv(FIXTURE / "runs.csv").to_csv(),
}


@pytest.mark.parametrize("kind", SAVED_AGAIN)
def test_a_file_saved_again_loads(tmp_path, kind):
    runs = sorted(load(tmp_path, SAVED_AGAIN[kind]).runs)
    assert [run[:7] for run in runs] == [run[:7] for run in EXPECTED]
    np.testing.assert_allclose([run[7:] for run in runs], [run[7:] for run in EXPECTED], rtol=1e-8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(",0.02,", ",0.03,"), r"line 2.*0\.03.*not in config"),
        (TEXT.replace(",0.02,", ",0,"), "too few digits to tell 0.02 from 0.5"),
        (TEXT.replace(",600,", ",600.5,"), "'600.5' is not a count"),
        (TEXT.replace(",600,", ",6000,"), "more than the budget"),
        (TEXT.replace("spl,4", ",4"), "line 8.*not in config"),
        (TEXT.replace("exhausted", "#REF!"), "unknown status"),
        (GERMAN.replace(ROWS[1][7].replace(".", ","), "1.234"), "has a point"),
        ("", "no line names the columns"),
    ],
)
def test_what_is_not_plain_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_rounded_step_sizes_and_grouped_counts_find_their_runs(tmp_path):
    axes = {
        "methods": ["é"],
        "batch_sizes": [1],
        "momentums": [0.0],
        "alphas": [0.1, 10 ** (1 / 3)],
    }
    (tmp_path / "a").write_text(
        f'{",".join(ROWS[0])}\ne\u0301,1,0,2.154,0,"21,080",reached,1,,0', "utf8"
    )
    settings = axes | {"seeds": 1, "epochs": 200, "samples": 300}
    (run,) = tables.read_runs(tmp_path / "a", settings, unfinished=False)
    assert run[:6] == ("é", 1, 0.0, 10 ** (1 / 3), 0, 21080) and np.isnan(run.distance)


def test_a_partial_file_cut_anywhere_keeps_its_whole_lines(tmp_path):
    for length in range(TEXT.index("spl,1,0.0,0.02,2")):
        if TEXT[:length].endswith("\n"):
            continue
        with pytest.warns(UserWarning, match="cut short. The whole lines are kept"):
            runs = load(tmp_path, TEXT[:length], "runs.partial.csv").runs
        assert runs == EXPECTED[: max(TEXT[:length].count("\n") - 1, 0)]


def test_the_reported_folders_load(shared):
    assert smod.load_results(shared / "cases" / "files" / "spreadsheet").complete
    with pytest.warns(UserWarning, match="cut short"):
        (run,) = smod.load_results(shared / "cases" / "files" / "truncated_partial").runs
    assert run.iterations == 21080
