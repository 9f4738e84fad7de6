"""A fitted linear model: its predictions, and how a solve folder stores it."""

import csv
import dataclasses
import json
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smodjax import files
from smodjax.cli.problem_flags import CLASSIFIERS, LINEAR_MODELS

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array

COEFFICIENTS = "coefficients.csv"


@dataclasses.dataclass(frozen=True, eq=False)
class LinearModel:
    """The coefficients of a built-in linear problem, with their names.

    Attributes:
      problem: the value of --problem.
      table: the data that was fitted, or just its names.
      coefficients: a row for each column and then the intercept. Softmax has a column per class.
      classes: a classifier's labels, in order.
      errors: the standard errors, if there are any, with NaN where a coefficient is held at zero.
    """

    problem: str
    table: files.Dataset
    coefficients: np.ndarray
    classes: np.ndarray
    errors: np.ndarray | None = None

    @classmethod
    def fitted(cls, problem: str, table: files.Dataset, coefficients: np.ndarray) -> "LinearModel":
        classes = np.array(table.labels) if table.labels else np.unique(table.b)
        return cls(problem, table, coefficients, classes if problem in CLASSIFIERS else classes[:0])

    @property
    def names(self) -> list[str]:
        return [*self.table.columns, "intercept"][: len(self.coefficients)]

    @property
    def class_names(self) -> list[str]:
        return [x if isinstance(x, str) else f"{x:.15g}" for x in self.classes.tolist()]

    def scores(self, a: "np.ndarray | csr_array") -> np.ndarray:
        width = a.shape[1]
        return a @ self.coefficients[:width] + self.coefficients[width:].sum(axis=0)

    def class_scores(self, a: "np.ndarray | csr_array") -> np.ndarray:
        """A column for each class. With two, the first has the score 0."""
        scores = self.scores(a)
        return scores if scores.ndim == 2 else np.column_stack([np.zeros_like(scores), scores])

    def observed_classes(self, table: files.Dataset) -> np.ndarray:
        """The position of each response among the classes, or -1."""
        matches = table.b[:, None] == (range(len(self.classes)) if table.labels else self.classes)
        return np.where(matches.any(axis=1), matches.argmax(axis=1), -1)

    def headed(self, heading: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of an array like the coefficients, named after their classes if several."""
        if values.ndim == 1:
            return {heading: values}
        return {f"{heading}({x})": values[:, j] for j, x in enumerate(self.class_names)}

    def arrays(self) -> dict[str, np.ndarray]:
        """What solution.npz holds of it."""
        errors = {} if self.errors is None else {"standard_errors": self.errors}
        return {"x": self.coefficients, **errors}

    def description(self) -> dict[str, object]:
        """What solution.json holds as `model`."""
        names = ("columns", "response", "categories", "labels", "as_spelled")
        return {x: getattr(self.table, x) for x in names} | {"classes": self.classes.tolist()}


def _described_by_coefficients(folder: Path, width: int, problem: str) -> dict[str, Any]:
    """Stands in for `model` in a folder that has none. Its labels are not known."""
    names = [f"x{j + 1}" for j in range(width)]
    if (folder / COEFFICIENTS).exists():
        with (folder / COEFFICIENTS).open(encoding="utf-8-sig", newline="") as file:
            names = [row["column"].removeprefix("'") for row in csv.DictReader(file)][:width]
    classes = ["smaller label", "larger label"] * (problem in CLASSIFIERS)
    return {"columns": names, "response": "", "categories": {}, "labels": [], "classes": classes}


def load(folder: Path) -> LinearModel:
    if not (folder / "solution.json").is_file():
        raise ValueError(f"{folder} holds no solution.json: give a folder of `smodjax solve`.")
    try:
        report = json.loads((folder / "solution.json").read_text())
        version, problem = report["format_version"], report["flags"]["problem"]
        with np.load(folder / "solution.npz") as saved:
            coefficients = saved["x"] if problem in LINEAR_MODELS else None
        if version == 1 and coefficients is not None:
            width = len(coefficients) - report["flags"].get("intercept", False)
            model = report.get("model") or _described_by_coefficients(folder, width, problem)
            table = files.Dataset(
                np.empty((0, width)),
                np.empty(0),
                columns=tuple(model["columns"]),
                response=model["response"],
                categories={name: tuple(x) for name, x in model["categories"].items()},
                labels=tuple(model["labels"]),
                as_spelled=model.get("as_spelled", False),
            )
            if len(table.columns) != width:
                raise ValueError(f"it has {width} coefficients for {len(table.columns)} columns")
            if report["status"] not in ("converged", "settled"):
                warnings.warn(f"The fit ended with the status {report['status']}.", stacklevel=1)
            return LinearModel(problem, table, coefficients, np.array(model["classes"]))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"The solution in {folder} is damaged: {error!r}.") from None
    if version != 1:
        raise ValueError(f"{folder} has format {version}: it needs a newer smodjax.")
    raise ValueError(f"{folder} holds a fit of {problem}, and only a linear model predicts.")
