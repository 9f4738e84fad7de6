"""The flags that choose a built-in problem."""

import dataclasses
import math
import sys
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from absl import flags

from smodjax import files
from smodjax._support import checks, memory
from smodjax.cli.runtime import Into, say
from smodjax.problems import (
    Problem,
    blind_deconvolution,
    coded_diffraction,
    images,
    matrix_completion,
    phase_retrieval,
    regression,
)

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array

CLASSIFIERS = ("hinge", "logistic", "softmax")
_PENALIZED = ("lasso", "quantile", "huber", "least_squares", *CLASSIFIERS)
LINEAR_MODELS = ("least_absolute_deviations", *_PENALIZED)
_RECOVERY = ("phase_retrieval", "blind_deconvolution", "image", "coded_diffraction")
PROBLEMS = (*_RECOVERY, "matrix_completion", *LINEAR_MODELS)

_READING = (
    *("response", "ignore", "categorical", "width"),
    *("header", "decimal", "encoding", "drop_missing", "totals", "first_index"),
)
_ONLY_FOR = {
    "intercept": LINEAR_MODELS,
    "sparse": LINEAR_MODELS,
    "l2": _PENALIZED,
    "quantile": ("quantile",),
    "delta": ("huber",),
    "rank": ("matrix_completion",),
    **dict.fromkeys(_READING, ("phase_retrieval", "matrix_completion", *LINEAR_MODELS)),
}
# Dense products are faster on a small matrix, and on one that is not nearly empty until it is huge.
_SMALL_ENTRIES, _NEARLY_EMPTY, _HUGE_ENTRIES = 10**6, 0.05, 10**8
_MOST_CLASSES = 1000
_LASSO_WEIGHT = 0.01


class Built(NamedTuple):
    """A problem and, for a linear model, its data and the columns of that which it fits."""

    problem: Problem
    table: files.Dataset | None = None
    fitted: np.ndarray | None = None


def define_parsing(values: flags.FlagValues) -> None:
    """The flags that say how a file is written."""
    into = Into(flag_values=values)
    flags.DEFINE_integer(
        "header", None, "The line with the columns' names, or 0 for none: found if unset.", **into
    )
    flags.DEFINE_string("decimal", None, "point or comma: found if unset.", **into)
    flags.DEFINE_string("encoding", None, "Of a text file: found if unset.", **into)
    flags.DEFINE_bool("drop_missing", False, "Leave out the incomplete rows of a table.", **into)
    flags.DEFINE_string("totals", None, "keep or drop rows named Total: found if unset.", **into)
    flags.DEFINE_integer("first_index", None, "Of a LIBSVM file, 0 or 1: found if unset.", **into)


def define(values: flags.FlagValues, samples: int) -> None:
    into = Into(flag_values=values)
    flags.DEFINE_string("problem", PROBLEMS[0], f"One of {', '.join(PROBLEMS)}.", **into)
    flags.DEFINE_string(
        "data",
        None,
        "A table (text, Excel, Parquet, Stata), a LIBSVM file, or arrays in .npz, .npy or .mat. "
        "For image and coded_diffraction, also an image or a zipcode file to measure. Without it "
        "an instance is generated.",
        **into,
    )
    flags.DEFINE_integer("n", samples, "Samples of a generated instance.", **into)
    flags.DEFINE_integer("d", 100, "Dimension of a generated instance.", **into)
    flags.DEFINE_float("kappa", 10.0, "Condition number of a generated instance.", **into)
    flags.DEFINE_float("p_fail", 0.2, "Fraction of generated measurements corrupted.", **into)
    flags.DEFINE_integer("data_seed", 0, "Seed of a generated instance.", **into)
    flags.DEFINE_integer("digit", 1, "Which digit of a digit file, counted from 1.", **into)
    flags.DEFINE_integer(
        "image_size", None, "Side of the image: 16, or 128 for coded_diffraction.", **into
    )
    flags.DEFINE_string(
        "response", None, "The column to fit, by name or number from 1: the last if unset.", **into
    )
    flags.DEFINE_list("ignore", None, "Columns to leave out, by name or number.", **into)
    flags.DEFINE_list("categorical", None, "Columns whose values are labels, as spelled.", **into)
    flags.DEFINE_integer("width", None, "A LIBSVM file's columns: found if unset.", 1, **into)
    define_parsing(values)
    flags.DEFINE_bool("sparse", None, "Hold the matrix sparse. If unset, where it pays.", **into)
    flags.DEFINE_integer("rank", 3, "The rank that matrix_completion fits.", 1, **into)
    flags.DEFINE_bool("intercept", False, "Fit an intercept, which is not penalized.", **into)
    flags.DEFINE_float("l1", None, "Weight of |x|_1. If unset, 0.01 for lasso, else 0.", **into)
    flags.DEFINE_float("l2", 0.0, "Weight of |x|^2 / 2.", **into)
    flags.DEFINE_float("quantile", 0.5, "Which quantile --problem=quantile fits.", **into)
    flags.DEFINE_float("delta", 1.0, "The residual at which Huber's loss turns linear.", **into)


