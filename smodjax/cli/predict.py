"""Applies the linear model in FOLDER, which `smodjax solve` wrote, to the rows of --data."""

from pathlib import Path

import numpy as np
import scipy.special
from absl import flags

from smodjax import files
from smodjax._support import output
from smodjax.cli import linear, problem_flags, runtime

FLAGS = flags.FlagValues()
_IN = runtime.Into(flag_values=FLAGS)
flags.DEFINE_string("data", None, "The new rows. Columns are matched by name.", **_IN)
problem_flags.define_parsing(FLAGS)
flags.DEFINE_string("out", None, "The file to write: FOLDER/predictions.csv if unset.", **_IN)

_ROWS_PRINTED = 10


def _predictions(model: linear.LinearModel, table: files.Dataset) -> dict[str, np.ndarray]:
    """The columns to save. Where the table has responses, prints how well they are met."""
    if not len(model.classes):
        scores = model.scores(table.a)
        if len(errors := np.abs(scores - table.b)[np.isfinite(table.b)]):
            print(f"mean absolute error: {errors.mean():.6g} on {len(errors):,} rows")
        return {"prediction": scores}
    scores = model.class_scores(table.a)
    best = scores.argmax(axis=1)
    if (known := np.isfinite(table.b)).any() and model.table.response:
        right = np.sum(best == model.observed_classes(table))
        print(f"classified correctly: {right:,} of {known.sum():,} rows")
    columns = {"prediction": model.classes[best]}
    if model.problem == "hinge":
        return columns | {"score": scores[:, 1]}
    chances = scipy.special.softmax(scores, axis=1).T
    return columns | {f"p({x})": p for x, p in zip(model.class_names, chances, strict=True)}


def main(arguments: list[str]) -> None:
    if not arguments or FLAGS.data is None:
        raise ValueError("Give a folder and a file: smodjax predict FOLDER --data=new.csv.")
    runtime.no_arguments(arguments[1:])
    model = linear.load(folder := Path(arguments[0]))
    out = Path(FLAGS.out) if FLAGS.out else folder / "predictions.csv"
    if out.exists():
        with out.open("rb") as file:
            if b"line,prediction" not in file.read(20):
                raise ValueError(f"{out} exists, and holds no predictions. Choose another --out.")
    table = files.read(FLAGS.data, like=model.table, sparse=True, **problem_flags.given(FLAGS))
    runtime.say(" ".join([f"Read {FLAGS.data}: {len(table.b):,} rows.", *table.notes]))
    lines = np.arange(len(table.b)) + 1 if table.lines is None else table.lines
    columns = {"line": lines, **_predictions(model, table)}
    output.make_folder(out.parent)
    files.write_table(out, columns)
    shown = list(columns.items())[:7]
    runtime.say_table({name: values[:_ROWS_PRINTED].tolist() for name, values in shown})
    print(f"Saved {len(lines):,} predictions in {out}")
