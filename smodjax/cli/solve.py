"""Fits a built-in problem with no tuning, and saves the estimate, residuals and a plot."""

import dataclasses
import io
import itertools
import json
import math
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from absl import flags
from matplotlib.axes import Axes

import smodjax as smod
from smodjax import files
from smodjax._support import checks, figures, output
from smodjax._support.trees import Tree
from smodjax.cli import linear, problem_flags, runtime
from smodjax.problems import (
    blind_deconvolution,
    coded_diffraction,
    matrix_completion,
    phase_retrieval,
)

FLAGS = flags.FlagValues()
_IN = runtime.Into(flag_values=FLAGS)
problem_flags.define(FLAGS, samples=800)
flags.DEFINE_string("start", "auto", "auto (spectral, or zero if convex) or random.", **_IN)
flags.DEFINE_integer("batch_size", None, "Chosen from the data if unset.", **_IN)
flags.DEFINE_float("learning_rate", None, "Measured from the data if unset.", **_IN)
flags.DEFINE_float("decay", 0.92, "The factor on the step size per epoch.", **_IN)
flags.DEFINE_integer("hold_epochs", 20, "Epochs before the decay.", **_IN)
flags.DEFINE_integer("max_epochs", 1000, "The most epochs.", **_IN)
flags.DEFINE_bool("polish", None, "Descend on all the data. If unset, yes.", **_IN)
flags.DEFINE_integer("attempts", None, "The most explorations. If unset, up to 3.", **_IN)
flags.DEFINE_integer("seed", 0, "Fixes a random start and the order of the samples.", 0, **_IN)
flags.DEFINE_string("out", None, "The result folder: a new results/solve-<number> if unset.", **_IN)
flags.DEFINE_bool("overwrite", False, "Replace the result that the folder holds.", **_IN)

FORMAT_VERSION = 1
_FILES = ("solution.npz", "solution.json", "convergence.png")
_OPTIONS = (
    "batch_size",
    "learning_rate",
    "decay",
    "hold_epochs",
    "max_epochs",
    "polish",
    "attempts",
    "seed",
)
_SPECTRAL_STARTS: dict[str, Callable[[smod.Problem], Tree]] = {
    "phase_retrieval": phase_retrieval.spectral_start,
    "image": phase_retrieval.spectral_start,
    "blind_deconvolution": blind_deconvolution.spectral_start,
    "coded_diffraction": coded_diffraction.spectral_start,
    "matrix_completion": matrix_completion.spectral_start,
}
_SQUARED_SUM = "phase retrieval: the response is the square of a weighted sum of the columns"
_MODELS = {
    "phase_retrieval": _SQUARED_SUM,
    "image": _SQUARED_SUM,
    "coded_diffraction": "coded diffraction: b is the squared spectrum of the masked image",
    "blind_deconvolution": "blind deconvolution: b is the product (U x)(V y)",
    "matrix_completion": "matrix completion: the entries are those of u v^T, of rank {rank}",
    "least_squares": "least squares: the mean of {response} is {sum}",
    "lasso": "the lasso: the mean of {response} is {sum}",
    "least_absolute_deviations": "least absolute deviations: the median of {response} is {sum}",
    "quantile": "quantile regression: the {quantile:g} quantile of {response} is {sum}",
    "huber": "Huber regression: {response} is {sum}, and errors beyond {delta:g} count linearly",
    "hinge": "a support vector machine: {response} follows the sign of {sum}",
    "logistic": "logistic regression: the log-odds of {response} are {sum}",
    "softmax": "softmax regression: each value of {response} has a score, which is {sum}",
}
# More coefficients than fit on a few screens are left to the file, but for the largest.
_MOST_PRINTED, _LARGEST_PRINTED = 200, 20
_MOST_ERRORS = 2000  # coefficients that get standard errors, which cost the cube of their number
_MOST_POINTS = 5000


def _folder() -> Path:
    unused = (Path(f"results/solve-{i}") for i in itertools.count(1))
    out = Path(FLAGS.out) if FLAGS.out else next(path for path in unused if not path.exists())
    if not FLAGS.overwrite and any(
        (out / name).exists() for name in (*_FILES, linear.COEFFICIENTS)
    ):
        raise ValueError(f"{out} already holds a solution. Choose another folder, or --overwrite.")
    return out


def _start(problem: smod.Problem) -> Tree:
    checks.one_of("start", FLAGS.start, ("auto", "random"))
    if FLAGS.start == "random":
        return problem.random_params(FLAGS.seed)
    spectral = _SPECTRAL_STARTS.get(problem.name)
    return spectral(problem) if spectral else problem.params


def _estimate(problem: smod.Problem, params: Tree) -> dict[str, np.ndarray]:
    if problem.name == "coded_diffraction":
        return {"x": coded_diffraction.to_image(params, problem.truth)}
    if np.iscomplexobj(problem.data.get("a")):
        return {"x": phase_retrieval.to_signal(params, problem.truth)}
    return params if isinstance(params, dict) else {"x": params}


def _in_words(table: files.Dataset | None) -> str:
    values = problem_flags.recorded(FLAGS)
    response = table.response.replace("in column", "column") if table else ""
    terms = f"a weighted sum of the columns, with {'an' if FLAGS.intercept else 'no'} intercept"
    words = _MODELS[FLAGS.problem].format_map(values | {"response": response, "sum": terms})
    if problem_flags.is_penalized(FLAGS):
        words += f". The penalty has l1 = {values['l1']:g} and l2 = {FLAGS.l2:g}"
    return f"The model is {words}."