def recorded(values: flags.FlagValues) -> dict[str, Any]:
    """The value of every flag, with that of --l1 filled in, which depends on the problem."""
    chosen = values.flag_values_dict()
    if values.l1 is None:
        # Problems without a penalty record the lasso's weight, as their folders' names hash it.
        chosen["l1"] = 0.0 if values.problem in _PENALIZED[1:] else _LASSO_WEIGHT
    return chosen


def given(values: flags.FlagValues) -> dict[str, Any]:
    """The options for `files.read`."""
    return {x: values[x].value for x in _READING if x in values and values[x].value is not None}


def _refuse_idle_flags(values: flags.FlagValues) -> None:
    for flag, problems in _ONLY_FOR.items():
        if values[flag].value == values[flag].default:
            continue
        if values.problem not in problems:
            raise ValueError(f"--{flag} needs --problem={' or '.join(problems)}.")
        if flag in _READING and values.data is None:
            raise ValueError(f"--{flag} needs a file: give --data.")
    if values.problem not in _PENALIZED and values.l1 not in (None, 0, _LASSO_WEIGHT):
        advice = f"It applies to {', '.join(_PENALIZED)}."
        warnings.warn(f"--l1 has no effect on {values.problem}. {advice}", stacklevel=1)


def _dataset(values: flags.FlagValues) -> files.Dataset:
    found = files.read(values.data, sparse=values.problem in LINEAR_MODELS, **given(values))
    say(f"Read {values.data}: {found.summary()}")
    if values.problem not in CLASSIFIERS:
        found.require_numbers()
    return found


def _generated(values: flags.FlagValues) -> files.Dataset:
    shape = (values.n, values.d, values.kappa)
    a, b, truth = regression.generate_arrays(*shape, values.p_fail, values.data_seed)
    if values.problem == "softmax":
        return files.Dataset(a, np.digitize(b, np.quantile(b, [1 / 3, 2 / 3])))
    return files.Dataset(a, np.where(b > 0, 1, -1) if values.problem in CLASSIFIERS else b, truth)


def _stored(a: "np.ndarray | csr_array", sparse: bool | None) -> "np.ndarray | csr_array":
    """The matrix in the form that was asked for, or else in the one that is faster."""
    if isinstance(a, np.ndarray) and not sparse:
        return a
    import scipy.sparse

    a, entries = scipy.sparse.csr_array(a), math.prod(a.shape)
    if sparse is None:
        full = a.nnz / entries
        sparse = entries > _SMALL_ENTRIES and full < (
            0.5 if entries > _HUGE_ENTRIES else _NEARLY_EMPTY
        )
    if sparse:
        say(f"The matrix is held sparse, with {a.nnz:,} nonzeros.")
        return a
    memory.require(f"A dense {a.shape[0]:,} x {a.shape[1]:,} matrix and a copy", 16 * entries)
    return a.toarray()


def _independent(table: files.Dataset, intercept: bool) -> np.ndarray:
    """Which columns are left without each category's first value, which the others imply.

    The indicators of a category sum to one. With no intercept, those of the first stand in for it.
    """
    firsts = [f"{name}={values[0]}" for name, values in table.categories.items()]
    return ~np.isin(table.columns, firsts[not intercept :])


