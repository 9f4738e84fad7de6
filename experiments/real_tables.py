"""How many of a folder's CSV files can be read, and whether each is read as pandas reads it.

The files are as R writes them, with row names. Incomplete rows are dropped, and columns of names
are left out: text with over 100 values, or with over 10 that have fewer than two rows each.
"""

import collections
from pathlib import Path

import numpy as np
import pandas as pd
from absl import flags

from experiments.helpers import common
from smodjax import files

flags.DEFINE_string("tables", None, "A folder with CSV files, such as Rdatasets.", **common.IN)


def _is_names(column: pd.Series) -> bool:
    most = min(max(10, min(100, column.count() // 2)), column.count() - 1)
    return column.dtype.kind not in "biuf" and column.nunique() > most and not _is_truth(column)


def _is_truth(column: pd.Series) -> bool:
    return bool(column.dropna().isin([True, False]).all())


def _expected(frame: pd.DataFrame) -> np.ndarray:
    """The matrix and then the response."""
    parts = []
    for name, column in frame.items():
        if column.dtype.kind not in "biuf" and not _is_truth(column):
            words = column.str.split().str.join(" ").astype("category")
            column = words.cat.codes if name == frame.columns[-1] else pd.get_dummies(words)
        parts.append(column.to_numpy(float))
    return np.column_stack(parts)


def outcome(path: Path) -> str:
    gaps = ["NA", "N/A", "NaN", "", " "]  # pandas' own list has None, which is a level here
    frame = pd.read_csv(path, index_col=0, keep_default_na=False, na_values=gaps, low_memory=False)
    names = [j for j, name in enumerate(frame) if _is_names(frame[name])]
    frame = frame.drop(columns=frame.columns[names]).dropna()
    if frame.shape[1] < 2 or not len(frame):
        return "nothing to fit"
    try:
        found = files.read(path, ignore=[j + 2 for j in names], drop_missing=True)
    except ValueError as error:
        print(error)
        return "refused"
    ours, theirs = np.column_stack([found.a, found.b]), _expected(frame)
    if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-12, atol=0):
        return "read as pandas does"
    print(f"{path} differs: {found.summary()}")
    return "read otherwise"


def main() -> None:
    if not common.FLAGS.tables:
        raise ValueError("Give --tables=FOLDER.")
    paths = sorted(Path(common.FLAGS.tables).rglob("[!.]*.csv"))
    counts = collections.Counter(map(outcome, paths))
    rows: list[common.Row] = [{"outcome": name, "tables": n} for name, n in counts.most_common()]
    common.show(rows)
    common.save("real_tables", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