def _linear_model(built: problem_flags.Built, solution: smod.Solution) -> linear.LinearModel:
    """The fitted model. Prints a classifier's accuracy, and why there are no standard errors."""
    problem, table, params = built.problem, built.table, np.asarray(solution.params)
    assert table is not None and built.fitted is not None
    free = np.append(built.fitted, np.ones(len(params) - built.fitted.sum(), bool))
    if params.ndim == 2 and problem.regularizer is None:
        params = params - params[:, :1]  # only the differences between classes are determined
    coefficients = np.zeros((len(free), *params.shape[1:]))
    coefficients[free] = params
    model = linear.LinearModel.fitted(problem.name, table, coefficients)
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
    objective = problem.objective.terms[0].composite  # the command's problems have one
    if params.ndim == 1:
        return np.sqrt(np.diag(smod.covariance(objective, problem.data, params)))
    held = smod.Composite(
        objective.outer, lambda x, sample: objective.inner(jnp.pad(x, ((0, 0), (1, 0))), sample)
    )
    errors = np.sqrt(np.diag(smod.covariance(held, problem.data, params[:, 1:])))
    return np.insert(errors.reshape(len(params), -1), 0, np.nan, axis=1)


def _confusion(model: linear.LinearModel) -> np.ndarray:
    """The number of rows for each fitted and each observed class."""
    counts = np.zeros((len(model.classes),) * 2, int)
    fitted = model.class_scores(model.table.a).argmax(axis=1)
    np.add.at(counts, (fitted, model.observed_classes(model.table)), 1)
    return counts


def _print_accuracy(model: linear.LinearModel) -> bool:
    """Returns whether every row is classified correctly."""
    counts = _confusion(model)
    print(f"classified correctly: {counts.trace():,} of {counts.sum():,} rows")
    return bool(counts.trace() == counts.sum())


def _print_coefficients(model: linear.LinearModel) -> None:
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


def _plot_fit(ax: Axes, model: linear.LinearModel, colour: str) -> None:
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


def _plot(
    solution: smod.Solution, residuals: np.ndarray, model: linear.LinearModel | None, path: Path
) -> None:
    figure, (left, right, *more) = figures.panels(3 if model else 2)
    history = solution.history
    entries = np.arange(len(history.value))
    colour = figures.method_style("prox_linear")["color"]
    left.plot(entries, history.value, color="0.7", linewidth=1)
    for label, shown, look in (
        ("epochs of minibatch steps", ~history.polishing, {"marker": ".", "color": "0.45"}),
        ("steps on all the data", history.polishing, {"marker": "s", "color": colour}),
    ):
        if shown.any():
            left.plot(entries[shown], history.value[shown], ls="", ms=4, label=label, **look)
    left.set(xlabel="epochs and steps", ylabel="objective", title=f"status: {solution.status}")
    left.locator_params(axis="x", integer=True)
    sizes = np.quantile(np.abs(residuals), np.linspace(0, 1, 500))
    right.plot(np.linspace(0, 100, len(sizes)), sizes, color=colour)
    right.set(xlabel="percentile", ylabel="|residual|", title="residuals of the estimate")
    for ax, values in ((left, history.value), (right, sizes)):
        if np.any(values > 0):
            ax.set_yscale("log", nonpositive="mask")
    if model:
        _plot_fit(more[0], model, colour)
    figures.legend(figure)
    figures.save(figure, path)


def _save(
    out: Path, problem: smod.Problem, solution: smod.Solution, model: linear.LinearModel | None
) -> None:
    residuals = np.asarray(problem.objective.residuals(solution.params, problem.data))
    if residuals.size == problem.data["b"].size:
        residuals = residuals.reshape(problem.data["b"].shape)
    arrays = model.arrays() if model else _estimate(problem, solution.params)
    arrays |= {"residuals": residuals, "history": solution.history.value}
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    output.write(out / _FILES[0], buffer.getvalue())
    distance = problem.distance_to_truth(solution.params)
    report = {
        "format_version": FORMAT_VERSION,
        "status": solution.status,
        "objective": solution.value,
        "distance": distance if math.isfinite(distance) else None,
        "flags": problem_flags.recorded(FLAGS),
        **({"model": model.description()} if model else {}),
    }
    output.write(out / _FILES[1], json.dumps(report, indent=2) + "\n")
    if model:
        columns = model.headed("coefficient", model.coefficients)
        files.write_table(out / linear.COEFFICIENTS, {"column": model.names, **columns})
    else:  # those of the solution that --overwrite replaces
        (out / linear.COEFFICIENTS).unlink(missing_ok=True)
    _plot(solution, residuals, model, out / _FILES[2])


def main(arguments: list[str]) -> None:
    runtime.no_arguments(arguments)
    runtime.configure_jax(cpu_devices=1)
    out, built = _folder(), problem_flags.build_with_table(FLAGS)
    problem, start = built.problem, _start(built.problem)
    runtime.say(_in_words(built.table))
    output.make_folder(out)
    options = {name: getattr(FLAGS, name) for name in _OPTIONS}
    solution = smod.solve(
        problem.objective, problem.data, start, regularizer=problem.regularizer, **options
    )

    optimal = solution.status == smod.Status.CONVERGED and built.table
    message = "The problem is convex, so this is its minimum." if optimal else solution.message
    print(f"{solution.status}: {message}\nobjective: {solution.value:.10g}")
    if problem.truth is not None:
        print(f"distance to the truth: {problem.distance_to_truth(solution.params):.3g}")
    model = _linear_model(built, solution) if built.table else None
    _save(out, problem, solution, model)
    if model:
        _print_coefficients(model)
    print(f"Saved {', '.join([linear.COEFFICIENTS] * bool(model) + list(_FILES))} in {out}")
    if solution.status not in (smod.Status.CONVERGED, smod.Status.SETTLED):
        sys.exit(3)