def _check_labels(name: str, table: files.Dataset) -> None:
    count = len(labels := table.labels or np.unique(table.b).tolist())
    if name == "softmax" and count > min(_MOST_CLASSES, max(10, len(table.b) // 2)):
        raise ValueError(f"The response {table.response} has {count:,} values: they are no labels.")
    if name != "softmax" and count != 2:
        raise ValueError(
            f"A {name} fit needs two labels, and the response {table.response} has {count:,}: "
            f"{checks.listed(labels)}.{' --problem=softmax takes more.' * (count > 2)}"
        )


def _linear_model(values: flags.FlagValues) -> Built:
    name, l1 = values.problem, recorded(values)["l1"]
    table = _generated(values) if values.data is None else _dataset(values)
    if name in CLASSIFIERS:
        _check_labels(name, table)
    fitted = np.ones(len(table.columns), bool)
    if table.categories and not is_penalized(values):
        fitted = _independent(table, values.intercept)
    a = _stored(table.a if fitted.all() else table.a[:, fitted], values.sparse)
    penalty = {"l1": l1, "l2": values.l2}
    options: dict[str, float] = {
        "least_absolute_deviations": {},
        **{name: {"weight": l1, "l2": values.l2} for name in ("lasso", "least_squares")},
        "quantile": {"q": values.quantile, **penalty},
        "huber": {"delta": values.delta, **penalty},
    }.get(name, penalty)
    make = getattr(regression, "lasso" if name == "least_squares" else name)
    problem = make(a, table.b, table.truth, intercept=values.intercept, **options)
    if name == "least_squares":
        kept = problem.regularizer if is_penalized(values) else None
        problem = dataclasses.replace(problem, regularizer=kept, name=name)
    if name in ("hinge", "logistic") and values.data is not None:
        label = table.labels[1] if table.labels else f"{table.b.max():g}"
        positive = np.count_nonzero(table.b == table.b.max())
        say(f"A positive score stands for the label {label}, which {positive:,} have.")
    return Built(problem, table, fitted)


def is_penalized(values: flags.FlagValues) -> bool:
    return values.problem in _PENALIZED and bool(recorded(values)["l1"] or values.l2)


def _completion(values: flags.FlagValues) -> Problem:
    if values.data is None:
        n = values.n if values["n"].present else None
        sizes = values.d, values.d, values.rank, n
        return matrix_completion.generate(*sizes, values.p_fail, values.data_seed)
    import scipy.sparse

    table = _dataset(values)
    places = table.a.T
    if len(places) != 2 or table.categories or np.any((places % 1 != 0) | (places < 0)):
        raise ValueError(
            "matrix_completion takes a table of entries: the row and the column, as whole numbers "
            "from 0, and the value."
        )
    memory.require(f"A matrix with the index {places.max():.0f}", 8 * values.rank * places.max())
    entries = scipy.sparse.coo_array((table.b, tuple(places.astype(int))))
    return matrix_completion.from_entries(entries, values.rank)


def _recovery(values: flags.FlagValues) -> Problem:
    name, path = values.problem, values.data
    noise = {"p_fail": values.p_fail, "seed": values.data_seed}
    if name in ("image", "coded_diffraction") and (path is None or not files.holds_arrays(path)):
        if name == "image":
            return images.hadamard_problem(_image(values, 16), **noise)
        return coded_diffraction.generate((_image(values, 128) + 1) / 2, **noise)
    if path is None:
        generated = phase_retrieval if name == "phase_retrieval" else blind_deconvolution
        return generated.generate(values.n, values.d, values.kappa, **noise)
    if name in ("phase_retrieval", "image"):
        if not values["problem"].present and not files.holds_arrays(path):
            warnings.warn(
                "No --problem was chosen, so this table is fitted as phase retrieval, where the "
                "response is the square of a sum. For a regression give --problem=least_squares "
                "or quantile, and for labels logistic.",
                stacklevel=1,
            )
        found = _dataset(values)
        return phase_retrieval.from_arrays(found.a, found.b, found.truth)
    problem = (coded_diffraction if name == "coded_diffraction" else blind_deconvolution).load(path)
    shapes = (f"{key} is {' x '.join(map(str, x.shape))}" for key, x in problem.data.items())
    say(f"Read {path}: {', '.join(shapes)}.")
    return problem


def build_with_table(values: flags.FlagValues) -> Built:
    checks.one_of("problem", values.problem, PROBLEMS)
    _refuse_idle_flags(values)
    if values.problem in LINEAR_MODELS:
        return _linear_model(values)
    return Built(_recovery(values) if values.problem in _RECOVERY else _completion(values))


def build(values: flags.FlagValues) -> Problem:
    return build_with_table(values).problem


def _image(values: flags.FlagValues, default_side: int) -> np.ndarray:
    side = default_side if values.image_size is None else values.image_size
    if values.data is not None:
        return images.read(values.data, side, values.digit)
    if values.problem == "coded_diffraction":
        print("No --data: measuring matplotlib's photograph of Grace Hopper.", file=sys.stderr)
        return images.bundled_photograph(side)
    digit = images.pick(images.bundled_digits(side)[1], values.digit)
    print(f"No --data: measuring number {values.digit} of scikit-learn's digits.", file=sys.stderr)
    return digit
