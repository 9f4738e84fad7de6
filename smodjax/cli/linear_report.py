"""What `smodjax solve` tells of a linear fit: standard errors, coefficients and a panel."""

import dataclasses
import re
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import smodjax as smod
from smodjax._support import figures
from smodjax.cli import runtime
from smodjax.cli.linear import LinearModel
from smodjax.cli.problem_flags import Built

# More coefficients than fit on a few screens are left to the file, but for the largest.
_MOST_PRINTED, _LARGEST_PRINTED = 200, 20
_MOST_ERRORS = 2000  # coefficients that get standard errors, which cost the cube of their number
_MOST_POINTS = 5000


def model_of(built: Built, solution: smod.Solution) -> LinearModel:
    """The fitted model. Prints a classifier's accuracy, and why there are no standard errors."""
    problem, table, params = built.problem, built.table, np.asarray(solution.params)
    assert table is not None and built.fitted is not None
    free = np.append(built.fitted, np.ones(len(params) - built.fitted.sum(), bool))
    if params.ndim == 2 and problem.regularizer is None:
        params = params - params[:, :1]  # only the differences between classes are determined
    coefficients = np.zeros((len(free), *params.shape[1:]))
    coefficients[free] = params
    model = LinearModel.fitted(problem.name, table, coefficients)
    separated = len(model.classes) and _print_accuracy(model) and problem.regularizer is None
    if separated:
        warnings.warn(
            "A plane separates the classes, so without a penalty the data does not determine "
            "the coefficients. Give --l2 or --l1.",
            stacklevel=1,
        )
    obstacles = {
        "A penalty biases the coefficients.": problem.regularizer is not None,
        "The loss has kinks, so they would need a bootstrap.": not problem.objective.outer.smooth,
        "The classes are separated.": separated,
        "The fit has not converged.": not solution.converged,
        f"There are over {_MOST_ERRORS:,} coefficients.": params.size > _MOST_ERRORS,
    }
    why = next(filter(obstacles.__getitem__, obstacles), None)
    if why is None:
        errors = np.full(coefficients.shape, np.nan)
        try:
            errors[free] = _standard_errors(problem, params)
            return dataclasses.replace(model, errors=errors)
        except (ValueError, MemoryError) as error:
            names = np.array(model.names)[free].tolist()
            why = re.sub(r"params\[(\d+).*?\]", lambda at: names[int(at[1])], str(error))
    runtime.say(f"No standard errors. {why}")
    return model


def _standard_errors(problem: smod.Problem, params: np.ndarray) -> np.ndarray:
    """Of several classes, the first is held at zero, and gets NaN."""
    objective = problem.objective
    if params.ndim == 1:
        return np.sqrt(np.diag(smod.covariance(objective, problem.data, params)))
    held = smod.Composite(
        objective.outer, lambda x, sample: objective.inner(jnp.pad(x, ((0, 0), (1, 0))), sample)
    )
    errors = np.sqrt(np.diag(smod.covariance(held, problem.data, params[:, 1:])))
    return np.insert(errors.reshape(len(params), -1), 0, np.nan, axis=1)


def _confusion(model: LinearModel) -> np.ndarray:
    """The number of rows for each fitted and each observed class."""
    counts = np.zeros((len(model.classes),) * 2, int)
    fitted = model.class_scores(model.table.a).argmax(axis=1)
    np.add.at(counts, (fitted, model.observed_classes(model.table)), 1)
    return counts


def _print_accuracy(model: LinearModel) -> bool:
    """Returns whether every row is classified correctly."""
    counts = _confusion(model)
    print(f"classified correctly: {counts.trace():,} of {counts.sum():,} rows")
    return bool(counts.trace() == counts.sum())


def print_coefficients(model: LinearModel) -> None:
    count, columns = len(model.names), {"column": model.names}
    errors = {} if model.errors is None else model.headed("standard error", model.errors)
    for j, (heading, values) in enumerate(model.headed("coefficient", model.coefficients).items()):
        columns[heading] = values.tolist()
        for name in list(errors)[j : j + 1]:
            columns[name] = ["(reference)" if np.isnan(x) else f"{x:.4g}" for x in errors[name]]
    shown = np.arange(count)
    if count > _MOST_PRINTED:
        print(f"The {_LARGEST_PRINTED} largest of {count:,} coefficients:")
        sizes = np.abs(model.coefficients).reshape(count, -1).max(axis=1)
        shown = np.sort(np.argsort(-sizes)[:_LARGEST_PRINTED])
    runtime.say_table({name: [values[i] for i in shown] for name, values in columns.items()})


def plot_fit(ax: Any, model: LinearModel, colour: str) -> None:
    table = model.table
    ax.set(
        xlabel="observed", ylabel="fitted", title=figures.plain(f"response {table.response}"[:40])
    )
    if not len(model.classes):
        rows = np.random.default_rng(0).permutation(len(table.b))[:_MOST_POINTS]
        observed, fitted = table.b[rows], model.scores(table.a[rows])
        ax.plot(observed, fitted, ".", color=colour, ms=4, mew=0, alpha=0.8 - len(rows) / 8000)
        ax.plot(*[[observed.min(), observed.max()]] * 2, **figures.GUIDE)
        return
    counts = _confusion(model)
    ax.imshow(counts, cmap="Blues", origin="lower", aspect="auto", vmin=0)
    ax.grid(False)
    if len(counts) <= 10:
        names = [figures.plain(name[:12]) for name in model.class_names]
        ax.set_xticks(range(len(names)), names, rotation=90 * (len("".join(names)) > 28))
        ax.set_yticks(range(len(names)), names)
        for (i, j), count in np.ndenumerate(counts):
            shade = "white" if 2 * count > counts.max() else "black"
            ax.text(j, i, count, ha="center", va="center", color=shade, size=7.5)
