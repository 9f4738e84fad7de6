"""Fits a built-in problem with no tuning, and saves the estimate, residuals and a plot."""

import io
import itertools
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import smodjax as smod
from smodjax import files
from smodjax._support import checks, figures, output
from smodjax._support.trees import Tree
from smodjax.cli import linear, linear_report, problem_flags, runtime
from smodjax.problems import (
    blind_deconvolution,
    coded_diffraction,
    matrix_completion,
    phase_retrieval,
)

FLAGS = flags.FlagValues()
_IN: dict[str, Any] = {"flag_values": FLAGS}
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
_SPECTRAL_STARTS = {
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
    return spectral(problem) if spectral else problem.params  # type: ignore[operator]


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
        linear_report.plot_fit(more[0], model, colour)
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
        columns = {"column": model.names, **model.headed("coefficient", model.coefficients)}
        files.write_table(out / linear.COEFFICIENTS, columns)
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
    options: dict[str, Any] = {name: FLAGS[name].value for name in _OPTIONS}
    solution = smod.solve(
        problem.objective, problem.data, start, regularizer=problem.regularizer, **options
    )

    optimal = solution.status == smod.Status.CONVERGED and built.table
    message = (
        "The problem is convex, so this is its minimum." if optimal else solution.status.message
    )
    print(f"{solution.status}: {message}\nobjective: {solution.value:.10g}")
    if problem.truth is not None:
        print(f"distance to the truth: {problem.distance_to_truth(solution.params):.3g}")
    model = linear_report.model_of(built, solution) if built.table else None
    _save(out, problem, solution, model)
    if model:
        linear_report.print_coefficients(model)
    print(f"Saved {', '.join([linear.COEFFICIENTS] * bool(model) + list(_FILES))} in {out}")
    if solution.status not in (smod.Status.CONVERGED, smod.Status.SETTLED):
        sys.exit(3)
